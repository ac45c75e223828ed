"""How much is in doubt, against how much may be."""

import math
from dataclasses import dataclass

import numpy as np

from qkm_runtime.clustering.margins.kept import KeptMargins
from qkm_runtime.clustering.margins.points import Points
from qkm_runtime.clustering.margins.policy import expected_harm


@dataclass(frozen=True)
class Limit:
    """The most doubt that is accepted.

    Attributes:
        wrong: The share of labels that are expected to be wrong.
        harm: The share of the SSE that they are expected to add.
        tie: A label is not counted as wrong for a margin within this share of the squared distance
            between its two centroids. No number of shots would settle an exact tie.
    """

    wrong: float
    harm: float
    tie: float

    def wrong_among(self, n_points: int) -> float:
        """Down to half of `wrong` for few points, where chance moves the share more. Tuned."""
        return self.wrong / (1 + min(4 / math.sqrt(n_points), 1))


# All tuned. The first is under the aim of 1% of labels and 0.5% of SSE, and what is expected is
# itself 1.2 to 2 times what is found.
FINAL = Limit(wrong=0.008, harm=0.002, tie=0.001)
OF_A_SAMPLE = Limit(wrong=0.015, harm=0.003, tie=0.001)
TO_MOVE = Limit(wrong=0.15, harm=0.15, tie=0.05)


def excess(kept: KeptMargins, points: Points, limit: Limit) -> tuple[float, float]:
    """The wrong labels and the harm to expect, each as a multiple of its limit."""
    if len(kept.unknown()[0]):
        return math.inf, math.inf
    wrong = np.average(1 - kept.confidence(limit.tie), weights=points.copies[: len(kept)])
    harm = expected_harm(kept.margin, kept.deviation()).sum(axis=1) @ points.sample_weights(
        len(kept)
    )
    return (
        float(wrong) / limit.wrong_among(len(kept)),
        float(harm) / sse(kept, points) / limit.harm,
    )


def within(kept: KeptMargins, points: Points, limit: Limit) -> bool:
    return max(excess(kept, points, limit)) <= 1


def sse(kept: KeptMargins, points: Points) -> float:
    """From the clusters' sums. It has a floor, or any harm would seem endless at zero."""
    sums = points.sums(kept.holder, len(kept.centroids))
    floor = 1e-4 * np.median(points.norms) ** 2 * sums.weight.sum()
    return max(float(sums.sse(kept.centroids).sum()), float(floor), 1e-200)
