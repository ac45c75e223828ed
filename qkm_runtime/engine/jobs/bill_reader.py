"""Fetching IBM's figure for each job, which may come late or never, and learning from it."""

import contextlib
import heapq
from functools import partial

import anyio
from tenacity import AsyncRetrying, retry_if_result, stop_after_attempt

from qkm_runtime.devices.errors import JobNotFoundError
from qkm_runtime.devices.protocol import Bill, BilledDevice, InstanceUsage
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.jobs.counter import UsageCounter
from qkm_runtime.engine.jobs.retries import OUTAGE_TRIES
from qkm_runtime.engine.journal.records import Job
from qkm_runtime.engine.journal.totals import has_run
from qkm_runtime.engine.journal.usage import ESTIMATED_FACT

_WHAT = "read a job's usage"
# The user is told each time that prices have risen by this factor.
_WORTH_TELLING = 1.25
# A bill that is still pending when the gap between tries has grown to this counts as unread.
_OVERDUE_GAP = 4
_LAST_TRIES = 8
_NOTICES = {
    "unread": "IBM's bill for job {job} cannot be read. Usage shows the forecast of such a job, "
    "and a budget counts the most that it can have cost. Compare IBM's platform.",
    "estimated": "IBM gives the bill for job {job} in resource units alone. They count as about a "
    "minute each, which IBM does not promise. Compare IBM's platform.",
    "late": "IBM has not billed job {job} yet, so usage shows a forecast.",
}


class BillReader:
    """Asks IBM what finished jobs cost, and writes that over their forecasts.

    A late bill is asked for sooner if it is `urgent`, as it is under a budget.
    """

    def __init__(self, device: BilledDevice, run: RunContext, *, urgent: bool) -> None:
        self._first_gap = 1 if urgent else 2
        self._device, self._journal, self._run = device, run.journal, run
        self._chances, self._told = 0, 1.0
        self._counter, self._notices = UsageCounter(run), dict(_NOTICES)
        # The jobs whose bills are missing, and the tags of those that may never come.
        self._late = {job.tag: job for job in self._missing()}
        self._unread: set[str] = set()
        # For each missing bill: the chance at which to ask again, the gap after, and its job.
        self._due = sorted((1, 1, tag) for tag in self._late)

    async def read(self, job: Job) -> None:
        self.expect(job)
        await self._read_each([job], tries=2)

    def expect(self, job: Job) -> None:
        """The job has just ended."""
        self._late[job.tag] = job
        heapq.heappush(self._due, (self._chances + self._first_gap, self._first_gap, job.tag))
        if job.state != "done":
            self._counter.watch(job)

    async def read_due(self) -> None:
        """Ask for a missing bill at its first, second, fourth, eighth... chance."""
        self._chances += 1
        due = []
        while self._due and self._due[0][0] <= self._chances:
            _, gap, tag = heapq.heappop(self._due)
            if tag in self._late:
                due.append((self._late[tag], gap))
                heapq.heappush(self._due, (self._chances + gap, 2 * gap, tag))
        await self._read_each([job for job, _ in due], tries=4)
        for job, gap in due:
            if gap >= _OVERDUE_GAP and job.seconds is None:
                self._give_up(job)

    async def read_last(self, *, patiently: bool) -> None:
        """Before a run ends or stops, which may wait half a minute for bills that are pending."""
        asking = AsyncRetrying(
            sleep=anyio.sleep,
            retry=retry_if_result(lambda _: bool(self._pending())),
            wait=self._run.caller.backoff(growth=2),
            stop=stop_after_attempt(1 + _LAST_TRIES * patiently),
            retry_error_callback=lambda _: self._tell("late", self._pending()[-1]),
        )
        await asking(self._read_all)
        if self._counter.is_watching:
            with self._run.caller.optional("read the instance's usage"):
                await self.allowance(tries=2)

    async def allowance(self, *, queued: bool = False, tries: int = OUTAGE_TRIES) -> float | None:
        """The instance's seconds that are left. `queued` says that a job just now was."""
        usage = await self._usage(tries)
        self._counter.note(usage.used, bills_in=not self._late, queued=queued)
        return usage.left

    def unseen(self) -> float:
        """What jobs with no bill may have cost, beyond the forecasts that they count at.

        An unread one may have run to its cap. So may a late one, unless the counter rules it out.
        """
        prices, unread, late = self._journal.prices, 0.0, 0.0
        sessions = self._journal.sessions() if self._late else []
        on_the_clock = {s.id for s in sessions if s.mode == "session" and s.seconds is not None}
        for job in self._late.values():
            if has_run(job) and job.session not in on_the_clock:
                spare = prices.cap(job.forecast) - prices.seconds(job.forecast)
                unread += spare * (job.tag in self._unread)
                late += spare * (job.tag not in self._unread)
        return unread + min(late, self._counter.rise)

    async def _usage(self, tries: int) -> InstanceUsage:
        ask = self._device.usage
        return await self._run.caller.patiently("read the instance's usage", ask, tries=tries)

    async def _read_all(self) -> None:
        await self._read_each(self._missing(), tries=4)

    def _missing(self) -> list[Job]:
        return [job for job in self._journal.jobs() if job.id and job.ended and job.seconds is None]

    def _pending(self) -> list[Job]:
        return [job for job in self._missing() if has_run(job) and job.tag not in self._unread]

    async def _read_each(self, jobs: list[Job], tries: int) -> None:
        answered = set()
        # Around the loop, so that an outage is waited for once and not for each job.
        with self._run.caller.optional(_WHAT):
            for job in jobs:
                with contextlib.suppress(JobNotFoundError):
                    await self._read_one(job, tries)
                    answered.add(job.tag)
        for job in jobs:
            if job.tag not in answered:
                self._give_up(job)

    async def _read_one(self, job: Job, tries: int) -> None:
        ask = partial(self._device.bill, str(job.id))
        bill = await self._run.caller.patiently(_WHAT, ask, tries=tries)
        # A doubtful 0 is journalled only with the reading that corrects it: a resume has none.
        doubtful = bill.seconds == 0 and self._counter.watches(job)
        usage = await self._usage(tries) if doubtful else None
        if usage is not None:
            self._counter.check_unbroken(usage.used)
        self._take(job, bill)
        if usage is not None:
            self._counter.note(usage.used, bills_in=not self._late, queued=False)

    def _take(self, job: Job, bill: Bill) -> None:
        # Another task may have taken it in the meantime.
        job.seconds = self._journal.jobs(only=job.tag)[0].seconds
        if bill.pending or job.seconds is not None:
            return
        if bill.seconds is None or not self._is_credible(job, bill.seconds, bill.estimated):
            self._give_up(job)
        else:
            if bill.seconds and bill.estimated:
                self._journal.decisions.once(ESTIMATED_FACT, lambda: True)
                self._tell("estimated", job)
            job.seconds = bill.seconds
            self._journal.put_job(job)
            self._late.pop(job.tag, None)
            if bill.seconds:
                self._counter.forget(job)
                self._learn(job, bill.seconds)

    def _is_credible(self, job: Job, seconds: float, estimated: bool) -> bool:
        if job.state == "done":
            return seconds > (job.forecast / 2 if estimated else 0)
        # A 0 for a job that ran stands only where the instance's counter can correct it.
        return seconds > 0 or not has_run(job) or self._counter.watches(job)

    def _give_up(self, job: Job) -> None:
        if has_run(job):
            self._late.setdefault(job.tag, job)
            self._unread.add(job.tag)
            self._tell("unread", job)

    def _tell(self, kind: str, job: Job) -> None:
        """Each kind of notice once."""
        if message := self._notices.pop(kind, None):
            self._run.events.notice("bill", message.format(job=job.id), job=job.id)

    def _learn(self, job: Job, billed: float) -> None:
        # A job that was stopped shows only that it costs at least as much as it was billed.
        if job.state != "done" and billed <= self._journal.prices.seconds(job.forecast):
            return
        self._journal.learn(job, billed)
        factor = self._journal.prices.seconds(job.forecast) / job.forecast
        if factor > _WORTH_TELLING * self._told:
            self._told = factor
            message = (
                f"A bill comes to {billed:.0f} seconds for a job that IBM's formula puts at "
                f"{job.forecast:.0f}. Forecasts and the budget now count "
                f"{factor:.1f} times the formula."
            )
            self._run.events.notice("prices", message, factor=round(factor, 2))
