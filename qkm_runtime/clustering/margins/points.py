"""The records as the 1:2 circuit loads them: each distinct one once, in slices of features."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from qkm_runtime.clustering.updates import Update
from qkm_runtime.utils.arrays import Floats, Ints

# Both widths use two qubits: two features as real amplitudes, or four as complex ones.
SLICE_WIDTHS = (2, 4)


@dataclass(frozen=True, eq=False)
class ClusterSums:
    """The weighted sums over each cluster's points, from which its mean and its SSE follow.

    Attributes:
        weight: The total weight. Shape (n_clusters,).
        total: The sum of the points. Shape (n_clusters, n_features).
        squares: The sum of their squared norms. Shape (n_clusters,).
    """

    weight: Floats
    total: Floats
    squares: Floats

    def means(self, previous: Floats) -> Floats:
        """Return each cluster's mean. An empty cluster keeps its `previous` centroid."""
        weight = self.weight[:, None]
        return np.divide(self.total, weight, out=previous.copy(), where=weight > 0)

    def sse(self, centroids: Floats) -> Floats:
        """Return each cluster's Σ ‖x − c‖², computed as Σ ‖x‖² − 2 c·Σ x + n ‖c‖²."""
        centroid_terms = centroids * (self.weight[:, None] * centroids - 2 * self.total)
        return np.asarray(np.maximum(self.squares + centroid_terms.sum(axis=1), 0))

    def gain(self, centroids: Floats) -> float:
        """Return the SSE saved by moving the centroids to the means, Σ n ‖c − mean‖²."""
        return float(self.weight @ np.sum((self.means(centroids) - centroids) ** 2, axis=1))


class Points:
    """The distinct records, which are called points.

    They are shuffled, with the heavier ones more likely to come first, so that the first m points
    are a random sample of them all.

    A circuit loads only a few features, so each point is cut into *slices* of that many. An inner
    product is then the sum of the slices' inner products.

    Args:
        records: Shape (n_records, n_features).
        weights: The weight of each record, or None for equal weights.
        rng: Shuffles the points.
        widths: The numbers of features that the circuit can load. Slices have the smallest width
            that holds every feature, or else the largest.
        update: Gives the clusters' centres, if they are not the means.

    Attributes:
        values: Shape (n_points, n_features).
        norms: Shape (n_points,).
        first_record: For each point, the index of a record that it stands for.
        point_of_record: For each record, the index of its point.
        copies: How many records each point stands for.
        weight: The total weight of those records.
        features: The features in each slice, with -1 for padding. Shape (n_slices, width).
        slice_norms: Shape (n_points, n_slices).
    """

    def __init__(
        self,
        records: Floats,
        weights: Floats | None,
        rng: np.random.Generator,
        widths: tuple[int, ...] = SLICE_WIDTHS,
        update: Update | None = None,
    ) -> None:
        _, first, inverse, copies = np.unique(
            records, axis=0, return_index=True, return_inverse=True, return_counts=True
        )
        weight = np.bincount(inverse, weights).astype(np.float64)
        priority = weight / (1 - rng.random(len(first)))
        order = np.argsort(-priority, kind="stable")

        self.update = update
        self._priority = priority[order]
        self.weight = weight[order]
        self.copies = copies[order]
        self.first_record: Ints = first[order]
        self.point_of_record: Ints = np.argsort(order)[inverse]
        self.values = records[self.first_record]
        self.norms = np.linalg.norm(self.values, axis=1)
        self.features = _group_features(self.values, widths)
        self.slice_norms = np.linalg.norm(self.sliced(self.values), axis=2)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def n_slices(self) -> int:
        """Return the number of slices that each point is cut into."""
        return len(self.features)

    def sliced(self, vectors: Floats) -> Floats:
        """Cut vectors (n_vectors, n_features) into slices (n_vectors, n_slices, width)."""
        return vectors[:, self.features] * (self.features >= 0)

    def sample_weights(self, size: int) -> Floats:
        """Return weights with which the first `size` points stand for all (priority sampling)."""
        threshold = self._priority[size] if size < len(self) else 0.0
        return np.maximum(self.weight[:size], threshold)

    def centres(self, labels: Ints, previous: Floats) -> Floats:
        """Return where a step takes the `previous` centroids, for the first points' labels."""
        if self.update is None:
            return self.cluster_sums(labels, len(previous)).means(previous)
        all_labels = np.pad(labels, (0, len(self) - len(labels)), constant_values=-1)
        return self.update.centres(all_labels[self.point_of_record], previous)

    def cluster_sums(self, labels: Ints, n_clusters: int) -> ClusterSums:
        """Add up each cluster's points, over the first `len(labels)` points."""
        size = len(labels)
        membership = csr_array(
            (self.sample_weights(size), labels, np.arange(size + 1)), shape=(size, n_clusters)
        ).T
        return ClusterSums(
            weight=membership @ np.ones(size),
            total=membership @ self.values[:size],
            squares=membership @ self.norms[:size] ** 2,
        )


def _group_features(values: Floats, widths: tuple[int, ...]) -> Ints:
    """Put features of similar size in one slice, and leave out any that is always zero."""
    mean_square = np.mean(values**2, axis=0)
    # Rounded, so that standardised features keep their order on every machine.
    largest_first = np.argsort(-np.round(np.log(mean_square + 1e-300), 6), kind="stable")
    used = largest_first[: max(1, np.count_nonzero(mean_square))]
    width = min((each for each in widths if each >= len(used)), default=max(widths))
    padding = [-1] * (-len(used) % width)
    return np.append(used, padding).reshape(-1, width).astype(np.int64)
