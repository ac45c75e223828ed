"""Moving the centroids as far as the kept margins allow, and refilling an empty cluster."""

import numpy as np

from qkm_runtime.clustering.margins.kept import KeptMargins, Spread, chance_of_loss
from qkm_runtime.clustering.margins.points import Points
from qkm_runtime.utils.arrays import Floats

# Tuned: a cluster's spread along one unmeasured direction is its radius over this power of the
# number of features. A round cluster's would be 1/2, but real ones are far from round, and
# centroids move along their long axes.
_ROUNDNESS = 0.27
# Derived: a cluster that mixes two groups can have all its radius along one axis, at any width.
# Counting no more features than these keeps that within about three standard deviations.
_MOST_FEATURES = 64
# A bound on the time that one move takes.
_MOST_STEPS = 20
# Tuned: the most of the last move that the next one repeats.
_MOST_MOMENTUM = 0.6


def spread_of(kept: KeptMargins, points: Points) -> Spread:
    """From the clusters' sums. A point is at least as far from a mean as their norms differ."""
    sums = points.sums(kept.holder, len(kept.centroids))
    means = sums.means(kept.centroids)
    typical = np.sqrt(sums.sse(means) / np.maximum(sums.weight, 1e-300))
    least = np.abs(points.norms[: len(kept)] - np.linalg.norm(means, axis=1)[kept.holder])
    n_features = min(int(np.count_nonzero(points.features >= 0)), _MOST_FEATURES)
    # A point near a boundary may well have come from the wider of the two clusters.
    radius = np.maximum(np.maximum(typical[kept.holder], least)[:, None], typical)
    return Spread(means, radius / n_features**_ROUNDNESS)


def advance(kept: KeptMargins, points: Points, most_doubt: float) -> None:
    """Take a step of k-means, then more while the kept margins still give the labels.

    Where a boundary creeps without turning, that saves a job for each step. Where it turns, the
    next steps cannot be seen, so the move goes past the means.
    """
    spread = spread_of(kept, points)
    centroids = _refilled(spread.anchors, kept, points)
    refilled = centroids is not spread.anchors
    for _ in range(_MOST_STEPS):
        margin, variance, drift = kept.carried(centroids, spread)
        labels = margin.argmin(axis=1)
        doubt = chance_of_loss(np.abs(margin), np.sqrt(variance + drift**2)).sum(axis=1)
        means = points.sums(labels, len(centroids)).means(centroids)
        if np.minimum(doubt, 1).mean() > most_doubt or np.array_equal(means, centroids):
            break
        centroids = means
    step = centroids - kept.centroids
    if not refilled:
        centroids = centroids + _past_the_means(step, kept.last_step, kept.last_move)
    kept.move(centroids, spread)
    kept.last_step = step


def _past_the_means(step: Floats, last_step: Floats, last_move: Floats) -> Floats:
    """What to add to a step to the means. All have the shape (centroids, features).

    If each step is r times the one before, those to come add r/(1 − r) of this one. That is taken
    as r × step + r² × last move, with r read along the last move, and never below 0. The first r is
    against that whole move and at most 1, since over twice the way to the means adds to the SSE.
    The second is against its step alone, so that speed builds up on a plateau.
    """
    along, before = np.sum(step * last_move), np.sum(last_step * last_move)
    if along <= 0 or before <= 0:
        return np.zeros_like(step)
    longer = min(along / np.sum(last_move**2), 1)
    return np.asarray(longer * step + min((along / before) ** 2, _MOST_MOMENTUM) * last_move)


def gain(kept: KeptMargins, points: Points) -> float:
    """The SSE that the next step would save. Infinite if it would refill a cluster."""
    if not np.array_equal(_refilled(kept.centroids, kept, points), kept.centroids):
        return np.inf
    return points.sums(kept.holder, len(kept.centroids)).gain(kept.centroids)


def _refilled(centroids: Floats, kept: KeptMargins, points: Points) -> Floats:
    """Each empty cluster's centroid is put on a point that is far from its own.

    A cluster that is empty in a sample may not be so in the whole, and is left alone.
    """
    sizes = np.bincount(kept.holder, points.weight[: len(kept)] > 0, len(centroids))
    if sizes.all() or len(kept) < len(points):
        return centroids
    centroids = centroids.copy()
    farthest_first = iter(np.argsort(-_least_distance(kept, points), kind="stable").tolist())
    for empty in np.flatnonzero(sizes == 0):
        for point in farthest_first:
            if sizes[kept.holder[point]] > 1 and points.weight[point] > 0:
                centroids[empty] = points.values[point]
                sizes[kept.holder[point]] -= 1
                break
    return centroids


def _least_distance(kept: KeptMargins, points: Points) -> Floats:
    """How far each point must be from its centroid, going by its norm and its measured margins.

    A margin m against a rival at the distance D puts it |m − D²| / 2D along the line to that rival.
    """
    centroids = kept.centroids
    apart = np.array([np.linalg.norm(c - centroids, axis=1) for c in centroids])[kept.holder]
    along = (np.abs(kept.margin - apart**2) - kept.deviation()) / np.maximum(2 * apart, 1e-100)
    by_norm = np.abs(points.norms - np.linalg.norm(centroids, axis=1)[kept.holder])
    return np.asarray(np.maximum(along.max(axis=1), by_norm))
