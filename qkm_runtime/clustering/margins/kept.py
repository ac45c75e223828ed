"""Each point's margins against its rival centroids, kept from job to job."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from qkm_runtime.utils.arrays import Floats, Ints

# The variance of a margin that has never been measured. A fit's points lie within the unit cube.
_UNKNOWN = 1e12
# Tuned: the correlation between one move's effect on a margin and the next one's.
_PERSISTENCE = 0.45


@dataclass(frozen=True, eq=False)
class Spread:
    """What is assumed of a point in the directions that have not been measured.

    Along any of them it lies at its cluster's `anchors` row, give or take its `radius`, which
    has the shape (points, rivals).
    """

    anchors: Floats
    radius: Floats


class KeptMargins:
    """Estimates of ‖x − rival‖² − ‖x − holder‖², with the shape (points, centroids).

    A point's holder is the centroid that its margins are taken against. After each change it is
    the one that they make nearest, so it is the point's label, and no margin is negative.

    Attributes:
        variance: From shot noise and device noise.
        drift: The standard deviation that the centroids' moves have added since a margin was last
            measured. Moves tend to go on in one direction, so it grows faster than a random walk.
        last_move: How the centroids last moved, and `last_step` the part that led to the means.
    """

    def __init__(self, centroids: Floats) -> None:
        self.centroids = centroids
        self.last_move, self.last_step = np.zeros((2, *centroids.shape))
        self.holder: Ints = np.zeros(0, dtype=np.int64)
        self.margin, self.variance, self.drift = np.zeros((3, 0, len(centroids)))
        # A far record's measured variance can pass any mark, so that cannot tell these apart.
        self._unknown = np.zeros((0, len(centroids)), dtype=bool)

    def __len__(self) -> int:
        return len(self.holder)

    def extend(self, size: int) -> None:
        """Take in points up to `size`. They start with the centroid nearest the origin."""
        if (new := size - len(self)) <= 0:
            return
        # A margin's error grows with the distance between its centroids, so a central one is best.
        central = int(np.argmin(np.sum(self.centroids**2, axis=1)))
        blank = np.zeros((new, len(self.centroids)))
        unknown = np.tile(np.arange(len(self.centroids)) != central, (new, 1))
        self.holder = np.append(self.holder, np.full(new, central))
        self.margin, self.drift = np.vstack([self.margin, blank]), np.vstack([self.drift, blank])
        self.variance = np.vstack([self.variance, _UNKNOWN * unknown])
        self._unknown = np.vstack([self._unknown, unknown])

    def deviation(self) -> Floats:
        """The standard deviation of each margin."""
        return np.sqrt(self.variance + self.drift**2)

    def chances(self, tie: float = 0.0) -> Floats:
        """That each rival is truly nearer, by more than `tie` × ‖holder − rival‖²."""
        allowed = tie * _of_differences(self.centroids, self.centroids)[self.holder] if tie else 0
        return chance_of_loss(self.margin + allowed, self.deviation())

    def confidence(self, tie: float = 0.0) -> Floats:
        """The chance that no rival is nearer, and at least that of a guess."""
        return np.asarray(np.prod(1 - self.chances(tie), axis=1).clip(1 / len(self.centroids)))

    def unknown(self) -> tuple[Ints, ...]:
        """The point and the rival of each margin that has never been measured."""
        return np.nonzero(self._unknown)

    def add(self, point: Ints, holder: Ints, rival: Ints, product: Floats, noise: Floats) -> None:
        """Take in measurements of x·(holder − rival), with the variance `noise`.

        The kept margin and the new one are averaged, each weighted by one over its variance.
        """
        self._rebase(point, holder)
        squares = np.sum(self.centroids**2, axis=1)
        measured, cell = 2 * product - (squares[holder] - squares[rival]), (point, rival)
        before = self.variance[cell] + self.drift[cell] ** 2
        averaged = (noise > 0) & ~self._unknown[cell]
        trust = np.divide(before, before + 4 * noise, out=np.ones(len(point)), where=averaged)
        self.margin[cell] += trust * (measured - self.margin[cell])
        self.variance[cell], self.drift[cell], self._unknown[cell] = 4 * noise * trust, 0, False
        self._follow_the_nearest()

    def carried(self, centroids: Floats, spread: Spread) -> tuple[Floats, Floats, Floats]:
        """The margin, variance and drift that there would be after a move to `centroids`.

        Write the new difference of two centroids as Δ' = λΔ + Δ⊥, with Δ⊥ at right angles to the
        old one. Then x·Δ' = λ x·Δ + x·Δ⊥. The first part has been measured. The second is taken as
        anchor·Δ⊥ ± radius ‖Δ⊥‖. So a boundary that shifts costs nothing, and only its turning does.
        """
        old, new = self.centroids, centroids
        length, overlap = _of_differences(old, old), _of_differences(old, new)
        stretch = np.divide(overlap, length, out=np.zeros_like(length), where=length > 0)
        turn = np.sqrt(np.maximum(_of_differences(new, new) - stretch * overlap, 0))
        # The anchor's own margins are known exactly, and the point's differ from them by λ times
        # as much as they did before.
        shift = _margins(spread.anchors, new) - stretch * _margins(spread.anchors, old)
        stretch, shift, turn = stretch[self.holder], shift[self.holder], turn[self.holder]
        before, added = np.abs(stretch) * self.drift, 2 * spread.radius * turn
        drift = np.sqrt(before**2 + added**2 + 2 * _PERSISTENCE * before * added)
        return stretch * self.margin + shift, stretch**2 * self.variance, drift

    def move(self, centroids: Floats, spread: Spread) -> None:
        self.margin, self.variance, self.drift = self.carried(centroids, spread)
        self.centroids, self.last_move = centroids, centroids - self.centroids
        self._follow_the_nearest()

    def _follow_the_nearest(self) -> None:
        beaten = np.flatnonzero(self.margin.min(axis=1) < 0)
        self._rebase(beaten, self.margin[beaten].argmin(axis=1))

    def _rebase(self, point: Ints, holder: Ints) -> None:
        """Margins against a new holder are differences of the old, so their errors add."""
        changing = self.holder[point] != holder
        point, holder = point[changing], holder[changing]
        self.margin[point] -= self.margin[point, holder][:, None]
        self.variance[point] += self.variance[point, holder][:, None]
        self.drift[point] = np.hypot(self.drift[point], self.drift[point, holder][:, None])
        self._unknown[point] |= self._unknown[point, holder][:, None]
        self.variance[point, holder] = self.drift[point, holder] = self._unknown[point, holder] = 0
        self.holder[point] = holder


def chance_of_loss(margin: Floats, deviation: Floats) -> Floats:
    """The chance that a margin is truly negative, taking its error as normal."""
    score = np.divide(margin, deviation, out=np.full(margin.shape, np.inf), where=deviation > 0)
    return np.asarray(ndtr(-score))


def _of_differences(a: Floats, b: Floats) -> Floats:
    """(a_h − a_j)·(b_h − b_j), for all h and j."""
    return np.array([np.sum((a[h] - a) * (b[h] - b), axis=1) for h in range(len(a))])


def _margins(anchors: Floats, centroids: Floats) -> Floats:
    """‖anchor_h − c_j‖² − ‖anchor_h − c_h‖², for all h and j. An anchor is a cluster's mean."""
    squares = np.array([np.sum((anchor - centroids) ** 2, axis=1) for anchor in anchors])
    return np.asarray(squares - np.diag(squares)[:, None])
