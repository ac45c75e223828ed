"""Moving the centroids as far as the kept margins allow, and refilling an empty cluster."""

import numpy as np

from qkm_runtime.clustering.margins.kept import KeptMargins, Spread, chance_of_loss
from qkm_runtime.clustering.margins.points import Points
from qkm_runtime.utils.arrays import Floats

# Tuned: a cluster's spread along one unmeasured direction is its radius over this power of the
# number of features. A round cluster's would be 1/2, but real ones are far from round, and
# centroids move along their long axes.
_ROUNDNESS = 0.25
# A bound on the time that one move takes.
_MOST_STEPS = 20
# Tuned: a move that repeats the share r of the one before is lengthened by this times r of itself.
_PAST_THE_MEANS = 1.5
# Derived: twice the way to the means gives the SSE that the move began with, and more gives worse.
_LONGEST = 2.0


def spread_of(kept: KeptMargins, points: Points) -> Spread:
    """From the clusters' sums. A point is at least as far from a mean as their norms differ."""
    sums = points.sums(kept.holder, len(kept.centroids))
    means = sums.means(kept.centroids)
    typical = np.sqrt(sums.sse(means) / np.maximum(sums.weight, 1e-300))
    least = np.abs(points.norms[: len(kept)] - np.linalg.norm(means, axis=1)[kept.holder])
    n_features = np.count_nonzero(points.features >= 0)
    # A point near a boundary may well have come from the wider of the two clusters.
    radius = np.maximum(np.maximum(typical[kept.holder], least)[:, None], typical)
    return Spread(means, radius / n_features**_ROUNDNESS)


def advance(kept: KeptMargins, points: Points, most_doubt: float) -> None:
    """Take a step of k-means, then more while the kept margins still give the labels.

    Where a boundary creeps without turning, that saves a job for each step. Where it turns, the
    next steps cannot be seen, so a move that goes on in the last one's direction steps past the
    means. With r = step·last / ‖last‖² over all the centroids, those steps would add r/(1 − r).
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
    step, last = centroids - kept.centroids, kept.last_move
    if last.any() and not refilled:
        rate = np.sum(step * last) / max(np.sum(last**2), 1e-300)
        centroids = centroids + np.clip(_PAST_THE_MEANS * rate, 0, _LONGEST - 1) * step
    kept.move(centroids, spread)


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
