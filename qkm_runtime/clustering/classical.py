"""δ-k-means: the classical baseline that imitates a noisy assignment."""

import numpy as np

from qkm_runtime.clustering import metrics
from qkm_runtime.clustering.centroids import means, pick_at_random, relative_shift
from qkm_runtime.utils.arrays import Floats, Ints


def delta_lloyd(
    records: Floats, centroids: Floats, *, delta: float, max_iter: int, tol: float, seed: int
) -> tuple[Ints, Floats, list[float]]:
    """The labels, the centroids, and each iteration's share of labels that name the nearest."""
    rng = np.random.default_rng(seed)
    agreements = []
    for _ in range(max_iter):
        labels = delta_assign(records, centroids, delta, rng)
        agreements.append(metrics.nearest_share(records, centroids, labels))
        before, centroids = centroids, means(records, labels, centroids)
        if relative_shift(before, centroids) <= tol:
            break
    return labels, centroids, agreements


def delta_assign(
    records: Floats, centroids: Floats, delta: float, rng: np.random.Generator
) -> Ints:
    """For each record, any centroid whose squared distance is within `delta` of the least."""
    squares = metrics.squared_distances(records, centroids)
    if delta == 0:
        return np.asarray(np.argmin(squares, axis=1))
    return pick_at_random(squares <= squares.min(axis=1, keepdims=True) + delta, rng)
