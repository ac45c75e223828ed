"""The estimate of every margin, kept from job to job, and the labels that follow from them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtr

from qkm_runtime.clustering.margins.policy import CERTAIN_Z_SCORE
from qkm_runtime.clustering.margins.rivals import RivalTable
from qkm_runtime.utils.arrays import Bools, Floats, Ints

# The variance of a margin that has never been measured. A fit's points lie within the unit cube.
_UNMEASURED_VARIANCE = 1e12
# Tuned: the correlation between what two successive moves of the centroids do to a margin.
_MOVE_CORRELATION = 0.45
# Tuned: the drift is cautious, so that it sends shots where they may be needed. The true error of a
# carried margin is typically this share of it.
_TYPICAL_DRIFT = 0.8


@dataclass(frozen=True, eq=False)
class ClusterPrior:
    """What is assumed of a point along a direction in which it has not been measured.

    Attributes:
        means: It is expected at its cluster's mean. Shape (n_clusters, n_features).
        cluster_std: The standard deviation of a cluster's points about that. Shape (n_clusters,).
        point_std: The same for each point, which is more if its norm puts it far from the mean.
    """

    means: Floats
    cluster_std: Floats
    point_std: Floats


class MarginEstimates:
    """The estimated margins of each point, for its present label against each of its rivals.

    After each new measurement, and each move of the centroids, a point with a negative margin takes
    the label of the rival with the most negative one. So no margin is negative between calls, and
    `labels` is what the measurements make the nearest centroid.

    Attributes:
        centroids: Shape (n_clusters, n_features).
        table: Says which rival each column stands for. Usually column j is the centroid j.
        labels: Shape (n_points,). Until `extend` adds the rest, these may be only the first points.
        margin: ‖x − rival‖² − ‖x − label's centroid‖². Shape (n_points, n_columns).
        variance: The variance of each margin from shot noise and device noise.
        drift: The standard deviation that moves of the centroids have added to each margin since
            it was last measured.
        is_unmeasured: Whether each margin has never been measured.
        last_move: How the centroids last moved.
        last_step: That move without its momentum, which is the part that led to the means.
    """

    def __init__(self, centroids: Floats, table: RivalTable) -> None:
        self.centroids = centroids
        self.table = table
        self.last_move = np.zeros(centroids.shape)
        self.last_step = np.zeros(centroids.shape)
        self.labels: Ints = np.zeros(0, dtype=np.int64)
        no_points = (0, table.rivals.shape[1])
        self.margin = np.zeros(no_points)
        self.variance = np.zeros(no_points)
        self.drift = np.zeros(no_points)
        # A mask, because a far record's measured variance can exceed `_UNMEASURED_VARIANCE`.
        self.is_unmeasured = np.zeros(no_points, dtype=bool)
        self._located = np.zeros(0, dtype=bool)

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
        unmeasured = np.tile(self.table.rivals[central] != central, (n_new, 1))
        zeros = np.zeros(unmeasured.shape)
        self.labels = np.append(self.labels, np.full(n_new, central))
        self.margin = np.vstack([self.margin, zeros])
        self.variance = np.vstack([self.variance, _UNMEASURED_VARIANCE * unmeasured])
        self.drift = np.vstack([self.drift, zeros])
        self.is_unmeasured = np.vstack([self.is_unmeasured, unmeasured])
        self._located = np.append(self._located, ~unmeasured.any(axis=1))

    def by_point(self, pair_values: Floats) -> Floats:
        """Spread values of the shape (n_clusters, n_clusters) out to one for each margin."""
        return self.table.by_column(pair_values)[self.labels]

    def rival_in(self, point: Ints, column: Ints) -> Ints:
        """Return the rival that a column stands for, for each of the points."""
        return self.table.rivals[self.labels[point], column]

    def standard_error(self) -> Floats:
        """Return the standard error of each margin, with the shape (n_points, n_columns)."""
        return np.sqrt(self.variance + self.drift**2)

    def rival_probabilities(self, tie: float = 0.0) -> Floats:
        """Return the probability that each rival is truly nearer than the label's centroid.

        It must be nearer by more than `tie` times the squared distance between the two centroids.
        """
        margin = self.margin
        if tie:
            squared_gaps = _difference_products(self.centroids, self.centroids)
            margin = margin + tie * self.by_point(squared_gaps)
        return probability_negative(margin, self.standard_error())

    def confidence(self, tie: float = 0.0) -> Floats:
        """Return each point's probability that no rival is nearer, and at least that of a guess."""
        return self._no_rival_nearer(self.rival_probabilities(tie))

    def posterior_confidence(self, prior: ClusterPrior) -> Floats:
        """Return `confidence`, allowing for where the clusters' points are likely to lie.

        `confidence` takes any margin to be as likely as any other. That is too cautious between
        distinct clusters, and too bold where the error is larger than the clusters. Here a point
        belongs to its label's cluster or to the rival's, so its margin is ±D² give or take 2 D std,
        for centroids that are D apart. Bayes' rule combines that with the estimate.
        """
        squared_gap = self.by_point(_difference_products(self.centroids, self.centroids))
        error_variance = self.variance + (_TYPICAL_DRIFT * self.drift) ** 2
        prior_variance = 4 * squared_gap * self._prior_std(prior) ** 2
        total = np.maximum(prior_variance + error_variance, 1e-300)
        in_own_cluster = expit(2 * self.margin * squared_gap / total)

        from_estimate = self.margin * (prior_variance / total)
        from_prior = squared_gap * (error_variance / total)
        error = np.sqrt(prior_variance * (error_variance / total))
        if_own = probability_negative(from_estimate + from_prior, error)
        if_rivals = probability_negative(from_estimate - from_prior, error)
        rival_is_nearer = in_own_cluster * if_own + (1 - in_own_cluster) * if_rivals
        # Clusters of one point each have no spread to go by.
        rival_is_nearer = np.where(prior_variance > 0, rival_is_nearer, self.rival_probabilities())
        return self._no_rival_nearer(rival_is_nearer)

    def unmeasured(self) -> tuple[Ints, Ints]:
        """Return the point and the rival of each margin that has never been measured."""
        point, column = np.nonzero(self.is_unmeasured)
        return point, self.rival_in(point, column)

    def has_unmeasured(self) -> bool:
        """Return whether any margin has never been measured."""
        return bool(self.is_unmeasured.any())

    def n_unlocated(self) -> int:
        """Count the points that have yet to be compared with all the rivals of their label.

        Such a point may be far from its label's centroid. With a table of neighbours, it walks from
        the first label towards the nearest, and meets new rivals at each step. Once it has been
        located, it stays so.
        """
        return int(np.count_nonzero(~self._located))

    def update(
        self, point: Ints, label: Ints, rival: Ints, product: Floats, product_variance: Floats
    ) -> None:
        """Add measurements of x·(label's centroid − rival), and relabel the points that they beat.

        The old margin and the measured one are averaged, each weighted by one over its variance.
        All the arguments have one entry for each measurement.
        """
        # Only a design that another release stored can ask about other labels or rivals than ours.
        self.relabel(point, label)
        self._change_table(self.table.including(label, rival))

        squared_norms = np.sum(self.centroids**2, axis=1)
        measured = 2 * product - (squared_norms[label] - squared_norms[rival])
        measured_variance = 4 * product_variance

        cells = (point, self.table.column[label, rival])
        old_variance = self.variance[cells] + self.drift[cells] ** 2
        # A first measurement, or an exact one, replaces the old margin.
        weight = np.divide(
            old_variance,
            old_variance + measured_variance,
            out=np.ones(len(point)),
            where=(measured_variance > 0) & ~self.is_unmeasured[cells],
        )
        self.margin[cells] += weight * (measured - self.margin[cells])
        self.variance[cells] = measured_variance * weight
        self.drift[cells] = 0
        self.is_unmeasured[cells] = False
        self._relabel_beaten_points()
        self._located |= ~self.is_unmeasured.any(axis=1)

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

        added = 2 * self._prior_std(prior) * self.by_point(turn)
        stretch = self.by_point(stretch)
        old_drift = np.abs(stretch) * self.drift
        # Centroids tend to go on in one direction, so drift grows faster than a random walk.
        drift = np.sqrt(old_drift**2 + added**2 + 2 * _MOVE_CORRELATION * old_drift * added)
        return stretch * self.margin + self.by_point(shift), stretch**2 * self.variance, drift

    def move(self, centroids: Floats, prior: ClusterPrior) -> None:
        """Move the centroids, carry the margins along, and relabel the points that are beaten."""
        self.margin, self.variance, self.drift = self.after_move(centroids, prior)
        self.last_move = centroids - self.centroids
        self.centroids = centroids
        self._change_table(self.table.after_move(centroids))
        self._relabel_beaten_points()

    def relabel(self, point: Ints, label: Ints) -> None:
        """Give points new labels. The new margins are differences of the old, so errors add."""
        changing = self.labels[point] != label
        point = point[changing]
        label = label[changing]
        old_label = self.labels[point]
        self._change_table(self.table.including(old_label, label))

        cells = (point, self.table.column[old_label, label])
        self.margin[point] -= self.margin[cells][:, None]
        self.variance[point] += self.variance[cells][:, None]
        self.drift[point] = np.hypot(self.drift[point], self.drift[cells][:, None])
        self.is_unmeasured[point] |= self.is_unmeasured[cells][:, None]
        # A label's margin against itself is exactly zero.
        self.variance[cells] = 0
        self.drift[cells] = 0
        self.is_unmeasured[cells] = False
        self.labels[point] = label

        if not self.table.is_complete:
            source = self.table.column[old_label[:, None], self.table.rivals[label]]
            columns = self._gather_columns(point, source, self.table)
            self.margin[point], self.variance[point], self.drift[point] = columns[:3]
            self.is_unmeasured[point] = columns[3]

    def _no_rival_nearer(self, rival_probabilities: Floats) -> Floats:
        probability = np.prod(1 - rival_probabilities, axis=1) * self._located
        return np.asarray(probability.clip(min=1 / len(self.centroids)))

    def _prior_std(self, prior: ClusterPrior) -> Floats:
        """Return the prior's standard deviation for each margin, as (n_points, n_columns)."""
        # A point near a boundary may well have come from the wider of the two clusters.
        rival_std = prior.cluster_std[self.table.rivals][self.labels]
        return np.maximum(prior.point_std[:, None], rival_std)

    def _relabel_beaten_points(self) -> None:
        """Give each point that has a negative margin the label of its most negative one."""
        beaten = np.flatnonzero(self.margin.min(axis=1) < 0)
        self.relabel(beaten, self.rival_in(beaten, self.margin[beaten].argmin(axis=1)))

    def _change_table(self, table: RivalTable) -> None:
        """Rearrange the columns for another table of rivals."""
        if table is self.table:
            return
        source = np.take_along_axis(self.table.column, table.rivals, axis=1)[self.labels]
        columns = self._gather_columns(np.arange(len(self)), source, table)
        self.margin, self.variance, self.drift, self.is_unmeasured = columns
        self.table = table

    def _gather_columns(
        self, point: Ints, source: Ints, table: RivalTable
    ) -> tuple[Floats, Floats, Floats, Bools]:
        """Return the points' margin, variance, drift and unmeasured mask, in the table's columns.

        A new rival is measured in the next job. Until then its margin is taken as that of the
        label's own centroid, which is their squared distance, give or take half.

        Args:
            source: The old column of each new one, or -1 for a new rival.
        """
        squared_gaps = table.by_column(_difference_products(self.centroids, self.centroids))
        guess = squared_gaps[self.labels[point]]
        cells = (point[:, None], source)
        is_new = source < 0
        return (
            np.where(is_new, guess, self.margin[cells]),
            np.where(is_new, (guess / 2) ** 2, self.variance[cells]),
            np.where(is_new, 0, self.drift[cells]),
            is_new | self.is_unmeasured[cells],
        )


def probability_negative(margin: Floats, standard_error: Floats) -> Floats:
    """Return the probability that each margin is truly negative, taking its error as normal."""
    probability = np.zeros(margin.shape)
    in_doubt = (margin < CERTAIN_Z_SCORE * standard_error) & (standard_error > 0)
    probability[in_doubt] = ndtr(-margin[in_doubt] / standard_error[in_doubt])
    return probability


def _difference_products(a: Floats, b: Floats) -> Floats:
    """Return (a[i] − a[j])·(b[i] − b[j]) for all i and j."""
    return np.array([np.sum((a[i] - a) * (b[i] - b), axis=1) for i in range(len(a))])


def _exact_margins(means: Floats, centroids: Floats) -> Floats:
    """Return the margin of the mean i for the centroid i against the rival j, for all i and j."""
    squared_distances = np.array([np.sum((mean - centroids) ** 2, axis=1) for mean in means])
    return np.asarray(squared_distances - np.diag(squared_distances)[:, None])
