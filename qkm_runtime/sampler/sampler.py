"""The engine as a Qiskit Sampler."""

import os
import threading
import weakref
from collections.abc import Iterable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, Self

from qiskit.primitives import BaseSamplerV2
from qiskit.primitives.containers.sampler_pub import SamplerPubLike

from qkm_runtime.devices.backends import IDEAL, Backend
from qkm_runtime.engine import EngineOptions, Runtime, Sampling, run_blocking
from qkm_runtime.sampler.background import BackgroundEngine
from qkm_runtime.sampler.job import SamplerJob
from qkm_runtime.sampler.pubs import Call
from qkm_runtime.utils.checks import check_integer


class Sampler(BaseSamplerV2):  # type: ignore[misc]
    """A Qiskit Sampler that packs, tiles and journals its circuits, within a budget.

    It transpiles circuits itself, and those that differ only in their angles run side by side.
    One session, journal and budget serve all its calls. `with` is optional.

    Args:
        backend, run_dir, seed, max_qpu_seconds, options: As for `Engine`.
        default_shots: For a PUB that gives none, in a call that gives none.

    Raises:
        InputError: An argument is bad.
    """

    def __init__(
        self,
        backend: Backend = IDEAL,
        *,
        run_dir: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        max_qpu_seconds: float | None = None,
        options: EngineOptions | None = None,
        default_shots: int = 1024,
    ) -> None:
        check_integer("default_shots", default_shots, 1)
        runtime = Runtime(backend, run_dir, seed, max_qpu_seconds, options)
        self.default_shots = int(default_shots)
        self._backend, self._host = backend, BackgroundEngine(runtime)
        self._jobs: weakref.WeakSet[SamplerJob] = weakref.WeakSet()
        weakref.finalize(self, _close_when_dropped, self._host).atexit = False

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> SamplerJob:
        """Start on the PUBs, and return their job at once.

        Raises:
            ValueError, TypeError: A PUB is malformed. Other errors come from the job's `result`.
        """
        call = Call(pubs, self.default_shots if shots is None else shots)
        self._host.portal()
        self._host.runtime.require_open()
        self._host.runtime.expect_session()
        job = SamplerJob(self, self._host, call)
        self._jobs.add(job)
        return job

    def plan(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> dict[str, Any]:
        """The `jobs`, `executions` and `qpu_seconds` that `run` would take. It submits nothing.

        `circuits` has the figures of each distinct circuit, with its `rows` and `shots`.
        """
        call = Call(pubs, self.default_shots if shots is None else shots)
        return run_blocking(partial(self._plan, call))

    @property
    def usage(self) -> dict[str, Any]:
        """As `Engine.usage`."""
        host = self._host
        return asdict(
            host.portal().call(host.runtime.usage) if host.is_open else host.runtime.usage()
        )

    @property
    def run_dir(self) -> Path | None:
        return self._host.runtime.run_dir

    def close(self) -> None:
        """Wait for its jobs, then close its session and its journal."""
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        self._host.portal()
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        try:
            for job in list(self._jobs) if error is None and not self._host.is_inherited else ():
                job.wait()
        except BaseException as interrupt:
            error = interrupt
            raise
        finally:
            self._host.close(error)

    def __deepcopy__(self, memo: object) -> Self:
        # scikit-learn's clone copies a kernel's Sampler, and the copies must share one budget.
        return self

    async def _plan(self, call: Call) -> dict[str, Any]:
        options = self._host.runtime.options
        async with Runtime(self._backend, options=options, planning=True) as runtime:
            batches = await Sampling(runtime, checked=True).plan(await call.orders_on(runtime))
            forecast = await runtime.forecast(*(request for _, own in batches for request in own))
            billing, device = await runtime.billing(), await runtime.device()
        cost, figures = (forecast.jobs, forecast.qpu_seconds), asdict(forecast)
        if billing is not None:
            figures |= {"qpu_seconds": billing.billed(*cost), "billing": billing.quote(*cost)}
        circuits = [
            asdict(own[0].prepared.profile) | {"rows": len(batch.angles), "shots": batch.shots}
            for batch, own in batches
        ]
        return {"backend": device.name, **figures, "circuits": circuits}


def _close_when_dropped(host: BackgroundEngine) -> None:
    # The collector may call this in one of the engine's own threads, which closing waits for.
    if threading.current_thread() is threading.main_thread():
        host.close()
    else:
        threading.Thread(target=host.close, name="qkm-close").start()
