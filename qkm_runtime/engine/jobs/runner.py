"""The life of a job on a simulator, which is also the outline of its life on a real device."""

import time
import uuid
from collections.abc import Iterable, Sequence
from functools import partial

from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.protocol import Device, Pub
from qkm_runtime.engine.accounting.budget import Budget
from qkm_runtime.engine.accounting.quotes import Terms
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.journal.journal import Journal
from qkm_runtime.engine.journal.records import Job, JobState, PieceRecord
from qkm_runtime.errors import QkmError
from qkm_runtime.utils.arrays import Ints

# The fact that holds the time of the latest `qkm cancel`, by which a live run learns of it.
CANCEL_FACT = "cancelled_at"


def job_contents(journal: Journal, job: Job) -> list[tuple[int, Ints]]:
    """Return each piece's PUB and tiles, by which a device splits the job's result into counts."""
    return [(piece.pub, piece.tile_of_row) for piece in journal.pieces(job.tag)]


class JobRunner:
    """The runner of jobs on a simulator. `RemoteJobRunner` adds what a paid service needs.

    For each job the dispatcher calls `admit`, then `record_intent`, then `run`. A `forecast` is
    the job's QPU seconds by the price model.

    Attributes:
        withdrawn_requests: The keys of the requests that their callers have cancelled.
    """

    def __init__(self, device: Device, run: RunContext, budget: float | None) -> None:
        self._device = device
        self._costs = run.costs
        self._budget = Budget(run.costs, budget)
        self._journal = run.journal
        self._caller = run.caller
        self._events = run.events
        self._cancel_time_at_start = run.journal.fact(CANCEL_FACT)
        self.withdrawn_requests: set[str] = set()

    def drop_unfinished_jobs(self) -> None:
        """Remove the open jobs of an earlier process. Simulated ones died with it, at no cost."""
        tags = list(self._journal.open_jobs)
        for tag in tags:
            self._journal.drop_job(tag)
        if tags:
            message = (
                f"{len(tags)} simulated job(s) ended unfinished with the earlier process. They are "
                "dropped and not counted, and their work is simulated again when it is needed."
            )
            self._events.notice("jobs_dropped", message, jobs=len(tags))

    async def admit(self, forecast: float) -> str | None:
        """Return the session for the next job, if any, or raise if the job may not be sent."""
        return None

    def record_intent(
        self, pieces: Sequence[PieceRecord], forecast: float, session: str | None
    ) -> Job:
        """Check the budget, and journal a job under a new tag before it is sent.

        This does not await, so two jobs cannot both pass the check for the same seconds.
        """
        self._check_may_spend(forecast)
        executions = sum(piece.executions for piece in pieces)
        job = Job(f"qkm-{uuid.uuid4().hex}", executions, forecast, session, time.time())
        self._journal.add_job(job, pieces)
        return job

    async def run(self, job: Job, pubs: Sequence[Pub]) -> None:
        """Submit the job, wait for it, and store its counts in the journal."""
        job.id = self._device.submit(pubs, job.tag, None)
        job.tries = 1
        job.sent = job.started = time.time()
        job.state = "running"
        self._journal.put_job(job)
        self._announce_submission(job)
        try:
            await self._store_result(job, job.id)
        except Exception as error:
            self._end_without_counts(job, "failed", str(error))
            raise

    async def price(self, job: Job, pubs: Sequence[Pub]) -> float | None:
        """Submit the job of a dry run, and return IBM's seconds for it. A simulator has none."""
        return None

    async def reattach(self, job: Job) -> None:
        """Take up a job that is open in the journal, and that no task is following.

        On a simulator its result is gone, so it is ended and its work is sent again.
        """
        self._end_without_counts(job, "unsent", "Its counts could not be stored.")

    async def withdraw(self, requests: Iterable[str]) -> None:
        """Note that the callers of the requests with these keys have cancelled them."""
        self.withdrawn_requests.update(requests)

    async def terms(self) -> Terms:
        """Return who is billed and how. On a simulator nobody is."""
        return Terms()

    async def read_bills(self, *, wait: bool) -> None:
        """Bring the journal's bills up to date, and with `wait`, wait a little for late ones."""

    async def on_idle(self) -> None:
        """Release whatever is billed for standing idle, since no work has come for a while."""

    async def finish(self, *, await_bills: bool = False) -> None:
        """Tidy up after the last job, and with `await_bills`, wait a little for late bills."""

    async def close(self) -> None:
        """Do the minimum that must be done on the way out, even after Ctrl-C."""

    async def _store_result(self, job: Job, job_id: str) -> None:
        """Download the counts, and store them in the transaction that marks the job as done."""
        counts = await self._download(job, job_id)
        job.state = "done"
        job.ended = time.time()
        self._journal.finish_job(job, counts)
        self._events.emit("job_done", job=job_id, executions=job.executions)

    async def _download(self, job: Job, job_id: str) -> list[Counts]:
        fetch = partial(self._device.result, job_id, job_contents(self._journal, job))
        return await self._caller.call("fetch a job's result", fetch, large=True)

    def _announce_submission(self, job: Job) -> None:
        self._events.emit(
            "job_submitted",
            job=job.id,
            executions=job.executions,
            forecast=round(self._costs.prices.seconds(job.forecast), 2),
        )

    def _end_without_counts(self, job: Job, state: JobState, reason: str) -> None:
        """Close the job in the journal, after which its rows count as unmeasured again."""
        job.state = state
        job.ended = time.time()
        job.reason = reason
        self._journal.put_job(job)
        self._events.emit("job_failed", job=job.id, state=state, reason=reason)

    def _check_may_spend(self, forecast: float) -> None:
        if self._run_is_cancelled():
            raise QkmError("The run was cancelled with `qkm cancel`. Resume it to go on.")
        self._budget.check(forecast)

    def _run_is_cancelled(self) -> bool:
        """Return whether `qkm cancel` has been run on the folder since this runner was made."""
        return bool(self._journal.fact(CANCEL_FACT) != self._cancel_time_at_start)
