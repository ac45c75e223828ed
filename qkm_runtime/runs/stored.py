"""A fit as the journal stores it, and a run's folder as its fits."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from qkm_runtime.clustering.settings import Settings, global_seed
from qkm_runtime.engine import RunSnapshot, Runtime, Task
from qkm_runtime.legacy import fit_notes
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.summary import Summary, completed
from qkm_runtime.utils.hashing import digest

_SETTINGS = {field.name for field in fields(Settings)}
_ARRAYS = ("truth", "weights", "given_starts")

Notes = dict[str, Any]
"""A caller's own JSON values, stored beside a fit, such as its columns' names."""


@dataclass(frozen=True)
class StoredFit:
    """A fit's entry in the journal. `summary` is None until the fit has finished."""

    id: str
    problem: Problem
    notes: Notes
    iterations: list[Summary]
    summary: Summary | None

    @classmethod
    def of(cls, task: Task, iterations: list[Summary]) -> Self:
        stored = task.settings
        settings = Settings(**{k: v for k, v in stored["identity"].items() if k in _SETTINGS})
        records = np.load(io.BytesIO(task.data), allow_pickle=False)
        arrays = {name: np.array(stored[name]) for name in _ARRAYS if stored.get(name) is not None}
        problem = Problem(settings, records, stored["seed"], **arrays)  # type: ignore[arg-type]
        problem = replace(problem, own_name=stored["identity"].get("comparator content"))
        problem = replace(problem, float_type=np.dtype(stored.get("float_type", float)).type)
        return cls(task.id, problem, fit_notes(stored["context"]), iterations, task.result)


class StoredRun(RunSnapshot):
    """A run's folder, read for its status or its report."""

    @cached_property
    def fits(self) -> list[StoredFit]:
        fits = [StoredFit.of(task, steps) for task, steps in self.tasks]
        return [replace(f, summary=f.summary and completed(f.summary, f.problem)) for f in fits]

    def continuing(self, problem: Problem) -> Problem:
        return problem.under(
            self.conventions, [task.settings["identity"] for task, _ in self.tasks]
        )

    def has_finished(self, problem: Problem) -> bool:
        done = [task.settings["identity"] for task, _ in self.tasks if task.result is not None]
        return self.continuing(problem).identity in done


def identities(runtime: Runtime) -> list[dict[str, Any]]:
    """Those of the fits that the engine's journal holds."""
    return [task.settings["identity"] for task in runtime.tasks.find()]


@contextmanager
def checkpoint(runtime: Runtime, problem: Problem, notes: Notes) -> Iterator[StoredFit]:
    """The problem's entry in the journal, made if it is new.

    A fit with no seed that is asked for again on one engine is a new fit, with an entry of its own.
    """
    name, seeded = digest(problem.identity), problem.settings.random_state is not None
    with runtime.occurrences.of([name]) as (number,):
        task = _task(runtime, problem, notes, name if seeded else f"{name}-{number}")
        fit = StoredFit.of(task, [])
        yield replace(fit, problem=replace(fit.problem, truth=problem.truth, own=problem.own))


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
