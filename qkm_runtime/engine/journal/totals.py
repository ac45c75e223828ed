"""A run's cost so far, updated as jobs change, so that the ten thousandth job is no slower."""

import math
import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

from qkm_runtime.engine.journal.prices import Prices
from qkm_runtime.engine.journal.records import OPEN_STATES, Job, SessionRecord

# IBM closes a session that has had no job for this long.
_MAX_IDLE_SECONDS = 1800


@dataclass
class _SessionTotals:
    """The sums over one session's ended jobs, and the span of time that its jobs cover."""

    billed_seconds: float = 0.0
    n_unbilled: int = 0
    unbilled_forecast: float = 0.0
    first_start: float = math.inf
    last_seen: float = -math.inf

    def add(self, job: Job, sign: int = 1) -> None:
        """Add an ended job, or with a `sign` of -1, take it out again."""
        if job.seconds is not None:
            self.billed_seconds += sign * job.seconds
        elif has_run(job):
            self.n_unbilled += sign
            self.unbilled_forecast += sign * job.forecast

    def seconds(self, prices: Prices) -> float:
        """Return the jobs' QPU seconds, with a forecast for each bill that is missing."""
        return self.billed_seconds + prices.seconds(self.unbilled_forecast, self.n_unbilled)


class Totals:
    """The running sums over a run's jobs.

    Attributes:
        jobs: The number of jobs in the journal.
        open: The jobs that have not ended, by tag.
    """

    def __init__(self, jobs: Iterable[Job]) -> None:
        self.jobs = 0
        self.open: dict[str, Job] = {}
        # Jobs that are in no session are under None.
        self._by_session: dict[str | None, _SessionTotals] = defaultdict(_SessionTotals)
        for job in jobs:
            self.update(None, job)

    def update(self, old: Job | None, new: Job | None) -> None:
        """Replace a job's `old` state by its `new` one. None stands for its not existing."""
        if old is not None:
            self._remove(old)
        if new is not None:
            self._add(new)

    def promised(self, prices: Prices) -> float:
        """Return the forecast QPU seconds of the open jobs."""
        return sum(prices.seconds(job.forecast) for job in self.open.values())

    def spent(self, prices: Prices, sessions: Iterable[SessionRecord]) -> float:
        """Return the seconds of the ended jobs, of Sessions' idle time, and of the open jobs."""
        ended = sum(totals.seconds(prices) for totals in self._by_session.values())
        idle = sum(self.idle(session, prices) for session in sessions)
        return ended + idle + self.promised(prices)

    def idle(self, session: SessionRecord, prices: Prices) -> float:
        """Return the seconds that a Session bills beyond those of its ended jobs."""
        totals = self._by_session.get(session.id)
        if session.mode != "session" or totals is None or totals.last_seen < 0:
            return 0.0
        duration = session.seconds
        if duration is None:
            # IBM has given no figure, so the Session is timed by this machine's clock.
            end = totals.last_seen
            if session.ours:
                end = min(session.ended or time.time(), end + _MAX_IDLE_SECONDS)
            duration = end - totals.first_start
        return max(duration - totals.seconds(prices), 0.0)

    def _add(self, job: Job) -> None:
        self.jobs += 1
        totals = self._by_session[job.session]
        if job.state in OPEN_STATES:
            # A copy, since the runner changes its job before the journal has stored the change.
            self.open[job.tag] = replace(job)
        else:
            totals.add(job)
        if job.id is not None:
            totals.first_start = min(totals.first_start, job.started or math.inf)
            totals.last_seen = max(totals.last_seen, job.ended or job.started or job.created)

    def _remove(self, job: Job) -> None:
        self.jobs -= 1
        if job.tag in self.open:
            del self.open[job.tag]
        else:
            self._by_session[job.session].add(job, sign=-1)


def has_run(job: Job) -> bool:
    """Return whether the job has been on the device, and so costs something."""
    return job.started is not None or job.state == "done"
