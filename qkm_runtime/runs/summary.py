"""A fit's typed results as the plain JSON values that users and the journal get."""

from dataclasses import asdict
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from qkm_runtime.clustering.classical import against_classical
from qkm_runtime.clustering.lloyd import Iteration, Result
from qkm_runtime.clustering.metrics import squared_distances
from qkm_runtime.clustering.space import Frame, loaded
from qkm_runtime.clustering.strategy import Spending
from qkm_runtime.runs.meter import EngineMeter
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.wording import SIGNAL_LOST, verdict
from qkm_runtime.utils.arrays import Floats

Summary = dict[str, Any]
_SIMULATED_PAIRS = 6000


class Finished(NamedTuple):
    """One start's result, its meter, and the keys of each of its iterations' requests."""

    result: Result
    meter: EngineMeter
    requests: list[list[str]]


def iteration_summary(step: Iteration, meter: EngineMeter, requests: list[str]) -> Summary:
    """`requests` are the keys of those that the iteration made."""
    spending = step.assignment.spending
    return {
        "iteration": step.number,
        "centroids": step.centroids.tolist(),
        **{n: getattr(step, n) for n in ("changed", "sse", "agreement", "similarity", "shift")},
        "mean_confidence": float(step.assignment.confidence[step.assignment.labels >= 0].mean()),
        "rounds": [{"circuits": circuits, "shots": shots} for circuits, shots in spending.rounds],
        "contrast": spending.contrast,
        **_ledgers(spending),
        "usage": asdict(meter.runtime.usage(requests)),
    }


def fit_summary(problem: Problem, starts: list[Finished]) -> Summary:
    """Summarise the start with the least SSE among those that kept their signal, if any did.

    The ledger covers all the starts. The caller adds the usage.
    """
    sound = [start for start in starts if start.result.iterations[-1].stopped != SIGNAL_LOST]
    result, meter, requests = min(sound or starts, key=lambda s: s.result.iterations[-1].sse)
    warnings = dict(result.warnings)
    if 0 < len(sound) < len(starts):
        warnings["starts"] = (
            f"Noise left no signal in {len(starts) - len(sound)} of the {len(starts)} starts, so "
            f"the result is the best of the other {len(sound)}. Try a less noisy backend."
        )
    steps, last = result.iterations, result.iterations[-1]
    every_step = [step for start in starts for step in start.result.iterations]
    return {
        "n_iter": len(steps),
        "centroids": last.centroids.tolist(),
        "sse": last.sse,
        "nearest": result.nearest,
        "comparator": _comparator_summary(problem, meter, last),
        "agreement": fmean(step.agreement for step in steps),
        "similarity": fmean(step.similarity for step in steps),
        **_ledgers(sum((step.assignment.spending for step in every_step), Spending())),
        "iterations": [iteration_summary(step, meter, requests[step.number - 1]) for step in steps],
        "backend": meter.device,
        "simulated": not meter.runtime.real,
        "settings": asdict(problem.settings),
        "seed": problem.seed,
        "circuit": circuit_summary(meter)
        | {"layout": list(map(list, meter.prepared.layout.tiles))},
        "confidence": last.assignment.confidence.tolist(),
        "labels": last.assignment.labels.tolist(),
        "silhouette": result.silhouette,
        "starts": [start.result.iterations[-1].sse for start in starts],
        "stopped": last.stopped,
        "warnings": warnings,
    }


def _comparator_summary(problem: Problem, meter: EngineMeter, last: Iteration) -> Summary:
    """The last labels against the comparator's choice with no noise, and that against k-means'."""
    settings, found = problem.settings, dict.fromkeys(("changed_by_noise", "unlike_kmeans"))
    centres = last.centroids if settings.keeps_margins else last.began
    size = len(problem.records) if settings.built_in else max(1, _SIMULATED_PAIRS // len(centres))
    some = np.random.default_rng(0).permutation(len(problem.records))[:size]
    frame, labels = Frame.for_settings(problem.records, settings), last.assignment.labels[some]
    points, centres = frame.into(problem.records[some]), frame.into(centres)
    scores = squares = squared_distances(points, centres)
    if settings.rule == "paper":
        scores = squared_distances(loaded(points, settings), loaded(centres, settings))
    elif settings.built_in is None:
        pairs = np.repeat(points, len(centres), axis=0), np.tile(centres, (len(points), 1))
        if (chances := meter.ideal_chances(pairs[0][:, None], pairs[1][:, None])) is None:
            return {"name": settings.comparator, **found}
        unlike = 1 - chances[:, 0].round(12) / np.maximum(chances[:, :2].sum(axis=1), 1e-300)
        scores = unlike.round(10).reshape(squares.shape)
    best, nearest = (each == each.min(axis=1, keepdims=True) for each in (scores, squares))
    return {
        "name": settings.comparator,
        "changed_by_noise": float(1 - best[np.arange(len(labels)), labels].mean()),
        # Where it ties, it would choose at random.
        "unlike_kmeans": float(np.mean((best & ~nearest).sum(axis=1) / best.sum(axis=1))),
    }


def completed(summary: Summary, problem: Problem, began: list[Floats] | None = None) -> Summary:
    """With the comparison to classical k-means and its sentence, if it has none yet."""
    if "verdict" in summary:
        return summary
    labels, starts = np.array(summary["labels"]), [start.centroids for start in problem.starts()]
    if began and problem.settings.init == "measured":
        starts = began
    classical = against_classical(problem.records, problem.weights, starts, labels, summary["sse"])
    summary = summary | {"classical": classical}
    return {"verdict": verdict(summary), **summary}


def circuit_summary(meter: EngineMeter) -> Summary:
    return {**asdict(meter.prepared.profile), "block_size": meter.shape.n_records}


def _ledgers(spending: Spending) -> Summary:
    rates = {"observed": spending.ledger.rates(), "theory": spending.expected.rates()}
    return {"ledger": asdict(spending.ledger), "post_selection": rates}
