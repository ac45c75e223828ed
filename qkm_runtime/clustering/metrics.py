"""Classical measures of a clustering. They are reported, and steer no measured label."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.metrics import pair_confusion_matrix, silhouette_score, v_measure_score
from sklearn.metrics.cluster import contingency_matrix

from qkm_runtime.clustering.space import Frame
from qkm_runtime.utils.arrays import Floats, Ints

# The silhouette is quadratic in the records, so a larger set is sampled.
_MAX_SILHOUETTE_RECORDS = 2000


def squared_distances(points: Floats, centroids: Floats) -> Floats:
    """Return the squared Euclidean distances, with the shape (n_points, n_centroids)."""
    return np.asarray(cdist(points, centroids, "sqeuclidean"))


def nearest_share(points: Floats, centroids: Floats, labels: Ints) -> float:
    """Return the share of labels that name a nearest centroid."""
    squares = squared_distances(points, centroids)
    # Rounding must not split a tie.
    nearest = squares.min(axis=1) * (1 + 1e-12)
    return float(np.mean(squares[np.arange(len(labels)), labels] <= nearest))


def sse(records: Floats, centroids: Floats, labels: Ints, weights: Floats | None = None) -> float:
    """Return the SSE: the weighted sum of squared distances from records to their centroids."""
    squares = (records - centroids[labels]) ** 2
    return float(np.sum(squares if weights is None else squares * weights[:, None]))


def silhouette(records: Floats, labels: Ints) -> float | None:
    """Return the mean silhouette, or None for one cluster or for a cluster for each record."""
    sample = np.random.default_rng(0).permutation(len(records))[:_MAX_SILHOUETTE_RECORDS]
    if not 1 < len(np.unique(labels[sample])) < len(sample):
        return None
    return float(silhouette_score(Frame.around(records).to_points(records[sample]), labels[sample]))


def pair_confusion(reference: Ints, labels: Ints) -> dict[str, float]:
    """Return the shares of all pairs of records, by which of two clusterings puts them together.

    A pair is "joined" if only `labels` has it together, and "split" if only `reference` has.
    """
    matrix = pair_confusion_matrix(reference, labels)
    names = ("apart_in_both", "joined", "split", "together_in_both")
    shares = matrix.ravel() / max(matrix.sum(), 1)
    return dict(zip(names, shares.tolist(), strict=True))


def count_correct_labels(truth: Ints, labels: Ints) -> int:
    """Count the records that are in their true class, under the best numbering of the clusters."""
    overlap = contingency_matrix(truth, labels)
    return int(overlap[linear_sum_assignment(overlap, maximize=True)].sum())


def scores_against_truth(truth: Ints | None, labels: Ints) -> dict[str, Any]:
    """Return a summary's "v_measure" and "pair_confusion", which are None without true classes."""
    if truth is None:
        return {"v_measure": None, "pair_confusion": None}
    return {
        "v_measure": float(v_measure_score(truth, labels)),
        "pair_confusion": pair_confusion(truth, labels),
    }
