"""Cancelling the jobs that all of their callers have given up. One that runs is billed."""

import time
from functools import partial

from qkm_runtime.devices.protocol import BilledDevice
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.jobs.submission import Submitter
from qkm_runtime.engine.journal.records import Job

_TRIES = 4


class Withdrawals:
    """Tells IBM without waiting for the next poll, which may never come.

    Attributes:
        cancelled: The tags of the jobs that IBM was told of.
    """

    def __init__(self, device: BilledDevice, run: RunContext, requests: set[str]) -> None:
        self._device, self._run, self._requests = device, run, requests
        self.cancelled: set[str] = set()

    def cover(self, job: Job) -> bool:
        contents = self._run.journal.contents(job.tag) if self._requests else []
        return bool(contents) and all(request in self._requests for request, _, _ in contents)

    async def cancel_known(self) -> None:
        """A job that is still on its way is cancelled at its first poll, or by `settle`."""
        for job in self._open():
            if job.id is not None and job.tag not in self.cancelled:
                await self._cancel(job, job.id)

    async def settle(self) -> None:
        """Once nothing follows the jobs. One that IBM did not cancel stays open, for a resume."""
        run = self._run
        for job in self._open():
            with run.caller.optional("cancel a job"):
                if job.id is None and job.tries:
                    job.id = await Submitter(self._device, run).search(job)
                if job.id is not None:
                    await self._cancel(job, job.id)
                    status = partial(self._device.status, job.id)
                    found = await run.caller.patiently("read a job's status", status, tries=_TRIES)
                    if found.state == "cancelled":
                        job.state, job.ended = "cancelled", time.time()
                elif not job.tries:
                    job.state, job.ended = "unsent", time.time()
                job.reason = "Cancelled by its caller." if job.ended else None
                run.journal.put_job(job)

    def _open(self) -> list[Job]:
        journal = self._run.journal
        tags = list(journal.totals.open) if self._requests else []
        return [job for tag in tags for job in journal.jobs(only=tag) if self.cover(job)]

    async def _cancel(self, job: Job, job_id: str) -> None:
        self.cancelled.add(job.tag)
        with self._run.caller.optional("cancel a job"):
            cancel = partial(self._device.cancel, job_id)
            await self._run.caller.patiently("cancel a job", cancel, tries=_TRIES)
