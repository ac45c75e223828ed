"""What an iteration returns: each record's label and confidence, and any caution about them."""

import numpy as np

from qkm_runtime.clustering.margins.estimates import MarginEstimates
from qkm_runtime.clustering.margins.moves import cluster_prior
from qkm_runtime.clustering.margins.points import Points
from qkm_runtime.clustering.strategy import Assignment, MoveRecord, Spending, Step
from qkm_runtime.utils.arrays import Floats

# A fit that reaches its shot limit warns if a larger share of its labels is in doubt.
_LABEL_ERROR_TO_WARN = 0.02


class StepReporter:
    """The maker of each iteration's `Step`. It keeps the last one, in case the signal is lost."""

    def __init__(self, points: Points, n_clusters: int) -> None:
        self._points = points
        self._n_clusters = n_clusters
        self._last_step_with_signal: Step | None = None

    def report(
        self,
        estimates: MarginEstimates,
        spending: Spending,
        stopped: str | None,
        history: tuple[MoveRecord, ...],
        *,
        is_fit: bool,
        unresolved_share: float | None,
    ) -> Step:
        """Turn the points' estimates into the records' labels and confidences.

        Args:
            history: The split-and-merge moves so far.
            is_fit: Whether these are the fit's records, and not new ones.
            unresolved_share: `Planner.unresolved_share` at the shot limit, and otherwise None.
        """
        # Points outside the sample have no label yet.
        unlabelled = (0, len(self._points) - len(estimates))
        point_of_record = self._points.point_of_record
        labels = np.pad(estimates.labels, unlabelled, constant_values=-1)[point_of_record]
        if is_fit:
            confidence = estimates.posterior_confidence(cluster_prior(estimates, self._points))
        else:
            # New records may be too few, or too unlike the fit's, to show the clusters' spread.
            confidence = estimates.confidence()
        confidence = np.pad(confidence, unlabelled)[point_of_record]

        caution = None
        if unresolved_share is not None:
            caution = _shot_limit_caution(confidence, unresolved_share)
        assignment = Assignment(labels, confidence, spending, caution)
        centroids = estimates.centroids
        step = Step(assignment, centroids, centroids, stopped, history)
        self._last_step_with_signal = step
        return step

    def report_lost_signal(
        self, centroids: Floats, spending: Spending, history: tuple[MoveRecord, ...]
    ) -> Step:
        """End the fit with the last labels that were measured with a signal, or else guesses."""
        n_clusters = self._n_clusters
        n_records = len(self._points.point_of_record)
        labels = np.random.default_rng(0).integers(n_clusters, size=n_records)
        confidence = np.full(n_records, 1 / n_clusters)
        description = "guesses"
        if (last := self._last_step_with_signal) is not None:
            labelled = last.assignment.labels >= 0
            labels[labelled] = last.assignment.labels[labelled]
            confidence[labelled] = last.assignment.confidence[labelled]
            centroids = last.centroids
            description = "those of the iteration before" if labelled.all() else "mostly guesses"
        caution = (
            "The signal is gone: noise leaves the probes no contrast on any tile, so measuring "
            f"stopped and the labels are {description}. Try a less noisy backend."
        )
        assignment = Assignment(labels, confidence, spending, caution)
        return Step(assignment, centroids, centroids, "signal lost", history)


def _shot_limit_caution(confidence: Floats, unresolved_share: float) -> str | None:
    """Say why labels at the shot limit should not be trusted, and what to do about it."""
    label_error = 1 - confidence.mean()
    if unresolved_share > _LABEL_ERROR_TO_WARN:
        return (
            f"About {label_error:.0%} of the labels are still in doubt, and more shots would "
            "not settle them: some clusters are too small for their distance from the middle "
            "of the data, and a measurement's error grows with that distance. Cluster each "
            "far group separately: fit one cluster for each group, and then fit each "
            "group's records alone."
        )
    if label_error > _LABEL_ERROR_TO_WARN:
        return (
            f"About {label_error:.0%} of the labels are still in doubt after the most shots "
            "that a fit may take. Try fewer clusters, or a less noisy backend."
        )
    return None
