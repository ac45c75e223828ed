"""The instance's running total of usage, which can show a cost that a job's bill does not."""

import math
import time

from qkm_runtime.engine.accounting.costs import Costs
from qkm_runtime.engine.events import Events
from qkm_runtime.engine.journal.records import Job

# Jobs that showed no usage have raised the total by up to ten minutes. It is watched for as long.
_MAX_HIDDEN_SECONDS = 600
_WATCH_SECONDS = 600
# IBM reports whole seconds.
_ROUNDING_SECONDS = 1.0


class UsageCounter:
    """A comparison of the instance's total usage with the run's bills.

    The part of the total that the run's own figures do not account for is *outside usage*. Its
    value when none of those figures was in doubt is the *baseline*. A later rise above that may be
    a cost that a bill hides. It may also be other people's work, which cannot be told apart.

    No reading is journalled: by a resume, the total may have been reset, or be another instance's.

    Attributes:
        unexplained: The seconds of that rise. It is infinite while there is no baseline, since no
            cost can be ruled out then.
    """

    def __init__(self, costs: Costs, events: Events) -> None:
        self._costs = costs
        self._journal = costs.journal
        self._events = events
        self.unexplained = math.inf
        self._baseline: float | None = None
        self._last_total = -math.inf
        # The outside usage at the last reading, if all bills were in then.
        self._last_outside: float | None = None
        # The monotonic time until which each job is watched, by tag.
        self._watched: dict[str, float] = {}

    @property
    def is_watching(self) -> bool:
        """Return whether any job is being watched for a hidden cost."""
        return bool(self._watched)

    def watch(self, job: Job) -> None:
        """Start watching a job that has ended without counts, whose bill may falsely be 0."""
        if self._baseline is not None:
            self._watched[job.tag] = time.monotonic() + _WATCH_SECONDS

    def watches(self, job: Job) -> bool:
        """Return whether this job is being watched."""
        return job.tag in self._watched

    def stop_watching(self, job: Job) -> None:
        """Stop watching a job whose true bill has come."""
        self._watched.pop(job.tag, None)

    def check_continuity(self, total: float | None) -> None:
        """Discard the earlier readings if the total is no longer reported, or has been reset."""
        if total is None or total < self._last_total - _ROUNDING_SECONDS:
            self.unexplained = math.inf
            self._baseline = None
            self._last_outside = None
            self._watched.clear()

    def add_reading(self, total: float | None, *, all_billed: bool, job_is_queued: bool) -> None:
        """Take in a reading of the total, and charge an unexplained rise to the watched jobs.

        Args:
            total: The seconds that the instance has used, or None if it does not say.
            all_billed: Whether every job that has ended has its bill.
            job_is_queued: Whether one of the open jobs was seen in the queue just now.
        """
        self.check_continuity(total)
        if total is None:
            return
        journal = self._journal
        promised = self._costs.promised()
        outside = total - self._costs.spent() + promised

        # A queued job may have run since its status was read, but not before the last reading.
        candidate = self._last_outside if job_is_queued else outside
        n_jobs_not_started = 1 if job_is_queued else 0
        may_be_running = len(journal.open_jobs) > n_jobs_not_started
        if candidate is not None and all_billed and not self._watched and not may_be_running:
            self._baseline = candidate
        self._last_total = total
        self._last_outside = outside if all_billed else None

        if self._baseline is not None:
            self.unexplained = max(outside - self._baseline - promised, 0.0)
        for tag, deadline in list(self._watched.items()):
            self._charge_unexplained(journal.job(tag))
            if time.monotonic() > deadline:
                del self._watched[tag]

    def _charge_unexplained(self, job: Job) -> None:
        if job.seconds is None:
            return
        extra = min(self.unexplained, _MAX_HIDDEN_SECONDS - job.seconds)
        if extra > _ROUNDING_SECONDS:
            job.seconds += extra
            self.unexplained -= extra
            self._journal.put_job(job)
            message = (
                f"IBM shows no usage for job {job.id}, which gave no counts, but the instance's "
                f"usage rose by {job.seconds:,.0f} seconds. This run counts them as its own."
            )
            self._events.notice("bill", message, job=job.id)
