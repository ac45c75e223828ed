"""The values of a circuit's angle expressions for many parameter rows at once."""

import math

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterExpression

from qkm_runtime._arrays import Floats

_Affine = tuple[float, list[int], list[float]]


class Expressions:
    """Aer evaluates θ + π row by row in Python; here an affine angle is one array operation."""

    def __init__(self, circuit: QuantumCircuit) -> None:
        self._column_of = {parameter: i for i, parameter in enumerate(circuit.parameters)}
        self._expressions = [p for step in circuit.data for p in step.params if is_free(p)]
        self._affine = [self._as_affine(expression) for expression in self._expressions]

    def __len__(self) -> int:
        return len(self._expressions)

    def values(self, rows: Floats) -> Floats:
        """Shape (expressions, rows), and NaN where one has no real value."""
        columns = np.empty((len(self), len(rows)))
        for i, (expression, affine) in enumerate(zip(self._expressions, self._affine, strict=True)):
            if affine is None:
                columns[i] = [self._value(expression, row) for row in rows]
            else:
                offset, sources, slopes = affine
                columns[i] = offset + rows[:, sources] @ slopes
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
            return 0.0, [self._column_of[expression]], [1.0]
        parameters = sorted(expression.parameters, key=self._column_of.__getitem__)
        try:
            slopes = [float(expression.gradient(parameter)) for parameter in parameters]
            offset = float(expression.bind_all(dict.fromkeys(parameters, 0.0)))
        except (TypeError, RuntimeError, ZeroDivisionError):
            return None
        return offset, [self._column_of[parameter] for parameter in parameters], slopes


def is_free(value: object) -> bool:
    return isinstance(value, ParameterExpression) and bool(value.parameters)
