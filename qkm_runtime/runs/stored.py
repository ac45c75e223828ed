"""A fit as the journal stores it, and a run's folder as its fits.

The journal keeps each fit as a *task*: its settings, its records and, once it has finished, its
summary. A task is named by a hash of the fit's identity. That hash only finds the task, whose input
is then compared with the given one. Inputs that differ and have the same hash *collide*, and each
gets a task of its own.
"""

import io
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from tokenize import TokenError
from typing import Any, Self

import numpy as np

from qkm_runtime.clustering.kernel.fit import KernelSettings
from qkm_runtime.clustering.lloyd import TargetTooSmallError
from qkm_runtime.clustering.settings import Settings, draw_global_seed
from qkm_runtime.clustering.space import fingerprint
from qkm_runtime.clustering.strategy import Goal
from qkm_runtime.engine import RunSnapshot, Runtime, Task, damage_error, mismatch_error
from qkm_runtime.errors import InputError
from qkm_runtime.legacy import fit_notes
from qkm_runtime.runs.goals import goals_to_run
from qkm_runtime.runs.problem import Identity, KernelProblem, Problem, other_fit_error
from qkm_runtime.runs.summary import (
    Summary,
    progress_from_summary,
    unfinished_summary,
    with_verdict,
)
from qkm_runtime.runs.wording import KERNEL
from qkm_runtime.utils.arrays import Floats
from qkm_runtime.utils.hashing import digest

_SETTING_NAMES = {field.name for field in fields(Settings)}
# The arrays of a problem that a task holds as lists, among its settings.
_ARRAY_NAMES = ("truth", "weights", "given_starts", "comparator_angles", "update_centres")
# The parts of an identity that are hashes of arrays.
_HASH_NAMES = ("data", "sample_weight", "starts", "comparator content")

Notes = dict[str, Any]
"""JSON values that a caller stores beside a fit, such as the names of its columns."""


@dataclass(frozen=True)
class StoredFit:
    """A fit's entry in the journal.

    Attributes:
        id: The name of its task.
        iterations: The summary of each iteration so far.
        summary: The result, or None until the fit has finished.
        collision: How many other inputs with the same hash came before it in the journal.
    """

    id: str
    problem: Problem
    notes: Notes
    iterations: list[Summary]
    summary: Summary | None
    collision: int = 0

    @classmethod
    def from_task(cls, task: Task, iterations: list[Summary], folder: Path | None) -> Self:
        """Read a fit from its task in the journal of `folder`."""
        notes = fit_notes(task.settings["context"])
        return cls(task.id, _read_problem(task, folder), notes, iterations, task.result)


class StoredRun(RunSnapshot):
    """A run's folder, read for its status, its report or its fitted model."""

    @cached_property
    def fits(self) -> list[StoredFit]:
        """Return the run's fits, oldest first."""
        fits = []
        for task, iterations in self.tasks:
            fit = StoredFit.from_task(task, iterations, self.folder)
            if fit.summary:
                fit = replace(fit, summary=with_verdict(fit.summary, fit.problem))
            fits.append(fit)
        return fits

    def as_it_stands(self, fit: StoredFit, progress: Summary | None) -> StoredFit:
        """Return an unfinished fit with the summary of its last complete iteration.

        Raises:
            InputError: There is no `progress`, which holds that iteration's labels.
        """
        if progress is None:
            advice = "Resume it first."
            if fit.iterations:
                advice = (
                    "An earlier release began it, and stored none. A resume with "
                    "max_qpu_seconds=0 recovers them from the paid counts, and spends nothing."
                )
            raise InputError(f"The fit in {self.folder} has no labels yet. {advice}")
        iterations = fit.iterations[: progress["n_iter"]]
        summary = unfinished_summary(fit.problem, progress, iterations, asdict(self.usage))
        return replace(fit, summary=summary)

    @cached_property
    def fit_numbers(self) -> dict[str, int]:
        """Return the number by which users choose each fit, by its id. The oldest has 1."""
        return {task.id: number for number, (task, _) in enumerate(self.tasks, start=1)}

    def resolve(self, problem: Problem) -> Problem:
        """Return `problem` with its "auto" settings and its last digits as this run has them."""
        tasks = [task for task, _ in self.tasks]
        identities = [task.settings["identity"] for task in tasks]
        problem = problem.with_conventions(self.conventions, identities)
        return with_stored_digits(self.folder, tasks, problem)

    def has_finished(self, problem: Problem) -> bool:
        """Return whether the run holds the result of this very problem."""
        problem = self.resolve(problem)
        finished = [task for task, _ in self.tasks if task.result is not None]
        for task in finished:
            if _is_fit_of(task, problem, self.folder):
                stored = _read_problem(task, self.folder)
                return goals_to_run(stored, task.result, problem.settings.goal) is None
        return False

    def collides_with(self, problem: Problem) -> bool:
        """Return whether the run holds other input with this problem's hash, and not its own."""
        problem = self.resolve(problem)
        alike = [task for task, _ in self.tasks if task.settings["identity"] == problem.identity]
        return bool(alike) and not any(_is_fit_of(task, problem, self.folder) for task in alike)


def list_fits(run_dir: str | os.PathLike[str]) -> list[dict[str, Any]]:
    """List the fits in a run's folder, oldest first. It needs no network.

    Returns:
        A dict for each fit. Its number `fit` is what `QKMeans.load(run_dir, fit=...)` takes. It
        also has `finished`, `n_records`, `seed` and each of the fit's settings, such as
        `n_clusters` and `variant`. Its `sse`, `n_iter` and `stopped` are None until it finishes.

    Raises:
        QkmError: The folder holds no run.

    Examples:
        >>> import tempfile
        >>> from qkm_runtime import QKMeans, list_fits
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model = QKMeans(2, run_dir=folder, random_state=7).fit([[0], [1], [8], [9]])
        ...     [(fit["fit"], fit["n_clusters"], fit["seed"]) for fit in list_fits(folder)]
        [(1, 2, 7)]
    """
    run = StoredRun(run_dir)
    return [
        {
            "fit": run.fit_numbers[fit.id],
            "finished": fit.summary is not None,
            "n_records": len(fit.problem.records),
            "seed": fit.problem.seed,
            **{name: (fit.summary or {}).get(name) for name in ("sse", "n_iter", "stopped")},
            **vars(fit.problem.settings),
        }
        for fit in run.fits
    ]


def stored_identities(runtime: Runtime) -> list[Identity]:
    """Return the identities of the fits in a runtime's journal."""
    return [task.settings["identity"] for task in runtime.tasks.find()]


def with_stored_digits(folder: Path | None, tasks: Sequence[Task], problem: Problem) -> Problem:
    """Give `problem` the arrays of a task that differs from it only in their last digits."""
    if folder is None or any(_is_fit_of(task, problem, folder) for task in tasks):
        return problem
    no_hashes = dict.fromkeys(_HASH_NAMES)
    for task in tasks:
        if task.settings["identity"] | no_hashes == problem.identity | no_hashes:
            candidate = problem.with_arrays_of(_read_problem(task, folder))
            if candidate is not None and _is_fit_of(task, candidate, folder):
                return candidate
    return problem


def check_same_fit(folder: Path | None, tasks: Sequence[Task], problem: Problem) -> None:
    """Raise `InputError` if there are `tasks`, and none of them is a fit of `problem`."""
    if not tasks or any(_is_fit_of(task, problem, folder) for task in tasks):
        return
    alike = [task for task in tasks if task.settings["identity"] == problem.identity]
    if alike:
        name = str(problem.differing_input(_read_problem(alike[0], folder)))
        raise mismatch_error(folder, {name: "stored"}, {name: "given"})
    raise other_fit_error(folder, tasks[0].settings["identity"], problem.identity)


@contextmanager
def checkpoint(runtime: Runtime, problem: Problem, notes: Notes) -> Iterator[StoredFit]:
    """Find or add the problem's entry in the journal, and hold it while the fit runs.

    The entry has the stored records, seed and starts, so that a resumed fit repeats its requests
    exactly. A fit with no seed that is asked for again on one engine is a new fit, with an entry of
    its own.
    """
    name, collision = _name_for(runtime, problem)
    with runtime.occurrences.reserve([name]) as (occurrence,):
        task_id = _task_id(problem, name, occurrence)
        existing = runtime.tasks.find(only=task_id)
        if existing:
            task = _with_goal(runtime, existing[0], problem.settings.goal)
            _resume_task(runtime, task, problem, notes)
        else:
            task = _add_task(runtime, task_id, problem, notes)
        fit = StoredFit.from_task(task, [], runtime.run_dir)
        resumed = replace(
            fit.problem,
            truth=problem.truth,
            custom_comparator=problem.custom_comparator,
            comparator_snapshot=problem.comparator_snapshot,
            callback=problem.callback,
            custom_update=problem.custom_update,
        )
        try:
            yield replace(fit, problem=resumed, collision=collision)
        except TargetTooSmallError:
            if existing:
                _restore_task(runtime, existing[0])
            raise


def _name_for(runtime: Runtime, problem: Problem) -> tuple[str, int]:
    """Return the first name that is free or holds this problem, and how many others came first."""
    name = digest(problem.identity)
    collision = 0
    while True:
        taken = runtime.tasks.find(only=_task_id(problem, name, 0))
        if not taken or _is_fit_of(taken[0], problem, runtime.run_dir):
            return name, collision
        collision += 1
        name = digest(problem.identity, collision)


def _task_id(problem: Problem, name: str, occurrence: int) -> str:
    return f"{name}-{occurrence}" if problem.settings.random_state is None else name


def _is_fit_of(task: Task, problem: Problem, folder: Path | None) -> bool:
    if task.settings["identity"] != problem.identity:
        return False
    return problem.differing_input(_read_problem(task, folder)) is None


def _add_task(runtime: Runtime, task_id: str, problem: Problem, notes: Notes) -> Task:
    if runtime.seed is None:
        drawn_seed = draw_global_seed()
    else:
        drawn_seed = int(digest(task_id, runtime.seed)[:8], 16)
    settings: dict[str, Any] = {
        "identity": problem.identity,
        "seed": drawn_seed if problem.seed is None else problem.seed,
        "goals": [list(problem.settings.goal)],
    }
    for name in _ARRAY_NAMES:
        if getattr(problem, name) is not None:
            settings[name] = getattr(problem, name).tolist()
    settings |= _descriptive_values(problem, notes)

    data = io.BytesIO()
    np.save(data, problem.records, allow_pickle=False)
    runtime.tasks.add(task_id, settings, data.getvalue())
    return Task(task_id, settings, data.getvalue(), None)


def _with_goal(runtime: Runtime, task: Task, goal: Goal) -> Task:
    """Return a stored task with this call's goal, reopened if its result falls short of that."""
    stored = _read_problem(task, runtime.run_dir)
    goals = goals_to_run(stored, task.result, goal)
    if goals is None:
        return task
    if task.result is not None:
        # If the run stops before its next iteration, `load(unfinished=True)` still has these.
        runtime.tasks.put_progress(task.id, progress_from_summary(task.result))
    settings = task.settings | {"goals": [list(each) for each in goals]}
    runtime.tasks.reopen(task.id, settings)
    return replace(task, settings=settings, result=None)


def _restore_task(runtime: Runtime, task: Task) -> None:
    """Put back the goals and the result that a task had, before a goal that was then refused."""
    runtime.tasks.update(task.id, task.settings)
    if task.result is not None:
        runtime.tasks.finish(task.id, task.result)


def _resume_task(runtime: Runtime, task: Task, problem: Problem, notes: Notes) -> None:
    """Store this call's descriptive values, and say if the stored start or result is used."""
    # The same records may come with other names, units or output, and the latest are kept.
    given = {key: value for key, value in _descriptive_values(problem, notes).items() if value}
    if task.settings | given != task.settings:
        runtime.tasks.update(task.id, task.settings | given)
    has_other_seed = problem.seed not in (None, task.settings["seed"])
    if runtime.run_dir and (task.result or has_other_seed):
        runtime.events.announce_resume(runtime.run_dir, "This fit's start and results")


def _descriptive_values(problem: Problem, notes: Notes) -> dict[str, Any]:
    """Return what is stored with a fit and changes nothing that it measures."""
    return {
        "truth": None if problem.truth is None else problem.truth.tolist(),
        "context": notes,
        "float_type": np.dtype(problem.float_type).name,
    }


def _read_problem(task: Task, folder: Path | None) -> Problem:
    stored = task.settings
    identity = stored["identity"]
    arrays: dict[str, Any] = {
        name: np.array(stored[name]) for name in _ARRAY_NAMES if stored.get(name) is not None
    }
    records = _read_records(task, folder)
    values = {
        "seed": stored["seed"],
        "float_type": np.dtype(stored.get("float_type", float)).type,
        "comparator_hash": identity.get("comparator content"),
        **arrays,
    }
    if identity.get("method") == KERNEL:
        settings = {field.name: identity[field.name] for field in fields(KernelSettings)}
        return KernelProblem(KernelSettings(**settings), records, **values)

    settings = {name: value for name, value in identity.items() if name in _SETTING_NAMES}
    # Earlier releases stored no goals, and had only the default one.
    *earlier_goals, goal = (Goal(*each) for each in stored.get("goals", [[]]))
    return Problem(
        Settings(**settings, **goal._asdict()),
        records,
        earlier_goals=tuple(earlier_goals),
        **values,
    )


def _read_records(task: Task, folder: Path | None) -> Floats:
    """Load a fit's records, and check those from a file: earlier releases stored no checksum."""
    if folder is None:
        return np.asarray(np.load(io.BytesIO(task.data), allow_pickle=False))
    damage = "the stored records are not those that the fit began with"
    try:
        records: Floats = np.load(io.BytesIO(task.data), allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, TokenError) as error:
        raise damage_error(folder, damage) from error
    if fingerprint(records) != task.settings["identity"]["data"]:
        raise damage_error(folder, damage)
    return records
