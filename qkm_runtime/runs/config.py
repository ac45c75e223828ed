"""Where and how a fit runs: its backend, folder, budget and engine options."""

import itertools
import os
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from qkm_runtime.devices.backends import Backend
from qkm_runtime.engine import DamagedJournalError, EngineOptions, Runtime, runs_folder
from qkm_runtime.errors import QkmError
from qkm_runtime.legacy import EARLIER, Conventions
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

    def runtime(self) -> Runtime:
        """Not yet open. Making it checks the arguments."""
        return Runtime(self.backend, self.run_dir, None, self.max_qpu_seconds, self.options)

    @asynccontextmanager
    async def open(self, folder: Folder) -> AsyncIterator[Runtime]:
        """An open engine on `folder`, which is announced if the user did not name it."""
        runtime = replace(self, run_dir=folder).runtime()
        if folder is not None and self.run_dir is None:
            runtime.events.announce_run_dir(runtime.run_dir)
        async with runtime:
            if self.planned_device is not None:
                runtime.decisions.once("device", lambda: self.planned_device)
            yield runtime

    def folder_for(self, *problems: Problem) -> Path | None:
        """A real device always has a journal, and by default one that the same call resumes."""
        runtime = self.runtime()
        if runtime.run_dir is not None or not runtime.real:
            return runtime.run_dir
        for conventions in EARLIER.values():
            folder = _default_folder(runtime, problems, conventions)
            if (run := StoredRun.if_begun(folder)) and run.conventions == conventions:
                return folder
        return _default_folder(runtime, problems, Conventions())


def _default_folder(
    runtime: Runtime, problems: Sequence[Problem], conventions: Conventions
) -> Path:
    identities = (problem.under(conventions).identity for problem in problems)
    call = digest(*identities, runtime.options.measuring(conventions))[:10]
    return folder_to_go_on(f"{runtime.backend_name}-{call}", problems)


def folder_to_go_on(name: str, problems: Sequence[Problem] = ()) -> Path:
    """The first numbered one in the default folder that is new, or stopped and unfinished."""
    folders = (runs_folder() / f"{name}-{n}" for n in itertools.count(1))
    return next(folder for folder in folders if _can_go_on(folder, problems))


def _can_go_on(folder: Path, problems: Sequence[Problem]) -> bool:
    try:
        run = StoredRun.if_begun(folder)
    except DamagedJournalError:
        # It may hold paid jobs, which a new folder would pay for again.
        raise
    except QkmError:
        return False
    return run is None or not (run.finished or run.live or any(map(run.holds_namesake, problems)))
