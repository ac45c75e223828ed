"""The estimate of every margin, kept from job to job, and the labels that follow from them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from qkm_runtime.utils.arrays import Floats, Ints

# The variance of a margin that has never been measured. A fit's points lie within the unit cube.
_UNMEASURED_VARIANCE = 1e12
# Tuned: the correlation between what two successive moves of the centroids do to a margin.
_MOVE_CORRELATION = 0.45


@dataclass(frozen=True, eq=False)
class ClusterPrior:
    """What is assumed of a point along a direction in which it has not been measured.

    Attributes:
        means: It is expected at its cluster's mean. Shape (n_clusters, n_features).
        std: The standard deviation of its position, by rival. Shape (n_points, n_clusters).
    """

    means: Floats
    std: Floats


class MarginEstimates:
    """The estimated margins of each point, for its present label against every rival.

    After each new measurement, and each move of the centroids, a point with a negative margin takes
    the label of the rival with the most negative one. So no margin is negative between calls, and
    `labels` is what the measurements make the nearest centroid.

    Attributes:
        centroids: Shape (n_clusters, n_features).
        labels: Shape (n_points,). Until `extend` adds the rest, these may be only the first points.
        margin: ‖x − rival‖² − ‖x − label's centroid‖². Shape (n_points, n_clusters).
        variance: The variance of each margin from shot noise and device noise.
        drift: The standard deviation that moves of the centroids have added to each margin since
            it was last measured.
        last_move: How the centroids last moved.
        last_step: The part of that move which led to the means.
    """

    def __init__(self, centroids: Floats) -> None:
        self.centroids = centroids
        self.last_move = np.zeros(centroids.shape)
        self.last_step = np.zeros(centroids.shape)
        self.labels: Ints = np.zeros(0, dtype=np.int64)
        no_points = (0, len(centroids))
        self.margin = np.zeros(no_points)
        self.variance = np.zeros(no_points)
        self.drift = np.zeros(no_points)
        # A mask, because a far record's measured variance can exceed `_UNMEASURED_VARIANCE`.
        self._unmeasured = np.zeros(no_points, dtype=bool)

    def __len__(self) -> int:
        return len(self.labels)

    def extend(self, n_points: int) -> None:
        """Add points until there are `n_points`, with all their margins unmeasured."""
        n_new = n_points - len(self)
        if n_new <= 0:
            return
        # A margin's error grows with the distance between its two centroids, so the first
        # comparisons are against the centroid nearest the origin, which is the data's median.
        central = int(np.argmin(np.sum(self.centroids**2, axis=1)))
        zeros = np.zeros((n_new, len(self.centroids)))
        unmeasured = np.tile(np.arange(len(self.centroids)) != central, (n_new, 1))
        self.labels = np.append(self.labels, np.full(n_new, central))
        self.margin = np.vstack([self.margin, zeros])
        self.variance = np.vstack([self.variance, _UNMEASURED_VARIANCE * unmeasured])
        self.drift = np.vstack([self.drift, zeros])
        self._unmeasured = np.vstack([self._unmeasured, unmeasured])

    def standard_error(self) -> Floats:
        """Return the standard error of each margin, with the shape (n_points, n_clusters)."""
        return np.sqrt(self.variance + self.drift**2)

    def rival_probabilities(self, tie: float = 0.0) -> Floats:
        """Return the probability that each rival is truly nearer than the label's centroid.

        It must be nearer by more than `tie` times the squared distance between the two centroids.
        """
        margin = self.margin
        if tie:
            squared_gaps = _difference_products(self.centroids, self.centroids)
            margin = margin + tie * squared_gaps[self.labels]
        return probability_negative(margin, self.standard_error())

    def confidence(self, tie: float = 0.0) -> Floats:
        """Return each point's probability that no rival is nearer, and at least that of a guess."""
        no_rival_nearer = np.prod(1 - self.rival_probabilities(tie), axis=1)
        return np.asarray(no_rival_nearer.clip(min=1 / len(self.centroids)))

    def unmeasured(self) -> tuple[Ints, ...]:
        """Return the point and the rival of each margin that has never been measured."""
        return np.nonzero(self._unmeasured)

    def has_unmeasured(self) -> bool:
        """Return whether any margin has never been measured."""
        return bool(self._unmeasured.any())

    def update(
        self, point: Ints, label: Ints, rival: Ints, product: Floats, product_variance: Floats
    ) -> None:
        """Add measurements of x·(label's centroid − rival), and relabel the points that they beat.

        The old margin and the measured one are averaged, each weighted by one over its variance.
        All the arguments have one entry for each measurement.
        """
        self._relabel(point, label)
        squared_norms = np.sum(self.centroids**2, axis=1)
        measured = 2 * product - (squared_norms[label] - squared_norms[rival])
        measured_variance = 4 * product_variance

        pairs = (point, rival)
        old_variance = self.variance[pairs] + self.drift[pairs] ** 2
        # A first measurement, or an exact one, replaces the old margin.
        weight = np.divide(
            old_variance,
            old_variance + measured_variance,
            out=np.ones(len(point)),
            where=(measured_variance > 0) & ~self._unmeasured[pairs],
        )
        self.margin[pairs] += weight * (measured - self.margin[pairs])
        self.variance[pairs] = measured_variance * weight
        self.drift[pairs] = 0
        self._unmeasured[pairs] = False
        self._relabel_beaten_points()

    def after_move(self, centroids: Floats, prior: ClusterPrior) -> tuple[Floats, Floats, Floats]:
        """Return the margin, variance and drift that a move to `centroids` would leave.

        Write the new difference of two centroids as Δ' = λΔ + Δ⊥, with Δ⊥ at right angles to the
        old difference Δ. Then x·Δ' = λ x·Δ + x·Δ⊥. The first term has been measured. The second is
        taken from the prior, as mean·Δ⊥ ± std ‖Δ⊥‖. So a boundary that only shifts adds no doubt,
        and one that turns does.
        """
        old = self.centroids
        squared_gap = _difference_products(old, old)
        overlap = _difference_products(old, centroids)
        stretch = np.divide(  # λ
            overlap, squared_gap, out=np.zeros_like(squared_gap), where=squared_gap > 0
        )
        new_squared_gap = _difference_products(centroids, centroids)
        turn = np.sqrt(np.maximum(new_squared_gap - stretch * overlap, 0))  # ‖Δ⊥‖
        # The margins of a cluster's mean are known exactly, and a point's margins differ from
        # them by λ times as much as they did before.
        shift = _exact_margins(prior.means, centroids) - stretch * _exact_margins(prior.means, old)

        stretch = stretch[self.labels]
        old_drift = np.abs(stretch) * self.drift
        added = 2 * prior.std * turn[self.labels]
        # Centroids tend to go on in one direction, so drift grows faster than a random walk.
        drift = np.sqrt(old_drift**2 + added**2 + 2 * _MOVE_CORRELATION * old_drift * added)
        return stretch * self.margin + shift[self.labels], stretch**2 * self.variance, drift

    def move(self, centroids: Floats, prior: ClusterPrior) -> None:
        """Move the centroids, carry the margins along, and relabel the points that are beaten."""
        self.margin, self.variance, self.drift = self.after_move(centroids, prior)
        self.last_move = centroids - self.centroids
        self.centroids = centroids
        self._relabel_beaten_points()

    def _relabel_beaten_points(self) -> None:
        """Give each point that has a negative margin the label of its most negative one."""
        beaten = np.flatnonzero(self.margin.min(axis=1) < 0)
        self._relabel(beaten, self.margin[beaten].argmin(axis=1))

    def _relabel(self, point: Ints, label: Ints) -> None:
        """Give points new labels. The new margins are differences of the old, so errors add."""
        changing = self.labels[point] != label
        point = point[changing]
        label = label[changing]
        pairs = (point, label)
        self.margin[point] -= self.margin[pairs][:, None]
        self.variance[point] += self.variance[pairs][:, None]
        self.drift[point] = np.hypot(self.drift[point], self.drift[pairs][:, None])
        self._unmeasured[point] |= self._unmeasured[pairs][:, None]
        # A label's margin against itself is exactly zero.
        self.variance[pairs] = 0
        self.drift[pairs] = 0
        self._unmeasured[pairs] = False
        self.labels[point] = label


def probability_negative(margin: Floats, standard_error: Floats) -> Floats:
    """Return the probability that each margin is truly negative, taking its error as normal."""
    z_score = np.divide(
        margin, standard_error, out=np.full(margin.shape, np.inf), where=standard_error > 0
    )
    return np.asarray(ndtr(-z_score))


def _difference_products(a: Floats, b: Floats) -> Floats:
    """Return (a[i] − a[j])·(b[i] − b[j]) for all i and j."""
    return np.array([np.sum((a[i] - a) * (b[i] - b), axis=1) for i in range(len(a))])


def _exact_margins(means: Floats, centroids: Floats) -> Floats:
    """Return the margin of the mean i for the centroid i against the rival j, for all i and j."""
    squared_distances = np.array([np.sum((mean - centroids) ** 2, axis=1) for mean in means])
    return np.asarray(squared_distances - np.diag(squared_distances)[:, None])
