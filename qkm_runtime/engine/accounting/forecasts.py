"""Forecasts of what jobs cost: the price model, corrected where the bills run above it.

The *price model* is the charges in `devices.prices`, which come from public bills. A job's stored
`forecast`, and an argument of that name, are its seconds by that model alone. `Prices.seconds`
corrects them by the run's bills.
"""

import math
from dataclasses import dataclass

import numpy as np

from qkm_runtime.devices.prices import SECONDS_PER_JOB

# A bill's weight is multiplied by this at each later bill, so that prices can fall again.
_DECAY = 0.8
# IBM bills whole seconds, so a difference of up to this much says nothing.
_ROUNDING_SECONDS = 1.0
_RIDGE = 1e-3
# A job may run for this many times its forecast, and so many seconds more, before IBM stops it.
_CAP_FACTOR = 4
_CAP_EXTRA_SECONDS = 10
_MAX_JOB_SECONDS = 3 * 3600


@dataclass(frozen=True)
class Forecast:
    """The expected cost of some work, in QPU time. An execution is one shot of the whole device."""

    jobs: int
    executions: int
    qpu_seconds: float


def cap_for(forecast: float) -> int:
    """Return a job's *cap*: the QPU seconds after which IBM is told to stop it.

    It is far above the forecast, since a job that is stopped is paid for too.
    """
    return min(math.ceil(_CAP_FACTOR * forecast + _CAP_EXTRA_SECONDS), _MAX_JOB_SECONDS)


@dataclass(frozen=True)
class Prices:
    """Two factors, each at least 1, that correct the price model for a job's QPU seconds.

    Let f be a job's seconds by the formula, e the part of them that is for executions, and x the
    excess of its bill over f. Ridge regression fits x = u f + v e, with u and v not negative. A
    single bill cannot tell the two apart, and then both rise.

    Attributes:
        job: The factor on the fixed charge for a job, which is 1 + u.
        execution: The factor on the charge for executions, which is 1 + u + v.
        sums: The weighted sums of f², f e, e², f x and e x over the bills so far.
    """

    job: float = 1.0
    execution: float = 1.0
    sums: tuple[float, ...] = (0.0,) * 5

    def seconds(self, by_formula: float, jobs: float = 1) -> float:
        """Return the corrected forecast for `jobs` that take `by_formula` seconds in all."""
        fixed = jobs * SECONDS_PER_JOB
        return by_formula + (self.job - 1) * fixed + (self.execution - 1) * (by_formula - fixed)

    def cap(self, by_formula: float) -> int:
        """Return the cap, in QPU seconds, of a job that takes `by_formula` seconds."""
        return cap_for(self.seconds(by_formula))

    def with_bill(self, by_formula: float, billed: float) -> "Prices":
        """Return the prices that follow once one more job has been `billed` so many seconds."""
        f = by_formula
        e = by_formula - SECONDS_PER_JOB
        x = billed - by_formula
        if abs(x) <= _ROUNDING_SECONDS:
            x = 0.0
        terms = (f * f, f * e, e * e, f * x, e * x)
        sums = tuple(_DECAY * total + term for total, term in zip(self.sums, terms, strict=True))

        ff, fe, ee, fx, ex = sums
        u, v = np.linalg.solve(np.array([[ff, fe], [fe, ee]]) + _RIDGE * ff * np.eye(2), [fx, ex])
        # A negative coefficient is set to 0, and the other is fitted alone.
        if v < 0:
            u, v = max(fx / ff, 0), 0
        elif u < 0:
            u, v = 0, max(ex / (ee + _RIDGE * ff), 0)
        return Prices(1 + float(u), 1 + float(u + v), sums)
