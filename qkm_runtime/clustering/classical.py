"""The classical baselines: k-means run to its end, and δ-k-means, which imitates noise."""

import warnings
from collections.abc import Sequence

import numpy as np
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from qkm_runtime.clustering import metrics
from qkm_runtime.clustering.centroids import means, pick_at_random, relative_shift
from qkm_runtime.utils.arrays import Floats, Ints

# Far more than k-means needs. It ends a run in which rounding makes labels flip for ever.
_MOST_ITERATIONS = 1000


def against_classical(
    records: Floats, weights: Floats | None, starts: Sequence[Floats], labels: Ints, sse: float
) -> dict[str, float] | None:
    """The least SSE that k-means reaches from any of `starts`, and its share of `labels`.

    An SSE that only rounding tells from the fit's own `sse` is given as that one. None if there
    are too few distinct records.
    """
    distinct = np.unique(records, axis=0)
    if len(distinct) < len(starts[0]):
        return None
    ends = []
    for start in starts:
        found, centroids = _converged(records, weights, start)
        # Rounded, since its threads add in any order.
        total = float(f"{metrics.sse(records, centroids, found, weights):.10g}")
        ends.append((total, metrics.rightly_labelled(found, labels) / len(labels)))
    least, shared = min(ends, key=lambda end: (end[0], -end[1]))

    # A centroid is rounded once at its own size, and once a record as its sum grows.
    offsets = np.abs(distinct - np.median(distinct, axis=0))
    errors = np.finfo(float).eps * (4 * np.abs(distinct) + len(records) * offsets).max(axis=1)
    # An outlier's rounding must not hide that two clusterings of the other records differ.
    error = errors.max() if shared == 1 else np.median(errors)
    rounding = error**2 * records.size * (1 if weights is None else weights.mean())
    return {"sse": sse if abs(sse - least) <= rounding else least, "shared_labels": shared}


def _converged(records: Floats, weights: Floats | None, start: Floats) -> tuple[Ints, Floats]:
    """The labels and centroids at which k-means stands still."""
    # A power of two changes no digit, and keeps the squares from overflowing or vanishing.
    unit = 2.0 ** np.frexp(np.abs(records).max())[1]
    points, centroids = records / unit, start / unit
    # Its default tolerance grows with the variance, so one outlier would stop it at once.
    model = KMeans(len(start), init=centroids, tol=0, max_iter=_MOST_ITERATIONS)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit(points, sample_weight=weights)
    labels, squares = model.labels_, metrics.squared_distances(points, model.cluster_centers_)
    # About the median, the sums of most records stay small.
    middle = np.median(points, axis=0)
    points, centroids = points - middle, centroids - middle
    if squares[np.arange(len(labels)), labels].sum() <= (1 + 1e-9) * squares.min(axis=1).sum():
        return labels, (means(points, labels, centroids, weights) + middle) * unit
    # It expands ‖x − c‖² about the mean, which loses the others' digits beside a very far record.
    for _ in range(_MOST_ITERATIONS):
        labels = np.argmin(metrics.squared_distances(points, centroids), axis=1)
        before, centroids = centroids, means(points, labels, centroids, weights)
        if np.array_equal(before, centroids):
            break
    return labels, (centroids + middle) * unit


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
