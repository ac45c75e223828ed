"""The classical half of k-means: the start, the means, and when to stop."""

import numpy as np
from sklearn.cluster import kmeans_plusplus

from qkm_runtime.clustering.settings import Init
from qkm_runtime.clustering.space import Frame
from qkm_runtime.utils.arrays import Bools, Floats, Ints

# Tuned on the built-in sets. It is above 1 since a flip moves two clusters, in two iterations.
_NOISE_FACTOR = 3.0


def start(
    records: Floats, n_clusters: int, init: Init, seed: int, weights: Floats | None = None
) -> Floats:
    """The first centroids, in the records' own units. For "measured" they are placeholders."""
    if not isinstance(init, str):
        return np.array(init)
    if init != "k-means++":
        chances = None if weights is None else weights / weights.sum()
        rng = np.random.default_rng(seed)
        return records[rng.choice(len(records), n_clusters, replace=False, p=chances)]
    points = Frame.around(records).into(records)
    _, chosen = kmeans_plusplus(points, n_clusters, sample_weight=weights, random_state=seed)
    return np.take(records, np.asarray(chosen, dtype=np.int64), axis=0)


def pick_at_random(allowed: Bools, rng: np.random.Generator) -> Ints:
    """One of each row's allowed labels, so that none is favoured."""
    return np.asarray(np.argmax(allowed * (1 + rng.random(allowed.shape)), axis=1))


def means(points: Floats, labels: Ints, previous: Floats, weights: Floats | None = None) -> Floats:
    """The mean of each cluster's points. An empty cluster keeps its `previous` centroid."""
    sizes = np.bincount(labels, weights, len(previous))[:, None]
    sums = np.zeros_like(previous)
    np.add.at(sums, labels, points if weights is None else points * weights[:, None])
    return np.where(sizes > 0, sums / np.where(sizes > 0, sizes, 1), previous)


def relative_shift(before: Floats, after: Floats) -> float:
    """The paper's measure for stopping: the Frobenius norm of the change, over the centroids'."""
    largest = max(np.abs(before).max(), np.abs(after).max()) or 1.0
    change, size = np.linalg.norm((after - before) / largest), np.linalg.norm(before / largest)
    return float(change) / max(float(size), 1e-12)


def within_shot_noise(
    points: Floats,
    labels: Ints,
    flip_chance: Floats,
    before: Floats,
    after: Floats,
    weights: Floats | None = None,
) -> bool:
    """Whether the centroids moved no more than labels that flip by chance would move them.

    A record x that leaves a cluster of n moves its mean c by (x − c)/n. With a flip chance f, the
    squared move to expect is the sum over records of f (1 − f) ‖x − c‖² / n².
    """
    sizes = np.maximum(np.bincount(labels, weights, len(after)), 1e-300)[labels]
    share = (1 if weights is None else weights) / sizes
    pull = np.sum((points - after[labels]) ** 2, axis=1) * share**2
    expected = _NOISE_FACTOR * np.sum(flip_chance * (1 - flip_chance) * pull)
    return bool(np.sum((after - before) ** 2) <= expected)


def degeneracy(records: Floats, labels: Ints, n_clusters: int) -> str | None:
    """A warning's text, if some clusters are empty or cannot differ."""
    distinct, occupied = len(np.unique(records, axis=0)), len(np.unique(labels))
    if distinct < n_clusters:
        return (
            f"X has only {distinct} distinct record(s) for n_clusters={n_clusters}, so some "
            "clusters are duplicates or empty. Ask for fewer clusters."
        )
    if occupied < n_clusters:
        return (
            f"Only {occupied} of n_clusters={n_clusters} clusters have records; an empty one keeps "
            "its last centroid. Try another start, or fewer clusters."
        )
    return None
