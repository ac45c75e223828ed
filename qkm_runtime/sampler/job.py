"""One call of `Sampler.run`, from its PUBs to its result."""

import contextlib
import threading
import time
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from copy import copy
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.providers import BackendV2, JobStatus

from qkm_runtime.devices.errors import JobCancelledError
from qkm_runtime.engine import Job, wait_for
from qkm_runtime.errors import QkmError, QkmWarning, RunStoppedError
from qkm_runtime.sampler.background import BackgroundEngine
from qkm_runtime.sampler.pubs import Call


class SamplerJob(BasePrimitiveJob):  # type: ignore[misc]
    """A Qiskit job. Its PUBs may travel in several of IBM's jobs, which other calls may share."""

    def __init__(
        self, host: BackgroundEngine, call: Call, backend: Callable[[], BackendV2]
    ) -> None:
        super().__init__(str(uuid.uuid4()))
        self._host, self._backend = host, backend
        self._sent: list[str] = []
        self._created, self._cancelling = time.time(), threading.Lock()
        self._cautions: list[str] = []
        self._outcome = host.portal().start_task_soon(self._run, call)

    def result(self, timeout: float | None = None) -> PrimitiveResult:
        """Wait for the result.

        Raises:
            QkmError: The job failed or was cancelled. A `RunStoppedError` can be resumed.
            TimeoutError: It has not ended after `timeout` seconds, and goes on.
        """
        self.wait(timeout)
        try:
            result = self._outcome.result(0)
        except CancelledError:
            raise JobCancelledError("The job was cancelled, or its Sampler was closed.") from None
        cautions, self._cautions = self._cautions, []
        for caution in cautions:
            warnings.warn(caution, QkmWarning, stacklevel=2)
        return result

    def wait(self, timeout: float | None = None) -> None:
        if not self._outcome.done():
            self._host.release()
        wait_for(self._outcome, timeout)
        # Another thread's cancel must reach IBM before this one goes on to close the Sampler.
        with self._cancelling:
            pass

    def wait_for_final_state(
        self, timeout: float | None = None, poll_interval: object = None
    ) -> None:
        """IBM's name for waiting. It raises `TimeoutError` after `timeout` seconds."""
        self.wait(timeout)
        if self.running():
            raise TimeoutError(f"The job has not ended after {timeout} seconds.")

    def status(self) -> JobStatus:
        if not self._outcome.done():
            return JobStatus.RUNNING
        if self._outcome.cancelled():
            return JobStatus.CANCELLED
        return JobStatus.ERROR if self._outcome.exception() else JobStatus.DONE

    def done(self) -> bool:
        return bool(self.status() == JobStatus.DONE)

    def running(self) -> bool:
        return not self._outcome.done()

    def cancelled(self) -> bool:
        return self._outcome.cancelled()

    def errored(self) -> bool:
        return bool(self.status() == JobStatus.ERROR)

    def error_message(self) -> str | None:
        return str(self._outcome.exception()) if self.errored() else None

    def backend(self) -> BackendV2:
        return self._backend()

    def usage(self, partial: bool = False) -> float:
        """Its share of its jobs' QPU seconds: IBM's bill where that is in, or else the forecast.

        As at IBM it is 0 until the job has ended, unless a `partial` figure will do.
        """
        return round(sum(s for _, s in self._shares()), 6) if partial or not self.running() else 0.0

    def metrics(self) -> dict[str, Any]:
        """IBM's `timestamps` and `usage`, and the `job_ids` that carried its PUBs."""
        jobs, status = (
            [job for job, _ in self._shares()],
            "pending" if self.running() else "complete",
        )
        ended = [] if self.running() else [job.ended for job in jobs if job.ended]
        moments = {
            "created": min([self._created, *(job.created for job in jobs)]),
            "running": min((job.started for job in jobs if job.started), default=None),
            "finished": max(ended, default=None),
        }
        return {
            "timestamps": {name: _as_ibm_writes(moment) for name, moment in moments.items()},
            "usage": {"qpu_charge_time_seconds": self.usage(partial=True), "status": status},
            "job_ids": list(dict.fromkeys(job.id for job in sorted(jobs, key=lambda j: j.created))),
        }

    def in_final_state(self) -> bool:
        return self._outcome.done()

    def cancel(self) -> bool:
        """Whether it was still running. Its jobs at IBM go too, unless another call needs them."""
        with self._cancelling:
            if not self._outcome.cancel():
                return False
            if self._sent:
                with contextlib.suppress(QkmError):
                    self._host.portal().call(self._host.runtime.withdraw, self._sent)
        return True

    def _shares(self) -> list[tuple[Job, float]]:
        self._host.check_process()
        return self._host.runtime.shares(self._sent)

    async def _run(self, call: Call) -> PrimitiveResult:
        with self._host.job_scope(self._sent):
            await self._host.turn_to_start()
            runtime = self._host.runtime
            try:
                orders, setup = await call.orders_on(runtime)
                found = await self._host.sampling.measure(orders, setup, self._sent)
            except RunStoppedError as stop:
                raise _with_folder(stop, runtime.run_dir) from None
            self._cautions = sorted({each.caution for each in found if each.caution})
            return call.result(found)
        raise JobCancelledError("The job's Sampler was closed before the job had ended.")


def _with_folder(stop: RunStoppedError, folder: Path | None) -> RunStoppedError:
    # Calls that shared a job share its error too.
    named = copy(stop)
    if folder is not None:
        named.args = (f"{stop} To resume, run the script again with run_dir={str(folder)!r}.",)
    return named


def _as_ibm_writes(moment: float | None) -> str | None:
    if moment is None:
        return None
    return datetime.fromtimestamp(moment, UTC).isoformat().replace("+00:00", "Z")
