"""Where a fit runs when it has an engine to itself."""

import itertools
import os
from dataclasses import dataclass
from pathlib import Path

from qkm_runtime.clustering.fit import fit
from qkm_runtime.clustering.problem import Problem
from qkm_runtime.clustering.stored import run_in
from qkm_runtime.clustering.summary import Summary
from qkm_runtime.devices.backends import Backend
from qkm_runtime.engine import identity
from qkm_runtime.engine.options import EngineOptions
from qkm_runtime.engine.runtime import Runtime
from qkm_runtime.engine.structure import digest
from qkm_runtime.errors import QkmError


@dataclass(frozen=True)
class Venue:
    backend: Backend = "aer"
    run_dir: str | os.PathLike[str] | None = None
    max_qpu_seconds: float | None = None
    options: EngineOptions | None = None
    # What "least-busy" stood for in a plan that the user has agreed to.
    planned_device: str | None = None

    def runtime(self) -> Runtime:
        return Runtime(
            self.backend,
            run_dir=self.run_dir,
            max_qpu_seconds=self.max_qpu_seconds,
            options=self.options,
        )

    def pin_device(self, runtime: Runtime) -> None:
        if self.planned_device is not None:
            runtime.journal.remember("device", lambda: self.planned_device)

    def forecaster(self) -> Runtime:
        """A runtime that writes nothing, for work that submits nothing."""
        return Runtime(self.backend, options=self.options, forecast_only=True)

    def folder_for(self, problem: Problem) -> Path | None:
        """A real device always has a journal, and by default one that the same call resumes."""
        runtime = self.runtime()
        if runtime.run_dir is not None or not runtime.real:
            return runtime.run_dir
        call = digest(problem.identity, identity.count_settings(runtime.options))[:10]
        names = (f"{runtime.backend_name}-{call}-{n}" for n in itertools.count(1))
        return next(filter(_can_go_on, (identity.runs_folder() / name for name in names)))


async def fit_alone(problem: Problem, venue: Venue) -> Summary:
    runtime = venue.runtime()
    if runtime.run_dir is None and runtime.real:
        runtime.run_dir = venue.folder_for(problem)
        runtime.announce_run_dir()
    async with runtime:
        venue.pin_device(runtime)
        return await fit(problem, runtime, alone=True)


def _can_go_on(folder: Path) -> bool:
    try:
        run = run_in(folder)
    except QkmError:
        return False
    return run is None or not (run.finished or run.live)
