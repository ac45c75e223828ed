"""The life of one job on a paid service, which outlives this process."""

import time
from collections.abc import Iterable, Sequence

from qkm_runtime.devices.errors import (
    QUOTA_MESSAGE,
    CutShortError,
    DeviceError,
    JobCancelledError,
    JobNotFoundError,
    QuotaError,
    RanTooLongError,
    RedoError,
    SessionClosedError,
    SessionsRefusedError,
)
from qkm_runtime.devices.protocol import BilledDevice, Pub
from qkm_runtime.engine.jobs.bill_reader import BillReader
from qkm_runtime.engine.jobs.billing import Billing, read_billing
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.jobs.polling import Poller
from qkm_runtime.engine.jobs.runner import JobRunner
from qkm_runtime.engine.jobs.sessions import Sessions
from qkm_runtime.engine.jobs.submission import Submitter
from qkm_runtime.engine.jobs.withdrawals import Withdrawals
from qkm_runtime.engine.journal.records import Job
from qkm_runtime.errors import BudgetError, InputError, QkmError

_NEARLY = 0.9


class RemoteJobRunner(JobRunner):
    """Runs jobs at IBM: opens sessions, polls, re-attaches after a crash, and reads bills."""

    _device: BilledDevice

    def __init__(self, device: BilledDevice, run: RunContext, budget: float | None) -> None:
        super().__init__(device, run, budget)
        self._run = run
        self._sessions = Sessions(device, run)
        # An earlier attempt may have left one open.
        self._sessions.guard()
        self._submitter = Submitter(device, run)
        self._bills = BillReader(device, run, urgent=budget is not None)
        self._withdrawals = Withdrawals(device, run, self.withdrawn)
        self._poller = Poller(device, run, self._bills, self._unwanted)
        self._allowance: float | None = None
        self._payer_is_known = run.options.instance is not None or device.instance.free

    async def admit(self, forecast: float) -> str | None:
        await self._bills.read_due()
        if self._budget is not None:
            await self._sessions.read_bills()
        self._allowance, left = await self._bills.allowance(), None
        if self._budget is not None:
            most = self._journal.spent() + self._doubt()
            over = most + self._journal.prices.seconds(forecast) - self._budget
            if over > 0 and (unseen := self._bills.unseen()):
                # The bills are worth a wait if they may leave room, and no Session bills for it.
                free = not any(each.mode == "session" for each in self._sessions.still_open())
                await self._bills.read_last(patiently=free and over <= unseen)
                self._allowance = await self._bills.allowance()
            left = self._budget - self._journal.spent()
        self._check_may_spend(forecast)
        self._name_the_payer()
        return await self._sessions.current(left)

    async def run(self, job: Job, pubs: Sequence[Pub]) -> None:
        try:
            job_id = await self._submitter.submit(job, pubs, self._unwanted)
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

    async def withdraw(self, requests: Iterable[str]) -> None:
        await super().withdraw(requests)
        await self._withdrawals.cancel_known()

    async def billing(self) -> Billing:
        return await read_billing(self._device, self._run)

    async def rest(self) -> None:
        await self._sessions.close(dedicated_only=True)

    async def finish(self, *, await_bills: bool = False) -> None:
        await self._withdrawals.settle()
        await self._sessions.close()
        for job in self._journal.jobs():
            # With no id yet, what its tag finds is the job itself, which a resume will follow.
            sent_again = job.id is not None and job.tries > 1
            if job.copy_of is None and (job.state == "unsent" or sent_again):
                await self._submitter.cancel_copies(job)
        await self._sessions.read_bills()
        await self._bills.read_last(patiently=await_bills)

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
        status = await self._poller.wait(
            job, job_id, hurry=self._sessions.is_dedicated(job.session)
        )
        if status.error is not None:
            error = await self._explain(job, status.error)
            # Until IBM's bill says otherwise, a failed job is taken to have run.
            if status.state == "failed" and not isinstance(error, SessionClosedError):
                job.started = job.started or time.time()
            self._end(job, status.state, str(error))
            await self._submitter.cancel_copies(job)
            if isinstance(error, RanTooLongError):
                raise await self._why_stopped(job, error)
            self._bills.expect(job)
            raise error
        job.started = job.started or max(job.sent or job.created, time.time() - job.forecast)
        await self._store_result(job, job_id)
        await self._submitter.cancel_copies(job)
        await self._bills.read(job)

    def _unwanted(self, job: Job) -> bool:
        # `qkm cancel` cannot see a job that was still on its way.
        return self._cancel_requested() or self._withdrawals.cover(job)

    def _check_may_spend(self, forecast: float) -> None:
        """Also against the instance's allowance."""
        super()._check_may_spend(forecast)
        prices, totals = self._journal.prices, self._journal.totals
        needed = prices.seconds(forecast)
        if self._allowance == 0:
            raise QuotaError(QUOTA_MESSAGE)
        if (
            self._allowance is not None
            and (left := self._allowance - totals.promised(prices)) < needed
        ):
            raise QuotaError(
                f"The IBM instance {self._device.instance} has {max(left, 0):,.0f} seconds left "
                f"under its usage limit, and the next job needs about {needed:,.0f}, so it was not "
                "sent. Resume the run when the instance has time again, or with --instance."
            )

    def _check_budget(self, needed: float, budget: float) -> None:
        """Against the most that can have been spent, so that only the last job can pass it."""
        most = self._journal.spent() + (doubt := self._doubt())
        if doubt and most + needed > budget:
            under_way = bool(self._journal.totals.open)
            raise BudgetError(
                f"Stopped within the budget: jobs {'that are under way, or ' * under_way}whose "
                f"bills are missing may bring the QPU seconds to {most:.1f}, the next job needs "
                f"about {needed:.1f}, and max_qpu_seconds is {budget:g}. Raise it to go on, or "
                + ("run `qkm cancel`." if under_way else "resume once IBM has billed them."),
                most,
            )
        super()._check_budget(needed, budget)

    def _doubt(self) -> float:
        """What jobs that are under way or have no bill may cost, beyond their forecasts."""
        prices, totals = self._journal.prices, self._journal.totals
        caps = sum(prices.cap(job.forecast) for job in totals.open.values())
        return caps - totals.promised(prices) + self._bills.unseen()

    def _name_the_payer(self) -> None:
        if not self._payer_is_known:
            self._payer_is_known, instance = True, self._device.instance
            message = f"IBM bills this run to the instance {instance}."
            self._events.notice("instance", message, instance=instance.name, plan=instance.plan)

    async def _why_stopped(self, job: Job, error: RanTooLongError) -> DeviceError:
        """IBM has one code for a job that ran too long and for an instance that ran out."""
        expected = self._journal.prices.seconds(job.forecast)
        await self._bills.read(job)
        await self._poller.check_quota()
        (job,) = self._journal.jobs(only=job.tag)
        return error if (job.seconds or 0) >= _NEARLY * expected else CutShortError(str(error))

    async def _explain(self, job: Job, error: DeviceError) -> DeviceError:
        """Tell a job that somebody cancelled from one that its expired session dropped."""
        if isinstance(error, JobCancelledError):
            if job.tag in self._withdrawals.cancelled and not self._cancel_requested():
                # Whoever waits for it has asked for the same work again since.
                return RedoError(f"Job {job.id} was cancelled by its caller.")
            by_hand = self._unwanted(job) or "user" in str(error).lower()
            if by_hand or not await self._sessions.has_expired(job.session):
                return JobCancelledError(
                    f"Job {job.id} was cancelled, so the run has stopped. Resume it to submit "
                    f"that work again. {error}".strip()
                )
            error = SessionClosedError(f"Job {job.id} was dropped when its session expired.")
        if isinstance(error, SessionClosedError):
            self._sessions.mark_expired(job.session)
        return error
