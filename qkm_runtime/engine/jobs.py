"""The life of one job: admitted under the budget, journalled, run, and its counts stored."""

import time
import uuid
from collections.abc import Sequence
from functools import partial

from qkm_runtime.devices.protocol import Device
from qkm_runtime.engine import billing
from qkm_runtime.engine.events import Events
from qkm_runtime.engine.journal import Job, JobState, Journal
from qkm_runtime.engine.packing import Limits
from qkm_runtime.engine.retries import Calls
from qkm_runtime.engine.work import Piece
from qkm_runtime.errors import QkmError

CANCEL_FACT = "cancelled_at"


class JobRunner:
    """Runs jobs on a simulator. `RemoteJobRunner` adds what a paid service needs."""

    def __init__(
        self, device: Device, journal: Journal, calls: Calls, events: Events, budget: float | None
    ) -> None:
        self._device = device
        self._journal = journal
        self._calls = calls
        self._events = events
        self._budget = budget
        self._earlier_cancel = journal.fact(CANCEL_FACT)

    def forget_unfinished(self) -> None:
        """A simulated job dies with its process, and has cost nothing."""
        for job in self._journal.jobs():
            if job.ended is None:
                self._journal.drop_job(job.tag)

    async def admit(self, pieces: Sequence[Piece], limits: Limits) -> str | None:
        """Raise if the job may not go. Otherwise return the session that it goes in."""
        return None

    def intend(self, pieces: Sequence[Piece], limits: Limits, session: str | None) -> Job:
        """No await in here: two jobs must not both pass the budget's check."""
        forecast = limits.seconds_of(pieces)
        self._check_may_spend(forecast)
        sized = [(piece, limits.executions_of(piece)) for piece in pieces]
        executions = sum(n for _, n in sized)
        job = Job(f"qkm-{uuid.uuid4().hex}", executions, forecast, session, time.time())
        self._journal.add_job(job, sized)
        return job

    async def run(self, job: Job, pieces: Sequence[Piece]) -> None:
        job.id = self._device.submit([piece.pub() for piece in pieces], job.tag, None)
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
        self._end(job, "unsent", "Its counts could not be stored.")

    async def rest(self) -> None:
        """There has been no work for a while."""

    async def finish(self) -> None:
        """There will be no more work."""

    async def leave(self) -> None:
        """The least that must be done on the way out, even after Ctrl-C."""

    async def _store_result(self, job: Job, job_id: str) -> None:
        tiles = [tile_of_row for _, tile_of_row in self._journal.contents(job.tag)]
        fetch = partial(self._device.result, job_id, tiles)
        counts = await self._calls.patiently("fetch a job's result", fetch, bulk=True)
        job.state, job.ended = "done", time.time()
        self._journal.finish_job(job, counts)
        self._events.emit("job_done", job=job_id, executions=job.executions)

    def _announce(self, job: Job) -> None:
        self._events.emit(
            "job_submitted", job=job.id, executions=job.executions, forecast=round(job.forecast, 2)
        )

    def _end(self, job: Job, state: JobState, reason: str) -> None:
        job.state, job.ended, job.reason = state, time.time(), reason
        self._journal.put_job(job)
        self._events.emit("job_failed", job=job.id, state=state, reason=reason)

    def _check_may_spend(self, forecast: float) -> None:
        if self._cancel_requested():
            raise QkmError("The run was cancelled with `qkm cancel`. Resume it to go on.")
        if self._budget is not None:
            billing.check_budget(billing.spent(self._journal), forecast, self._budget)

    def _cancel_requested(self) -> bool:
        return bool(self._journal.fact(CANCEL_FACT) != self._earlier_cancel)
