"""Reading a run's folder from outside, which needs no device and disturbs no writer."""

import contextlib
import os
from pathlib import Path
from typing import Any, Self

from qkm_runtime.devices.address import is_mock
from qkm_runtime.engine.accounting.costs import Costs
from qkm_runtime.engine.journal.damage import FILE_NAME
from qkm_runtime.engine.journal.database import Database
from qkm_runtime.engine.journal.journal import Journal
from qkm_runtime.engine.journal.locking import has_writer
from qkm_runtime.engine.journal.tasks import CHECKUP
from qkm_runtime.errors import InputError

# The fact by which a run that has no task, such as a Sampler's, shows that it reached its end.
FINISHED_FACT = "finished"


class RunSnapshot:
    """What the journal in `folder` held when this object was made.

    Attributes:
        live: Whether a process is still working on the run.
        backend: The name that the user gave.
        device: The name of the device that it stood for, once that was reached.
        instance: The IBM instance that is billed, if any.
        address: Where its jobs go, once the device was reached.
        is_mock: Whether its counts are a mock device's random data.
        tasks: Each fit's task, with the records of the steps that it has finished.
        progress: For each task's id, its result so far if it is unfinished, or None.
        checkup: The task of a checkup, if that is what the folder holds.
        jobs: Each job, with the QPU seconds that are charged for it.
        history: The same as `Runtime.history` returns.

    Raises:
        InputError: The folder holds no run, or one in a newer format.
        DamagedJournalError: The journal is damaged.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"A run's folder is needed; got {folder!r}. Fit with a run_dir.")
        self.folder = Path(folder).expanduser().absolute()
        with contextlib.closing(Journal(Database(self.folder, writer=False))) as journal:
            costs = Costs(journal)
            self.live = has_writer(self.folder)
            self.backend: str | None = journal.fact("backend")
            self.device: str | None = journal.fact("device")
            self.instance: dict[str, Any] | None = journal.fact("instance")
            self.address = journal.address()
            self._calibration = journal.fact("calibration")
            self.prices = costs.prices
            self.session_gaps = costs.session_gaps()
            self.engine_options: dict[str, Any] = journal.fact("engine_options") or {}
            self.is_mock = is_mock(self.backend) and not self.engine_options.get("rehearse")
            self.max_qpu_seconds: float | None = journal.fact("max_qpu_seconds")
            self.provenance: dict[str, Any] | None = journal.fact("provenance")
            tasks = {task.id: task for task in journal.tasks.find()}
            self.checkup = tasks.pop(CHECKUP, None)
            self.tasks = [(task, journal.tasks.steps(task.id)) for task in tasks.values()]
            self.progress = {task_id: journal.tasks.progress(task_id) for task_id in tasks}
            self.conventions = journal.conventions
            self.jobs = costs.charges()
            self.history = journal.history()
            self.sessions = journal.sessions()
            self.usage = costs.usage()
            self._marked_finished = bool(journal.fact(FINISHED_FACT) and not journal.open_jobs)

    @property
    def finished(self) -> bool:
        """Return whether every task has its result, or a run with no task has reached its end."""
        tasks = [self.checkup] if self.checkup else [task for task, _ in self.tasks]
        if not tasks:
            return self._marked_finished
        return all(task.result is not None for task in tasks)

    @property
    def state(self) -> str:
        """Return "running", "finished" or "stopped"."""
        if self.live:
            return "running"
        return "finished" if self.finished else "stopped"

    def accepts_calibration(self, calibration_id: str | None) -> bool:
        """Return whether the run has this calibration, or does not say which it has."""
        return self._calibration in (None, {"id": calibration_id})

    @classmethod
    def read_if_begun(cls, folder: Path) -> Self | None:
        """Read the run in `folder`, or return None if no run has begun there."""
        file = folder / FILE_NAME
        return cls(folder) if file.is_file() and file.stat().st_size else None
