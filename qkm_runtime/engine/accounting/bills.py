"""Fetching IBM's bill for each job, which may come late or never, and learning prices from it."""

import contextlib
import heapq
from functools import partial

import anyio
from tenacity import AsyncRetrying, retry_if_result, stop_after_attempt

from qkm_runtime.devices.errors import JobNotFoundError
from qkm_runtime.devices.protocol import Bill, BilledDevice, InstanceUsage
from qkm_runtime.engine.accounting.costs import Costs, has_run
from qkm_runtime.engine.accounting.counter import UsageCounter
from qkm_runtime.engine.events import Events
from qkm_runtime.engine.journal.records import Job
from qkm_runtime.engine.retries import OUTAGE_TRIES, DeviceCaller

# The user gets a notice each time that prices have risen by this factor.
_PRICE_NOTICE_FACTOR = 1.25
# A bill that is still pending when the gap between tries has grown to this counts as unreadable.
_OVERDUE_GAP = 4
_FINAL_RETRIES = 8
_NOTICES = {
    "unreadable": "IBM's bill for job {job} cannot be read. Usage shows the forecast of such a "
    "job, and a budget counts the most that it can have cost. Compare IBM's platform.",
    "estimated": "IBM gives the bill for job {job} in resource units alone. They count as about a "
    "minute each, which IBM does not promise. Compare IBM's platform.",
    "late": "IBM has not billed job {job} yet, so usage shows a forecast.",
}


class BillReader:
    """The part of a run that asks IBM what its ended jobs cost, and journals the answers.

    Until its bill is in, a job counts at its forecast. A missing bill is asked for again before
    later jobs, at doubling gaps, which are counted in *rounds*: calls of `read_due`.

    Args:
        device: The run's device.
        costs: The run's costs, with its journal.
        caller: Makes the calls to the device.
        events: Where the user is told of a bill that is late, unreadable or high.
        urgent: Whether to ask again sooner, as a budget requires.
    """

    def __init__(
        self,
        device: BilledDevice,
        costs: Costs,
        caller: DeviceCaller,
        events: Events,
        *,
        urgent: bool,
    ) -> None:
        self._device = device
        self._costs = costs
        self._journal = costs.journal
        self._caller = caller
        self._events = events
        self._counter = UsageCounter(costs, events)
        self._first_gap = 1 if urgent else 2
        self._round = 0
        self._announced_factor = 1.0
        self._unsent_notices = dict(_NOTICES)
        # The jobs whose bills are missing, by tag, and the tags of those that may never get one.
        self._unbilled = {job.tag: job for job in self._jobs_without_bills()}
        self._unreadable: set[str] = set()
        # A heap, with for each missing bill: the round in which to ask, the next gap, and the tag.
        self._schedule = sorted((1, 1, tag) for tag in self._unbilled)

    async def read(self, job: Job) -> None:
        """Ask now for the bill of a job that has just ended, and later again if it is missing."""
        self.expect(job)
        await self._read_each([job], tries=2)

    def expect(self, job: Job) -> None:
        """Schedule the reading of the bill of a job that has just ended."""
        self._unbilled[job.tag] = job
        heapq.heappush(self._schedule, (self._round + self._first_gap, self._first_gap, job.tag))
        if job.state != "done":
            self._counter.watch(job)

    async def read_due(self) -> None:
        """Start a new round, and ask for the missing bills that are scheduled for it."""
        self._round += 1
        due = []
        while self._schedule and self._schedule[0][0] <= self._round:
            _, gap, tag = heapq.heappop(self._schedule)
            if tag in self._unbilled:
                due.append((self._unbilled[tag], gap))
                heapq.heappush(self._schedule, (self._round + gap, 2 * gap, tag))
        await self._read_each([job for job, _ in due], tries=4)
        for job, gap in due:
            if gap >= _OVERDUE_GAP and job.seconds is None:
                self._mark_unreadable(job)

    async def read_remaining(self, *, wait: bool) -> None:
        """Ask for every missing bill, and with `wait`, give pending ones about half a minute."""

        async def read_all() -> None:
            await self._read_each(self._jobs_without_bills(), tries=4)

        until_billed = AsyncRetrying(
            sleep=anyio.sleep,
            retry=retry_if_result(lambda _: bool(self._pending_jobs())),
            wait=self._caller.backoff(growth=2),
            stop=stop_after_attempt(1 + _FINAL_RETRIES if wait else 1),
            retry_error_callback=lambda _: self._notify_once("late", self._pending_jobs()[-1]),
        )
        await until_billed(read_all)
        if self._counter.is_watching:
            with self._caller.optional("read the instance's usage"):
                await self.read_allowance(tries=2)

    async def read_allowance(
        self, *, job_is_queued: bool = False, tries: int = OUTAGE_TRIES
    ) -> float | None:
        """Return the seconds that the instance has left, or None if it reports no limit.

        The reading also goes to `UsageCounter.add_reading`, which explains `job_is_queued`.
        """
        usage = await self._read_usage(tries)
        self._counter.add_reading(
            usage.used, all_billed=not self._unbilled, job_is_queued=job_is_queued
        )
        return usage.left

    def possible_overrun(self) -> float:
        """Return the seconds that jobs with no bill may have cost beyond their forecasts.

        A job whose bill is unreadable may have run to its cap. So may one whose bill is late,
        unless the instance's usage has risen too little for that.
        """
        if not self._unbilled:
            return 0.0
        prices = self._costs.prices
        # A Session's bill covers its jobs.
        billed_sessions = {
            session.id
            for session in self._journal.sessions()
            if session.mode == "session" and session.seconds is not None
        }
        unreadable = late = 0.0
        for job in self._unbilled.values():
            if not has_run(job) or job.session in billed_sessions:
                continue
            overrun = prices.cap(job.forecast) - prices.seconds(job.forecast)
            if job.tag in self._unreadable:
                unreadable += overrun
            else:
                late += overrun
        return unreadable + min(late, self._counter.unexplained)

    async def _read_usage(self, tries: int) -> InstanceUsage:
        read = self._device.usage
        return await self._caller.call("read the instance's usage", read, tries=tries)

    def _jobs_without_bills(self) -> list[Job]:
        return [job for job in self._journal.jobs() if job.id and job.ended and job.seconds is None]

    def _pending_jobs(self) -> list[Job]:
        """Return the jobs that ran, and whose bills may still come."""
        jobs = self._jobs_without_bills()
        return [job for job in jobs if has_run(job) and job.tag not in self._unreadable]

    async def _read_each(self, jobs: list[Job], tries: int) -> None:
        answered = set()
        # This is outside the loop, so that an outage is waited for once and not for each job.
        with self._caller.optional("read a job's usage"):
            for job in jobs:
                with contextlib.suppress(JobNotFoundError):
                    await self._read_one(job, tries)
                    answered.add(job.tag)
        for job in jobs:
            if job.tag not in answered:
                self._mark_unreadable(job)

    async def _read_one(self, job: Job, tries: int) -> None:
        read_bill = partial(self._device.bill, str(job.id))
        bill = await self._caller.call("read a job's usage", read_bill, tries=tries)
        if not (bill.seconds == 0 and self._counter.watches(job)):
            self._store_bill(job, bill)
            return
        # This 0 may be false. It is journalled only together with the reading of the instance's
        # usage that can correct it, since a resume would have no earlier reading to compare.
        usage = await self._read_usage(tries)
        self._counter.check_continuity(usage.used)
        self._store_bill(job, bill)
        self._counter.add_reading(usage.used, all_billed=not self._unbilled, job_is_queued=False)

    def _store_bill(self, job: Job, bill: Bill) -> None:
        # Another task may have stored it in the meantime.
        job.seconds = self._journal.job(job.tag).seconds
        if bill.pending or job.seconds is not None:
            return
        if bill.seconds is None or not self._is_credible(job, bill.seconds, bill.estimated):
            self._mark_unreadable(job)
            return
        if bill.seconds and bill.estimated:
            self._costs.mark_estimated()
            self._notify_once("estimated", job)
        job.seconds = bill.seconds
        self._journal.put_job(job)
        self._unbilled.pop(job.tag, None)
        if bill.seconds:
            self._counter.stop_watching(job)
            self._update_prices(job, bill.seconds)

    def _is_credible(self, job: Job, seconds: float, estimated: bool) -> bool:
        if job.state == "done":
            minimum = job.forecast / 2 if estimated else 0
            return seconds > minimum
        # A 0 for a job that ran is accepted only where the instance's usage can correct it.
        return seconds > 0 or not has_run(job) or self._counter.watches(job)

    def _mark_unreadable(self, job: Job) -> None:
        if has_run(job):
            self._unbilled.setdefault(job.tag, job)
            self._unreadable.add(job.tag)
            self._notify_once("unreadable", job)

    def _notify_once(self, kind: str, job: Job) -> None:
        if message := self._unsent_notices.pop(kind, None):
            self._events.notice("bill", message.format(job=job.id), job=job.id)

    def _update_prices(self, job: Job, billed: float) -> None:
        # A job that was stopped shows only that it costs at least as much as it was billed.
        if job.state != "done" and billed <= self._costs.prices.seconds(job.forecast):
            return
        self._costs.learn_from_bill(job, billed)
        factor = self._costs.prices.seconds(job.forecast) / job.forecast
        if factor > _PRICE_NOTICE_FACTOR * self._announced_factor:
            self._announced_factor = factor
            message = (
                f"A bill comes to {billed:.0f} seconds for a job that our price model puts at "
                f"{job.forecast:.0f}. Forecasts and the budget now count "
                f"{factor:.1f} times the model's price."
            )
            self._events.notice("prices", message, factor=round(factor, 2))
