"""Where and how a fit runs: its backend, folder, budget and engine options."""

import itertools
import os
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self

from qkm_runtime.devices.address import Address
from qkm_runtime.devices.backends import Backend, backend_name, continuing, is_real, portable
from qkm_runtime.engine import DamagedJournalError, EngineOptions, RunSnapshot, Runtime, runs_folder
from qkm_runtime.errors import QkmError
from qkm_runtime.legacy import EARLIER, Conventions
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.stored import StoredRun
from qkm_runtime.runs.summary import Summary
from qkm_runtime.utils.hashing import digest

Folder = str | os.PathLike[str] | None


@dataclass(frozen=True)
class RunConfig:
    """The arguments of the runtime that a fit or a prediction runs on.

    Attributes:
        planned_device: The device that "least-busy" stood for in the plan that the user agreed
            to. The run then uses that device.
        on_close: Gets the runtime's usage from when it opened and from when it closed, as dicts.
        fitted_at: For a prediction, where the model was fitted, if that is known and was at IBM.
    """

    backend: Backend = "aer"
    run_dir: Folder = None
    max_qpu_seconds: float | None = None
    options: EngineOptions | None = None
    planned_device: str | None = None
    on_close: Callable[[Summary, Summary], None] | None = None
    fitted_at: Address | None = None

    @classmethod
    def from_run(cls, run: StoredRun) -> Self:
        """Return the config that a stored run last had. Its backend must be one with a name."""
        options = EngineOptions(**run.engine_options)
        backend: Backend = run.device or run.backend
        if run.address is not None and is_real(run.address):
            backend = run.address
        if run.instance:
            # The address says who pays now, whatever the last call asked for.
            options = replace(options, account=None, instance=None)
        return cls(backend, run.folder, run.max_qpu_seconds, options)

    def continuing(self, address: Address | None) -> Self:
        """Return the config for more work of a fit that ran at `address`, with the same payer.

        A backend object, another device's name and the options' own choice of payer all stand.
        """
        return replace(self, backend=continuing(self.backend, address), fitted_at=address)

    def runtime(self) -> Runtime:
        """Check the arguments, and return a runtime for them that is not yet open."""
        return Runtime(self.backend, self.run_dir, None, self.max_qpu_seconds, self.options)

    @asynccontextmanager
    async def open(self, folder: Folder) -> AsyncIterator[Runtime]:
        """Open a runtime on `folder`, and announce that folder if the user did not name it."""
        runtime = replace(self, run_dir=folder).runtime()
        if folder is not None and self.run_dir is None:
            runtime.events.announce_run_dir(runtime.run_dir)
        at_opening = None
        try:
            async with runtime:
                if self.on_close is not None:
                    at_opening = asdict(runtime.usage())
                if self.planned_device is not None:
                    runtime.decisions.once("device", lambda: self.planned_device)
                yield runtime
        finally:
            # Work that stopped halfway has cost something too.
            if self.on_close is not None and at_opening is not None:
                self.on_close(at_opening, asdict(runtime.usage()))

    def folder_for(self, *problems: Problem) -> Path | None:
        """Return the folder in which to fit these problems, or None if they need none.

        A real device always has a folder. If the user named none, its name follows from the call,
        so that repeating the call resumes the run.
        """
        runtime = self.runtime()
        if runtime.run_dir is not None or not runtime.is_paid:
            return runtime.run_dir
        # An earlier release may have begun this call, in a folder of another name.
        for conventions in EARLIER.values():
            folder = _default_folder(runtime, problems, conventions)
            run = StoredRun.read_if_begun(folder)
            if run and run.conventions == conventions:
                return folder
        return _default_folder(runtime, problems, Conventions())


def fitted_address(history: dict[str, Any] | None) -> Address | None:
    """Return where a fit ran at IBM, from its `Runtime.history`, or None if it was simulated."""
    return Address(**history["address"]) if history and history.get("address") else None


def state_for_pickle(state: dict[str, Any]) -> dict[str, Any]:
    """Return an estimator's attributes, with a real `backend` as an address and no credentials.

    A device that was given by its name keeps the payer of the fit in `_history`, if there is one.
    """
    backend = state["backend"]
    if not is_real(backend):
        return state
    address = Address.from_name(portable(backend))
    if isinstance(backend, str):
        fitted = fitted_address(state.get("_history"))
        address = address.continuing(fitted).replaced(device=backend_name(backend))
    return state | {"backend": address}


def state_from_pickle(state: dict[str, Any]) -> dict[str, Any]:
    """Return an estimator's attributes, with the payer that an earlier release's pickle lacks.

    Such a pickle has only the device's name, but the journal of its fit knows the instance.
    """
    backend = state["backend"]
    if type(backend) is not str or not is_real(backend) or not state.get("run_dir_"):
        return state
    with suppress(QkmError):
        address = Address(backend).continuing(RunSnapshot(state["run_dir_"]).address)
        return state | {"backend": address.replaced(device=backend)}
    return state


def _default_folder(
    runtime: Runtime, problems: Sequence[Problem], conventions: Conventions
) -> Path:
    identities = [problem.with_conventions(conventions).identity for problem in problems]
    call_hash = digest(*identities, runtime.options.measurement_settings(conventions))[:10]
    return next_resumable_folder(
        f"{runtime.backend_name}-{call_hash}", problems, runtime.calibration_id
    )


def next_resumable_folder(
    name: str, problems: Sequence[Problem] = (), calibration_id: str | None = None
) -> Path:
    """Return the first of the default folders NAME-1, NAME-2, ... that is new or can be resumed.

    A folder can be resumed if its run is stopped and unfinished, has no other calibration, and is
    not of other input that only hashes as one of the `problems` does.
    """
    folders = (runs_folder() / f"{name}-{number}" for number in itertools.count(1))
    return next(
        folder for folder in folders if _is_new_or_resumable(folder, problems, calibration_id)
    )


def _is_new_or_resumable(
    folder: Path, problems: Sequence[Problem], calibration_id: str | None
) -> bool:
    try:
        run = StoredRun.read_if_begun(folder)
    except DamagedJournalError:
        # It may hold paid jobs, which a new folder would pay for again.
        raise
    except QkmError:
        return False
    if run is None:
        return True
    if run.finished or run.live or not run.accepts_calibration(calibration_id):
        return False
    return not any(run.collides_with(problem) for problem in problems)
