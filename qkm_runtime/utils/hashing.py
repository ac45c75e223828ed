"""Hashes that find stored work, and the comparison that proves it to be of the same input.

Stored runs depend on the exact values of the hashes.
"""

import hashlib
import json
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from qkm_runtime.utils.arrays import Floats

# How far a record's value may differ between machines, as shares of its own size, of the spread of
# its column, and of the spread of the table.
_LAST_DIGITS = 64 * float(np.finfo(np.float64).eps)
_OF_COLUMN_SPREAD = 1e-8
_OF_TABLE_SPREAD = 1e-10
# The relative error of a long sum, such as a scaler's mean, or of a chain of operations.
_ACCUMULATED_ERROR = 1e-12
# How far an angle may differ, in radians.
_ANGLE_TOLERANCE = 1e-9


def digest(*parts: object) -> str:
    """Return a hash of arrays and JSON values that is the same in every process."""
    hashed = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hashed.update(repr(part.shape).encode() + np.ascontiguousarray(part).tobytes())
        else:
            hashed.update(json.dumps(part, sort_keys=True, default=str).encode())
        hashed.update(b"\0")
    return hashed.hexdigest()[:32]


def rounded(angles: Floats) -> Floats:
    """Round angles for a hash, so that another machine's last digits give the same name."""
    return np.round(angles, 7) + 0.0


def same_values(stored: ArrayLike | None, given: ArrayLike | None) -> bool:
    """Return whether two tables are the same input, but for another machine's last digits.

    The last axis holds the columns, and a flat array is one column. Differences are judged by the
    spread of the ordinary values, so that neither far values, tiny units nor a large offset hide a
    change. None is the same only as None.
    """
    return _same_arrays(stored, given, _values_are_close)


def same_angles(stored: ArrayLike | None, given: ArrayLike | None) -> bool:
    """Return whether two arrays of angles, as (n_rows, n_parameters), differ only in last digits.

    The tolerance is 1e-9 radians. A parameter that varies by less than a radian gets that share of
    its range, since the circuit may scale it up. None is the same only as None.
    """
    return _same_arrays(stored, given, _angles_are_close)


def _same_arrays(
    stored: ArrayLike | None, given: ArrayLike | None, are_close: Callable[[Floats, Floats], bool]
) -> bool:
    if stored is None or given is None:
        return stored is given
    first = np.asarray(stored, dtype=np.float64)
    second = np.asarray(given, dtype=np.float64)
    if np.array_equal(first, second, equal_nan=True):
        return True
    if first.shape != second.shape or not (np.isfinite(first).all() and np.isfinite(second).all()):
        return False
    width = first.shape[-1] if first.ndim > 1 else 1
    return are_close(first.reshape(-1, width), second.reshape(-1, width))


def _angles_are_close(first: Floats, second: Floats) -> bool:
    size = np.abs(first)
    tolerance = (
        _ANGLE_TOLERANCE * np.minimum(np.ptp(first, axis=0), 1)
        + _ACCUMULATED_ERROR * size
        # A parameter that is always zero may come out as the last digits of the others.
        + _LAST_DIGITS * min(size.max(), 1)
    )
    return bool(np.all(np.abs(first - second) <= tolerance))


def _values_are_close(first: Floats, second: Floats) -> bool:
    # Values of 0 and 1 with noise look just like ordinary values beside a far one, in other units.
    # Only the other columns and the units tell them apart. Scalers give a spread of about 1, so a
    # larger one is not trusted.
    table_spread = min(max(_table_spread(first), _table_spread(second)), 1)
    for column, other in zip(first.T, second.T, strict=True):
        tolerance = (
            _LAST_DIGITS * np.abs(column)
            + _OF_COLUMN_SPREAD * _column_spread(column)
            + _OF_TABLE_SPREAD * min(np.ptp(column), table_spread)
        )
        change = other - column
        unexplained = np.minimum(np.abs(change), np.abs(change - _scaler_drift(column, change)))
        if np.any(unexplained > tolerance):
            return False
    return True


def _table_spread(table: Floats) -> float:
    """Return the median distance from the table's middle, of the rows that are not at it."""
    offsets = np.abs(table - np.quantile(table, 0.5, axis=0, method="lower"))
    offsets[offsets <= _LAST_DIGITS * np.abs(table)] = 0
    distances = offsets.max(axis=1)
    if not distances.any():
        return 0.0
    return float(np.quantile(distances[distances > 0], 0.5, method="lower"))


def _column_spread(column: Floats) -> float:
    """Return the narrowest range that holds a quarter of a column's distinct values.

    It is at most the median size of the values, since most of the distinct ones may be far.
    """
    values = np.unique(column)
    step = len(values) // 4
    narrowest = np.min(values[step:] - values[: len(values) - step])
    return float(min(narrowest, np.quantile(np.abs(column), 0.5, method="lower")))


def _scaler_drift(column: Floats, change: Floats) -> Floats:
    """Return the part of each value's change that rounding in a scaler's mean and scale explains.

    That part is linear in the value, so the changes of the least and the greatest value fix it.
    """
    ends = [column.argmin(), column.argmax()]
    limit = _ACCUMULATED_ERROR * np.minimum(np.abs(column[ends]), np.ptp(column))
    return np.asarray(np.interp(column, column[ends], np.clip(change[ends], -limit, limit)))
