"""The values of a circuit's angle expressions for many parameter rows at once."""

import math
from collections.abc import Iterable
from typing import Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterExpression

from qkm_runtime.utils.arrays import Floats

_Affine = tuple[float, list[tuple[int, float]]]


class Expressions:
    """Aer evaluates θ + π row by row in Python; here an affine angle is one array operation."""

    def __init__(
        self, expressions: list[ParameterExpression], columns: Iterable[Parameter]
    ) -> None:
        self._column_of = {parameter: i for i, parameter in enumerate(columns)}
        self._expressions = expressions
        self._affine = [self._as_affine(expression) for expression in expressions]

    @classmethod
    def of(cls, circuit: QuantumCircuit) -> Self:
        free = [p for step in circuit.data for p in step.params if is_free(p)]
        # A loop's counter is bound by the loop.
        free = (
            [p for p in free if p.parameters <= set(circuit.parameters)]
            if circuit.has_control_flow_op()
            else free
        )
        return cls(free, circuit.parameters)

    def __len__(self) -> int:
        return len(self._expressions)

    def values(self, rows: Floats) -> Floats:
        """Shape (expressions, rows), and NaN where one has no real value."""
        columns = np.empty((len(self), len(rows)))
        for i, (expression, affine) in enumerate(zip(self._expressions, self._affine, strict=True)):
            if affine is None:
                columns[i] = [self._value(expression, row) for row in rows]
            else:
                offset, terms = affine
                columns[i] = offset + sum(rows[:, j] * slope for j, slope in terms)
        return columns

    def _value(self, expression: ParameterExpression, row: Floats) -> float:
        try:
            return float(
                expression.bind_all({p: row[self._column_of[p]] for p in expression.parameters})
            )
        except (TypeError, RuntimeError, ZeroDivisionError):
            return math.nan

    def _as_affine(self, expression: ParameterExpression) -> _Affine | None:
        if isinstance(expression, Parameter):
            return 0.0, [(self._column_of[expression], 1.0)]
        parameters = sorted(expression.parameters, key=self._column_of.__getitem__)
        try:
            slopes = [float(expression.gradient(parameter)) for parameter in parameters]
            offset = float(expression.bind_all(dict.fromkeys(parameters, 0.0)))
        except (TypeError, RuntimeError, ZeroDivisionError):
            return None
        return offset, [
            (self._column_of[p], slope) for p, slope in zip(parameters, slopes, strict=True)
        ]


def is_free(value: object) -> bool:
    return isinstance(value, ParameterExpression) and bool(value.parameters)
