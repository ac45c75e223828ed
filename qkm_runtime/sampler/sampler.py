"""The engine as a Qiskit Sampler."""

import os
import threading
import warnings
import weakref
from collections.abc import Iterable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, Self

from qiskit.primitives import BaseSamplerV2
from qiskit.primitives.containers.sampler_pub import SamplerPubLike
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import SamplerOptions, Session

from qkm_runtime.devices.backends import Backend, backend_object, portable
from qkm_runtime.engine import EngineOptions, Runtime, Sampling, run_blocking
from qkm_runtime.errors import QkmWarning
from qkm_runtime.sampler import arguments
from qkm_runtime.sampler.background import BackgroundEngine
from qkm_runtime.sampler.job import SamplerJob
from qkm_runtime.sampler.pubs import Call
from qkm_runtime.utils.checks import check_choice, check_integer


class Sampler(BaseSamplerV2):  # type: ignore[misc]
    """A Qiskit Sampler that packs, tiles and journals its circuits, within a budget.

    It transpiles circuits itself, and those that differ only in their angles run side by side.
    One session, journal and budget serve all its calls, and its copies'. `with` is optional.

    Args:
        backend, run_dir, seed, max_qpu_seconds: As for `Engine`. The default backend is "aer".
        mode: IBM's name for `backend`. As at IBM, it opens no session of its own.
        options: An `EngineOptions`, or IBM's options as its object or a dict.
        default_shots: For a PUB that gives none, in a call that gives none.
        relocate: Let transpiled circuits run on every patch of the device that fits their gates.
        mitigate: Correct the counts for each tile's readout errors and lost contrast.

    Raises:
        InputError: An argument is bad.
    """

    def __init__(
        self,
        backend: Backend | None = None,
        *,
        mode: Backend | None = None,
        run_dir: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        max_qpu_seconds: float | None = None,
        options: EngineOptions | arguments.IbmOptions | None = None,
        default_shots: int = arguments.DEFAULT_SHOTS,
        relocate: bool = False,
        mitigate: bool = False,
    ) -> None:
        check_integer("default_shots", default_shots, 1)
        check_choice("relocate", relocate, (False, True))
        check_choice("mitigate", mitigate, (False, True))
        self._given = arguments.chosen_backend(backend, mode)
        self._options = arguments.ibm_options(options, int(default_shots))
        job_mode = mode is not None and not isinstance(self._given, Session)
        self._engine_options = arguments.engine_options(options, job_mode=job_mode)
        self._seed, self._budget = seed, max_qpu_seconds
        self._relocate, self._mitigate = bool(relocate), bool(mitigate)
        self._start(run_dir)
        arguments.changed(self._options, self._engine_options)

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> SamplerJob:
        """Start on the PUBs, and return their job at once.

        Raises:
            ValueError, TypeError: A PUB or an option is malformed. Other errors come from the
                job's `result`.
        """
        call, host = self._call(pubs, shots), self._open()
        host.runtime.require_open()
        host.runtime.expect_session()
        job = SamplerJob(self, host, call)
        self._shared.jobs.add(job)
        return job

    def plan(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> dict[str, Any]:
        """The `jobs`, `executions` and `qpu_seconds` that `run` would take. It submits nothing.

        `circuits` has the figures of each distinct circuit, with its `rows` and `shots`.
        """
        return run_blocking(partial(self._plan, self._call(pubs, shots)))

    @property
    def options(self) -> SamplerOptions:
        """IBM's options. A change counts from the next call of `run`."""
        return self._options

    @options.setter
    def options(self, given: arguments.IbmOptions) -> None:
        self._options = arguments.ibm_options(given)

    @property
    def default_shots(self) -> int:
        shots = self._options.default_shots
        return arguments.DEFAULT_SHOTS if shots is None else int(shots)

    @default_shots.setter
    def default_shots(self, shots: int) -> None:
        self._options.default_shots = shots

    @property
    def mode(self) -> Session | None:
        """The Session or Batch that it was given."""
        return self._given if isinstance(self._given, Session) else None

    def backend(self) -> BackendV2:
        """The backend as an object, even if it was given by its name."""
        if self._shared.backend is None:
            self._shared.backend = backend_object(self._given) or self._open().real_backend()
        return self._shared.backend

    # Where libraries look for it.
    _backend = property(backend)

    @property
    def usage(self) -> dict[str, Any]:
        """As `Engine.usage`."""
        host = self._shared.host
        return asdict(host.ask(host.runtime.usage))

    @property
    def run_dir(self) -> Path | None:
        return self._shared.host.runtime.run_dir

    def close(self) -> None:
        """Wait for its jobs, then close its session and its journal. A copy leaves those open."""
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        self._open()
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        shared = self._shared
        try:
            for job in list(shared.jobs) if error is None and not shared.host.is_inherited else ():
                job.wait()
        except BaseException as interrupt:
            error = interrupt
            raise
        finally:
            if shared.owner() in (self, None):
                shared.host.close(error)

    def __deepcopy__(self, memo: object) -> Self:
        # scikit-learn's clone copies a kernel's Sampler, and the copies must share one budget.
        copy = object.__new__(type(self))
        copy.__dict__ = vars(self) | {"_options": self._options.model_copy(deep=True)}
        return copy

    def __copy__(self) -> Self:
        return self.__deepcopy__(None)

    def __getstate__(self) -> dict[str, Any]:
        self._warn_of_own_run()
        return vars(self) | {"_given": portable(self._given), "_shared": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state
        self._start(None)
        self._warn_of_own_run()

    def _start(self, run_dir: str | os.PathLike[str] | None) -> None:
        runtime = Runtime(self._given, run_dir, self._seed, self._budget, self._engine_options)
        self._shared = _Shared(self, BackgroundEngine(runtime, mitigate=self._mitigate))

    def _open(self) -> BackgroundEngine:
        shared = self._shared
        if shared.host.is_closed and shared.owner() is not self:
            # A model that was fitted inside `with` keeps a copy, and may be used after it.
            self._warn_of_own_run()
            self._start(None)
        self._shared.host.portal()
        return self._shared.host

    def _warn_of_own_run(self) -> None:
        told = []
        if self._budget is not None:
            told.append(f"Each such copy may spend max_qpu_seconds={self._budget:g} of its own.")
        if self.run_dir is not None:
            told.append(f"It does not use the journal in {self.run_dir}.")
        if told:
            lead = "A Sampler that is pickled, or outlives its original, is a run of its own."
            warnings.warn(" ".join([lead, *told]), QkmWarning, stacklevel=3)

    def _call(self, pubs: Iterable[SamplerPubLike], shots: int | None) -> Call:
        options = arguments.changed(self._options, self._engine_options)
        shots = self.default_shots if shots is None else shots
        return Call(pubs, shots, options, relocate=self._relocate, mitigate=self._mitigate)

    async def _plan(self, call: Call) -> dict[str, Any]:
        async with Runtime(self._given, options=self._engine_options, planning=True) as runtime:
            sampling = Sampling(runtime, checked=True, corrected=self._mitigate)
            batches = await sampling.plan(*await call.orders_on(runtime))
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


class _Shared:
    """What a Sampler and its copies have in common. The engine closes when they are all dropped."""

    def __init__(self, owner: Sampler, host: BackgroundEngine) -> None:
        self.owner, self.host = weakref.ref(owner), host
        self.jobs: weakref.WeakSet[SamplerJob] = weakref.WeakSet()
        self.backend: BackendV2 | None = None
        weakref.finalize(self, _close_when_dropped, host).atexit = False


def _close_when_dropped(host: BackgroundEngine) -> None:
    # The collector may call this in one of the engine's own threads, which closing waits for.
    if threading.current_thread() is threading.main_thread():
        host.close()
    elif host.is_open:
        threading.Thread(target=host.close, name="qkm-close").start()
