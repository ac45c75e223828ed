"""k-means++ on measured distances: each next centre is likely to be far from those before it."""

import math

import numpy as np

from qkm_runtime.clustering.strategy import Strategy
from qkm_runtime.utils.arrays import Floats, Ints

# The centres come from a sample of this many records a cluster, and at least so many.
_A_CLUSTER, _FEWEST = 20, 300


def seeding_size(n_records: int, n_clusters: int) -> tuple[int, int]:
    """The records, and the candidates that they are measured against in each of k steps."""
    candidates = min(2 + int(math.log(n_clusters)), n_clusters)
    return min(n_records, max(_FEWEST, _A_CLUSTER * n_clusters)), candidates


async def measured_start(
    strategy: Strategy, points: Floats, weights: Floats | None, n_clusters: int, seed: int
) -> Ints:
    """The numbers of the records to start from.

    As in scikit-learn, each step draws a few candidates, with chances in proportion to the squared
    distance from the nearest centre so far, and keeps the one that leaves the least SSE.
    """
    rng, (size, n_candidates) = np.random.default_rng(seed), seeding_size(len(points), n_clusters)
    weights = np.ones(len(points)) if weights is None else weights / weights.max()
    priority = weights / (1 - rng.random(len(points)))
    ranked = np.argsort(-priority, kind="stable")
    # Priority sampling: with these weights the sample stands for all the records.
    sample, threshold = ranked[:size], priority[ranked[size:][:1]].sum()
    weights, nearest = np.maximum(weights[sample], threshold), np.full(size, np.inf)
    chosen: list[int] = []
    while len(chosen) < n_clusters:
        chances = weights * (nearest / max(nearest.max(), 1e-300) + 1e-100 if chosen else 1)
        chances[chosen] = 0
        count = n_candidates if chosen else 1
        candidates = rng.choice(size, count, p=chances / chances.sum())
        squares = await strategy.squared_distances(sample, points[sample[candidates]])
        # What a candidate measures against itself is the floor of the noise, or of the reading.
        floor = squares[candidates, np.arange(count)]
        after = np.minimum(nearest[:, None], np.maximum(squares - floor, 0))
        best = int(np.argmin(weights @ after))
        chosen.append(int(candidates[best]))
        nearest = after[:, best]
    return sample[chosen]
