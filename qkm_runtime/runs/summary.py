"""A fit's typed results as the plain JSON values that users and the journal get."""

from dataclasses import asdict
from statistics import fmean
from typing import Any

from qkm_runtime.clustering.lloyd import Iteration, Result
from qkm_runtime.clustering.strategy import Spending
from qkm_runtime.runs.meter import EngineMeter
from qkm_runtime.runs.problem import Problem

Summary = dict[str, Any]


def iteration_summary(step: Iteration, meter: EngineMeter, requests: list[str]) -> Summary:
    """`requests` are the keys of those that the iteration made."""
    spending = step.assignment.spending
    return {
        "iteration": step.number,
        "centroids": step.centroids.tolist(),
        **{n: getattr(step, n) for n in ("changed", "sse", "agreement", "similarity", "shift")},
        "mean_confidence": float(step.assignment.confidence.mean()),
        "rounds": [{"circuits": circuits, "shots": shots} for circuits, shots in spending.rounds],
        "contrast": spending.contrast,
        **_ledgers(spending),
        "usage": asdict(meter.engine.usage_of(requests)),
    }


def fit_summary(
    problem: Problem, result: Result, meter: EngineMeter, requests: list[list[str]]
) -> Summary:
    """All but the fit's total usage. `requests` has the keys that each iteration made."""
    steps, last = result.iterations, result.iterations[-1]
    return {
        "n_iter": len(steps),
        "centroids": last.centroids.tolist(),
        "sse": last.sse,
        "agreement": fmean(step.agreement for step in steps),
        "similarity": fmean(step.similarity for step in steps),
        **_ledgers(sum((step.assignment.spending for step in steps), Spending())),
        "iterations": [iteration_summary(step, meter, requests[step.number - 1]) for step in steps],
        "backend": meter.device,
        "simulated": not meter.engine.real,
        "settings": asdict(problem.settings),
        "seed": problem.seed,
        "circuit": circuit_summary(meter)
        | {"layout": list(map(list, meter.prepared.layout.tiles))},
        "confidence": last.assignment.confidence.tolist(),
        "labels": last.assignment.labels.tolist(),
        "silhouette": result.silhouette,
        "stopped": last.stopped,
        "warnings": result.warnings,
    }


def circuit_summary(meter: EngineMeter) -> Summary:
    return {**asdict(meter.prepared.profile), "block_size": meter.shape.n_records}


def _ledgers(spending: Spending) -> Summary:
    rates = {"observed": spending.ledger.rates(), "theory": spending.expected.rates()}
    return {"ledger": asdict(spending.ledger), "post_selection": rates}
