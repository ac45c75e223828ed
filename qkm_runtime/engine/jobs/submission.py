"""Sending a job exactly once to a service that has no idempotency key."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import anyio
from tenacity import AsyncRetrying, retry_if_result, stop_after_attempt, stop_after_delay

from qkm_runtime.devices.errors import DeviceError, JobCancelledError, TransientError, UploadError
from qkm_runtime.devices.ibm.transport import SLOWEST_BYTES_A_SECOND
from qkm_runtime.devices.protocol import BilledDevice, Pub
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.jobs.retries import OutageError
from qkm_runtime.engine.journal.records import OPEN_STATES, Job, JobState
from qkm_runtime.errors import InputError

# In units of `retry_delay`: how far the service's index of tags may lag, 20 seconds by default.
_INDEX_LAG = 80
_FEWEST_SEARCHES = 3
_DOUBTFUL_TRIES = 8
# A job over this size is split once it has failed to arrive so many times.
_LARGE_BYTES, _UPLOAD_TRIES = 200_000, 3
# What base64 makes of an angle.
_ENCODED = 4 / 3


class Submitter:
    """Sends jobs, and cancels any second copy that a lost reply has left at IBM."""

    def __init__(self, device: BilledDevice, run: RunContext) -> None:
        self._device, self._index_lag = device, _INDEX_LAG * run.options.retry_delay
        self._journal, self._caller, self._events = run.journal, run.caller, run.events

    async def submit(
        self, job: Job, pubs: Sequence[Pub], is_unwanted: Callable[[Job], bool]
    ) -> str:
        """After any doubtful failure, look for the job's tag before sending it again.

        A plain refusal leaves the job "unsent". Any other error leaves it in doubt.
        """
        doubtful, cap = 0, self._journal.prices.cap(job.forecast)
        upload = _ENCODED * sum(pub.rows.nbytes for pub in pubs) / SLOWEST_BYTES_A_SECOND

        async def attempt() -> str:
            nonlocal doubtful
            if is_unwanted(job):
                job.state = "unsent"
                raise JobCancelledError(
                    "A job was cancelled before IBM had taken it. Resume the run to submit it."
                )
            job.tries, job.sent = job.tries + 1, time.time()
            self._journal.put_job(job)
            send = partial(self._device.submit, pubs, job.tag, job.session, cap)
            try:
                return await self._caller.once(send, bulk=True, extra=upload)
            except TransientError as error:
                if not error.in_doubt:
                    raise
                if (found := await self.search(job)) is not None:
                    return found
                doubtful += 1
                if (
                    doubtful == _UPLOAD_TRIES
                    and max(error.upload_bytes, upload * SLOWEST_BYTES_A_SECOND) > _LARGE_BYTES
                ):
                    job.state = "unsent"
                    raise UploadError(f"A large job could not be sent to IBM: {error}") from error
                if doubtful == _DOUBTFUL_TRIES:
                    raise OutageError(
                        f"IBM took no job in {doubtful} tries: {error} Resume the run later."
                    ) from error
                raise
            except (DeviceError, InputError):
                job.state = "unsent"
                raise

        job_id: str = await self._caller.retrying("submit a job")(attempt)
        return job_id

    async def search(self, job: Job) -> str | None:
        """The oldest job with this tag, or None once the index has had time to show one.

        That time counts from now, since an upload may have ended long after it began.
        """
        searching = AsyncRetrying(
            sleep=anyio.sleep,
            retry=retry_if_result(lambda found: not found),
            wait=self._caller.backoff(growth=2, longest=_INDEX_LAG / 5),
            stop=stop_after_attempt(_FEWEST_SEARCHES) & stop_after_delay(self._index_lag),
            retry_error_callback=lambda _: [],
        )
        find = partial(self._device.find, job.tag)
        found: list[str] = await searching(self._caller.patiently, "search for a job", find)
        return found[0] if found else None

    async def keep_oldest(self, job: Job) -> None:
        """Of the copies of a new job, keep the one that is first in the queue or has run."""
        with self._caller.optional("look for copies of a job"):
            ids = await self._ids(job)
            for job_id in ids if len(ids) > 1 else ():
                spare = self._journal.jobs(only=_copy_tag(job, job_id))
                if not spare and await self._state(job_id) not in ("failed", "cancelled"):
                    job.id = job_id
                    self._journal.put_job(job)
                    break
            await self._cancel_others(job, ids)

    async def cancel_copies(self, job: Job) -> None:
        """A proxy, or a request that arrived late, can leave a second job under one tag."""
        with self._caller.optional("look for copies of a job"):
            await self._cancel_others(job, await self._ids(job))

    async def _ids(self, job: Job) -> list[str]:
        find = partial(self._device.find, job.tag)
        found = await self._caller.patiently("search for copies", find, tries=4)
        return found if job.id is None or job.id in found else [*found, job.id]

    async def _cancel_others(self, job: Job, ids: list[str]) -> None:
        for job_id in ids:
            if job_id != job.id:
                await self._cancel_copy(job, job_id)

    async def _cancel_copy(self, job: Job, job_id: str) -> None:
        tag = _copy_tag(job, job_id)
        known = self._journal.jobs(only=tag)
        if known and known[0].state not in OPEN_STATES:
            return
        copy = replace(job, tag=tag, id=job_id, copy_of=job.tag, state="queued", reason="A copy.")
        copy.started = copy.ended = copy.seconds = None
        self._journal.put_job(copy)
        await self._caller.patiently("cancel a copy", partial(self._device.cancel, job_id), tries=6)
        copy.state = await self._state(job_id)
        # One that IBM would not cancel stays open: it is charged, and the next sweep tries again.
        copy.ended = None if copy.state in OPEN_STATES else time.time()
        self._journal.put_job(copy)
        self._events.emit("copy_cancelled", job=job_id, state=copy.state)

    async def _state(self, job_id: str) -> JobState:
        ask = partial(self._device.status, job_id)
        return (await self._caller.patiently("read a job's status", ask)).state


def _copy_tag(job: Job, job_id: str) -> str:
    return f"{job.tag}/{job_id}"
