"""The records as the 1:2 circuit loads them: each distinct one once, in slices of features."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from qkm_runtime.utils.arrays import Floats, Ints

# Four features fit a tile of three qubits, and two fit a quieter one of two.
SLICE_WIDTHS = (2, 4)


@dataclass(frozen=True, eq=False)
class Sums:
    """For each cluster: its weight, and the weighted sums of its points and their squared norms."""

    weight: Floats
    total: Floats
    squares: Floats

    def means(self, previous: Floats) -> Floats:
        """An empty cluster keeps its `previous` centroid."""
        weight = self.weight[:, None]
        return np.divide(self.total, weight, out=previous.copy(), where=weight > 0)

    def sse(self, centroids: Floats) -> Floats:
        """Each cluster's Σ ‖x − c‖², as Σ ‖x‖² − 2 c·Σ x + n ‖c‖²."""
        pull = np.sum(centroids * (self.weight[:, None] * centroids - 2 * self.total), axis=1)
        return np.asarray(np.maximum(self.squares + pull, 0))

    def gain(self, centroids: Floats) -> float:
        """The SSE saved by moving the centroids to the means: Σ n ‖c − mean‖²."""
        return float(self.weight @ np.sum((self.means(centroids) - centroids) ** 2, axis=1))


class Points:
    """The distinct records, in an order whose first m are a sample of them all.

    Slices have the least of the circuit's `widths` that holds every feature, or else the greatest.

    Attributes:
        values: Shape (points, features).
        record: The number of a record that each point stands for, and `of_record` the reverse.
        copies: How many records each point stands for, and `weight` their weight in all.
        features: Shape (slices, width): the features in each slice, with -1 for padding. Those of
            like spread go together, and one that is zero throughout is left out.
        slice_norms: Shape (points, slices).
    """

    def __init__(
        self,
        points: Floats,
        weights: Floats | None,
        rng: np.random.Generator,
        widths: tuple[int, ...] = SLICE_WIDTHS,
    ) -> None:
        _, first, inverse, copies = np.unique(
            points, axis=0, return_index=True, return_inverse=True, return_counts=True
        )
        weight = np.bincount(inverse, weights).astype(np.float64)
        priority = weight / (1 - rng.random(len(first)))
        order = np.argsort(-priority, kind="stable")
        self._priority, self.weight, self.copies = priority[order], weight[order], copies[order]
        self.record: Ints = first[order]
        self.of_record: Ints = np.argsort(order)[inverse]
        self.values = points[self.record]
        self.norms = np.linalg.norm(self.values, axis=1)

        # Rounded, so that standardised features keep their order on every machine.
        spread = np.mean(self.values**2, axis=0)
        ranked = np.argsort(-np.round(np.log(spread + 1e-300), 6), kind="stable")
        used = ranked[: max(1, np.count_nonzero(spread))]
        width = min((each for each in widths if each >= len(used)), default=max(widths))
        self.features: Ints = np.append(used, [-1] * (-len(used) % width)).reshape(-1, width)
        self.features = self.features.astype(np.int64)
        self.slice_norms = np.linalg.norm(self.sliced(self.values), axis=2)

    def __len__(self) -> int:
        return len(self.values)

    def sliced(self, vectors: Floats) -> Floats:
        """From the shape (vectors, features) to (vectors, slices, width)."""
        return vectors[:, self.features] * (self.features >= 0)

    def sample_weights(self, size: int) -> Floats:
        """Weights with which the first `size` points stand for all, by priority sampling."""
        threshold = self._priority[size] if size < len(self) else 0.0
        return np.maximum(self.weight[:size], threshold)

    def sums(self, labels: Ints, n_clusters: int) -> Sums:
        """Of the first points, as many as there are labels."""
        size, weights = len(labels), self.sample_weights(len(labels))
        members = csr_array((weights, labels, np.arange(size + 1)), shape=(size, n_clusters)).T
        squares = members @ self.norms[:size] ** 2
        return Sums(members @ np.ones(size), members @ self.values[:size], squares)
