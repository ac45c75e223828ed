"""The job that `Sampler.run` returns, with the methods of both Qiskit's and IBM's jobs."""

import contextlib
import threading
import time
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from datetime import UTC, datetime
from typing import Any

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.providers import BackendV2, JobStatus

from qkm_runtime.devices.errors import JobCancelledError
from qkm_runtime.engine import Job, wait_for
from qkm_runtime.errors import QkmError, QkmWarning
from qkm_runtime.sampler.background import RuntimeThread
from qkm_runtime.sampler.pubs import SamplerCall


class SamplerJob(BasePrimitiveJob):  # type: ignore[misc]
    """The Qiskit job that `Sampler.run` returns.

    Its PUBs may travel in several of IBM's jobs, which other calls may share.
    """

    def __init__(
        self, thread: RuntimeThread, call: SamplerCall, get_backend: Callable[[], BackendV2]
    ) -> None:
        super().__init__(str(uuid.uuid4()))
        self._thread = thread
        self._get_backend = get_backend
        self._created = time.time()
        self._cancel_lock = threading.Lock()
        # The call fills both lists as it runs.
        self._warnings = call.warnings
        self._request_keys: list[str] = []
        self._future = thread.start(call, self._request_keys)

    def result(self, timeout: float | None = None) -> PrimitiveResult:
        """Wait for the result and return it. The first read gives any warnings about the counts.

        Raises:
            QkmError: The job failed or was cancelled. A `RunStoppedError` can be resumed.
            TimeoutError: It has not ended after `timeout` seconds, and goes on.
        """
        self.wait(timeout)
        try:
            result = self._future.result(timeout=0)
        except CancelledError:
            raise JobCancelledError("The job was cancelled, or its Sampler was closed.") from None
        messages = self._warnings
        self._warnings = []
        for message in messages:
            warnings.warn(message, QkmWarning, stacklevel=2)
        return result

    def wait(self, timeout: float | None = None) -> None:
        """Wait until the job has ended, or for `timeout` seconds. Its error is not raised."""
        if self.running():
            self._thread.release()
        wait_for(self._future, timeout)
        # Another thread's cancel must reach IBM before this one goes on to close the Sampler.
        with self._cancel_lock:
            pass

    def wait_for_final_state(
        self, timeout: float | None = None, poll_interval: object = None
    ) -> None:
        """Wait until the job has ended, or raise `TimeoutError` after `timeout` seconds.

        `poll_interval` is accepted for scripts written for IBM's jobs, and has no effect.
        """
        self.wait(timeout)
        if self.running():
            raise TimeoutError(f"The job has not ended after {timeout} seconds.")

    def cancel(self) -> bool:
        """Cancel the job, and return whether it was still running.

        Its jobs at IBM are cancelled too, unless another call needs them.
        """
        with self._cancel_lock:
            if not self._future.cancel():
                return False
            if self._request_keys:
                with contextlib.suppress(QkmError):
                    self._thread.open().call(self._thread.runtime.withdraw, self._request_keys)
        return True

    def status(self) -> JobStatus:
        """Return the job's status, which is `RUNNING` in IBM's queue too."""
        if self.running():
            return JobStatus.RUNNING
        if self.cancelled():
            return JobStatus.CANCELLED
        return JobStatus.ERROR if self._future.exception() else JobStatus.DONE

    def running(self) -> bool:
        """Tell whether the job has yet to end."""
        return not self._future.done()

    def in_final_state(self) -> bool:
        """Tell whether the job has ended, in any way."""
        return self._future.done()

    def done(self) -> bool:
        """Tell whether the job has ended with a result."""
        return bool(self.status() == JobStatus.DONE)

    def cancelled(self) -> bool:
        """Tell whether the job was cancelled."""
        return self._future.cancelled()

    def errored(self) -> bool:
        """Tell whether the job has failed."""
        return bool(self.status() == JobStatus.ERROR)

    def error_message(self) -> str | None:
        """Return why the job failed, or None if it has not."""
        return str(self._future.exception()) if self.errored() else None

    def backend(self) -> BackendV2:
        """Return the backend that the job runs on."""
        return self._get_backend()

    def usage(self, partial: bool = False, resource_units: bool = False) -> float:
        """Return the call's share of its jobs' QPU seconds, by IBM's bill or else the forecast.

        As at IBM, it is 0 until the job has ended, unless a `partial` figure is asked for. With
        `resource_units` it is in those. For a dry run, it is what the call would have cost.
        """
        if self.running() and not partial:
            return 0.0
        unit = self._thread.seconds_per_unit() if resource_units else 1
        return round(sum(seconds for _, seconds in self._shares()) / unit, 6)

    def metrics(self) -> dict[str, Any]:
        """Return `timestamps` and `usage` as IBM does, and the `job_ids` that carried the PUBs."""
        jobs = sorted((job for job, _ in self._shares()), key=lambda job: job.created)
        is_running = self.running()
        created = min([self._created, *(job.created for job in jobs)])
        started = min((job.started for job in jobs if job.started), default=None)
        finished = max((job.ended for job in jobs if job.ended), default=None)
        return {
            "timestamps": {
                "created": _format_timestamp(created),
                "running": _format_timestamp(started),
                "finished": None if is_running else _format_timestamp(finished),
            },
            "usage": {
                "qpu_charge_time_seconds": self.usage(partial=True),
                "status": "pending" if is_running else "complete",
            },
            "job_ids": list(dict.fromkeys(job.id for job in jobs)),
        }

    def _shares(self) -> list[tuple[Job, float]]:
        """Return each job that carried a request of this call, and the request's seconds of it."""
        self._thread.check_process()
        return self._thread.runtime.shares(self._request_keys)


def _format_timestamp(seconds: float | None) -> str | None:
    """Write a Unix time as IBM does."""
    if seconds is None:
        return None
    return datetime.fromtimestamp(seconds, UTC).isoformat().replace("+00:00", "Z")
