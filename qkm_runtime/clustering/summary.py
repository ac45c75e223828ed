"""The figures that a fit reports, for each iteration and overall."""

from dataclasses import asdict
from statistics import fmean
from typing import Any

from qkm_runtime._arrays import Floats
from qkm_runtime.circuits.tallies import Ledger
from qkm_runtime.clustering import lloyd, metrics
from qkm_runtime.clustering.assign import Spending
from qkm_runtime.clustering.circuit_choice import Setup
from qkm_runtime.clustering.evidence import Decision
from qkm_runtime.clustering.problem import Problem
from qkm_runtime.clustering.space import Frame, embed
from qkm_runtime.engine import billing
from qkm_runtime.engine.runtime import Runtime

Summary = dict[str, Any]


def quality_figures(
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


def spending_figures(spending: Spending) -> Summary:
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


def overall_figures(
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
