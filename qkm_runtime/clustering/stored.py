"""A run folder, read for its status or its report. It needs no device and disturbs no writer."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qkm_runtime.clustering.problem import Problem
from qkm_runtime.clustering.summary import Summary
from qkm_runtime.engine import billing
from qkm_runtime.engine.database import FILE_NAME, Database, has_writer
from qkm_runtime.engine.journal import Job, Journal, SessionRecord
from qkm_runtime.errors import InputError


@dataclass(frozen=True)
class StoredFit:
    problem: Problem
    iterations: list[Summary]
    summary: Summary | None


@dataclass(frozen=True)
class StoredRun:
    folder: Path
    live: bool
    backend: str | None
    device: str | None
    engine_options: dict[str, Any]
    max_qpu_seconds: float | None
    provenance: dict[str, Any] | None
    fits: list[StoredFit]
    # Each job with the seconds charged for it.
    jobs: list[tuple[Job, float]]
    retries: list[float]
    sessions: list[SessionRecord]
    usage: billing.Usage

    @property
    def finished(self) -> bool:
        return bool(self.fits) and all(fit.summary is not None for fit in self.fits)

    @property
    def state(self) -> str:
        return "running" if self.live else "finished" if self.finished else "stopped"


def read_run(folder: str | os.PathLike[str]) -> StoredRun:
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"A run's folder is needed; got {folder!r}. Fit with a run_dir.")
    path = Path(folder).expanduser().absolute()
    with contextlib.closing(Journal(Database(path, writer=False))) as journal:
        return StoredRun(
            folder=path,
            live=has_writer(path),
            backend=journal.fact("backend"),
            device=journal.fact("device"),
            engine_options=journal.fact("engine_options") or {},
            max_qpu_seconds=journal.fact("max_qpu_seconds"),
            provenance=journal.fact("provenance"),
            fits=[
                StoredFit(Problem.from_task(task), journal.steps(task.id), task.result)
                for task in journal.tasks()
            ],
            jobs=billing.charges(journal),
            retries=journal.retries(),
            sessions=journal.sessions(),
            usage=billing.usage(journal),
        )


def run_in(folder: Path) -> StoredRun | None:
    """None where no run has begun."""
    file = folder / FILE_NAME
    return read_run(folder) if file.is_file() and file.stat().st_size else None
