"""Waiting for a job at IBM to end. No wait is endless."""

import contextlib
import time
from collections.abc import Callable
from functools import partial

import anyio
from tenacity import AsyncRetrying, retry_if_exception_type, retry_if_result, stop_after_attempt

from qkm_runtime.devices.errors import QUOTA_MESSAGE, JobNotFoundError, QuotaError
from qkm_runtime.devices.protocol import BilledDevice, JobStatus
from qkm_runtime.engine.jobs.bill_reader import BillReader
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.jobs.retries import OutageError
from qkm_runtime.engine.journal.records import OPEN_STATES, Job
from qkm_runtime.errors import RunStoppedError

# In units of `retry_delay`. Each second that a finished job waits for a poll, a Session bills.
_SESSION_POLL = 6
# In the same units, which makes it ten minutes.
_LONGEST_UNKNOWN = 2400
_LONGEST_SECONDS = {"queued": 7 * 24 * 3600, "running": 12 * 3600}
_POLLS_PER_QUOTA_CHECK = 10


class Poller:
    """Polls jobs, with backoff. It asks IBM to cancel one as soon as it is `unwanted`."""

    def __init__(
        self,
        device: BilledDevice,
        run: RunContext,
        bills: BillReader,
        unwanted: Callable[[Job], bool],
    ) -> None:
        self._bills = bills
        self._device, self._run, self._caller, self._unwanted = device, run, run.caller, unwanted

    async def wait(self, job: Job, job_id: str, *, hurry: bool) -> JobStatus:
        """Its last status. On a `RunStoppedError` the job stays open, for a resume to follow."""
        polls = 0
        since: dict[str, float] = {}

        async def poll() -> JobStatus:
            nonlocal polls
            polls += 1
            if self._unwanted(job):
                with self._caller.optional("cancel a job"):
                    cancel = partial(self._device.cancel, job_id)
                    await self._caller.patiently("cancel a job", cancel, tries=2)
            status = await self._status(job_id)
            now, word = anyio.current_time(), status.unknown or status.state
            self._check_not_stuck(job_id, status, now - since.setdefault(word, now))
            if status.state == "running" and job.state != "running":
                job.state, job.started = "running", time.time()
                self._run.journal.put_job(job)
                self._run.events.emit("job_running", job=job_id)
            # At its usage limit an instance keeps jobs queued, and says nothing.
            if status.state == "queued" and polls % _POLLS_PER_QUOTA_CHECK == 1:
                await self.check_quota(queued=True)
            return status

        backoff = partial(self._caller.backoff, growth=1.3)
        polling = AsyncRetrying(
            sleep=anyio.sleep,
            retry=retry_if_result(lambda status: status.state in OPEN_STATES),
            wait=backoff(longest=_SESSION_POLL) if hurry else backoff(),
        )
        status: JobStatus = await polling(poll)
        return status

    async def check_quota(self, *, queued: bool = False) -> None:
        """Raises `QuotaError` if the instance is known to have no time left."""
        with contextlib.suppress(OutageError):
            if await self._bills.allowance(queued=queued, tries=2) == 0:
                raise QuotaError(QUOTA_MESSAGE)

    def _check_not_stuck(self, job_id: str, status: JobStatus, seconds: float) -> None:
        options, longest = self._run.options, _LONGEST_SECONDS.get(status.state, float("inf"))
        if status.unknown:
            longest = min(_LONGEST_UNKNOWN * options.retry_delay, options.max_outage_seconds)
        if seconds > longest:
            raise RunStoppedError(
                f"Job {job_id} has had the status {status.unknown or status.state.upper()} for "
                f"{seconds:,.0f} seconds, so the run has stopped. Look at it on IBM's platform. "
                "Resume the run to wait again, or run `qkm cancel` first to give the job up."
            )

    async def _status(self, job_id: str) -> JobStatus:
        # A job that was made a moment ago may not be known everywhere yet.
        asking = AsyncRetrying(
            sleep=anyio.sleep,
            retry=retry_if_exception_type(JobNotFoundError),
            wait=self._caller.backoff(growth=2),
            stop=stop_after_attempt(5),
            reraise=True,
        )
        ask = partial(self._device.status, job_id)
        try:
            status: JobStatus = await asking(self._caller.patiently, "read a job's status", ask)
        except JobNotFoundError:
            raise JobNotFoundError(
                f"IBM does not know job {job_id}, which this run submitted. Check that the account "
                "and instance are the same as before. To give the job up and pay for it again, "
                "run `qkm cancel` on the run's folder, then resume."
            ) from None
        return status
