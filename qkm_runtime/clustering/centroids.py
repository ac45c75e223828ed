"""The classical half of k-means: the start, the means, and when to stop."""

import numpy as np
from sklearn.cluster import kmeans_plusplus

from qkm_runtime.clustering.settings import Init
from qkm_runtime.clustering.space import Frame
from qkm_runtime.utils.arrays import Bools, Floats, Ints
from qkm_runtime.utils.hashing import digest

# Tuned on the built-in sets. It is above 1 since a flip moves two clusters, in two iterations.
_NOISE_FACTOR = 3.0


def initial_centroids(
    records: Floats, n_clusters: int, init: Init, seed: int, weights: Floats | None = None
) -> Floats:
    """Return the first centroids, in the records' units, with the shape (n_clusters, n_features).

    For init="measured" they are random placeholders, which `seeding.measured_start` replaces.
    """
    if not isinstance(init, str):
        return np.array(init)
    if init != "k-means++":
        probabilities = None if weights is None else weights / weights.sum()
        rng = np.random.default_rng(seed)
        return records[rng.choice(len(records), n_clusters, replace=False, p=probabilities)]
    points = Frame.around(records).to_points(records)
    _, chosen = kmeans_plusplus(points, n_clusters, sample_weight=weights, random_state=seed)
    return np.take(records, np.asarray(chosen, dtype=np.int64), axis=0)


def start_seed(seed: int, number: int) -> int:
    """Return the seed of one of a fit's `n_init` starts. The first has the fit's own."""
    return int(digest(seed, number)[:8], 16) if number else seed


def pick_at_random(allowed: Bools, rng: np.random.Generator) -> Ints:
    """Pick one allowed label for each row of a table (n_records, n_clusters), favouring none."""
    keys = np.where(allowed, 1 + rng.random(allowed.shape), 0)
    return np.asarray(np.argmax(keys, axis=1))


def cluster_means(
    points: Floats, labels: Ints, previous: Floats, weights: Floats | None = None
) -> Floats:
    """Return the mean of each cluster's points. An empty cluster keeps its `previous` centroid."""
    sizes = np.bincount(labels, weights, len(previous))[:, None]
    sums = np.zeros_like(previous)
    np.add.at(sums, labels, points if weights is None else points * weights[:, None])
    occupied = sizes > 0
    return np.where(occupied, sums / np.where(occupied, sizes, 1), previous)


def relative_shift(before: Floats, after: Floats) -> float:
    """Return the Frobenius norm of the centroids' change, over that of the centroids before it.

    This is the paper's measure for stopping.
    """
    # Dividing first keeps the squares from overflowing or vanishing.
    largest = max(np.abs(before).max(), np.abs(after).max()) or 1.0
    change = float(np.linalg.norm((after - before) / largest))
    size = float(np.linalg.norm(before / largest))
    return change / max(size, 1e-12)


def within_shot_noise(
    points: Floats,
    labels: Ints,
    flip_probability: Floats,
    before: Floats,
    after: Floats,
    weights: Floats | None = None,
) -> bool:
    """Return whether the centroids moved no more than labels that flip by chance would move them.

    A record x that leaves a cluster of n moves its mean c by (x − c)/n. If its label flips with the
    probability f, the squared move to expect is the sum over records of f (1 − f) ‖x − c‖² / n².
    """
    cluster_sizes = np.maximum(np.bincount(labels, weights, len(after)), 1e-300)
    share_of_cluster = (1 if weights is None else weights) / cluster_sizes[labels]
    squared_moves = np.sum((points - after[labels]) ** 2, axis=1) * share_of_cluster**2
    expected = np.sum(flip_probability * (1 - flip_probability) * squared_moves)
    return bool(np.sum((after - before) ** 2) <= _NOISE_FACTOR * expected)


def degeneracy_warning(records: Floats, labels: Ints, n_clusters: int) -> str | None:
    """Return a warning's text if some clusters are empty or cannot differ, and otherwise None."""
    n_distinct = len(np.unique(records, axis=0))
    if n_distinct < n_clusters:
        return (
            f"X has only {n_distinct} distinct record(s) for n_clusters={n_clusters}, so some "
            "clusters are duplicates or empty. Ask for fewer clusters."
        )
    n_occupied = len(np.unique(labels))
    if n_occupied < n_clusters:
        return (
            f"Only {n_occupied} of n_clusters={n_clusters} clusters have records; an empty one "
            "keeps its last centroid. Try another start, or fewer clusters."
        )
    return None
