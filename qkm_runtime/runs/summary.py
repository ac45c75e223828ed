"""A fit's typed results as the plain JSON values that users and the journal get."""

from dataclasses import asdict
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from qkm_runtime.circuits.tallies import Ledger
from qkm_runtime.clustering.classical import compare_with_kmeans
from qkm_runtime.clustering.lloyd import Iteration, Result
from qkm_runtime.clustering.metrics import (
    nearest_share,
    scores_against_truth,
    silhouette,
    squared_distances,
)
from qkm_runtime.clustering.space import Frame, comparator_input
from qkm_runtime.clustering.strategy import Spending
from qkm_runtime.runs.meter import EngineMeter
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.wording import SIGNAL_LOST, verdict, with_random_data_label
from qkm_runtime.utils.arrays import Floats

Summary = dict[str, Any]
"""A fit's result, or a part of it, with the keys that the reference lists."""

# How many pairs of a record and a centroid are simulated, to judge a custom comparator.
_SIMULATED_PAIRS = 6000


class FinishedStart(NamedTuple):
    """One start's result, its meter, and the keys of the requests of each of its iterations."""

    result: Result
    meter: EngineMeter
    keys_by_iteration: list[list[str]]

    @property
    def last(self) -> Iteration:
        """Return the last iteration, which holds the labels and the centroids."""
        return self.result.iterations[-1]


def iteration_summary(iteration: Iteration, meter: EngineMeter, request_keys: list[str]) -> Summary:
    """Summarise one iteration, with the usage of the requests that it made."""
    assignment = iteration.assignment
    spending = assignment.spending
    return {
        "iteration": iteration.number,
        "centroids": iteration.centroids.tolist(),
        "changed": iteration.changed,
        "sse": iteration.sse,
        "agreement": iteration.agreement,
        "similarity": iteration.similarity,
        "shift": iteration.shift,
        "mean_confidence": float(assignment.confidence[assignment.labels >= 0].mean()),
        "rounds": [{"circuits": circuits, "shots": shots} for circuits, shots in spending.rounds],
        "contrast": spending.contrast,
        **ledger_summary(spending),
        "usage": asdict(meter.runtime.usage(request_keys)),
    }


def fit_summary(problem: Problem, starts: list[FinishedStart]) -> Summary:
    """Summarise the start with the least SSE among those that kept their signal, if any did.

    The ledger covers all the starts. The caller adds the usage.
    """
    with_signal = [start for start in starts if start.last.stopped != SIGNAL_LOST]
    best = min(with_signal or starts, key=lambda start: start.last.sse)
    result, meter, keys_by_iteration = best
    last = best.last

    warnings = dict(result.warnings)
    if 0 < len(with_signal) < len(starts):
        warnings["starts"] = (
            f"Noise left no signal in {len(starts) - len(with_signal)} of the {len(starts)} "
            f"starts, so the result is the best of the other {len(with_signal)}. Try a less noisy "
            "backend."
        )
    spending = Spending()
    for start in starts:
        for iteration in start.result.iterations:
            spending += iteration.assignment.spending
    layout = [list(tile) for tile in meter.prepared.layout.tiles]

    return {
        "n_iter": len(result.iterations),
        "centroids": last.centroids.tolist(),
        "sse": last.sse,
        "nearest": result.nearest,
        "comparator": _comparator_summary(problem, meter, last),
        "agreement": fmean(iteration.agreement for iteration in result.iterations),
        "similarity": fmean(iteration.similarity for iteration in result.iterations),
        **ledger_summary(spending),
        "iterations": [
            iteration_summary(iteration, meter, keys)
            for iteration, keys in zip(result.iterations, keys_by_iteration, strict=True)
        ],
        "backend": meter.device,
        "simulated": not meter.runtime.is_paid,
        "settings": asdict(problem.settings),
        "earlier_goals": [goal._asdict() for goal in problem.earlier_goals],
        "seed": problem.seed,
        "circuit": circuit_summary(meter) | {"layout": layout},
        "confidence": last.assignment.confidence.tolist(),
        "labels": last.assignment.labels.tolist(),
        "silhouette": result.silhouette,
        "starts": [start.last.sse for start in starts],
        "stopped": last.stopped,
        "moves": _moves_summary(last),
        "warnings": warnings,
    }


def progress_record(iteration: Iteration, meter: EngineMeter) -> Summary:
    """Return what `unfinished_summary` needs of an iteration, beside the iteration's summary."""
    layout = [list(tile) for tile in meter.prepared.layout.tiles]
    return {
        "n_iter": iteration.number,
        "backend": meter.device,
        "simulated": not meter.runtime.is_paid,
        "circuit": circuit_summary(meter) | {"layout": layout},
        "centroids": iteration.centroids.tolist(),
        "sse": iteration.sse,
        "labels": iteration.assignment.labels.tolist(),
        "confidence": iteration.assignment.confidence.tolist(),
        "moves": _moves_summary(iteration),
    }


def progress_from_summary(summary: Summary) -> Summary:
    """Return the `progress_record` of a finished fit's last iteration."""
    keys = ("n_iter", "backend", "simulated", "circuit", "centroids", "sse", "labels", "confidence")
    return {key: summary[key] for key in keys} | {"moves": summary.get("moves", [])}


def unfinished_summary(
    problem: Problem, progress: Summary, iterations: list[Summary], usage: Summary
) -> Summary:
    """Summarise a stopped fit as its last complete iteration left it.

    Args:
        progress: That iteration's `progress_record`.
        iterations: The summary of each iteration so far.
        usage: All that the run has spent.
    """
    labels = np.array(progress["labels"])
    labelled = labels >= 0
    records = problem.records[labelled]
    message = (
        f"The fit is unfinished: these are the labels of its iteration {progress['n_iter']}. Check "
        "their confidence, or resume the run."
    )
    if not labelled.all():
        message += f" It measured a sample, so {np.sum(~labelled):,} records have the label -1."
    ledger = sum((Ledger(**iteration["ledger"]) for iteration in iterations), Ledger())
    summary = progress | {
        "usage": usage,
        "nearest": nearest_share(records, np.array(progress["centroids"]), labels[labelled]),
        "agreement": fmean(iteration["agreement"] for iteration in iterations),
        "similarity": fmean(iteration["similarity"] for iteration in iterations),
        "ledger": asdict(ledger),
        "post_selection": iterations[-1]["post_selection"] | {"observed": ledger.rates()},
        "iterations": iterations,
        "settings": asdict(problem.settings),
        "seed": problem.seed,
        "silhouette": silhouette(records, labels[labelled]),
        "starts": [progress["sse"]],
        "stopped": "unfinished",
        "classical": None,
        "warnings": {"unfinished": message},
        **scores_against_truth(problem.truth, labels),
    }
    return with_random_data_label({"verdict": verdict(summary), **summary})


def circuit_summary(meter: EngineMeter) -> Summary:
    """Return the figures of a meter's prepared circuit."""
    return {**asdict(meter.prepared.profile), "block_size": meter.shape.n_records}


def with_verdict(
    summary: Summary, problem: Problem, initial_centroids: list[Floats] | None = None
) -> Summary:
    """Add the comparison with classical k-means and its sentence, if the summary lacks them.

    Args:
        summary: That of a fit that has just ended, or one that an earlier release stored.
        problem: The fit's problem.
        initial_centroids: Where each start began. Only init="measured" needs them, since other
            starts follow from the problem.
    """
    if "verdict" in summary:
        return with_random_data_label(summary)
    if initial_centroids is None or problem.settings.init != "measured":
        initial_centroids = [start.centroids for start in problem.starts()]
    labels = np.array(summary["labels"])
    classical = compare_with_kmeans(
        problem.records,
        problem.weights,
        initial_centroids,
        labels,
        summary["sse"],
        split_merge=problem.settings.split_merge,
        centre_function=problem.centre_function,
    )
    summary = summary | {"classical": classical}
    return with_random_data_label({"verdict": verdict(summary), **summary})


def _moves_summary(iteration: Iteration) -> list[Summary]:
    return [move._asdict() | {"merged": list(move.merged)} for move in iteration.moves]


def ledger_summary(spending: Spending) -> Summary:
    """Return what became of some shots, as the keys "ledger" and "post_selection"."""
    rates = {"observed": spending.ledger.rates(), "theory": spending.expected.rates()}
    return {"ledger": asdict(spending.ledger), "post_selection": rates}


def _comparator_summary(problem: Problem, meter: EngineMeter, last: Iteration) -> Summary:
    """Compare the last labels with the comparator's noiseless choice, and that with k-means'."""
    settings = problem.settings
    # The paper's variants measure their labels before they move the centroids.
    centroids = last.centroids if settings.uses_margins else last.previous_centroids
    sample = np.random.default_rng(0).permutation(len(problem.records))
    if settings.built_in is None:
        sample = sample[: max(1, _SIMULATED_PAIRS // len(centroids))]
    frame = Frame.for_settings(problem.records, settings)
    points = frame.to_points(problem.records[sample])
    centroids = frame.to_points(centroids)

    distances = squared_distances(points, centroids)
    scores: Floats | None = distances
    if settings.rule == "paper":
        scores = squared_distances(
            comparator_input(points, settings), comparator_input(centroids, settings)
        )
    elif settings.built_in is None:
        scores = _noiseless_scores(meter, points, centroids)
    if scores is None:
        return {"name": settings.comparator, "changed_by_noise": None, "unlike_kmeans": None}

    is_chosen = scores == scores.min(axis=1, keepdims=True)
    is_nearest = distances == distances.min(axis=1, keepdims=True)
    labels = last.assignment.labels[sample]
    # Where the comparator ties, it would choose at random.
    unlike_kmeans = (is_chosen & ~is_nearest).sum(axis=1) / is_chosen.sum(axis=1)
    return {
        "name": settings.comparator,
        "changed_by_noise": float(1 - is_chosen[np.arange(len(labels)), labels].mean()),
        "unlike_kmeans": float(np.mean(unlike_kmeans)),
    }


def _noiseless_scores(meter: EngineMeter, points: Floats, centroids: Floats) -> Floats | None:
    """Simulate a custom comparator's distances or mismatch rates, as (n_points, n_centroids)."""
    paired_points = np.repeat(points, len(centroids), axis=0)
    paired_centroids = np.tile(centroids, (len(points), 1))
    probabilities = meter.ideal_probabilities(paired_points[:, None], paired_centroids[:, None])
    if probabilities is None:
        return None
    kept = np.maximum(probabilities[:, :2].sum(axis=1), 1e-300)
    # Rounded, so that the simulation's last digits break no tie.
    rates = (1 - probabilities[:, 0].round(12) / kept).round(10)
    if meter.comparator.distance is not None:
        match_rates = (1 - rates).clip(1e-10, 1 - 1e-10)
        rates = meter.comparator.distances(match_rates, paired_points, paired_centroids)
        rates = np.where(kept > 1e-12, rates, np.inf)
    return np.asarray(rates.reshape(len(points), len(centroids)))
