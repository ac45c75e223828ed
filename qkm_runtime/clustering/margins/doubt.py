"""How much doubt the labels have, and how much is acceptable at each stage of a fit.

Doubt is counted in two ways: the share of labels that are expected to be wrong, and their *harm*,
which is the SSE that they are expected to add. A limit on the harm is a share of the whole SSE.
"""

import math
from dataclasses import dataclass

import numpy as np

from qkm_runtime.clustering.margins.estimates import MarginEstimates
from qkm_runtime.clustering.margins.points import Points
from qkm_runtime.clustering.margins.policy import expected_harm


@dataclass(frozen=True)
class DoubtLimit:
    """The maximum doubt that is accepted.

    Attributes:
        label_error: The share of labels that may be expected to be wrong.
        harm: The share of the SSE that they may be expected to add.
        tie: A label is not counted as wrong for a margin within this share of the squared distance
            between its two centroids, because no number of shots would settle an exact tie.
    """

    label_error: float
    harm: float
    tie: float

    def label_error_among(self, n_points: int) -> float:
        """Return `label_error`, lowered by up to half for few points, where luck counts more."""
        return self.label_error / (1 + min(4 / math.sqrt(n_points), 1))  # Tuned.


# All three are tuned. This one ends a fit. It is under the aim of 1% of the labels and 0.5% of the
# SSE, and the expected errors are themselves 1.2 to 2 times the true ones.
FINAL_LIMIT = DoubtLimit(label_error=0.008, harm=0.002, tie=0.001)
# This one ends the iterations on a sample of the points.
SAMPLE_LIMIT = DoubtLimit(label_error=0.015, harm=0.003, tie=0.001)
# Within this one, the labels are good enough to move the centroids by.
MOVE_LIMIT = DoubtLimit(label_error=0.15, harm=0.15, tie=0.05)


def final_limit(label_error: float | None) -> DoubtLimit:
    """Return the limit that ends a fit: the default one, scaled to the user's `label_error`."""
    if label_error is None:
        return FINAL_LIMIT
    scale = label_error / FINAL_LIMIT.label_error
    return DoubtLimit(label_error, FINAL_LIMIT.harm * scale, FINAL_LIMIT.tie * min(scale, 1))


def doubt_ratios(
    estimates: MarginEstimates, points: Points, limit: DoubtLimit
) -> tuple[float, float]:
    """Return the expected share of wrong labels and their harm, each divided by its limit."""
    if estimates.n_unlocated():
        return math.inf, math.inf
    n_points = len(estimates)
    label_error = np.average(1 - estimates.confidence(limit.tie), weights=points.copies[:n_points])
    harm = total_harm(estimates, points) / current_sse(estimates, points)
    return float(label_error) / limit.label_error_among(n_points), harm / limit.harm


def total_harm(estimates: MarginEstimates, points: Points) -> float:
    """Return the SSE that wrong labels are expected to add."""
    harm_by_point = expected_harm(estimates.margin, estimates.standard_error()).sum(axis=1)
    return float(harm_by_point @ points.sample_weights(len(estimates)))


def is_within(estimates: MarginEstimates, points: Points, limit: DoubtLimit) -> bool:
    """Return whether both kinds of doubt are within the limit."""
    return max(doubt_ratios(estimates, points, limit)) <= 1


def current_sse(estimates: MarginEstimates, points: Points) -> float:
    """Return the SSE of the present labels and centroids, from the clusters' sums.

    It has a small floor, because any harm would be an infinite share of an SSE of zero.
    """
    sums = points.cluster_sums(estimates.labels, len(estimates.centroids))
    floor = 1e-4 * np.median(points.norms) ** 2 * sums.weight.sum()
    return max(float(sums.sse(estimates.centroids).sum()), float(floor), 1e-200)
