"""The life of one job: admitted under the budget, journalled, run, and its counts stored."""

import time
import uuid
from collections.abc import Iterable, Sequence
from functools import partial

from qkm_runtime.devices.protocol import Device, Pub
from qkm_runtime.engine.jobs.billing import Billing
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.journal import usage
from qkm_runtime.engine.journal.records import Job, JobState, PieceRecord
from qkm_runtime.errors import QkmError

CANCEL_FACT = "cancelled_at"


class JobRunner:
    """Runs jobs on a simulator. `RemoteJobRunner` adds what a paid service needs."""

    def __init__(self, device: Device, run: RunContext, budget: float | None) -> None:
        self._device, self._budget = device, budget
        self._journal, self._caller, self._events = run.journal, run.caller, run.events
        # The keys of requests that their callers have cancelled.
        self.withdrawn: set[str] = set()
        self._earlier_cancel = run.journal.fact(CANCEL_FACT)

    def forget_unfinished(self) -> None:
        """A simulated job dies with its process, and has cost nothing."""
        for tag in list(self._journal.totals.open):
            self._journal.drop_job(tag)

    async def admit(self, forecast: float) -> str | None:
        """Raise if the job may not go. Otherwise return the session that it goes in."""
        return None

    def intend(self, pieces: Sequence[PieceRecord], forecast: float, session: str | None) -> Job:
        """Journal a job that is about to be sent, if the budget allows it.

        No await in here: two jobs must not both pass the budget's check.
        """
        self._check_may_spend(forecast)
        executions = sum(piece.executions for piece in pieces)
        job = Job(f"qkm-{uuid.uuid4().hex}", executions, forecast, session, time.time())
        self._journal.add_job(job, pieces)
        return job

    async def run(self, job: Job, pubs: Sequence[Pub]) -> None:
        """Send the job, wait for it, and store its counts."""
        job.id = self._device.submit(pubs, job.tag, None)
        job.tries, job.sent, job.started = 1, time.time(), time.time()
        job.state = "running"
        self._journal.put_job(job)
        self._announce(job)
        try:
            await self._store_result(job, job.id)
        except Exception as error:
            self._end(job, "failed", str(error))
            raise

    async def reattach(self, job: Job) -> None:
        """Follow a job that the journal holds as open, from an earlier attempt."""
        self._end(job, "unsent", "Its counts could not be stored.")

    async def withdraw(self, requests: Iterable[str]) -> None:
        self.withdrawn.update(requests)

    async def billing(self) -> Billing | None:
        """None where nobody is billed."""
        return None

    async def rest(self) -> None:
        """There has been no work for a while."""

    async def finish(self, *, await_bills: bool = False) -> None:
        """There will be no more work."""

    async def leave(self) -> None:
        """The least that must be done on the way out, even after Ctrl-C."""

    async def _store_result(self, job: Job, job_id: str) -> None:
        contents = [(pub, tiles) for _, pub, tiles in self._journal.contents(job.tag)]
        fetch = partial(self._device.result, job_id, contents)
        counts = await self._caller.patiently("fetch a job's result", fetch, bulk=True)
        job.state, job.ended = "done", time.time()
        self._journal.finish_job(job, counts)
        self._events.emit("job_done", job=job_id, executions=job.executions)

    def _announce(self, job: Job) -> None:
        self._events.emit(
            "job_submitted",
            job=job.id,
            executions=job.executions,
            forecast=round(self._journal.prices.seconds(job.forecast), 2),
        )

    def _end(self, job: Job, state: JobState, reason: str) -> None:
        job.state, job.ended, job.reason = state, time.time(), reason
        self._journal.put_job(job)
        self._events.emit("job_failed", job=job.id, state=state, reason=reason)

    def _check_may_spend(self, forecast: float) -> None:
        if self._cancel_requested():
            raise QkmError("The run was cancelled with `qkm cancel`. Resume it to go on.")
        if self._budget is not None:
            self._check_budget(self._journal.prices.seconds(forecast), self._budget)

    def _check_budget(self, needed: float, budget: float) -> None:
        usage.check_budget(self._journal.spent(), needed, budget)

    def _cancel_requested(self) -> bool:
        return bool(self._journal.fact(CANCEL_FACT) != self._earlier_cancel)
