"""Fetching IBM's figure for each job, which may come late or never."""

import contextlib
from collections import Counter
from functools import partial

from qkm_runtime.devices.errors import JobNotFoundError
from qkm_runtime.devices.protocol import BilledDevice
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.journal.journal import Job

_WHAT = "read a job's usage"


class BillReader:
    """Asks IBM what finished jobs cost, and writes that over their forecasts."""

    def __init__(self, device: BilledDevice, run: RunContext) -> None:
        self._device, self._journal, self._caller = device, run.journal, run.caller
        self._chances: Counter[str] = Counter()

    async def read(self, job: Job) -> None:
        await self._read_each([job], tries=2)

    async def read_due(self) -> None:
        """Ask for a missing bill at its first, second, fourth, eighth... chance."""
        missing = self._missing()
        self._chances.update(job.tag for job in missing)
        due = [job for job in missing if self._chances[job.tag].bit_count() == 1]
        await self._read_each(due, tries=4)

    async def read_all(self) -> None:
        await self._read_each(self._missing(), tries=4)

    def _missing(self) -> list[Job]:
        return [job for job in self._journal.jobs() if job.id and job.ended and job.seconds is None]

    async def _read_each(self, jobs: list[Job], tries: int) -> None:
        # Around the loop, so that an outage is waited for once and not for each job.
        with self._caller.optional(_WHAT):
            for job in jobs:
                with contextlib.suppress(JobNotFoundError):
                    ask = partial(self._device.billed_seconds, str(job.id))
                    job.seconds = await self._caller.patiently(_WHAT, ask, tries=tries)
                if job.seconds is not None:
                    self._journal.put_job(job)
