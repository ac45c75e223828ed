"""Evaluate a circuit's angle expressions for many parameter rows at once."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    ControlFlowOp,
    ForLoopOp,
    Operation,
    Parameter,
    ParameterExpression,
)

from qkm_runtime.devices.placement import with_parameters
from qkm_runtime.utils.arrays import Floats

# An offset, and a column and a slope for each parameter.
_Affine = tuple[float, list[tuple[int, float]]]

# Angles that differ by less than this many radians count as the same.
_ANGLE_TOLERANCE = 1e-6
# Up to this slope, values that agree to seven decimals give angles within that tolerance.
_HARMLESS_SLOPE = 10
_NANOSECONDS_PER_SECOND = 1e9


def is_free(value: object) -> bool:
    """Tell whether a gate's argument still depends on a parameter."""
    return isinstance(value, ParameterExpression) and bool(value.parameters)


def free_arguments(operation: object) -> list[ParameterExpression]:
    """Return those of an operation's arguments that still depend on a parameter."""
    return [value for value in getattr(operation, "params", ()) if is_free(value)]


class Expressions:
    """Parameter expressions that are evaluated for many rows at once.

    Aer evaluates θ + π row by row in Python. Here an affine expression is one array operation.

    Args:
        expressions: The expressions to evaluate.
        columns: The parameter that each column of a row gives a value to.
    """

    def __init__(
        self, expressions: list[ParameterExpression], columns: Iterable[Parameter]
    ) -> None:
        self._column_of = {parameter: i for i, parameter in enumerate(columns)}
        self._expressions = expressions
        self._affine = [self._as_affine(expression) for expression in expressions]

    def __len__(self) -> int:
        return len(self._expressions)

    def values(self, rows: Floats) -> Floats:
        """Return the values, with the shape (expressions, rows), and NaN where none is real."""
        values = np.empty((len(self), len(rows)))
        for i, (expression, affine) in enumerate(zip(self._expressions, self._affine, strict=True)):
            if affine is None:
                values[i] = [self._evaluate(expression, row) for row in rows]
            else:
                offset, terms = affine
                values[i] = offset + sum(rows[:, column] * slope for column, slope in terms)
        return values

    def steepest_slope(self) -> float:
        """Return the largest factor on any parameter, or infinity if one is not affine."""
        steepest = 0.0
        for affine in self._affine:
            if affine is None:
                return math.inf
            _, terms = affine
            steepest = max([steepest, *(abs(slope) for _, slope in terms)])
        return steepest

    def _evaluate(self, expression: ParameterExpression, row: Floats) -> float:
        bindings = {p: row[self._column_of[p]] for p in expression.parameters}
        try:
            return float(expression.bind_all(bindings))
        except (TypeError, RuntimeError, ZeroDivisionError):
            return math.nan

    def _as_affine(self, expression: ParameterExpression) -> _Affine | None:
        """Return the expression's offset and slopes, or None if it is not affine."""
        if isinstance(expression, Parameter):
            return 0.0, [(self._column_of[expression], 1.0)]
        parameters = sorted(expression.parameters, key=self._column_of.__getitem__)
        try:
            # A slope that is not constant cannot be converted to a float.
            terms = [(self._column_of[p], float(expression.gradient(p))) for p in parameters]
            offset = float(expression.bind_all(dict.fromkeys(parameters, 0.0)))
        except (TypeError, RuntimeError, ZeroDivisionError):
            return None
        return offset, terms


class GateAngles:
    """The angles by which a circuit's gates turn, as a function of its parameter rows.

    Work is named by its parameter values, rounded to seven decimals. That identifies `rx(t)`, but
    not `rx(1e7 * t)`, so rows that share a name are compared by the angles that they give.

    Args:
        circuit: A circuit with parameters.
        columns: The column of a row that each of `circuit.parameters` takes. By default they
            take the columns in order.
    """

    def __init__(self, circuit: QuantumCircuit, columns: Sequence[int] | None = None) -> None:
        self._columns = list(range(circuit.num_parameters) if columns is None else columns)
        self._angles = Expressions(list(_circuit_angles(circuit)), circuit.parameters)

    @cached_property
    def magnifies_rounding(self) -> bool:
        """Tell whether parameter values that round alike can give different gates."""
        return self._angles.steepest_slope() > _HARMLESS_SLOPE

    def agree(self, rows: Floats, other_rows: Floats) -> bool:
        """Tell whether two tables of parameter rows give the same gates, last digits aside."""
        if rows.shape != other_rows.shape:
            return False
        if np.array_equal(rows, other_rows):
            return True
        angles = self._angles.values(rows[:, self._columns])
        other_angles = self._angles.values(other_rows[:, self._columns])
        return np.allclose(angles, other_angles, rtol=1e-12, atol=_ANGLE_TOLERANCE, equal_nan=True)


def _circuit_angles(circuit: QuantumCircuit) -> Iterator[ParameterExpression]:
    """Yield every angle that depends on a parameter, inside control flow and sub-circuits too."""
    if not circuit.num_parameters:
        return
    for step in circuit.data:
        if step.is_standard_gate():
            yield from filter(is_free, step.params)
        else:
            yield from _operation_angles(step.operation)


def _operation_angles(operation: Operation) -> Iterator[ParameterExpression]:
    """Yield an operation's angles, each multiplied by the number of times that it is applied."""
    if isinstance(operation, ForLoopOp):
        indices, counter, body = operation.params
        # The first, middle and last turns stand for all.
        middle = len(indices) // 2
        for index in [*indices[:1], *indices[middle : middle + 1], *indices[-1:]]:
            turn = with_parameters(body, {counter: index}) if counter else body
            yield from (angle * len(indices) for angle in _circuit_angles(turn))
    elif isinstance(operation, ControlFlowOp):
        for block in operation.blocks:
            yield from _circuit_angles(block)
    elif isinstance(operation, AnnotatedOperation):
        power = math.prod(getattr(modifier, "power", 1) for modifier in operation.modifiers)
        yield from (angle * power for angle in _operation_angles(operation.base_op))
    elif free := free_arguments(operation):
        if ".standard_gates." in operation.base_class.__module__:
            yield from free
        elif operation.definition is not None:
            yield from _circuit_angles(operation.definition)
        else:
            # It is no angle, and may be a delay's length in seconds.
            yield from (value * _NANOSECONDS_PER_SECOND for value in free)
