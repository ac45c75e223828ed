"""Waiting for a job at IBM to end. No wait is endless."""

import contextlib
import math
import time
from collections.abc import Callable
from functools import partial

import anyio
from tenacity import AsyncRetrying, retry_if_exception_type, retry_if_result, stop_after_attempt

from qkm_runtime.devices.errors import QUOTA_MESSAGE, JobNotFoundError, QuotaError
from qkm_runtime.devices.protocol import BilledDevice, JobStatus
from qkm_runtime.engine.accounting.bills import BillReader
from qkm_runtime.engine.jobs.cancel import cancel_and_confirm
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.journal.records import OPEN_STATES, Job
from qkm_runtime.engine.retries import OutageError
from qkm_runtime.errors import RunStoppedError

_POLL_WAIT_GROWTH = 1.3
# These two are in units of `retry_delay`, which makes them 1.5 seconds and ten minutes by default.
_MAX_FREQUENT_POLL_WAIT = 6
_MAX_TIME_IN_UNKNOWN_STATE = 2400
_MAX_SECONDS_IN_STATE = {"queued": 7 * 24 * 3600, "running": 12 * 3600}
_POLLS_PER_QUOTA_CHECK = 10


class Poller:
    """The part of a run that polls jobs, and cancels one as soon as it `is_unwanted`."""

    def __init__(
        self,
        device: BilledDevice,
        run: RunContext,
        bills: BillReader,
        is_unwanted: Callable[[Job], bool],
    ) -> None:
        self._device = device
        self._run = run
        self._caller = run.caller
        self._bills = bills
        self._is_unwanted = is_unwanted

    async def wait(self, job: Job, job_id: str, *, frequently: bool) -> JobStatus:
        """Poll the job, at growing intervals, until it ends, and return its last status.

        A job in a Session is polled `frequently`, since the time until the next poll is billed.

        Raises:
            RunStoppedError: The job is stuck, the quota is used up, or IBM is out of reach. The
                job stays open, for a resume to follow.
        """
        n_polls = 0
        first_seen: dict[str, float] = {}

        async def poll() -> JobStatus:
            nonlocal n_polls
            n_polls += 1
            status = await self._status_or_cancel(job, job_id)
            now = anyio.current_time()
            since = first_seen.setdefault(status.unknown or status.state, now)
            self._check_not_stuck(job_id, status, now - since)
            if status.state == "running" and job.state != "running":
                self._mark_running(job)
            # At its usage limit an instance keeps jobs queued, and says nothing.
            if status.state == "queued" and n_polls % _POLLS_PER_QUOTA_CHECK == 1:
                await self.check_quota(job_is_queued=True)
            return status

        if frequently:
            waits = self._caller.backoff(growth=_POLL_WAIT_GROWTH, max_wait=_MAX_FREQUENT_POLL_WAIT)
        else:
            waits = self._caller.backoff(growth=_POLL_WAIT_GROWTH)
        polling = AsyncRetrying(
            sleep=anyio.sleep,
            retry=retry_if_result(lambda status: status.state in OPEN_STATES),
            wait=waits,
        )
        status: JobStatus = await polling(poll)
        return status

    async def check_quota(self, *, job_is_queued: bool = False) -> None:
        """Raise `QuotaError` if the instance is known to have no time left."""
        with contextlib.suppress(OutageError):
            if await self._bills.read_allowance(job_is_queued=job_is_queued, tries=2) == 0:
                raise QuotaError(QUOTA_MESSAGE)

    async def _status_or_cancel(self, job: Job, job_id: str) -> JobStatus:
        if self._is_unwanted(job):
            with self._caller.optional("cancel a job"):
                return await cancel_and_confirm(self._device, self._caller, job_id, tries=2)
        return await self._read_status(job_id)

    async def _read_status(self, job_id: str) -> JobStatus:
        # A job that was made a moment ago may not be known everywhere yet.
        until_known = AsyncRetrying(
            sleep=anyio.sleep,
            retry=retry_if_exception_type(JobNotFoundError),
            wait=self._caller.backoff(growth=2),
            stop=stop_after_attempt(5),
            reraise=True,
        )
        read = partial(self._device.status, job_id)
        try:
            status: JobStatus = await until_known(self._caller.call, "read a job's status", read)
        except JobNotFoundError:
            raise JobNotFoundError(
                f"IBM does not know job {job_id}, which this run submitted. Check that the account "
                "and instance are the same as before. To give the job up and pay for it again, "
                "run `qkm cancel` on the run's folder, then resume."
            ) from None
        return status

    def _mark_running(self, job: Job) -> None:
        job.state = "running"
        job.started = time.time()
        self._run.journal.put_job(job)
        self._run.events.emit("job_running", job=job.id)

    def _check_not_stuck(self, job_id: str, status: JobStatus, seconds: float) -> None:
        """Stop the run if the job has had this status for implausibly many `seconds`."""
        options = self._run.options
        if status.unknown:
            limit = min(
                _MAX_TIME_IN_UNKNOWN_STATE * options.retry_delay, options.max_outage_seconds
            )
        else:
            limit = _MAX_SECONDS_IN_STATE.get(status.state, math.inf)
        if seconds > limit:
            raise RunStoppedError(
                f"Job {job_id} has had the status {status.unknown or status.state.upper()} for "
                f"{seconds:,.0f} seconds, so the run has stopped. Look at it on IBM's platform. "
                "Resume the run to wait again, or run `qkm cancel` first to give the job up."
            )
