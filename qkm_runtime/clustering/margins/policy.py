"""Which margins the next job measures, and with how many shots: those that remove most doubt.

A margin m with the standard deviation s hides two losses. With Φ and φ the normal distribution
and density, and L(z) = φ(z) − z Φ(−z):

    the chance of a wrong label = Φ(−m/s)        the SSE that it is expected to add = s L(m/s)

The second is what keeps a far rival under watch: it is seldom right, but costs much when it is.
"""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtr, owens_t

from qkm_runtime.utils.arrays import Floats, Ints

# The shots that a margin may get, as multiples of those that its present variance is worth.
_STEPS = np.array([0, 0.5, 1, 2, 4, 8, 16, 32])
# The grids of m/s and of such multiples on which the losses are tabled.
_SCORES = np.linspace(0, 6, 601)
_LEARNT = 2 ** (np.arange(-4, 49) / 4)
# Prices of a shot that are tried, as shares of the price at which nothing is worth buying.
_PRICES = np.geomspace(1, 1e-9, 240)


@dataclass(frozen=True, eq=False)
class Candidates:
    """Margins that could be measured, each with the weights of its two losses.

    Attributes:
        shot_variance: The variance that a measurement of one shot would have.
        fewest: The shots of a shortest row in each of its slices.
    """

    margin: Floats
    deviation: Floats
    shot_variance: Floats
    fewest: Ints
    label_weight: Floats
    harm_weight: Floats

    def choices(self) -> tuple[Floats, Floats]:
        """Shots, and the loss that they are expected to remove, each as (margins, choices)."""
        worth = self.shot_variance / self.deviation**2
        shots = np.maximum(_STEPS * worth[:, None], self.fewest[:, None])
        shots[:, 0] = 0
        least = np.searchsorted(_LEARNT, self.fewest / worth).clip(max=len(_LEARNT) - 1)
        learnt = np.maximum(np.searchsorted(_LEARNT, _STEPS), least[:, None])
        score = np.rint(np.minimum(self.margin / self.deviation, _SCORES[-1]) / _SCORES[1])
        cell = score.astype(np.int64)[:, None] * len(_LEARNT) + learnt
        wrong, harm = _removed()
        removed = self.label_weight[:, None] * wrong.take(cell)
        removed += (self.harm_weight * self.deviation)[:, None] * harm.take(cell)
        removed[:, 0] = 0
        return shots, removed


@cache
def _removed() -> tuple[Floats, Floats]:
    """The two losses that shots remove when s = 1, as (`_SCORES`, `_LEARNT`).

    After n shots the deviation is s' = (1/s² + n/shot_variance)^-½, and the estimate will have
    moved by about t = √(s² − s'²). The chance of a wrong label is then expected to be
    2 T(m/s, s'/t), with Owen's T function, and the added SSE to fall by t L(m/t). They are
    tabled since T took half of a large fit's time.
    """
    score, learnt = np.meshgrid(_SCORES, _LEARNT, indexing="ij")
    fewer_wrong = ndtr(-score) - 2 * owens_t(score, 1 / np.sqrt(learnt))
    return fewer_wrong, expected_harm(score, np.sqrt(learnt / (1 + learnt)))


def expected_harm(margin: Floats, deviation: Floats) -> Floats:
    """s L(m/s): how far below zero the margin truly is, on average."""
    z = np.divide(margin, deviation, out=np.full(deviation.shape, 40.0), where=deviation > 0)
    z = np.minimum(z, 40)
    return np.asarray(deviation * (np.exp(-z * z / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z)))


def allot(
    candidates: Candidates, aims: Sequence[tuple[float, float]], most: float = np.inf
) -> Floats:
    """The shots for each candidate, which may be none.

    Every margin buys shots at one price, for as long as they remove more loss than they cost. The
    price falls until one of the `aims` is met: so many shots bought, and so much loss removed. It
    also stops when `most` margins have bought some.
    """
    shots, removed = candidates.choices()
    top, rows = np.max(removed[:, 1:] / shots[:, 1:], initial=0), np.arange(len(shots))

    def bought(price: float) -> tuple[Floats, float]:
        best = np.argmax(removed - price * top * shots, axis=1)
        return shots[rows, best], float(removed[rows, best].sum())

    def suffices(price: float) -> bool:
        chosen, gain = bought(price)
        met = (chosen.sum() >= least and gain >= enough for least, enough in aims)
        return any(met) or int(np.count_nonzero(chosen)) >= most

    prices = _PRICES.tolist()
    return bought(prices[min(bisect.bisect(prices, False, key=suffices), len(prices) - 1)])[0]
