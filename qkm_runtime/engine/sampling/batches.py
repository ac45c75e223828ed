"""Callers' rows of one circuit, gathered into a batch, and spread over the tiles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from qkm_runtime.engine.compiling.canonical import Canonical
from qkm_runtime.engine.compiling.layout import Profile
from qkm_runtime.engine.compiling.lifting import Relifted
from qkm_runtime.engine.queue.packing import MAX_REPEATS
from qkm_runtime.utils.arrays import Bools, Floats, Ints
from qkm_runtime.utils.tiles import assign_tiles

# Spreading uses worse tiles than the best, so it must save at least this many seconds.
_WORTH_SPREADING = 0.5
_FEWEST_SPREAD_SHOTS, _SHOT_STEP = 64, 32
_FEWEST_RIDING_SHOTS = 250


@dataclass(frozen=True, eq=False)
class Order:
    """What one PUB, or one call of `Engine.sample`, wants of a template.

    Attributes:
        angles: Shape (rows, the template's parameters).
        fixed: For each parameter, whether the caller's circuit had a number there.
        groups: Rows with the same number share a tile.
    """

    template: Canonical
    angles: Floats
    fixed: Bools
    groups: Ints
    shots: int

    def unlifted(self) -> "Order":
        """With the caller's numbers back in the circuit, where the transpiler can use them."""
        template, free = self.template.bound(self.fixed, self.angles[0]), ~self.fixed
        return Order(template, self.angles[:, free], self.fixed[free], self.groups, self.shots)

    def moved_to(self, new: Relifted) -> "Order":
        kept = new.source >= 0
        angles, fixed = np.tile(new.values, (len(self.angles), 1)), ~kept
        angles[:, kept], fixed[kept] = (
            self.angles[:, new.source[kept]],
            self.fixed[new.source[kept]],
        )
        return Order(new.template, angles, fixed, self.groups, self.shots)


@dataclass(frozen=True, eq=False)
class Batch:
    """Orders that are measured as one. A later run may have only some of them: those `wanted`."""

    template: Canonical
    angles: Floats
    groups: Ints
    shots: int
    wanted: Bools

    @classmethod
    def of(cls, members: Sequence[tuple[Order, int]], n_rows: int) -> Self:
        """From each order and the row that it starts at."""
        first = members[0][0]
        angles, wanted = np.zeros((n_rows, len(first.fixed))), np.zeros(n_rows, dtype=bool)
        groups = np.arange(n_rows)
        for order, start in members:
            rows = slice(start, start + len(order.angles))
            angles[rows], groups[rows], wanted[rows] = order.angles, start + order.groups, True
        return cls(first.template, angles, groups, first.shots, wanted)

    def spread(self, profile: Profile, *, in_steps: bool = True) -> tuple[Ints, Ints, int]:
        """Copy each row as often as pays. Gives each copy's row and group, and their shots.

        With `in_steps`, those are rounded up, so that other circuits can share their job.
        """
        names, rank = np.unique(self.groups, return_inverse=True)
        size = (len(names), len(rank), self.shots)
        copies = copies_for(*size, profile.tiles, profile.seconds_per_execution)
        source, copy = np.divmod(np.arange(len(rank) * copies), copies)
        each, step = math.ceil(self.shots / copies), math.gcd(self.shots, _SHOT_STEP)
        # A row of more steps than a job may repeat would gain nothing.
        if in_steps and each <= MAX_REPEATS * step:
            each = step * math.ceil(each / step)
        return source, rank[source] * copies + copy, each


def copies_for(n_groups: int, n_rows: int, shots: int, n_tiles: int, seconds_each: float) -> int:
    """How many tiles each row's shots are divided among. If it can, it divides them evenly."""
    most = min(n_tiles // n_groups, shots // _FEWEST_SPREAD_SHOTS)
    if (
        most < 2
        or shots * seconds_each * math.ceil(n_rows / n_groups) * (1 - 1 / most) < _WORTH_SPREADING
    ):
        return 1
    return next((n for n in range(most, most * 3 // 4, -1) if shots % n == 0), most)


def fitting_shots(shots: int) -> int:
    """For a row that rides along: a multiple or a factor of `shots`, so that they share a job."""
    if shots <= _FEWEST_RIDING_SHOTS:
        return shots * math.ceil(_FEWEST_RIDING_SHOTS / shots)
    most = min(shots // _FEWEST_RIDING_SHOTS, 64)
    return next(shots // n for n in range(most, 0, -1) if shots % n == 0)


def tiles_for(groups: Ints, usable: Ints, ahead: int) -> Ints:
    """Too few groups to fill the `usable` tiles start after the `ahead` of concurrent callers."""
    rank = assign_tiles(groups, len(usable))
    start = ahead if len(np.unique(groups)) < len(usable) else 0
    return usable[(rank + start) % len(usable)]
