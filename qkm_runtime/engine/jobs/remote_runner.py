"""The life of one job on a paid service, which outlives this process."""

import contextlib
import time
from collections.abc import Sequence
from functools import partial

import anyio
from tenacity import AsyncRetrying, retry_if_exception_type, retry_if_result, stop_after_attempt

from qkm_runtime.devices.errors import (
    DeviceError,
    JobCancelledError,
    JobNotFoundError,
    RedoError,
    SessionClosedError,
    SessionsRefusedError,
)
from qkm_runtime.devices.protocol import BilledDevice, JobStatus, Pub
from qkm_runtime.engine.jobs.bill_reader import BillReader
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.jobs.retries import OutageError
from qkm_runtime.engine.jobs.runner import JobRunner
from qkm_runtime.engine.jobs.sessions import Sessions
from qkm_runtime.engine.jobs.submission import Submitter
from qkm_runtime.engine.journal import usage
from qkm_runtime.engine.journal.journal import OPEN_STATES, Job
from qkm_runtime.errors import InputError, QkmError

# In units of `retry_delay`. Each second that a finished job waits for a poll, a Session bills.
_SESSION_POLL = 6
_POLLS_PER_QUOTA_CHECK = 10


class RemoteJobRunner(JobRunner):
    """Runs jobs at IBM: opens sessions, polls, re-attaches after a crash, and reads bills."""

    _device: BilledDevice

    def __init__(self, device: BilledDevice, run: RunContext, budget: float | None) -> None:
        super().__init__(device, run, budget)
        self._sessions = Sessions(device, run)
        self._submitter = Submitter(device, run)
        self._bills = BillReader(device, run)

    async def admit(self, forecast: float) -> str | None:
        await self._caller.patiently("read the instance's usage", self._device.check_quota)
        left = None
        if self._budget is not None:
            await self._bills.read_due()
            await self._sessions.read_bills()
            left = self._budget - usage.spent(self._journal)
        self._check_may_spend(forecast)
        return await self._sessions.current(left)

    async def run(self, job: Job, pubs: Sequence[Pub]) -> None:
        try:
            job_id = await self._submitter.submit(job, pubs)
        except (DeviceError, InputError) as error:
            raise self._refused(job, error) if job.state == "unsent" else error from None
        await self._follow(job, job_id)

    async def reattach(self, job: Job) -> None:
        job_id = job.id or (await self._submitter.search(job) if job.tries else None)
        if job_id is None:
            self._end(job, "unsent", "It never reached IBM.")
            return
        try:
            await self._follow(job, job_id)
        except DeviceError as error:
            if job.state != "failed" or isinstance(error, RedoError):
                raise
            # It was made for an earlier calibration, whose qubits may have died since.
            raise RedoError(str(error)) from None

    async def rest(self) -> None:
        await self._sessions.close(dedicated_only=True)

    async def finish(self) -> None:
        await self._sessions.close()
        for job in self._journal.jobs():
            # With no id yet, what its tag finds is the job itself, which a resume will follow.
            sent_again = job.id is not None and job.tries > 1
            if job.copy_of is None and (job.state == "unsent" or sent_again):
                await self._submitter.cancel_copies(job)
        await self._bills.read_all()
        await self._sessions.read_bills()

    async def leave(self) -> None:
        try:
            await self._sessions.close()
        finally:
            for session in self._sessions.still_open():
                message = f"Session {session.id} may still be open; `qkm cancel` closes it."
                self._events.notice("session_left_open", message, session=session.id)

    def _refused(self, job: Job, refusal: QkmError) -> QkmError:
        self._end(job, "unsent", str(refusal))
        if isinstance(refusal, SessionClosedError | SessionsRefusedError | JobNotFoundError):
            self._sessions.mark_expired(job.session)
        if isinstance(refusal, SessionsRefusedError):
            self._sessions.fall_back(refusal)
            return RedoError(str(refusal))
        return refusal

    async def _follow(self, job: Job, job_id: str) -> None:
        if job.id is None:
            job.id, job.state = job_id, "queued"
            self._journal.put_job(job)
            self._announce(job)
            await self._submitter.keep_oldest(job)
            job_id = job.id
        else:
            self._events.emit("job_reattached", job=job_id)
            await self._submitter.cancel_copies(job)
        status = await self._wait(job, job_id)
        if status.error is not None:
            error = await self._explain(job, status.error)
            # Until IBM's bill says otherwise, a failed job is taken to have run.
            if status.state == "failed" and not isinstance(error, SessionClosedError):
                job.started = job.started or time.time()
            self._end(job, status.state, str(error))
            await self._submitter.cancel_copies(job)
            raise error
        job.started = job.started or max(job.sent or job.created, time.time() - job.forecast)
        await self._store_result(job, job_id)
        await self._submitter.cancel_copies(job)
        await self._bills.read(job)

    async def _wait(self, job: Job, job_id: str) -> JobStatus:
        polls = 0

        async def poll() -> JobStatus:
            nonlocal polls
            polls += 1
            # `qkm cancel` cannot see a job that was still on its way.
            if self._cancel_requested() or self._unwanted(job):
                with self._caller.optional("cancel a job"):
                    cancel = partial(self._device.cancel, job_id)
                    await self._caller.patiently("cancel a job", cancel, tries=2)
            status = await self._status(job_id)
            if status.state == "running" and job.state != "running":
                job.state, job.started = "running", time.time()
                self._journal.put_job(job)
                self._events.emit("job_running", job=job_id)
            # At its usage limit an instance keeps jobs queued, and says nothing.
            if status.state == "queued" and polls % _POLLS_PER_QUOTA_CHECK == 1:
                with contextlib.suppress(OutageError):
                    check = self._device.check_quota
                    await self._caller.patiently("read the instance's usage", check, tries=2)
            return status

        hurry = self._sessions.is_dedicated(job.session)
        backoff = partial(self._caller.backoff, growth=1.3)
        polling = AsyncRetrying(
            sleep=anyio.sleep,
            retry=retry_if_result(lambda status: status.state in OPEN_STATES),
            wait=backoff(longest=_SESSION_POLL) if hurry else backoff(),
        )
        status: JobStatus = await polling(poll)
        return status

    def _unwanted(self, job: Job) -> bool:
        contents = self._journal.contents(job.tag) if self.withdrawn else []
        return bool(contents) and all(request in self.withdrawn for request, _, _ in contents)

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

    async def _explain(self, job: Job, error: DeviceError) -> DeviceError:
        """Tell a job that somebody cancelled from one that its expired session dropped."""
        if isinstance(error, JobCancelledError):
            by_hand = (
                self._cancel_requested() or self._unwanted(job) or "user" in str(error).lower()
            )
            if by_hand or not await self._sessions.has_expired(job.session):
                return JobCancelledError(
                    f"Job {job.id} was cancelled, so the run has stopped. Resume it to submit "
                    f"that work again. {error}".strip()
                )
            error = SessionClosedError(f"Job {job.id} was dropped when its session expired.")
        if isinstance(error, SessionClosedError):
            self._sessions.mark_expired(job.session)
        return error
