"""Hashes that find stored work, and the comparison that proves it to be of the same input.

Stored runs depend on the exact values of the hashes.
"""

import hashlib
import json

import numpy as np
from numpy.typing import ArrayLike

from qkm_runtime.utils.arrays import Floats

# How far a value may differ between machines, as shares of three sizes. The first is its own size.
_LAST_DIGITS = 16 * float(np.finfo(np.float64).eps)
# The second is its column's scale, where both tables agree on that.
_OF_COMMON_SCALE = 1e-7
# The third is a scale that only one table shows, or the distance of a far value from the rest.
_OF_UNCERTAIN_SCALE = 1e-11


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
    """Return whether two arrays are the same input, but for another machine's last digits.

    The last axis holds the columns, and a flat array is one column. Each column is judged at the
    scale of its ordinary values, so that neither far values, tiny units nor a large offset hide a
    change. None is the same only as None.
    """
    if stored is None or given is None:
        return stored is given
    first = np.asarray(stored, dtype=np.float64)
    second = np.asarray(given, dtype=np.float64)
    if np.array_equal(first, second, equal_nan=True):
        return True
    if first.shape != second.shape or not (np.isfinite(first).all() and np.isfinite(second).all()):
        return False
    width = first.shape[-1] if first.ndim > 1 else 1
    return all(map(_same_column, first.reshape(-1, width).T, second.reshape(-1, width).T))


def _same_column(first: Floats, second: Floats) -> bool:
    smaller_scale, larger_scale = sorted([_ordinary_scale(first), _ordinary_scale(second)])
    size = np.abs(first)
    remoteness = np.minimum(size, np.abs(first - np.median(first)))
    tolerance = (
        _LAST_DIGITS * size
        + _OF_COMMON_SCALE * smaller_scale
        + _OF_UNCERTAIN_SCALE * np.maximum(larger_scale, remoteness)
    )
    return bool(np.all(np.abs(first - second) <= tolerance))


def _ordinary_scale(column: Floats) -> float:
    """Estimate the range that a column would have without its far values."""
    gaps = np.diff(np.unique(column))
    if not len(gaps):
        return 0.0
    even_range = np.quantile(gaps, 0.25, method="lower") * len(gaps)
    # If all the ordinary values are equal, the only gap is the one to a far value.
    usual_size = np.quantile(np.abs(column[column != 0]), 0.5, method="lower")
    return float(min(even_range, usual_size))
