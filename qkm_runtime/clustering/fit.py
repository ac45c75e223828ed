"""One fit on an open runtime: the Lloyd loop, journalled so that the same call resumes it."""

import io
import secrets
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from statistics import fmean
from typing import Any

import numpy as np

from qkm_runtime._arrays import Floats, Ints
from qkm_runtime.circuits.tallies import Ledger
from qkm_runtime.clustering import lloyd, metrics
from qkm_runtime.clustering.assign import Assigner, Spending
from qkm_runtime.clustering.circuit_choice import Setup, set_up
from qkm_runtime.clustering.evidence import Decision
from qkm_runtime.clustering.settings import Settings
from qkm_runtime.clustering.space import Frame, embed, fingerprint
from qkm_runtime.engine import billing, identity
from qkm_runtime.engine.journal import Task
from qkm_runtime.engine.runtime import Runtime
from qkm_runtime.engine.structure import digest
from qkm_runtime.errors import InputError

Summary = dict[str, Any]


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


async def fit(
    problem: Problem, runtime: Runtime, *, alone: bool, budget: float | None = None
) -> Summary:
    """`alone` says that the runtime and its journal serve this fit only."""
    name = digest(problem.identity)
    if problem.settings.random_state is not None:
        return await _fit_named(problem, name, runtime, alone, budget)
    with runtime.occurrence(name) as number:
        return await _fit_named(problem, f"{name}-{number}", runtime, alone, budget)


async def _fit_named(
    problem: Problem, name: str, runtime: Runtime, alone: bool, budget: float | None
) -> Summary:
    task = _find_task(problem, name, runtime, alone)
    summary = task.result
    if summary is None:
        try:
            summary = await _run(Problem.from_task(task), task.id, runtime, alone, budget)
        except InputError:
            if alone:
                runtime.journal.forget_unless_paid()
            raise
        runtime.journal.finish_task(task.id, summary)
    summary |= metrics.against_truth(problem.truth, np.array(summary["labels"]))
    return summary | {"run_dir": runtime.run_dir and str(runtime.run_dir)}


def _find_task(problem: Problem, name: str, runtime: Runtime, alone: bool) -> Task:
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


async def _run(
    problem: Problem, task: str, runtime: Runtime, alone: bool, budget: float | None
) -> Summary:
    settings, records, seed = problem.settings, problem.records, problem.seed or 0
    setup = await set_up(runtime, settings, records.shape)
    frame = Frame.for_rule(records, settings.rule)
    points = frame.into(records)
    start = lloyd.starting_centroids(records, settings.n_clusters, settings.init, seed)
    centroids = frame.into(start)
    assigner = Assigner(setup, settings, points, seed, budget)
    steps: list[tuple[Summary, Spending]] = []
    labels, stopped = np.full(len(records), -1), None

    while stopped is None:
        decision, spending = await assigner.assign(centroids)
        moved = lloyd.means(points, decision.labels, centroids)
        step = {
            "iteration": len(steps) + 1,
            "changed": int(np.sum(decision.labels != labels)),
            **_judge(problem, frame, centroids, moved, decision),
            **_account(spending),
        }
        steps.append((step, spending))
        step["usage"] = asdict(billing.usage(runtime.journal, spending.requests))
        runtime.journal.put_step(task, len(steps), step)
        runtime.events.emit(
            "iteration", **{k: step[k] for k in ("iteration", "changed", "sse", "agreement")}
        )
        stopped = _reason_to_stop(settings, step, assigner.signal_lost)
        quiet = lloyd.within_shot_noise(
            points, decision.labels, decision.flip_chance, centroids, moved
        )
        if stopped is None and settings.shots == "auto" and len(steps) > 1 and quiet:
            stopped = "shot noise"
        labels, centroids = decision.labels, moved

    if alone:
        await runtime.settle()
    return {
        **_overall(problem, runtime, setup, steps),
        "confidence": decision.confidence.tolist(),
        "labels": labels.tolist(),
        "silhouette": metrics.silhouette(records, labels),
        **metrics.against_truth(problem.truth, labels),
        "usage": asdict(billing.usage(runtime.journal, None if alone else assigner.requests)),
        "stopped": stopped,
        "warnings": {
            kind: message
            for kind, message in {
                "clusters": lloyd.degeneracy(records, labels, settings.n_clusters),
                "labels": assigner.caution(decision),
            }.items()
            if message
        },
    }


def _reason_to_stop(settings: Settings, step: Summary, signal_lost: bool) -> str | None:
    if signal_lost:
        return "signal lost"
    if step["shift"] <= settings.tol:
        return "tol"
    return "max_iter" if step["iteration"] == settings.max_iter else None


def _judge(
    problem: Problem, frame: Frame, before: Floats, after: Floats, decision: Decision
) -> Summary:
    points, labels = frame.into(problem.records), decision.labels
    embedding = problem.settings.embedding
    return {
        "centroids": frame.out_of(after).tolist(),
        "sse": metrics.sse(problem.records, frame.out_of(after), labels),
        "agreement": metrics.nearest_share(points, before, labels),
        "similarity": metrics.nearest_share(
            embed(points, embedding), embed(before, embedding), labels
        ),
        "mean_confidence": float(decision.confidence.mean()),
        "shift": lloyd.relative_shift(before, after),
    }


def _account(spending: Spending) -> Summary:
    return {
        "rounds": spending.rounds,
        "contrast": spending.contrast,
        **_ledgers(spending.ledger, spending.expected),
    }


def _ledgers(observed: Ledger, expected: Ledger) -> Summary:
    return {
        "ledger": asdict(observed),
        "post_selection": {"observed": observed.rates(), "theory": expected.rates()},
    }


def _overall(
    problem: Problem, runtime: Runtime, setup: Setup, steps: list[tuple[Summary, Spending]]
) -> Summary:
    # Read again, since IBM's bills arrive after the jobs do.
    iterations: list[Summary] = [
        step | {"usage": asdict(billing.usage(runtime.journal, spending.requests))}
        for step, spending in steps
    ]
    return {
        "n_iter": len(steps),
        "centroids": iterations[-1]["centroids"],
        "sse": iterations[-1]["sse"],
        "agreement": fmean(step["agreement"] for step in iterations),
        "similarity": fmean(step["similarity"] for step in iterations),
        **_ledgers(
            sum((spending.ledger for _, spending in steps), Ledger()),
            sum((spending.expected for _, spending in steps), Ledger()),
        ),
        "iterations": iterations,
        "backend": runtime.journal.fact("device"),
        "simulated": not runtime.real,
        "settings": asdict(problem.settings),
        "seed": problem.seed,
        "circuit": {
            **asdict(setup.prepared.profile),
            "block_size": setup.shape.n_records,
            "layout": [list(tile) for tile in setup.prepared.layout.tiles],
        },
    }
