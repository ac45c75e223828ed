"""Kernel k-means on the exact kernel of simulated states. It is reported, and steers nothing."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpstrf

from qkm_runtime.clustering.kernel.centres import cluster_means, run_kmeans
from qkm_runtime.clustering.metrics import count_correct_labels
from qkm_runtime.utils.arrays import Floats, Ints

States = NDArray[np.complex128]

# The exact kernel is quadratic in the records, so a larger set is sampled.
MAX_EXACT_RECORDS = 2000
_N_STARTS = 10
# No record has more than this share of its squared norm left out of its coordinates.
_TOLERANCE = 1e-7


def exact_kernel(states: States) -> Floats:
    """Return the fidelity of each pair of states, with the shape (n_states, n_states)."""
    return np.asarray(np.abs(states @ states.conj().T) ** 2)


def compare_with_exact(
    states: States, weights: Floats, labels: Ints, n_clusters: int
) -> dict[str, float]:
    """Compare labels with the best of ten starts of kernel k-means on the exact kernel.

    Args:
        states: Those of some records, with the shape (n_records, n_amplitudes).
        weights: Their weights, all above zero.
        labels: Their measured labels.

    Returns:
        The classical result's `sse`, the `sse_of_labels` on the same exact kernel, the share of
        `shared_labels`, and the number of `records` that were compared.
    """
    coordinates = _coordinates(exact_kernel(states))

    def sse(clustering: Ints) -> float:
        means, totals = cluster_means(coordinates, clustering, weights)
        total = weights @ np.sum(coordinates**2, axis=1) - totals @ np.sum(means**2, axis=1)
        return float(total) if total > _TOLERANCE * weights.sum() else 0.0

    ends = []
    for seed in range(_N_STARTS):
        centres = run_kmeans(coordinates, weights, n_clusters, seed)
        ends.append(np.argmin(np.sum(centres**2, axis=1) - 2 * coordinates @ centres.T, axis=1))
    best = min(ends, key=sse)
    return {
        "sse": sse(best),
        "sse_of_labels": sse(labels),
        "shared_labels": count_correct_labels(best, labels) / len(labels),
        "records": len(labels),
    }


def _coordinates(kernel: Floats) -> Floats:
    """Return vectors whose inner products are the kernel, by a pivoted Cholesky factorisation."""
    factor, pivots, rank, _ = dpstrf(kernel, tol=_TOLERANCE, lower=1)
    return np.asarray(np.tril(factor)[np.argsort(pivots), :rank])
