"""The instance's own count of its usage, which can show what a job's bill does not."""

import math
import time

from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.journal.records import Job

# Jobs that showed no usage have raised the counter by up to ten minutes. It is watched as long.
_MOST_HIDDEN_SECONDS = _WATCH_SECONDS = 600
_ROUNDING = 1.0


class UsageCounter:
    """Compares the counter with the run's bills. Others' work raises it too, and may be counted.

    No reading is journalled: between attempts the counter may be reset, or be another instance's.

    Attributes:
        rise: Its seconds that no bill explains, since all the run's bills were last beyond doubt.
            Infinite unless it has been followed ever since, for then it rules nothing out.
    """

    def __init__(self, run: RunContext) -> None:
        self._journal, self._events = run.journal, run.events
        self.rise, self._used = math.inf, -math.inf
        # The seconds on it that are not this run's: when nothing was in doubt, and last time.
        self._before: float | None = None
        self._last: float | None = None
        self._watched: dict[str, float] = {}

    @property
    def is_watching(self) -> bool:
        return bool(self._watched)

    def watch(self, job: Job) -> None:
        """A job has ended without counts, and its bill may falsely be 0."""
        if self._before is not None:
            self._watched[job.tag] = time.monotonic() + _WATCH_SECONDS

    def watches(self, job: Job) -> bool:
        return job.tag in self._watched

    def forget(self, job: Job) -> None:
        self._watched.pop(job.tag, None)

    def check_unbroken(self, used: float | None) -> None:
        """If the counter is gone or has been reset, earlier readings say nothing."""
        if used is None or used < self._used - _ROUNDING:
            self.rise, self._before, self._last = math.inf, None, None
            self._watched.clear()

    def note(self, used: float | None, *, bills_in: bool, queued: bool) -> None:
        """Take in a reading, for which a job was `queued` just now, or not."""
        self.check_unbroken(used)
        if used is None:
            return
        journal, under_way = self._journal, len(self._journal.totals.open)
        promised = journal.totals.promised(journal.prices)
        others = used - journal.spent() + promised
        # A queued job may have run since its status was read, but not before the last reading.
        sure = self._last if queued else others
        if sure is not None and bills_in and not self._watched and under_way <= queued:
            self._before = sure
        self._used, self._last = used, others if bills_in else None
        if self._before is not None:
            self.rise = max(others - self._before - promised, 0.0)
        for tag, until in list(self._watched.items()):
            self._charge(*journal.jobs(only=tag))
            if time.monotonic() > until:
                del self._watched[tag]

    def _charge(self, job: Job) -> None:
        if job.seconds is None:
            return
        more = min(self.rise, _MOST_HIDDEN_SECONDS - job.seconds)
        if more > _ROUNDING:
            job.seconds, self.rise = job.seconds + more, self.rise - more
            self._journal.put_job(job)
            message = (
                f"IBM shows no usage for job {job.id}, which gave no counts, but the instance's "
                f"usage rose by {job.seconds:,.0f} seconds. This run counts them as its own."
            )
            self._events.notice("bill", message, job=job.id)
