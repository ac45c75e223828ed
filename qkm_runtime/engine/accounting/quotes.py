"""Quotes: what some work would cost, and who would get the bill.

A *forecast* is QPU time, by the price model and the prices that the run has learnt. A *quote* is
what to expect on the bill, which in a Session is the time on its clock.
"""

from dataclasses import dataclass, field
from typing import Any

from qkm_runtime.devices.prices import SUBMITS_PER_MINUTE, session_seconds
from qkm_runtime.devices.protocol import Instance
from qkm_runtime.engine.accounting.costs import SessionGaps
from qkm_runtime.engine.accounting.forecasts import Forecast


@dataclass(frozen=True)
class Terms:
    """The terms on which a run is billed. The defaults are those of a simulator.

    Attributes:
        instance: The IBM instance that pays.
        allowance: The seconds that the instance has left, if it has a limit and reports it.
        mode: "session", "batch" or "job".
        gaps: What the run's Sessions have been billed between their jobs so far.
        is_mock: Whether the device is a mock, whose jobs are priced but not charged.
    """

    instance: Instance | None = None
    allowance: float | None = None
    mode: str = "job"
    gaps: SessionGaps = field(default_factory=SessionGaps)
    is_mock: bool = False

    def quote(self, forecast: Forecast) -> dict[str, Any]:
        """Return the `jobs`, `executions` and `qpu_seconds` to expect, and any `billing`."""
        quote: dict[str, Any] = {
            "jobs": forecast.jobs,
            "executions": forecast.executions,
            "qpu_seconds": self.billed_seconds(forecast.jobs, forecast.qpu_seconds),
        }
        if self.instance is not None:
            quote["billing"] = {
                "instance": self.instance.name,
                "crn": self.instance.id,
                "plan": self.instance.plan,
                "allowance": self.allowance,
                "mode": self.mode,
                "mock": self.is_mock,
                "session_seconds": self._session_seconds(forecast.jobs, forecast.qpu_seconds),
                "batch_seconds": forecast.qpu_seconds,
            }
        return quote

    def billed_seconds(self, jobs: float, qpu_seconds: float) -> float:
        """Return the seconds to expect on the bill for `jobs` that take `qpu_seconds` in all."""
        return self._session_seconds(jobs, qpu_seconds) if self.mode == "session" else qpu_seconds

    def _session_seconds(self, jobs: float, qpu_seconds: float) -> float:
        if not self.gaps.jobs:
            return session_seconds(jobs, qpu_seconds)
        gap = self.gaps.seconds / self.gaps.jobs
        if self.gaps.jobs > SUBMITS_PER_MINUTE:
            # So many jobs have met any limit on submissions, whose waits are in their gaps.
            return qpu_seconds + jobs * gap
        return session_seconds(jobs, qpu_seconds, gap)
