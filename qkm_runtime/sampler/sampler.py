"""The engine as a Qiskit Sampler."""

# Postponed annotations keep the signatures short in `help()`.
from __future__ import annotations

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

from qkm_runtime.devices.backends import Backend, continuing, is_real, portable
from qkm_runtime.engine import EngineOptions, Runtime, Sampling, run_blocking
from qkm_runtime.errors import QkmWarning
from qkm_runtime.sampler.arguments import (
    DEFAULT_SHOTS,
    IbmOptions,
    changed_options,
    resolve_backend,
    resolve_engine_options,
    to_ibm_options,
    twirling_shots,
)
from qkm_runtime.sampler.background import RuntimeThread
from qkm_runtime.sampler.job import SamplerJob
from qkm_runtime.sampler.pubs import SamplerCall
from qkm_runtime.sampler.shared import SharedRun
from qkm_runtime.utils.checks import check_choice, check_integer


class Sampler(BaseSamplerV2):  # type: ignore[misc]
    """A Qiskit Sampler that packs, tiles and journals its circuits, within a budget.

    It transpiles circuits itself, and those that differ only in their angles run side by side, each
    on a tile: a patch of the device. One session, journal and budget serve all its calls, and those
    of its copies. `with` is optional. A Sampler can be copied and pickled.

    On a noisy device it checks its tiles with rows whose answer is known. Those rows are paid for,
    and work that ran on a bad tile is measured again in a further job.

    Args:
        backend: "aer", which is the default, a fake backend's name, an IBM device's name,
            "least-busy", a `BackendV2`, or an open `Session` or `Batch`, which is left open.
        mode: IBM's name for `backend`. As at IBM, it opens no session of its own.
        run_dir: The journal's folder. A script that is run again on it gets its paid results back.
            On a real device the default is a new folder with a random name. Pass that folder here
            to resume, or a script that is run again pays again.
        seed: A seed that makes simulated counts repeatable. A simulator's `seed_simulator` stands
            in for it.
        max_qpu_seconds: The budget. The run stops, and can resume, before a job would pass it.
        options: An `EngineOptions`, either of IBM's `SamplerOptions` classes, or a dict of IBM's
            options.
        default_shots: The shots of a PUB if neither it nor its call gives any. If this is left
            out, `options` decide, or else it is 1,024.
        relocate: Let transpiled circuits run on every patch of the device that fits their gates.
        mitigate: Correct the counts for each tile's readout errors and depolarising noise.

    Raises:
        InputError: An argument is bad.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> circuit = QuantumCircuit(2)
        >>> _ = circuit.x(0)
        >>> circuit.measure_all()
        >>> with Sampler("aer", seed=0) as sampler:
        ...     result = sampler.run([circuit], shots=100).result()
        >>> result[0].data.meas.get_counts()
        {'01': 100}
        >>> sampler.usage["jobs"]
        1
    """

    def __init__(
        self,
        backend: Backend | None = None,
        *,
        mode: Backend | None = None,
        run_dir: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        max_qpu_seconds: float | None = None,
        options: EngineOptions | IbmOptions | None = None,
        default_shots: int | None = None,
        relocate: bool = False,
        mitigate: bool = False,
    ) -> None:
        if default_shots is not None:
            check_integer("default_shots", default_shots, 1)
        check_choice("relocate", relocate, (False, True))
        check_choice("mitigate", mitigate, (False, True))
        # Pickles hold these attributes by name. `_given` is the backend, in the form it was given.
        self._given = resolve_backend(backend, mode)
        self._options = to_ibm_options(options, default_shots)
        self._engine_options = resolve_engine_options(
            options, self._given, given_as_mode=mode is not None
        )
        self._seed = seed
        self._budget = max_qpu_seconds
        self._relocate = bool(relocate)
        self._mitigate = bool(mitigate)
        self._begin_run(run_dir)
        # This refuses unsupported options now, and not at the first call.
        changed_options(self._options, self._engine_options)

    def run(
        self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None, dry_run: bool = False
    ) -> SamplerJob:
        """Start on the PUBs, and return their job at once.

        On your own Session or Batch, which you may close next, this blocks until IBM has accepted
        the work. Inside `with Sampler(...)` it does not, since leaving that block waits.

        Args:
            pubs: Circuits, or tuples of a circuit, its parameter values and its shots.
            shots: The shots of a PUB that gives none. The default is `default_shots`.
            dry_run: Have IBM validate and price the jobs for free, and return random data. The
                job's `usage` is what they would cost, and the journal and the budget are not
                touched. As at IBM, a simulator warns and runs the PUBs as usual.

        Raises:
            ValueError, TypeError: A PUB or an option is malformed. Other errors come from the
                job's `result`.
            QiskitBackendNotFoundError: The instance offers no dry runs.
        """
        check_choice("dry_run", dry_run, (False, True))
        call = self._make_call(pubs, shots)
        if dry_run:
            if self._shared.thread.runtime.is_paid:
                return self._start_dry_run(call)
            warnings.warn("dry_run has no effect on a simulator.", QkmWarning, stacklevel=2)
        self._open()
        shared = self._shared
        runtime = shared.thread.runtime
        runtime.require_open()
        runtime.expect_session()
        # Through `shared.backend` the job holds the run, so the run does not close under it.
        job = SamplerJob(shared.thread, call, shared.backend)
        shared.jobs.add(job)
        if self.mode is not None and runtime.is_paid and not shared.in_with_block:
            shared.thread.wait_until_sent()
        return job

    def plan(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> dict[str, Any]:
        """Forecast the cost of `run` with the same arguments, and submit nothing.

        On a real device it goes by the prices that the bills of this Sampler's run have shown.

        Returns:
            The `backend`, `jobs`, `executions` and `qpu_seconds`. Under `circuits` are the figures
            of each distinct circuit, with its `rows` and `shots`. A real device adds `billing`.
        """
        call = self._make_call(pubs, shots)
        self._shared.thread.read_bills()
        return run_blocking(partial(self._plan, call))

    @property
    def options(self) -> SamplerOptions:
        """Return IBM's `SamplerOptions`. They can be set at any time, for the next `run`."""
        return self._options

    @options.setter
    def options(self, options: IbmOptions) -> None:
        self._options = to_ibm_options(options)

    @property
    def default_shots(self) -> int:
        """Return the shots of a PUB if neither it nor its call gives any. It can be set."""
        shots = self._options.default_shots
        return DEFAULT_SHOTS if shots is None else int(shots)

    @default_shots.setter
    def default_shots(self, shots: int) -> None:
        self._options.default_shots = shots

    @property
    def mode(self) -> Session | None:
        """Return the Session or Batch that the Sampler was given, or None."""
        return self._given if isinstance(self._given, Session) else None

    def backend(self) -> BackendV2:
        """Return the backend as an object, even if it was given by its name."""
        names_a_device = is_real(self._given) and isinstance(self._given, str)
        if names_a_device and self._outlives_its_owner():
            self._open()
        return self._shared.backend()

    # Libraries look for the backend here.
    _backend = property(backend)

    @property
    def usage(self) -> dict[str, Any]:
        """Return the run's `jobs`, `executions` and `qpu_seconds`, and whether it is `billed`."""
        thread = self._shared.thread
        thread.check_process()
        return asdict(thread.runtime.usage())

    @property
    def run_dir(self) -> Path | None:
        """Return the journal's folder, or None if the journal is in memory."""
        return self._shared.thread.runtime.run_dir

    def close(self) -> None:
        """Wait for the jobs, then close the session and the journal. A copy leaves those open.

        The end of a `with` block does the same.
        """
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        """Open the journal."""
        self._open()
        if self._shared.owner() is self:
            self._shared.in_with_block = True
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        """Close as `close` does, but after an error do not wait for the jobs."""
        shared = self._shared
        try:
            if error is None and not shared.thread.is_inherited:
                for job in list(shared.jobs):
                    job.wait()
        except BaseException as interrupt:
            error = interrupt
            raise
        finally:
            if shared.owner() in (self, None):
                shared.close(error)

    def __deepcopy__(self, memo: object) -> Self:
        """Return a copy with its own options, which shares the session, journal and budget.

        scikit-learn's `clone` copies a kernel's Sampler, and the copies must not each get a budget.
        """
        copy = object.__new__(type(self))
        copy.__dict__ = vars(self) | {"_options": self._options.model_copy(deep=True)}
        self._shared.samplers.add(copy)
        return copy

    def __copy__(self) -> Self:
        """Return the same as a deep copy."""
        return self.__deepcopy__(None)

    def __getstate__(self) -> dict[str, Any]:
        """Return the settings to pickle, without the run and without credentials."""
        self._warn_of_separate_run()
        return vars(self) | {"_given": portable(self._backend_to_go_on_with()), "_shared": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore the settings, and begin a separate run with them."""
        self.__dict__ = state
        self._begin_run(None)
        self._warn_of_separate_run()

    def _make_call(self, pubs: Iterable[SamplerPubLike], shots: int | None) -> SamplerCall:
        """Copy the PUBs and the options as they are now."""
        self._shared.check_backend_unchanged()
        sampler_options = changed_options(self._options, self._engine_options)
        if shots is None:
            shots = self.default_shots
        imposed_shots = twirling_shots(self._options, self._engine_options)
        if imposed_shots is not None:
            coerced = [SamplerPub.coerce(pub, shots) for pub in pubs]
            pubs = [SamplerPub(pub.circuit, pub.parameter_values, imposed_shots) for pub in coerced]
        return SamplerCall(pubs, shots, sampler_options, mitigate=self._mitigate)

    def _make_sampling(self, runtime: Runtime) -> Sampling:
        return Sampling(
            runtime,
            transpiled="relocate" if self._relocate else "in place",
            check_tiles=True,
            mitigate=self._mitigate,
        )

    async def _plan(self, call: SamplerCall) -> dict[str, Any]:
        async with Runtime.for_plan(self._given, self._engine_options, self.run_dir) as runtime:
            return await call.plan(self._make_sampling(runtime))

    def _start_dry_run(self, call: SamplerCall) -> SamplerJob:
        def make_thread() -> RuntimeThread:
            runtime = Runtime.for_dry_run(self._given, self._engine_options, self.run_dir)
            return RuntimeThread(self._make_sampling(runtime))

        if self._shared.thread.is_closed:
            # This raises, unless the Sampler is a copy that may begin a run of its own.
            self._open()
        shared = self._shared
        job = SamplerJob(shared.dry_run_thread(make_thread), call, shared.backend)
        shared.jobs.add(job)
        return job

    def _backend_to_go_on_with(self) -> Backend:
        """Return the backend for a separate run, which keeps the payer that this run has had."""
        return continuing(self._given, self._shared.thread.runtime.address)

    def _begin_run(self, run_dir: str | os.PathLike[str] | None) -> None:
        """Become the owner of a new run, which opens when it is first used."""
        runtime = Runtime(self._given, run_dir, self._seed, self._budget, self._engine_options)
        self._shared = SharedRun(self, self._given, RuntimeThread(self._make_sampling(runtime)))

    def _open(self) -> None:
        if self._outlives_its_owner():
            # A model that was fitted inside `with` keeps a copy, and may be used after the block.
            self._warn_of_separate_run()
            self._given = self._backend_to_go_on_with()
            self._begin_run(None)
        self._shared.open()

    def _outlives_its_owner(self) -> bool:
        """Tell whether this is a copy whose original has closed."""
        return self._shared.thread.is_closed and self._shared.owner() is not self

    def _warn_of_separate_run(self) -> None:
        """Warn if a copy that gets a run of its own escapes a budget or a journal."""
        consequences = []
        if self._budget is not None:
            consequences.append(
                f"Each such copy may spend max_qpu_seconds={self._budget:g} of its own."
            )
        if self.run_dir is not None:
            consequences.append(f"It does not use the journal in {self.run_dir}.")
        if consequences:
            cause = "A Sampler that is pickled, or outlives its original, is a run of its own."
            warnings.warn(" ".join([cause, *consequences]), QkmWarning, stacklevel=3)
