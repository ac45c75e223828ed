"""One call of `Sampler.run`, from its PUBs to its result."""

import contextlib
import uuid
from concurrent.futures import CancelledError

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.providers import JobStatus

from qkm_runtime.devices.errors import JobCancelledError
from qkm_runtime.engine import wait_for
from qkm_runtime.errors import QkmError
from qkm_runtime.sampler.background import BackgroundEngine
from qkm_runtime.sampler.pubs import Call


class SamplerJob(BasePrimitiveJob):  # type: ignore[misc]
    """A Qiskit job. Its PUBs may travel in several of IBM's jobs, which other calls may share."""

    def __init__(self, sampler: object, host: BackgroundEngine, call: Call) -> None:
        super().__init__(str(uuid.uuid4()))
        # Held so that a Sampler which is no longer named does not close under its job.
        self._sampler, self._host = sampler, host
        self._sent: list[str] = []
        self._outcome = host.portal().start_task_soon(self._run, call)

    def result(self, timeout: float | None = None) -> PrimitiveResult:
        """Wait for the result.

        Raises:
            QkmError: The job failed or was cancelled. A `RunStoppedError` can be resumed.
            TimeoutError: It has not ended after `timeout` seconds, and goes on.
        """
        self.wait(timeout)
        try:
            return self._outcome.result(0)
        except CancelledError:
            raise JobCancelledError("The job was cancelled, or its Sampler was closed.") from None

    def wait(self, timeout: float | None = None) -> None:
        if not self._outcome.done():
            self._host.release()
        wait_for(self._outcome, timeout)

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

    def in_final_state(self) -> bool:
        return self._outcome.done()

    def cancel(self) -> bool:
        """Whether it was still running. Its jobs at IBM go too, unless another call needs them."""
        if not self._outcome.cancel():
            return False
        if self._sent:
            with contextlib.suppress(QkmError):
                self._host.portal().call(self._host.runtime.withdraw, self._sent)
        return True

    async def _run(self, call: Call) -> PrimitiveResult:
        with self._host.job_scope():
            await self._host.turn_to_start()
            orders = await call.orders_on(self._host.runtime)
            return call.result(await self._host.sampling.measure(orders, self._sent))
        raise JobCancelledError("The job's Sampler was closed before the job had ended.")
