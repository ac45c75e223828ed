"""Submitting a job without duplicating it, to a service that has no idempotency key.

If a submit gets no clear answer, it is *in doubt*: IBM may have the job all the same. Each job
carries a unique tag, so IBM is searched for that tag before the job is ever sent again.

That search lags, so finding nothing is good evidence and no proof. `remote_runner` says what
becomes of a job that appears after the search has given up.
"""

import time
from collections.abc import Callable, Sequence
from functools import partial

import anyio
from tenacity import AsyncRetrying, retry_if_result, stop_after_attempt, stop_after_delay

from qkm_runtime.devices.errors import DeviceError, JobCancelledError, TransientError, UploadError
from qkm_runtime.devices.ibm.transport import MIN_UPLOAD_BYTES_PER_SECOND
from qkm_runtime.devices.protocol import BilledDevice, Pub
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.journal.records import Job
from qkm_runtime.engine.retries import OUTAGE_TRIES, OutageError
from qkm_runtime.errors import InputError

# How long a new job may be missing from IBM's search. In units of `retry_delay`, which makes it
# 20 seconds by default.
_SEARCH_LAG = 80
_MIN_SEARCHES = 3
_MAX_LOST_SUBMITS = 8
# A large job that has been lost on the way this often is split.
_MAX_LOST_UPLOADS = 3
_LARGE_UPLOAD_BYTES = 200_000
_BASE64_GROWTH = 4 / 3


class Submitter:
    """The sender of jobs to IBM, which also finds a job again by its tag."""

    def __init__(self, device: BilledDevice, run: RunContext) -> None:
        self._device = device
        self._journal = run.journal
        self._costs = run.costs
        self._caller = run.caller
        self._search_lag_seconds = _SEARCH_LAG * run.options.retry_delay

    async def submit(
        self, job: Job, pubs: Sequence[Pub], is_unwanted: Callable[[Job], bool]
    ) -> str:
        """Submit the job, trying again until IBM has it or it `is_unwanted`, and return its id.

        If this raises with `job.state` set to "unsent", IBM refused the job or no search found it,
        and its rows may go in another. After any other error the job must stay open, so that a
        resume searches for it.
        """
        cap = self._costs.prices.cap(job.forecast)
        send = partial(self._device.submit, pubs, job.tag, job.session, cap)
        upload_bytes = _BASE64_GROWTH * sum(pub.rows.nbytes for pub in pubs)
        upload_seconds = upload_bytes / MIN_UPLOAD_BYTES_PER_SECOND
        n_lost = 0

        async def attempt() -> str:
            nonlocal n_lost
            if is_unwanted(job):
                job.state = "unsent"
                raise JobCancelledError(
                    "A job was cancelled before IBM had taken it. Resume the run to submit it."
                )
            # The try is journalled first, so that a resume knows that IBM may have the job.
            job.tries += 1
            job.sent = time.time()
            self._journal.put_job(job)
            try:
                return await self._caller.call_once(send, large=True, extra_seconds=upload_seconds)
            except TransientError as error:
                if error.in_doubt:
                    job_id = await self.search(job)
                    if job_id is not None:
                        return job_id
                    n_lost += 1
                    _check_worth_resending(job, error, n_lost, upload_bytes)
                # The retry loop waits, and then makes another attempt.
                raise
            except (DeviceError, InputError):
                job.state = "unsent"
                raise

        job_id: str = await self._caller.retry_loop("submit a job")(attempt)
        return job_id

    async def search(self, job: Job, *, tries: int = OUTAGE_TRIES) -> str | None:
        """Return the id of the oldest job with this job's tag, or None if no search shows one.

        IBM's search lags, so it is repeated for a while. That time counts from now and not from
        the submit, since an upload may have ended long after it began. Each search gets `tries`
        attempts to reach IBM.
        """
        searching = AsyncRetrying(
            sleep=anyio.sleep,
            retry=retry_if_result(lambda ids: not ids),
            wait=self._caller.backoff(growth=2, max_wait=_SEARCH_LAG / 5),
            stop=stop_after_attempt(_MIN_SEARCHES) & stop_after_delay(self._search_lag_seconds),
            retry_error_callback=lambda _: [],
        )
        find = partial(self._device.find, job.tag)
        ids: list[str] = await searching(self._caller.call, "search for a job", find, tries=tries)
        return ids[0] if ids else None


def _check_worth_resending(
    job: Job, error: TransientError, n_lost: int, upload_bytes: float
) -> None:
    """Raise if a job has been lost on its way to IBM too often to send it again as it is."""
    is_large = max(error.upload_bytes, upload_bytes) > _LARGE_UPLOAD_BYTES
    if is_large and n_lost == _MAX_LOST_UPLOADS:
        job.state = "unsent"
        raise UploadError(f"A large job could not be sent to IBM: {error}") from error
    if n_lost == _MAX_LOST_SUBMITS:
        raise OutageError(
            f"IBM took no job in {n_lost} tries: {error} Resume the run later."
        ) from error
