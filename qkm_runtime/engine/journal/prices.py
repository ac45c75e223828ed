"""What jobs really cost, learnt from their bills where those run above IBM's formula."""

import math
from dataclasses import dataclass

import numpy as np

from qkm_runtime.devices.prices import SECONDS_PER_JOB

# Each bill counts this much less with every later one, so that prices can fall again.
_MEMORY = 0.8
# IBM bills whole seconds, so up to this much of a bill says nothing.
_ROUNDING = 1.0
_RIDGE = 1e-3
# A job may run for this many times its forecast, and so many seconds more, before IBM stops it.
_CAP_FACTOR, _CAP_SECONDS = 4, 10
_LONGEST_JOB = 3 * 3600


def cap_for(forecast: float) -> int:
    """The most that IBM is to let a job take. Ample, since a stopped job is paid for too."""
    return min(math.ceil(_CAP_FACTOR * forecast + _CAP_SECONDS), _LONGEST_JOB)


@dataclass(frozen=True)
class Prices:
    """Factors, of at least 1, on the formula's charge for a job and on its charge for executions.

    With f a job's seconds by the formula and e the executions' part of them, a bill's excess over f
    is fitted as u f + v e, with u and v as small as will do and not negative. One bill cannot tell
    the two apart, and then both rise. `sums` holds Σ f², Σ f e, Σ e², Σ f excess and Σ e excess.
    """

    job: float = 1.0
    execution: float = 1.0
    sums: tuple[float, ...] = (0.0,) * 5

    def seconds(self, by_formula: float, jobs: float = 1) -> float:
        """The forecast for `jobs` that take `by_formula` seconds in all."""
        fixed = jobs * SECONDS_PER_JOB
        return by_formula + (self.job - 1) * fixed + (self.execution - 1) * (by_formula - fixed)

    def cap(self, by_formula: float) -> int:
        return cap_for(self.seconds(by_formula))

    def after(self, by_formula: float, billed: float) -> "Prices":
        """With one more bill taken in."""
        f, e, excess = by_formula, by_formula - SECONDS_PER_JOB, billed - by_formula
        excess = excess if abs(excess) > _ROUNDING else 0.0
        new = (f * f, f * e, e * e, f * excess, e * excess)
        ff, fe, ee, fx, ex = sums = tuple(
            _MEMORY * a + b for a, b in zip(self.sums, new, strict=True)
        )
        u, v = np.linalg.solve(np.array([[ff, fe], [fe, ee]]) + _RIDGE * ff * np.eye(2), [fx, ex])
        if min(u, v) < 0:
            u, v = (max(fx / ff, 0), 0) if v < 0 else (0, max(ex / (ee + _RIDGE * ff), 0))
        return Prices(1 + float(u), 1 + float(u + v), sums)
