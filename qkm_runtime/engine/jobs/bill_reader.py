"""Fetching IBM's figure for each job, which may come late or never, and learning from it."""

import contextlib
import heapq
from functools import partial

from qkm_runtime.devices.errors import JobNotFoundError
from qkm_runtime.devices.protocol import BilledDevice
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.journal.records import Job

_WHAT = "read a job's usage"
# The user is told each time that prices have risen by this factor.
_WORTH_TELLING = 1.25


class BillReader:
    """Asks IBM what finished jobs cost, and writes that over their forecasts.

    A late bill is asked for sooner if it is `urgent`, as it is under a budget.
    """

    def __init__(self, device: BilledDevice, run: RunContext, *, urgent: bool) -> None:
        self._first_gap = 1 if urgent else 2
        self._device, self._journal, self._run = device, run.journal, run
        self._chances, self._told = 0, 1.0
        # For each missing bill: the chance at which to ask again, the gap after, and its job.
        self._due = [(1, 1, job.tag) for job in self._missing()]
        heapq.heapify(self._due)

    async def read(self, job: Job) -> None:
        await self._read_each([job], tries=2)
        self.expect(job)

    def expect(self, job: Job) -> None:
        if job.seconds is None:
            heapq.heappush(self._due, (self._chances + self._first_gap, self._first_gap, job.tag))

    async def read_due(self) -> None:
        """Ask for a missing bill at its first, second, fourth, eighth... chance."""
        self._chances += 1
        jobs = []
        while self._due and self._due[0][0] <= self._chances:
            _, gap, tag = heapq.heappop(self._due)
            (job,) = self._journal.jobs(only=tag)
            if job.seconds is None:
                jobs.append(job)
                heapq.heappush(self._due, (self._chances + gap, 2 * gap, tag))
        await self._read_each(jobs, tries=4)

    async def read_all(self) -> None:
        await self._read_each(self._missing(), tries=4)

    def _missing(self) -> list[Job]:
        return [job for job in self._journal.jobs() if job.id and job.ended and job.seconds is None]

    async def _read_each(self, jobs: list[Job], tries: int) -> None:
        # Around the loop, so that an outage is waited for once and not for each job.
        with self._run.caller.optional(_WHAT):
            for job in jobs:
                with contextlib.suppress(JobNotFoundError):
                    ask = partial(self._device.billed_seconds, str(job.id))
                    job.seconds = await self._run.caller.patiently(_WHAT, ask, tries=tries)
                if job.seconds is not None:
                    self._journal.put_job(job)
                    self._learn(job, job.seconds)

    def _learn(self, job: Job, billed: float) -> None:
        # A job that was stopped shows only that it costs at least as much as it was billed.
        if job.state != "done" and billed <= self._journal.prices.seconds(job.forecast):
            return
        self._journal.learn(job, billed)
        factor = self._journal.prices.seconds(job.forecast) / job.forecast
        if factor > _WORTH_TELLING * self._told:
            self._told = factor
            message = (
                f"IBM billed {billed:.0f} seconds for a job that its formula puts at "
                f"{job.forecast:.0f}. Forecasts and the budget now count "
                f"{factor:.1f} times the formula."
            )
            self._run.events.notice("prices", message, factor=round(factor, 2))
