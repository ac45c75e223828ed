"""What a fit is asked, and its entry in the journal."""

import io
import secrets
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from qkm_runtime._arrays import Floats, Ints
from qkm_runtime.clustering.settings import Settings
from qkm_runtime.clustering.space import fingerprint
from qkm_runtime.engine import identity
from qkm_runtime.engine.journal import Task
from qkm_runtime.engine.runtime import Runtime
from qkm_runtime.engine.structure import digest


@dataclass(frozen=True, eq=False)
class Problem:
    """`seed` is used unless the journal has one. `context` is the caller's, stored for later."""

    settings: Settings
    records: Floats
    seed: int | None = None
    truth: Ints | None = None
    context: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def identity(self) -> dict[str, Any]:
        return {"data": fingerprint(self.records), **asdict(self.settings)}

    @classmethod
    def from_task(cls, task: Task) -> "Problem":
        stored = task.settings
        settings = Settings(**{k: v for k, v in stored["identity"].items() if k != "data"})
        records = np.load(io.BytesIO(task.data), allow_pickle=False)
        truth = None if stored["truth"] is None else np.array(stored["truth"])
        return cls(settings, records, stored["seed"], truth, stored["context"])


def find_task(problem: Problem, name: str, runtime: Runtime, alone: bool) -> Task:
    """The journal's entry of that name, made if it is new."""
    journal, wanted = runtime.journal, problem.identity
    truth = None if problem.truth is None else problem.truth.tolist()
    extras = {"truth": truth, "context": problem.context}
    if found := journal.tasks(only=name):
        # The same records may come with other names, units or output, and the latest hold.
        latest = found[0].settings | {key: value for key, value in extras.items() if value}
        if latest != found[0].settings:
            journal.update_task(name, latest)
        return replace(found[0], settings=latest)
    if alone and (others := journal.tasks()):
        raise identity.mismatch(journal, others[0].settings["identity"], wanted)
    seed = problem.seed
    if seed is None:
        seed = (
            secrets.randbits(32)
            if runtime.seed is None
            else int(digest(name, runtime.seed)[:8], 16)
        )
    data = io.BytesIO()
    np.save(data, problem.records, allow_pickle=False)
    stored = {"identity": wanted, "seed": seed, **extras}
    journal.add_task(name, stored, data.getvalue())
    return Task(name, stored, data.getvalue(), None)
