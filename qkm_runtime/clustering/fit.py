"""One fit on an open runtime: the Lloyd loop, journalled so that the same call resumes it."""

from dataclasses import asdict, replace

import numpy as np

from qkm_runtime.clustering import lloyd, metrics
from qkm_runtime.clustering.assign import Assigner, Spending
from qkm_runtime.clustering.circuit_choice import set_up
from qkm_runtime.clustering.problem import Problem, find_task
from qkm_runtime.clustering.settings import Settings
from qkm_runtime.clustering.space import Frame
from qkm_runtime.clustering.summary import (
    Summary,
    overall_figures,
    quality_figures,
    spending_figures,
)
from qkm_runtime.engine import billing
from qkm_runtime.engine.runtime import Runtime
from qkm_runtime.engine.structure import digest
from qkm_runtime.errors import InputError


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
    task = find_task(problem, name, runtime, alone)
    if task.result is not None:
        # This call's true classes may not be those that the result was stored with.
        summary = task.result | metrics.against_truth(
            problem.truth, np.array(task.result["labels"])
        )
    else:
        resumed = replace(Problem.from_task(task), truth=problem.truth)
        try:
            summary = await _run(resumed, task.id, runtime, alone, budget)
        except InputError:
            if alone:
                runtime.journal.forget_unless_paid()
            raise
        runtime.journal.finish_task(task.id, summary)
    return summary | {"run_dir": runtime.run_dir and str(runtime.run_dir)}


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
            **quality_figures(problem, frame, centroids, moved, decision),
            **spending_figures(spending),
        }
        steps.append((step, spending))
        step["usage"] = asdict(billing.usage(runtime.journal, spending.requests))
        runtime.journal.put_step(task, len(steps), step)
        runtime.events.emit(
            "iteration", **{k: step[k] for k in ("iteration", "changed", "sse", "agreement")}
        )
        quiet = lloyd.within_shot_noise(
            points, decision.labels, decision.flip_chance, centroids, moved
        )
        stopped = _reason_to_stop(settings, step, signal_lost=assigner.signal_lost, quiet=quiet)
        labels, centroids = decision.labels, moved

    if alone:
        await runtime.settle()
    return {
        **overall_figures(problem, runtime, setup, steps),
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


def _reason_to_stop(
    settings: Settings, step: Summary, *, signal_lost: bool, quiet: bool
) -> str | None:
    if signal_lost:
        return "signal lost"
    if step["shift"] <= settings.tol:
        return "tol"
    if step["iteration"] == settings.max_iter:
        return "max_iter"
    return "shot noise" if quiet and settings.shots == "auto" and step["iteration"] > 1 else None
