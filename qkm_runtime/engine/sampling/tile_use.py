"""Which tile each row of a request runs on, and spreading a lone row over many. Pure functions."""

import math

import numpy as np

from qkm_runtime.utils.arrays import Ints
from qkm_runtime.utils.tiles import assign_tiles

# Spreading uses worse tiles than the best, so it must save at least this many seconds.
_WORTH_SPREADING = 0.5
_FEWEST_SPREAD_SHOTS = 64


def copies_for(n_groups: int, n_rows: int, shots: int, n_tiles: int, seconds_each: float) -> int:
    """How many tiles each row's shots are divided among. If it can, it divides them evenly."""
    most = min(n_tiles // n_groups, shots // _FEWEST_SPREAD_SHOTS)
    if (
        most < 2
        or shots * seconds_each * math.ceil(n_rows / n_groups) * (1 - 1 / most) < _WORTH_SPREADING
    ):
        return 1
    return next((n for n in range(most, most * 3 // 4, -1) if shots % n == 0), most)


def tiles_for(groups: Ints, usable: Ints, ahead: int) -> Ints:
    """Too few groups to fill the `usable` tiles start after the `ahead` of concurrent callers."""
    rank = assign_tiles(groups, len(usable))
    start = ahead if len(np.unique(groups)) < len(usable) else 0
    return usable[(rank + start) % len(usable)]
