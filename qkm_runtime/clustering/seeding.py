"""k-means++ on measured distances: each next centre is likely to be far from those before it."""

import math

import numpy as np

from qkm_runtime.clustering.strategy import Strategy
from qkm_runtime.utils.arrays import Floats, Ints

# The centres are chosen from a sample of the records, so that a large table costs no more.
_RECORDS_PER_CLUSTER = 20
_MIN_RECORDS = 300


def seeding_size(n_records: int, n_clusters: int) -> tuple[int, int]:
    """Return how many records each of the k steps measures, and against how many candidates."""
    n_sampled = min(n_records, max(_MIN_RECORDS, _RECORDS_PER_CLUSTER * n_clusters))
    n_candidates = min(2 + int(math.log(n_clusters)), n_clusters)
    return n_sampled, n_candidates


async def measured_start(
    strategy: Strategy, points: Floats, weights: Floats | None, n_clusters: int, seed: int
) -> Ints:
    """Return the indices of the records to start from, chosen by distances that are measured.

    As in scikit-learn, each step draws a few candidates, with probabilities in proportion to the
    squared distance from the nearest centre so far, and keeps the one that leaves the lowest SSE.
    """
    rng = np.random.default_rng(seed)
    n_sampled, n_candidates = seeding_size(len(points), n_clusters)
    weights = np.ones(len(points)) if weights is None else weights / weights.max()
    sample, sample_weights = _priority_sample(weights, n_sampled, rng)

    # Both go by positions in the sample.
    centres: list[int] = []
    nearest_squares = np.full(n_sampled, np.inf)
    while len(centres) < n_clusters:
        if centres:
            # The small constant leaves a choice when every record lies on a centre.
            odds = sample_weights * (nearest_squares / max(nearest_squares.max(), 1e-300) + 1e-100)
            odds[centres] = 0
            candidates = rng.choice(n_sampled, n_candidates, p=odds / odds.sum())
        else:
            candidates = rng.choice(n_sampled, 1, p=sample_weights / sample_weights.sum())
        squares = await strategy.squared_distances(sample, points[sample[candidates]])
        # What a candidate measures against itself is the floor of the noise, or of the comparator.
        floors = squares[candidates, np.arange(len(candidates))]
        with_candidate = np.minimum(nearest_squares[:, None], np.maximum(squares - floors, 0))
        best = int(np.argmin(sample_weights @ with_candidate))
        centres.append(int(candidates[best]))
        nearest_squares = with_candidate[:, best]
    return sample[centres]


def _priority_sample(weights: Floats, size: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Draw records by priority sampling, with new weights that make them stand for all."""
    priority = weights / (1 - rng.random(len(weights)))
    ranked = np.argsort(-priority, kind="stable")
    threshold = priority[ranked[size]] if size < len(weights) else 0.0
    sample = ranked[:size]
    return sample, np.maximum(weights[sample], threshold)
