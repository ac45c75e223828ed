"""One call of `Sampler.run`, from its PUBs to its result."""

import contextlib
import uuid
from collections.abc import Sequence
from concurrent.futures import CancelledError
from functools import partial

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import JobStatus

from qkm_runtime.devices.errors import JobCancelledError
from qkm_runtime.engine.sampling.background import BackgroundEngine
from qkm_runtime.engine.sampling.pubs import Gathered, gather_orders, primitive_result
from qkm_runtime.engine.threads import gather, wait_for
from qkm_runtime.errors import QkmError


class SamplerJob(BasePrimitiveJob):  # type: ignore[misc]
    """A Qiskit job. Its PUBs may travel in several of IBM's jobs, which other calls may share."""

    def __init__(self, sampler: object, host: BackgroundEngine, pubs: Sequence[SamplerPub]) -> None:
        super().__init__(str(uuid.uuid4()))
        # Held so that a Sampler which is no longer named does not close under its job.
        self._sampler, self._host = sampler, host
        self._gathered: list[Gathered] = []
        self._awaited = False
        self._outcome = host.portal().start_task_soon(self._run, pubs)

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
        if self._outcome.done():
            self._leave()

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
        self._leave()
        with contextlib.suppress(QkmError):
            self._host.portal().call(self._withdraw)
        return True

    async def _run(self, pubs: Sequence[SamplerPub]) -> PrimitiveResult:
        engine = self._host.engine
        engine.sampling.caller_came()
        with self._host.job_scope():
            calibration = await self._host.turn_to_start()
            self._gathered = gather_orders(pubs, engine.lifter, calibration)
            found = await gather(
                [partial(engine.sampling.measure, g.order) for g in self._gathered]
            )
            shots = [
                (g.places, counts.to_shots(g.order.shots, rng))
                for g, (counts, rng) in zip(self._gathered, found, strict=True)
            ]
            return primitive_result(pubs, shots)
        raise JobCancelledError("The job's Sampler was closed before the job had ended.")

    async def _withdraw(self) -> None:
        if keys := [key for gathered in self._gathered for key in gathered.order.requests]:
            (await self._host.engine.connect()).dispatcher.withdraw(keys)

    def _leave(self) -> None:
        """It counts as waiting until its caller has the result, however early that was ready."""
        if not self._awaited:
            self._awaited = True
            with contextlib.suppress(QkmError, RuntimeError):
                self._host.portal().start_task_soon(self._host.engine.sampling.caller_left)
