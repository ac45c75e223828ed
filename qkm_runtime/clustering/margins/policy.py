"""Which margins the next job measures, and with how many shots: those that remove most doubt.

A margin m with the standard error s hides two losses. With Φ and φ the normal distribution and
density, and L(z) = φ(z) − z Φ(−z):

    the probability of a wrong label = Φ(−m/s)       the SSE that it is expected to add = s L(m/s)

The second is its *harm*. It keeps a far rival under watch: such a rival is seldom the right label,
but costs much when it is. A margin's *loss* is the weighted sum of the two. The planner weights
each by one over its final limit, so a fit can end when the losses add up to between 1 and 2.
"""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, owens_t

from qkm_runtime.utils.arrays import Floats, Ints

# Derived: a margin of this many standard errors is wrong once in 1e12 times. Most margins are that
# safe, and leaving them out saves much of a large fit's computing time.
CERTAIN_Z_SCORE = 7
# The shots that a margin may get, as multiples of those that its present variance is worth.
_SHOT_MULTIPLES = np.array([0, 0.5, 1, 2, 4, 8, 16, 32])
# The grids of m/s, and of such multiples, on which the losses are tabulated.
_TABLE_Z_SCORES = np.linspace(0, 6, 601)
_TABLE_MULTIPLES = 2 ** (np.arange(-4, 49) / 4)
# The prices of a shot that are tried, as shares of the price at which nothing is worth buying.
_SHOT_PRICES = np.geomspace(1, 1e-9, 240)


class StopRule(NamedTuple):
    """A job is large enough once it has at least these shots, and removes at least this loss."""

    shots: float
    loss_removed: float


@dataclass(frozen=True, eq=False)
class Candidates:
    """The margins that could be measured. Each array has one entry for each of them.

    Attributes:
        margin: The present estimate.
        standard_error: That estimate's standard error.
        shot_variance: The variance that a measurement of one shot would have.
        min_shots: The shots of one shortest row in each of its slices.
        label_weight: The weight of a wrong label in the loss.
        harm_weight: The weight of a unit of SSE in the loss.
    """

    margin: Floats
    standard_error: Floats
    shot_variance: Floats
    min_shots: Ints
    label_weight: Floats
    harm_weight: Floats

    def choices(self) -> tuple[Floats, Floats]:
        """Return the shots that each margin could get, and the loss that they should remove.

        Both have the shape (n_margins, n_choices). The first choice is always no shots.
        """
        equivalent_shots = self.shot_variance / self.standard_error**2
        shots = np.maximum(_SHOT_MULTIPLES * equivalent_shots[:, None], self.min_shots[:, None])
        shots[:, 0] = 0

        z_score = np.minimum(self.margin / self.standard_error, _TABLE_Z_SCORES[-1])
        table_row = np.rint(z_score / _TABLE_Z_SCORES[1]).astype(np.int64)
        min_column = np.searchsorted(_TABLE_MULTIPLES, self.min_shots / equivalent_shots)
        min_column = min_column.clip(max=len(_TABLE_MULTIPLES) - 1)
        column = np.maximum(np.searchsorted(_TABLE_MULTIPLES, _SHOT_MULTIPLES), min_column[:, None])
        cell = table_row[:, None] * len(_TABLE_MULTIPLES) + column

        error_removed, harm_removed = _loss_tables()
        loss_removed = self.label_weight[:, None] * error_removed.take(cell)
        loss_removed += (self.harm_weight * self.standard_error)[:, None] * harm_removed.take(cell)
        loss_removed[:, 0] = 0
        return shots, loss_removed


def allocate_shots(
    candidates: Candidates, stop_rules: Sequence[StopRule], max_margins: float = np.inf
) -> Floats:
    """Return the shots for each candidate, which may be none.

    Every margin buys shots at one common price, for as long as they remove more loss than they
    cost. The price is lowered until any of the `stop_rules` holds, or `max_margins` margins have
    bought some.
    """
    shots, loss_removed = candidates.choices()
    top_price = np.max(loss_removed[:, 1:] / shots[:, 1:], initial=0)
    margins = np.arange(len(shots))

    def buy(price: float) -> tuple[Floats, float]:
        best = np.argmax(loss_removed - price * top_price * shots, axis=1)
        return shots[margins, best], float(loss_removed[margins, best].sum())

    def is_enough(price: float) -> bool:
        bought, removed = buy(price)
        if np.count_nonzero(bought) >= max_margins:
            return True
        total = bought.sum()
        return any(total >= rule.shots and removed >= rule.loss_removed for rule in stop_rules)

    prices = _SHOT_PRICES.tolist()
    first_enough = bisect.bisect(prices, False, key=is_enough)
    return buy(prices[min(first_enough, len(prices) - 1)])[0]


def expected_harm(margin: Floats, standard_error: Floats) -> Floats:
    """Return s L(m/s), which is how far below zero each margin truly is, on average."""
    harm = np.zeros(margin.shape)
    in_doubt = (margin < CERTAIN_Z_SCORE * standard_error) & (standard_error > 0)
    error = standard_error[in_doubt]
    z = margin[in_doubt] / error
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    harm[in_doubt] = error * (density - z * ndtr(-z))
    return harm


@cache
def _loss_tables() -> tuple[Floats, Floats]:
    """Tabulate the two losses that shots remove when s = 1, by z-score and by multiple of shots.

    After n shots the standard error is s' = (1/s² + n/shot_variance)^-½, and the estimate will have
    moved by about t = √(s² − s'²). The probability of a wrong label is then expected to be
    2 T(m/s, s'/t), with Owen's T function, and the harm to fall by t L(m/t). Tables are used
    because T is slow.
    """
    z_score, multiple = np.meshgrid(_TABLE_Z_SCORES, _TABLE_MULTIPLES, indexing="ij")
    error_removed = ndtr(-z_score) - 2 * owens_t(z_score, 1 / np.sqrt(multiple))
    harm_removed = expected_harm(z_score, np.sqrt(multiple / (1 + multiple)))
    return error_removed, harm_removed
