"""A run's cost so far, kept up as jobs change, so that the ten thousandth job is no slower."""

import math
import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

from qkm_runtime.engine.journal.prices import Prices
from qkm_runtime.engine.journal.records import OPEN_STATES, Job, SessionRecord

# IBM closes a session that has had no job for this long.
_SESSION_IDLE_LIMIT = 1800


@dataclass
class _Group:
    """The jobs of one session. Each that has ended is billed, or still at its forecast."""

    billed: float = 0.0
    unbilled: int = 0
    by_formula: float = 0.0
    first_start: float = math.inf
    last_seen: float = -math.inf

    def count(self, job: Job, sign: int) -> None:
        if job.seconds is not None:
            self.billed += sign * job.seconds
        elif has_run(job):
            self.unbilled += sign
            self.by_formula += sign * job.forecast

    def seconds(self, prices: Prices) -> float:
        return self.billed + prices.seconds(self.by_formula, self.unbilled)


class Totals:
    """Sums over a run's jobs.

    Attributes:
        open: The jobs that have not ended, by tag.
    """

    def __init__(self, jobs: Iterable[Job]) -> None:
        self.jobs = 0
        self.open: dict[str, Job] = {}
        self._groups: dict[str | None, _Group] = defaultdict(_Group)
        for job in jobs:
            self.change(None, job)

    def change(self, old: Job | None, new: Job | None) -> None:
        """A job was added, altered or dropped."""
        self.jobs += (new is not None) - (old is not None)
        if old is not None and self.open.pop(old.tag, None) is None:
            self._groups[old.session].count(old, -1)
        if new is None:
            return
        group = self._groups[new.session]
        if new.state in OPEN_STATES:
            self.open[new.tag] = replace(new)
        else:
            group.count(new, 1)
        if new.id is not None:
            group.first_start = min(group.first_start, new.started or math.inf)
            group.last_seen = max(group.last_seen, new.ended or new.started or new.created)

    def promised(self, prices: Prices) -> float:
        """The forecast of the jobs that have not ended."""
        return sum(prices.seconds(job.forecast) for job in self.open.values())

    def spent(self, prices: Prices, sessions: Iterable[SessionRecord]) -> float:
        """What is used or promised. A job that has not ended comes on top of a Session's clock."""
        used = sum(group.seconds(prices) for group in self._groups.values())
        return (
            used + sum(self.idle(session, prices) for session in sessions) + self.promised(prices)
        )

    def idle(self, session: SessionRecord, prices: Prices) -> float:
        """The seconds that a Session bills beyond those of its jobs."""
        group = self._groups.get(session.id)
        if session.mode != "session" or group is None or group.last_seen < 0:
            return 0.0
        end = group.last_seen
        if session.ours:
            end = min(session.ended or time.time(), end + _SESSION_IDLE_LIMIT)
        clock = end - group.first_start if session.seconds is None else session.seconds
        return max(clock - group.seconds(prices), 0.0)


def has_run(job: Job) -> bool:
    return job.started is not None or job.state == "done"
