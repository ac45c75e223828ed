"""Where and how a fit runs: its backend, folder, budget and engine options."""

import itertools
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from qkm_runtime.devices.backends import Backend
from qkm_runtime.engine import Engine, EngineOptions, runs_folder
from qkm_runtime.errors import QkmError
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.stored import StoredRun
from qkm_runtime.utils.hashing import digest

Folder = str | os.PathLike[str] | None


@dataclass(frozen=True)
class RunConfig:
    """An engine's arguments. `planned_device` is what "least-busy" stood for in an agreed plan."""

    backend: Backend = "aer"
    run_dir: Folder = None
    max_qpu_seconds: float | None = None
    options: EngineOptions | None = None
    planned_device: str | None = None

    @classmethod
    def of_run(cls, run: StoredRun) -> Self:
        """The one that a stored run last had. Its backend must be one that has a name."""
        options = EngineOptions(**run.engine_options)
        # Once the run has reached IBM, its journal has the instance.
        options = replace(options, instance=None) if run.instance else options
        return cls(run.device or run.backend, run.folder, run.max_qpu_seconds, options)

    def engine(self) -> Engine:
        """Not yet open. Making it checks the arguments."""
        budget = self.max_qpu_seconds
        return Engine(
            self.backend, run_dir=self.run_dir, max_qpu_seconds=budget, options=self.options
        )

    @asynccontextmanager
    async def open(self, folder: Folder) -> AsyncIterator[Engine]:
        """An open engine on `folder`, which is announced if the user did not name it."""
        engine = replace(self, run_dir=folder).engine()
        if folder is not None and self.run_dir is None:
            engine.announce_run_dir()
        async with engine:
            if self.planned_device is not None:
                engine.hold_to_device(self.planned_device)
            yield engine

    def folder_for(self, problem: Problem, *more: Problem) -> Path | None:
        """A real device always has a journal, and by default one that the same call resumes."""
        engine = self.engine()
        if engine.run_dir is not None or not engine.real:
            return engine.run_dir
        if more:
            return _default_folder(engine, problem, *more)
        older = _default_folder(engine, problem.as_one_to_one())
        run = StoredRun.if_begun(older)
        return older if run and run.begun_in_format_1 else _default_folder(engine, problem)


def _default_folder(engine: Engine, *problems: Problem) -> Path:
    call = digest(*(problem.identity for problem in problems), engine.options.measuring())[:10]
    folders = (runs_folder() / f"{engine.backend_name}-{call}-{n}" for n in itertools.count(1))
    return next(filter(_can_go_on, folders))


def _can_go_on(folder: Path) -> bool:
    try:
        run = StoredRun.if_begun(folder)
    except QkmError:
        return False
    return run is None or not (run.finished or run.live)
