"""A fit as the journal stores it, and a run's folder as its fits."""

import io
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from tokenize import TokenError
from typing import Any, Self

import numpy as np

from qkm_runtime.clustering.settings import Settings, global_seed
from qkm_runtime.clustering.space import fingerprint
from qkm_runtime.engine import RunSnapshot, Runtime, Task, damage_error, mismatch
from qkm_runtime.legacy import fit_notes
from qkm_runtime.runs.problem import Problem, another_fit
from qkm_runtime.runs.summary import Summary, completed
from qkm_runtime.utils.arrays import Floats
from qkm_runtime.utils.hashing import digest

_SETTINGS = {field.name for field in fields(Settings)}
_ARRAYS = ("truth", "weights", "given_starts", "own_behaviour")

Notes = dict[str, Any]
"""A caller's own JSON values, stored beside a fit, such as its columns' names."""


@dataclass(frozen=True)
class StoredFit:
    """A fit's entry in the journal. `summary` is None until the fit has finished.

    `namesake` numbers the fits of one journal whose inputs differ and hash alike, from 0.
    """

    id: str
    problem: Problem
    notes: Notes
    iterations: list[Summary]
    summary: Summary | None
    namesake: int = 0

    @classmethod
    def of(cls, task: Task, iterations: list[Summary], folder: Path | None) -> Self:
        stored = task.settings
        settings = Settings(**{k: v for k, v in stored["identity"].items() if k in _SETTINGS})
        records = _stored_records(task, folder)
        arrays = {name: np.array(stored[name]) for name in _ARRAYS if stored.get(name) is not None}
        problem = Problem(settings, records, stored["seed"], **arrays)  # type: ignore[arg-type]
        problem = replace(problem, own_name=stored["identity"].get("comparator content"))
        problem = replace(problem, float_type=np.dtype(stored.get("float_type", float)).type)
        return cls(task.id, problem, fit_notes(stored["context"]), iterations, task.result)


def _stored_records(task: Task, folder: Path | None) -> Floats:
    """Load a fit's records, and check them, since earlier releases stored no checksum."""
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


class StoredRun(RunSnapshot):
    """A run's folder, read for its status or its report."""

    @cached_property
    def fits(self) -> list[StoredFit]:
        fits = [StoredFit.of(task, steps, self.folder) for task, steps in self.tasks]
        return [replace(f, summary=f.summary and completed(f.summary, f.problem)) for f in fits]

    def continuing(self, problem: Problem) -> Problem:
        return problem.under(
            self.conventions, [task.settings["identity"] for task, _ in self.tasks]
        )

    def has_finished(self, problem: Problem) -> bool:
        """Return whether the run holds the result of this very problem."""
        problem = self.continuing(problem)
        finished = [task for task, _ in self.tasks if task.result is not None]
        return any(_is_fit_of(task, problem, self.folder) for task in finished)

    def holds_namesake(self, problem: Problem) -> bool:
        """Return whether the run holds a fit of other input that hashes as this problem's does."""
        problem = self.continuing(problem)
        alike = [task for task, _ in self.tasks if task.settings["identity"] == problem.identity]
        return bool(alike) and not any(_is_fit_of(task, problem, self.folder) for task in alike)


def _is_fit_of(task: Task, problem: Problem, folder: Path | None) -> bool:
    if task.settings["identity"] != problem.identity:
        return False
    return problem.differing_input(StoredFit.of(task, [], folder).problem) is None


def check_same_fit(folder: Path | None, tasks: Sequence[Task], problem: Problem) -> None:
    """Raise `InputError` if there are `tasks`, and none of them is a fit of `problem`."""
    if not tasks or any(_is_fit_of(task, problem, folder) for task in tasks):
        return
    for task in tasks:
        if task.settings["identity"] == problem.identity:
            name = str(problem.differing_input(StoredFit.of(task, [], folder).problem))
            raise mismatch(folder, {name: "stored"}, {name: "given"})
    raise another_fit(folder, tasks[0].settings["identity"], problem.identity)


def identities(runtime: Runtime) -> list[dict[str, Any]]:
    """Those of the fits that the engine's journal holds."""
    return [task.settings["identity"] for task in runtime.tasks.find()]


@contextmanager
def checkpoint(runtime: Runtime, problem: Problem, notes: Notes) -> Iterator[StoredFit]:
    """The problem's entry in the journal, made if it is new.

    A fit with no seed that is asked for again on one engine is a new fit, with an entry of its own.
    """
    seeded = problem.settings.random_state is not None
    for namesake in itertools.count():
        name = digest(problem.identity, namesake) if namesake else digest(problem.identity)
        taken = runtime.tasks.find(only=name if seeded else f"{name}-0")
        if not taken or _is_fit_of(taken[0], problem, runtime.run_dir):
            break
    with runtime.occurrences.of([name]) as (number,):
        task = _task(runtime, problem, notes, name if seeded else f"{name}-{number}")
        fit = replace(StoredFit.of(task, [], runtime.run_dir), namesake=namesake)
        stored = replace(
            fit.problem, truth=problem.truth, own=problem.own, own_snapshot=problem.own_snapshot
        )
        yield replace(fit, problem=stored)


def _task(runtime: Runtime, problem: Problem, notes: Notes, name: str) -> Task:
    arrays = {n: a.tolist() for n in _ARRAYS if (a := getattr(problem, n)) is not None}
    extras = {"truth": arrays.get("truth"), "context": notes}
    extras["float_type"] = np.dtype(problem.float_type).name
    for found in runtime.tasks.find(only=name):
        # The same records may come with other names, units or output, and the latest hold.
        latest = found.settings | {key: value for key, value in extras.items() if value}
        if latest != found.settings:
            runtime.tasks.update(name, latest)
        if runtime.run_dir and (found.result or problem.seed not in (None, found.settings["seed"])):
            runtime.events.announce_resume(runtime.run_dir, "This fit's start and results")
        return found
    drawn = global_seed() if runtime.seed is None else int(digest(name, runtime.seed)[:8], 16)
    seed = drawn if problem.seed is None else problem.seed
    data = io.BytesIO()
    np.save(data, problem.records, allow_pickle=False)
    stored = {"identity": problem.identity, "seed": seed, **arrays, **extras}
    runtime.tasks.add(name, stored, data.getvalue())
    return Task(name, stored, data.getvalue(), None)
