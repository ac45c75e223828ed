"""Moving the centroids by steps of k-means with momentum, and refilling an empty cluster."""

import numpy as np

from qkm_runtime.clustering.margins.estimates import (
    ClusterPrior,
    MarginEstimates,
    probability_negative,
)
from qkm_runtime.clustering.margins.points import Points
from qkm_runtime.utils.arrays import Floats

# Tuned: a cluster's standard deviation along one unmeasured direction is its radius over this power
# of the number of features. A round cluster's would be 1/2, but real ones are far from round, and
# centroids move along their long axes.
_ROUNDNESS = 0.27
# Derived: a cluster that mixes two groups can have all its radius along one axis, at any width.
# Counting no more features than these keeps that within about three standard deviations.
_MAX_COUNTED_FEATURES = 64
# Bounds the time that one move takes.
_MAX_STEPS_PER_MOVE = 20
# Tuned: the largest share of the last move that the next one repeats.
_MAX_MOMENTUM = 0.6


def cluster_prior(estimates: MarginEstimates, points: Points) -> ClusterPrior:
    """Return each cluster's mean and each point's likely distance from it, from the sums."""
    labels = estimates.labels
    sums = points.cluster_sums(labels, len(estimates.centroids))
    means = sums.means(estimates.centroids)
    cluster_radius = np.sqrt(sums.sse(means) / np.maximum(sums.weight, 1e-300))
    # A point is at least as far from its mean as their norms differ.
    norm_difference = np.abs(points.norms[: len(labels)] - np.linalg.norm(means, axis=1)[labels])
    point_radius = np.maximum(cluster_radius[labels], norm_difference)
    n_features = min(int(np.count_nonzero(points.features >= 0)), _MAX_COUNTED_FEATURES)
    radius_per_std = n_features**_ROUNDNESS
    return ClusterPrior(means, cluster_radius / radius_per_std, point_radius / radius_per_std)


def move_centroids(estimates: MarginEstimates, points: Points, max_label_error: float) -> None:
    """Take a step of k-means, and then more steps while the estimates still give the labels.

    Where a boundary shifts without turning, that saves a job for each step. Where it turns, the
    next labels are unknown, so the move is extrapolated past the means. Other updates are never
    extrapolated, since that would take a centroid off the sphere, or out of a function's range.

    Args:
        max_label_error: No step is taken from labels of which a larger share is in doubt.
    """
    prior = cluster_prior(estimates, points)
    centres = points.centres(estimates.labels, estimates.centroids)
    centroids = _refill_empty_clusters(centres, estimates, points)
    refilled = centroids is not centres
    for _ in range(_MAX_STEPS_PER_MOVE):
        margin, variance, drift = estimates.after_move(centroids, prior)
        doubt = probability_negative(np.abs(margin), np.sqrt(variance + drift**2)).sum(axis=1)
        if np.minimum(doubt, 1).mean() > max_label_error:
            break
        labels = estimates.rival_in(np.arange(len(margin)), margin.argmin(axis=1))
        centres = points.centres(labels, centroids)
        if np.array_equal(centres, centroids):
            break
        centroids = centres
    step = centroids - estimates.centroids
    if not refilled and points.update is None:
        centroids = centroids + _extrapolate(step, estimates.last_step, estimates.last_move)
    estimates.move(centroids, prior)
    estimates.last_step = step


def next_gain(estimates: MarginEstimates, points: Points) -> float:
    """Return the SSE that the next step would save, or infinity if it would refill a cluster.

    That is Σ n ‖step‖² over the clusters. For an update other than the mean, the same sum is no
    saving, but it still says how far the centroids are from where the update puts them.
    """
    centroids = estimates.centroids
    if not np.array_equal(_refill_empty_clusters(centroids, estimates, points), centroids):
        return np.inf
    sums = points.cluster_sums(estimates.labels, len(centroids))
    if points.update is None:
        return sums.gain(centroids)
    steps = points.centres(estimates.labels, centroids) - centroids
    return float(sums.weight @ np.sum(steps**2, axis=1))


def _extrapolate(step: Floats, last_step: Floats, last_move: Floats) -> Floats:
    """Return what to add to a step to the means. All have the shape (n_clusters, n_features).

    Steps that go on in one direction are likely to be followed by more, so the result is

        overshoot × step + momentum × last_move

    With lengths taken along the last move, the overshoot is this step over that move. It is at most
    1, because going over twice the way to the means adds to the SSE. The momentum is the square of
    this step over the last step, so that speed builds up on a plateau.
    """
    step_along_move = np.sum(step * last_move)
    last_step_along_move = np.sum(last_step * last_move)
    if step_along_move <= 0 or last_step_along_move <= 0:
        return np.zeros_like(step)
    overshoot = min(step_along_move / np.sum(last_move**2), 1)
    momentum = min((step_along_move / last_step_along_move) ** 2, _MAX_MOMENTUM)
    return np.asarray(overshoot * step + momentum * last_move)


def _refill_empty_clusters(centroids: Floats, estimates: MarginEstimates, points: Points) -> Floats:
    """Put each empty cluster's centroid on a point that is far from its own centroid.

    Returns `centroids` itself if no cluster is empty. A cluster that is empty in a sample may not
    be so in the whole, and is left alone.
    """
    labels = estimates.labels
    sizes = np.bincount(labels, points.weight[: len(labels)] > 0, len(centroids))
    if sizes.all() or len(labels) < len(points):
        return centroids
    centroids = centroids.copy()
    distances = _min_distance_from_centroid(estimates, points)
    farthest_first = iter(np.argsort(-distances, kind="stable").tolist())
    for empty in np.flatnonzero(sizes == 0):
        for point in farthest_first:
            if sizes[labels[point]] > 1 and points.weight[point] > 0:
                centroids[empty] = points.values[point]
                sizes[labels[point]] -= 1
                break
    return centroids


def _min_distance_from_centroid(estimates: MarginEstimates, points: Points) -> Floats:
    """Bound each point's distance from its centroid below, by its norm and its measured margins.

    A margin m against a rival at the distance D puts it |m − D²| / 2D along the line to that rival.
    """
    centroids = estimates.centroids
    gaps = np.array([np.linalg.norm(centroid - centroids, axis=1) for centroid in centroids])
    gaps = estimates.by_point(gaps)
    sure_offset = np.abs(estimates.margin - gaps**2) - estimates.standard_error()
    by_margins = (sure_offset / np.maximum(2 * gaps, 1e-100)).max(axis=1)
    by_norm = np.abs(points.norms - np.linalg.norm(centroids, axis=1)[estimates.labels])
    return np.asarray(np.maximum(by_margins, by_norm))
