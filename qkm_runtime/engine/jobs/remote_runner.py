"""The life of a job at IBM, where it is paid for and outlives this process.

The aim is that no job is lost or paid for twice, wherever the process dies. So each step is
journalled before the next one begins:

1. The job is journalled as "intended", with the rows that it carries and a random *tag*.
2. Its count of tries is raised, and it is submitted with that tag.
3. IBM's id for it is journalled, and it is "queued".
4. It is polled until it ends.
5. Its counts are stored, in the transaction that makes it "done".
6. Its bill is read, and stored.

A resumed run makes the same requests again: a 1:2 fit does so by replaying its stored designs and
their keys (see `journal.decisions`). The dispatcher sends no row that is in a done or an open job,
and hands each open job to `RemoteJobRunner.reattach`, which goes on from the journal:

- No try: the process died before step 2. The job ends as "unsent", and its rows go in a new one.
- A try but no id: it died around step 2, and IBM may or may not have the job. IBM is searched for
  the tag. A job that is found goes on at step 3, and otherwise it is "unsent".
- An id: it died later. The job goes on at step 4, since IBM keeps its result.
- Done, but with no bill: the counts are safe. The last search for copies is made again, and
  `finish` asks for every bill that is missing.

An error that leaves a job's fate unknown, such as an outage, leaves it open for the same reason.

The protection has these limits:

- "Unsent" means never tried, refused, or not found in a search of about 20 seconds by default. In
  the last case the job may still appear, after its rows have gone in a new one. `finish` searches
  once more and cancels it, but it is billed if it has run by then.
- A submit that is repeated can likewise leave a *copy*, which is a second job with the same tag.
  It is cancelled when it is seen, and journalled so that its cost counts (see `cancel`).
- A Session outlives a process that is killed outright, and bills until IBM times it out or a resume
  closes it. One that was opened but not yet journalled has no job, and a resume cannot find it.
"""

import contextlib
import time
from collections.abc import Iterable, Sequence
from typing import NoReturn

from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.errors import (
    CutShortError,
    DeviceError,
    JobCancelledError,
    JobNotFoundError,
    RanTooLongError,
    RedoError,
    RetiredDeviceError,
    SessionClosedError,
    SessionsRefusedError,
)
from qkm_runtime.devices.protocol import BilledDevice, Pub
from qkm_runtime.engine.accounting.bills import BillReader
from qkm_runtime.engine.accounting.budget import BilledBudget
from qkm_runtime.engine.accounting.quotes import Terms
from qkm_runtime.engine.jobs.cancel import Canceller
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.jobs.polling import Poller
from qkm_runtime.engine.jobs.runner import JobRunner
from qkm_runtime.engine.jobs.sessions import Sessions
from qkm_runtime.engine.jobs.submission import Submitter
from qkm_runtime.engine.journal.records import Job, JobState
from qkm_runtime.engine.retries import OutageError
from qkm_runtime.errors import InputError, QkmError

# A stopped job did run too long if it was billed at least this share of its forecast.
_FULL_RUN_SHARE = 0.9


class RemoteJobRunner(JobRunner):
    """The runner of jobs at IBM, which opens sessions, polls, re-attaches and reads bills."""

    _device: BilledDevice
    _budget: BilledBudget

    def __init__(self, device: BilledDevice, run: RunContext, budget: float | None) -> None:
        super().__init__(device, run, budget)
        self._sessions = Sessions(device, run)
        # An earlier process may have left a session open.
        self._sessions.close_on_signal()
        self._submitter = Submitter(device, run)
        self._canceller = Canceller(device, run, self.withdrawn_requests)
        self._bills = BillReader(
            device, run.costs, run.caller, run.events, urgent=budget is not None
        )
        self._budget = BilledBudget(run.costs, budget, self._bills, device.instance)
        self._poller = Poller(device, run, self._bills, self._is_unwanted)
        is_free = device.instance.free or device.is_mock
        self._user_knows_instance = run.options.instance is not None or is_free

    async def admit(self, forecast: float) -> str | None:
        """Bring the bills up to date, check the budget and the quota, and return the session.

        The checks come first, so that no session is opened for a job that may not be sent.
        """
        if self._device.retirement is not None:
            raise RetiredDeviceError(self._device.retirement)
        await self._bills.read_due()
        if self._budget.seconds is not None:
            await self._sessions.read_bills()
        # A Session would bill the wait for a late bill.
        in_session = any(session.mode == "session" for session in self._sessions.still_open())
        await self._budget.refresh(forecast, may_wait=not in_session)
        self._check_may_spend(forecast)
        self._announce_instance()
        return await self._sessions.get_or_open(self._budget.left())

    async def run(self, job: Job, pubs: Sequence[Pub]) -> None:
        """Submit an intended job, and follow it until its counts are stored: steps 2 to 5."""
        try:
            job_id = await self._submitter.submit(job, pubs, self._is_unwanted)
        except (DeviceError, InputError) as error:
            if job.state == "unsent":
                raise self._record_refusal(job, error) from None
            # IBM may have the job, so it stays open for a resume to search for.
            raise
        await self._follow(job, job_id)

    async def reattach(self, job: Job) -> None:
        """Go on with a job that is open in the journal, from whichever step it had reached."""
        job_id = job.id
        if job_id is None and job.tries > 0:
            job_id = await self._submitter.search(job)
        if job_id is None:
            if job.tries == 0:
                reason = "It never reached IBM."
            else:
                reason = "No search found it. IBM may still have it."
            self._end_without_counts(job, "unsent", reason)
            return
        try:
            await self._follow(job, job_id)
        except DeviceError as error:
            if job.state != "failed" or isinstance(error, RedoError):
                raise
            # It was made for an earlier calibration, whose qubits may have died since.
            raise RedoError(str(error)) from None

    async def cancel_leftover_copies(self) -> None:
        """Cancel the copies that an earlier process left. Call this before any bill is read."""
        await self._canceller.cancel_open_copies()
        await self._canceller.cancel_unchecked_copies()

    async def collect_open_jobs(self) -> None:
        """Follow every open job to its end, whether or not a caller asks for it, and tidy up."""
        for job in self._journal.jobs():
            if job.tag in self._journal.open_jobs and job.copy_of is None:
                # The journal has the reason of a job that failed.
                with contextlib.suppress(DeviceError):
                    await self.reattach(job)
        await self.finish()

    async def price(self, job: Job, pubs: Sequence[Pub]) -> float | None:
        """Submit the job of a dry run, and return IBM's seconds for it if they come in time.

        Its result is random data, and is not downloaded.

        Raises:
            DeviceError: IBM found the job invalid or too large.
        """
        job.id = await self._submitter.submit(job, pubs, self._is_unwanted)
        status = await self._poller.wait(job, job.id, frequently=False)
        if status.error is not None:
            raise status.error
        job.state = "done"
        job.ended = time.time()
        self._journal.put_job(job)
        await self._bills.read_remaining(wait=True)
        return self._journal.job(job.tag).seconds

    async def withdraw(self, requests: Iterable[str]) -> None:
        """Cancel each job at IBM that now carries nothing but cancelled requests."""
        await super().withdraw(requests)
        await self._canceller.cancel_withdrawn_jobs()

    async def terms(self) -> Terms:
        """Return the instance that is billed, its allowance, and the execution mode."""
        allowance = await self._bills.read_allowance()
        mode = self._sessions.expected_mode()
        gaps = self._costs.session_gaps()
        return Terms(self._device.instance, allowance, mode, gaps, self._device.is_mock)

    async def read_bills(self, *, wait: bool) -> None:
        """Ask for the bills of the Sessions, and for each job's that is missing."""
        await self._sessions.read_bills()
        await self._bills.read_remaining(wait=wait)

    async def on_idle(self) -> None:
        """Close an open Session, which bills its idle time. A Batch does not, and stays open."""
        await self._sessions.close(dedicated_only=True)

    async def finish(self, *, await_bills: bool = False) -> None:
        """Cancel what nobody wants, close the session, and read the bills."""
        await self._canceller.end_withdrawn_jobs()
        await self._sessions.close()
        await self._canceller.cancel_open_copies()
        for job in self._journal.jobs():
            # A submit that was given up may have arrived since. An open job with no id is left
            # alone: what its tag finds is the job itself, which a resume will follow.
            was_sent_again = job.id is not None and job.tries > 1
            if job.copy_of is None and (job.state == "unsent" or was_sent_again):
                await self._canceller.cancel_copies(job)
        await self.read_bills(wait=await_bills)

    async def close(self) -> None:
        """Close the session, or tell the user that it may still be open. Queued jobs go on."""
        try:
            await self._sessions.close()
        finally:
            for session in self._sessions.still_open():
                self._events.announce_open_session(session.id)

    # Following a job

    async def _follow(self, job: Job, job_id: str) -> None:
        """Journal the job's id, wait for its end, and store its counts: steps 3 to 5.

        A lost reply can leave a second copy of the job at IBM. Copies are looked for at the start
        and again at the end, because IBM's search may show them late.
        """
        if job.id is None:
            job.id = job_id
            job.state = "queued"
            self._journal.put_job(job)
            self._announce_submission(job)
            # No copy has been cancelled yet, so the one that is furthest ahead can be chosen.
            await self._canceller.keep_oldest_copy(job)
        else:
            self._events.emit("job_reattached", job=job_id)
            # The journalled id stays, since an earlier process may have cancelled the other copies.
            await self._canceller.cancel_copies(job)

        in_session = self._sessions.is_dedicated(job.session)
        status = await self._poller.wait(job, job.id, frequently=in_session)
        if status.error is not None:
            await self._fail(job, status.state, status.error)

        if job.started is None:
            # It ran between two polls.
            job.started = max(job.sent or job.created, time.time() - job.forecast)
        await self._store_result(job, job.id)
        await self._canceller.cancel_copies(job)
        await self._bills.read(job)

    async def _download(self, job: Job, job_id: str) -> list[Counts]:
        advice = (
            f"Job {job_id} is done, and a resume asks for its result again. If that never comes, "
            "run `qkm cancel --give-up-results` on the run's folder, and resume to pay for that "
            "work again."
        )
        try:
            counts = await super()._download(job, job_id)
        except OutageError as error:
            raise OutageError(f"{error} {advice}") from None
        except DeviceError as error:
            raise DeviceError(f"{str(error).rstrip('.')}. {advice}") from None
        if timing := self._device.pop_timing(job_id):
            self._journal.put_timing(job.tag, timing)
        return counts

    def _is_unwanted(self, job: Job) -> bool:
        # `qkm cancel` cannot reach a job that is still on its way to IBM, so the run does that.
        return self._run_is_cancelled() or self._canceller.is_withdrawn(job)

    # Failures. The class of the error that is raised tells the dispatcher what to do: it sends the
    # work again after a `RedoError`, and passes any other error to the job's callers.

    def _record_refusal(self, job: Job, refusal: QkmError) -> QkmError:
        """End a job that IBM refused or that no search found, and return the error to raise."""
        self._end_without_counts(job, "unsent", str(refusal))
        if isinstance(refusal, SessionClosedError | SessionsRefusedError | JobNotFoundError):
            self._sessions.mark_expired(job.session)
        if isinstance(refusal, SessionsRefusedError):
            self._sessions.fall_back_to_batch(refusal)
            return RedoError(str(refusal))
        return refusal

    async def _fail(self, job: Job, state: JobState, error: DeviceError) -> NoReturn:
        """End a job that failed or was cancelled at IBM, and raise the error that says why."""
        if isinstance(error, JobCancelledError):
            error = await self._explain_cancellation(job, error)
        if isinstance(error, SessionClosedError):
            self._sessions.mark_expired(job.session)
        elif state == "failed" and job.started is None:
            # Until IBM's bill says otherwise, a failed job is taken to have run.
            job.started = time.time()
        self._end_without_counts(job, state, str(error))
        await self._canceller.cancel_copies(job)
        if isinstance(error, RanTooLongError):
            raise await self._explain_timeout(job, error)
        self._bills.expect(job)
        raise error

    async def _explain_cancellation(self, job: Job, error: JobCancelledError) -> DeviceError:
        """Tell a job that somebody cancelled from one that its expired session dropped."""
        if job.tag in self._canceller.withdrawn_jobs and not self._run_is_cancelled():
            # Its caller cancelled it, so whoever waits for it now has asked for the work anew.
            return RedoError(f"Job {job.id} was cancelled by its caller.")
        on_purpose = self._is_unwanted(job) or "user" in str(error).lower()
        if not on_purpose and await self._sessions.has_expired(job.session):
            return SessionClosedError(f"Job {job.id} was dropped when its session expired.")
        return JobCancelledError(
            f"Job {job.id} was cancelled, so the run has stopped. Resume it to submit "
            f"that work again. {error}".strip()
        )

    async def _explain_timeout(self, job: Job, error: RanTooLongError) -> DeviceError:
        """Tell a job that ran too long from one that a limit on cost stopped early.

        IBM has one code for both, so the job's bill and the instance's allowance decide.
        """
        expected = self._costs.prices.seconds(job.forecast)
        await self._bills.read(job)
        await self._poller.check_quota()
        billed = self._journal.job(job.tag).seconds or 0
        if billed >= _FULL_RUN_SHARE * expected:
            return error
        return CutShortError(str(error))

    def _announce_instance(self) -> None:
        """Name the instance that pays, once, unless the user chose it or it is free."""
        if self._user_knows_instance:
            return
        self._user_knows_instance = True
        instance = self._device.instance
        message = f"IBM bills this run to the instance {instance}."
        self._events.notice("instance", message, instance=instance.name, plan=instance.plan)
