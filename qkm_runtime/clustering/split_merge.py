"""Split-and-merge moves, which take k-means out of a poor local optimum.

k-means often ends with two centroids in one group of records, and one centroid across two groups.
A move merges two clusters, and uses the freed centroid to split a third. Both halves are judged
from the clusters' sums and second moments alone:

- Merging the clusters a and b adds n_a n_b / (n_a + n_b) ‖mean_a − mean_b‖² to the SSE.
- Splitting a cluster across its main axis saves about 0.7 of the largest eigenvalue of its scatter
  matrix, Σ (x − mean)(x − mean)ᵀ.

This is a classical step. It decides no label, and the classical baseline makes the same moves.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

from qkm_runtime.utils.arrays import Floats, Ints

# Derived: a cut through the mean saves 2/π of a normal distribution's variance, 3/4 of a uniform
# one's, and all of it between two tight groups.
_SPLIT_SHARE = 0.7
# Tuned: a move is tried if its saving is at least this share of its cost. It can pay below 1,
# because the clusters around the merged pair then take over some of its records.
_TRIAL_RATIO = 0.6
# Tuned: a split that saves less than this share of the SSE is not worth the jobs of a trial.
_MIN_SAVING_SHARE = 0.002
# Tuned: a trial of moves is kept if it lowers the SSE by this share.
MIN_TRIAL_SAVING = 5e-4


class Move(NamedTuple):
    """Merge the cluster `freed` into `merged`, and use its centroid for half of `split`.

    Attributes:
        cost: The SSE that the merge adds.
        saving: The SSE that the split is expected to save.
    """

    merged: int
    freed: int
    split: int
    cost: float
    saving: float


@dataclass(frozen=True, eq=False)
class ClusterShapes:
    """What each cluster's sums and second moments say about merging it or splitting it.

    Attributes:
        weights: Shape (n_clusters,).
        means: Shape (n_clusters, n_features).
        savings: The SSE that splitting each cluster is expected to save.
        offsets: From each mean to the expected mean of one half. Shape (n_clusters, n_features).
    """

    weights: Floats
    means: Floats
    savings: Floats
    offsets: Floats

    def moves_to_try(self, sse: float) -> list[Move]:
        """Return the moves that save more than they cost, or else the best one that nearly does.

        Args:
            sse: The present SSE, against which a saving may be too small to count.
        """
        moves = [move for move in self._disjoint_moves() if move.saving > _MIN_SAVING_SHARE * sse]
        return [move for move in moves if move.saving > move.cost] or moves[:1]

    def centroids_after(self, moves: list[Move]) -> Floats:
        """Return the clusters' means, with the moves made."""
        centroids = self.means.copy()
        for move in moves:
            pair = [move.merged, move.freed]
            if self.weights[pair].sum() > 0:
                centroids[move.merged] = np.average(self.means[pair], 0, self.weights[pair])
            centroids[move.split] = self.means[move.split] - self.offsets[move.split]
            centroids[move.freed] = self.means[move.split] + self.offsets[move.split]
        return centroids

    def _disjoint_moves(self) -> list[Move]:
        """Pair the cheapest merges with the best splits, so that no two moves share a cluster."""
        first, second = np.triu_indices(len(self.weights), 1)
        pair_weight = np.maximum(self.weights[first] + self.weights[second], 1e-300)
        squared_gaps = cdist(self.means, self.means, "sqeuclidean")[first, second]
        costs = self.weights[first] / pair_weight * self.weights[second] * squared_gaps

        moves = []
        unused = set(range(len(self.weights)))
        best_splits = np.argsort(-self.savings, kind="stable").tolist()
        for pair in np.argsort(costs, kind="stable").tolist():
            if _TRIAL_RATIO * costs[pair] >= self.savings.max():
                break
            merged, freed = int(first[pair]), int(second[pair])
            if not {merged, freed} <= unused:
                continue
            others = unused - {merged, freed}
            split = next((cluster for cluster in best_splits if cluster in others), None)
            if split is None or self.savings[split] <= _TRIAL_RATIO * costs[pair]:
                continue
            moves.append(Move(merged, freed, split, float(costs[pair]), float(self.savings[split])))
            unused = others - {split}
        return moves


def cluster_shapes(
    points: Floats, weights: Floats, labels: Ints, centroids: Floats
) -> ClusterShapes:
    """Compute each cluster's shape from its members. An empty one stays at its centroid."""
    cluster_weights = np.bincount(labels, weights, len(centroids)).astype(np.float64)
    means = centroids.copy()
    savings = np.zeros(len(centroids))
    offsets = np.zeros_like(centroids)
    for cluster in np.flatnonzero(cluster_weights):
        is_member = labels == cluster
        means[cluster] = np.average(points[is_member], 0, weights[is_member])
        deviations = (points[is_member] - means[cluster]) * np.sqrt(weights[is_member, None])
        scatter, axis = _main_axis(deviations)
        savings[cluster] = _SPLIT_SHARE * scatter
        offsets[cluster] = axis * np.sqrt(savings[cluster] / cluster_weights[cluster])
    return ClusterShapes(cluster_weights, means, savings, offsets)


def _main_axis(deviations: Floats) -> tuple[float, Floats]:
    """Return the largest eigenvalue of the scatter matrix DᵀD, and its unit eigenvector."""
    n_members, n_features = deviations.shape
    # DDᵀ has the same eigenvalues, and is the smaller matrix for wide data.
    is_wide = n_features > n_members
    matrix = deviations @ deviations.T if is_wide else deviations.T @ deviations
    last = len(matrix) - 1
    (eigenvalue,), eigenvectors = eigh(matrix, subset_by_index=[last, last])
    if eigenvalue <= 0:
        return 0.0, np.zeros(n_features)
    axis = eigenvectors[:, 0]
    if is_wide:
        axis = deviations.T @ axis / np.sqrt(eigenvalue)
    # An eigenvector's sign differs between machines, and would change which half gets which label.
    return float(eigenvalue), axis * np.sign(axis[np.argmax(np.abs(axis))])
