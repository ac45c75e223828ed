"""The engine as a Qiskit Sampler."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, Self

from qiskit.primitives import BaseSamplerV2
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import SamplerOptions, Session

from qkm_runtime.devices.backends import Backend, is_real, portable
from qkm_runtime.engine import EngineOptions, Runtime, Sampling, run_blocking
from qkm_runtime.errors import QkmWarning
from qkm_runtime.sampler import arguments
from qkm_runtime.sampler.background import BackgroundEngine
from qkm_runtime.sampler.job import SamplerJob
from qkm_runtime.sampler.pubs import Call
from qkm_runtime.sampler.shared import Shared
from qkm_runtime.utils.checks import check_choice, check_integer


class Sampler(BaseSamplerV2):  # type: ignore[misc]
    """A Qiskit Sampler that packs, tiles and journals its circuits, within a budget.

    It transpiles circuits itself, and those that differ only in their angles run side by side.
    One session, journal and budget serve all its calls, and its copies'. `with` is optional.

    Args:
        backend, run_dir, seed, max_qpu_seconds: As for `Engine`. The default backend is "aer".
        mode: IBM's name for `backend`. As at IBM, it opens no session of its own.
        options: An `EngineOptions`, or IBM's options as its object or a dict.
        default_shots: For a PUB that gives none, in a call that gives none. If it is left out,
            `options` decide, or else it is 1,024.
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
        default_shots: int | None = None,
        relocate: bool = False,
        mitigate: bool = False,
    ) -> None:
        if default_shots is not None:
            check_integer("default_shots", default_shots, 1)
        check_choice("relocate", relocate, (False, True))
        check_choice("mitigate", mitigate, (False, True))
        self._given = arguments.chosen_backend(backend, mode)
        self._options = arguments.ibm_options(options, default_shots and int(default_shots))
        self._engine_options = arguments.engine_options(options, self._given, mode is not None)
        self._seed, self._budget = seed, max_qpu_seconds
        self._relocate, self._mitigate = bool(relocate), bool(mitigate)
        self._start(run_dir)
        arguments.changed(self._options, self._engine_options)

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> SamplerJob:
        """Start on the PUBs, and return their job at once.

        In your own Session or Batch, which you may close next, it first waits for IBM to accept
        the work, unless this Sampler's `with` block will.

        Raises:
            ValueError, TypeError: A PUB or an option is malformed. Other errors come from the
                job's `result`.
        """
        call, host = self._call(pubs, shots), self._open()
        host.runtime.require_open()
        host.runtime.expect_session()
        job = self._shared.start(call)
        if self.mode is not None and host.runtime.real and not self._shared.in_block:
            host.hand_over()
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
        if is_real(self._given) and isinstance(self._given, str) and self._outlives_its_owner():
            self._open()
        return self._shared.backend()

    # Where libraries look for it.
    _backend = property(backend)

    @property
    def usage(self) -> dict[str, Any]:
        """As `Engine.usage`."""
        host = self._shared.host
        host.check_process()
        return asdict(host.runtime.usage())

    @property
    def run_dir(self) -> Path | None:
        return self._shared.host.runtime.run_dir

    def close(self) -> None:
        """Wait for its jobs, then close its session and its journal. A copy leaves those open."""
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        self._open()
        self._shared.in_block |= self._shared.owner() is self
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
        self._shared.samplers.add(copy)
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
        self._shared = Shared(self, self._given, BackgroundEngine(runtime, mitigate=self._mitigate))

    def _outlives_its_owner(self) -> bool:
        return self._shared.host.is_closed and self._shared.owner() is not self

    def _open(self) -> BackgroundEngine:
        if self._outlives_its_owner():
            # A model that was fitted inside `with` keeps a copy, and may be used after it.
            self._warn_of_own_run()
            self._start(None)
        self._shared.open()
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
        self._shared.refuse_edits()
        options = arguments.changed(self._options, self._engine_options)
        shots = self.default_shots if shots is None else shots
        if twirled := arguments.twirled_shots(self._options, self._engine_options):
            given = (SamplerPub.coerce(pub, shots) for pub in pubs)
            pubs = [SamplerPub(pub.circuit, pub.parameter_values, twirled) for pub in given]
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
