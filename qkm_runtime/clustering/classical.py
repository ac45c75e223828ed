"""The classical baselines: k-means run to its end, and δ-k-means, which imitates noise."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from qkm_runtime.clustering import metrics
from qkm_runtime.clustering.centroids import cluster_means, pick_at_random, relative_shift
from qkm_runtime.clustering.space import Frame
from qkm_runtime.clustering.split_merge import MIN_TRIAL_SAVING, cluster_shapes
from qkm_runtime.clustering.updates import CentreFunction, Update
from qkm_runtime.utils.arrays import Floats, Ints

# Far more than k-means needs. It ends a run in which rounding makes labels flip for ever.
_MAX_ITERATIONS = 1000


def compare_with_kmeans(
    records: Floats,
    weights: Floats | None,
    starts: Sequence[Floats],
    labels: Ints,
    sse: float,
    *,
    split_merge: bool = False,
    centre_function: CentreFunction | None = None,
) -> dict[str, float] | None:
    """Compare a fit with the best result of classical k-means from the same starts.

    Args:
        records: The data, with the shape (n_records, n_features).
        weights: How much each record counts, or None.
        starts: The first centroids of each of the fit's starts.
        labels: The fit's labels.
        sse: The fit's SSE.
        split_merge: Whether the fit could make split-and-merge moves, so that k-means may too.
        centre_function: The fit's update, which k-means then uses too. None is the mean.

    Returns:
        The lowest "sse" that k-means reaches, and the share of "shared_labels" in that result. An
        SSE that differs from the fit's only by rounding is given as the fit's. None if there are
        fewer distinct records than clusters.
    """
    distinct = np.unique(records, axis=0)
    if len(distinct) < len(starts[0]):
        return None
    results = []
    converge = partial(_run_kmeans, records, weights)
    if centre_function is not None:
        converge = partial(_run_with_update, Update(centre_function, records, weights))
    for start in starts:
        if split_merge:
            kmeans_labels, centroids = search_by_split_merge(records, weights, start, converge)
        else:
            kmeans_labels, centroids = converge(start)
        # Rounded, since scikit-learn's threads add in any order.
        kmeans_sse = float(f"{metrics.sse(records, centroids, kmeans_labels, weights):.10g}")
        results.append(
            (kmeans_sse, metrics.count_correct_labels(kmeans_labels, labels) / len(labels))
        )
    # Among equal SSEs, the result that shares the most labels counts.
    best_sse, shared_labels = min(results, key=lambda result: (result[0], -result[1]))

    # A centroid is rounded once at its own size, and once for each record as its sum grows.
    offsets = np.abs(distinct - np.median(distinct, axis=0))
    errors = np.finfo(float).eps * (4 * np.abs(distinct) + len(records) * offsets).max(axis=1)
    # An outlier's rounding must not hide that two clusterings of the other records differ.
    error = errors.max() if shared_labels == 1 else np.median(errors)
    mean_weight = 1 if weights is None else weights.mean()
    if abs(sse - best_sse) <= error**2 * records.size * mean_weight:
        best_sse = sse
    return {"sse": best_sse, "shared_labels": shared_labels}


def search_by_split_merge(
    records: Floats,
    weights: Floats | None,
    start: Floats,
    converge: Callable[[Floats], tuple[Ints, Floats]],
) -> tuple[Ints, Floats]:
    """Run a classical loop with the split-and-merge moves of a 1:2 fit.

    The loop runs to its end, and again after each trial of moves. The first trial that does not
    lower the SSE is undone, and ends the search.

    Args:
        converge: The loop. It takes the first centroids, and returns the last labels and centroids.

    Returns:
        The labels and the centroids.
    """
    # In these units no square overflows or vanishes.
    frame = Frame.around_median(records)
    points = frame.to_points(records)
    point_weights = np.ones(len(points)) if weights is None else weights
    labels, centroids = converge(start)
    while True:
        sse = metrics.sse(points, frame.to_points(centroids), labels, weights)
        shapes = cluster_shapes(points, point_weights, labels, frame.to_points(centroids))
        moves = shapes.moves_to_try(sse)
        if not moves:
            return labels, centroids
        new_labels, new_centroids = converge(frame.to_records(shapes.centroids_after(moves)))
        new_sse = metrics.sse(points, frame.to_points(new_centroids), new_labels, weights)
        if new_sse >= (1 - MIN_TRIAL_SAVING) * sse:
            return labels, centroids
        labels = new_labels
        centroids = new_centroids


def _run_kmeans(records: Floats, weights: Floats | None, start: Floats) -> tuple[Ints, Floats]:
    """Run k-means until it stands still, and return its labels and centroids."""
    # Dividing by a power of two changes no digit, and keeps squares from overflowing or vanishing.
    _, exponent = np.frexp(np.abs(records).max())
    unit = 2.0**exponent
    points = records / unit
    centroids = start / unit
    # The default tolerance grows with the variance, so one outlier would stop the run at once.
    model = KMeans(len(start), init=centroids, tol=0, max_iter=_MAX_ITERATIONS)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit(points, sample_weight=weights)
    labels = model.labels_
    squares = metrics.squared_distances(points, model.cluster_centers_)
    labelled_sse = squares[np.arange(len(labels)), labels].sum()
    labels_are_nearest = labelled_sse <= (1 + 1e-9) * squares.min(axis=1).sum()

    # About the median, the sums of most records stay small.
    median = np.median(points, axis=0)
    points = points - median
    centroids = centroids - median
    if labels_are_nearest:
        centroids = cluster_means(points, labels, centroids, weights)
    else:
        # scikit-learn expands ‖x − c‖² about the mean. Beside one very far record, that loses the
        # digits of all the others.
        labels, centroids = _run_plain_kmeans(points, weights, centroids)
    return labels, (centroids + median) * unit


def _run_plain_kmeans(
    points: Floats, weights: Floats | None, centroids: Floats
) -> tuple[Ints, Floats]:
    """Run k-means on distances that are computed from differences, which is slower but exact."""
    for _ in range(_MAX_ITERATIONS):
        labels = np.argmin(metrics.squared_distances(points, centroids), axis=1)
        previous = centroids
        centroids = cluster_means(points, labels, previous, weights)
        if np.array_equal(previous, centroids):
            break
    return labels, centroids


def _run_with_update(update: Update, centroids: Floats) -> tuple[Ints, Floats]:
    """Run the loop with another update than the mean, until its centroids repeat.

    They may go round in a cycle, since such an update need not lower the SSE.
    """
    frame = Frame.around_median(update.records)
    points = frame.to_points(update.records)
    seen = set()
    for _ in range(_MAX_ITERATIONS):
        seen.add(centroids.tobytes())
        labels = np.argmin(metrics.squared_distances(points, frame.to_points(centroids)), axis=1)
        centroids = update.centres(labels, centroids)
        if centroids.tobytes() in seen:
            break
    return labels, centroids


def delta_lloyd(
    records: Floats,
    centroids: Floats,
    *,
    delta: float,
    max_iter: int,
    tol: float,
    seed: int,
    update: Update | None = None,
) -> tuple[Ints, Floats, list[float]]:
    """Run δ-k-means from these centroids, with `delta_assign` as its assignment step.

    The centroids move to the means, unless there is an `update`.

    Returns:
        The labels, the centroids, and each iteration's share of labels that name the nearest.
    """
    rng = np.random.default_rng(seed)
    agreements = []
    for _ in range(max_iter):
        labels = delta_assign(records, centroids, delta, rng)
        agreements.append(metrics.nearest_share(records, centroids, labels))
        previous = centroids
        if update is None:
            centroids = cluster_means(records, labels, previous)
        else:
            centroids = update.centres(labels, previous)
        if relative_shift(previous, centroids) <= tol:
            break
    return labels, centroids, agreements


def delta_assign(
    records: Floats, centroids: Floats, delta: float, rng: np.random.Generator
) -> Ints:
    """Give each record a random centroid whose squared distance is within `delta` of the least."""
    squares = metrics.squared_distances(records, centroids)
    if delta == 0:
        return np.asarray(np.argmin(squares, axis=1))
    return pick_at_random(squares <= squares.min(axis=1, keepdims=True) + delta, rng)
