"""What has been measured of each record against each centroid, and the labels that follow."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from qkm_runtime.clustering.centroids import pick_at_random
from qkm_runtime.clustering.distances.probes import Response
from qkm_runtime.clustering.distances.reading import Reading
from qkm_runtime.clustering.distances.rounds import Round
from qkm_runtime.utils.arrays import Bools, Floats, Ints

_FEW_SHOTS = 32
# Derived: a pair that was due this many kept shots has none by chance once in 3,000 times.
_SURELY_SOME_SHOTS = 8
# Derived: a pair that was due 16 kept shots has fewer than this once in 10,000 times.
_MIN_KEPT_SHOTS = 4


@dataclass(frozen=True, eq=False)
class Decision:
    """The labels that the evidence supports, and how sure they are.

    Attributes:
        confidence: The chance that the label is the one that exact measurements would give.
        rivals: For each centroid, the chance that shot noise alone hides it as the better label.
        starved: Records for which some centroid has no usable shot.
        flip_chance: The chance that shot noise gave the record a wrong label.
        harm: The share of labels expected to be wrong, or of SSE that they add if that is more.
    """

    labels: Ints
    confidence: Floats
    rivals: Floats
    starved: Bools
    flip_chance: Floats
    harm: float


class Evidence:
    """Running sums for each record and centroid, over rounds and over iterations.

    A row with m ones in n shots, on a tile with floor f and contrast c, estimates the ancilla's
    noiseless chance p as (m/n − f) / c. That is worth w = n c² noiseless shots, so rows are
    averaged with the weights w:

        p = Σ (m − f n) c / Σ w        variance = r (1 − r) / Σ w,  r = (Σ m + 1) / (Σ n + 2)

    A `Reading` that is not linear then turns that into the p of the vectors' distance.
    Nothing here is tuned. The + 1 and + 2 are Laplace's rule, which keeps the variance above zero.
    """

    def __init__(
        self, n_records: int, n_clusters: int, reading: Reading, *, both_branches: bool
    ) -> None:
        self._reading, self._both_branches = reading, both_branches
        self._sums = np.zeros((6, n_records, n_clusters))
        # `offered` is the samples that a pair was due, and `weight` those that it got, worth
        # less where contrast was low.
        self.offered, self._zeros, self._ones, self._weight, self._p, self._bias = self._sums

    def forget(self, moved: Bools) -> None:
        """Drop what is known about the centroids that `moved`."""
        self._sums[:, :, moved] = 0

    def add(self, round_: Round, pairs: Ints, response: Response, offered: float) -> None:
        """Take in a round's tallies. `offered` is the samples that each of its pairs was due."""
        floor, contrast, bias = (
            values[:, None, None]
            for values in (response.floor, response.contrast, response.bias_variance)
        )
        zeros, ones = pairs[..., 0] * (contrast > 0), pairs[..., 1] * (contrast > 0)
        weight = (zeros + ones) * contrast**2
        weighted_p = (ones - floor * (zeros + ones)) * contrast
        cells = (round_.records[:, :, None], round_.centroids[:, None, :])
        terms = (np.full(zeros.shape, offered), zeros, ones, weight, weighted_p, weight * bias)
        for total, term in zip(self._sums, terms, strict=True):
            np.add.at(total, cells, term)

    def kept_share(self, pairs: Bools | None = None) -> float:
        """Return the share of shots that post-selection kept, among the `pairs` or among all.

        A pair that the comparator rejects outright is left out, since more shots would not help it.
        """
        counted = ~self._rejected() if pairs is None else pairs
        return float(self._kept[counted].sum() / max(self.offered[counted].sum(), 1))

    def low_kept_share(self) -> float:
        """Return the share that the pairs which keep least still keep: their tenth percentile."""
        seen = self._kept > 0
        if not seen.any():
            return 0.0
        return float(np.quantile(self._kept[seen] / self.offered[seen], 0.1))

    def scarce_pairs(self) -> Bools:
        """Return which pairs have been measured, but have kept too few shots to be judged."""
        return (self.offered > 0) & (self._kept < _MIN_KEPT_SHOTS) & ~self._rejected()

    @property
    def _kept(self) -> Floats:
        return np.asarray(self._zeros + self._ones)

    def _rejected(self) -> Bools:
        """Return which pairs kept no shot, where chance is too unlikely a reason."""
        due = self.offered * self.low_kept_share()
        return np.asarray((self._kept == 0) & (due >= _SURELY_SOME_SHOTS))

    def decide(self, offset: Floats, slope: Floats, rng: np.random.Generator) -> Decision:
        """Label each record with its least score, `offset + slope × p`.

        Scores are taken as independent and normal. A rival is truly better with the chance
        Φ((best − rival) / √(the sum of their variances)). The confidence is the product over
        rivals of one minus that, with the probes' bias variance added, and at least 1/k.
        """
        score, variance, bias = self.scores(offset, slope)
        unseen = self._weight == 0 if self._both_branches else self._zeros == 0
        needs_all = self._both_branches and not self._reading.post_selects
        starved = np.asarray(unseen.any(axis=1) if needs_all else unseen.all(axis=1))
        labels = pick_at_random(score == score.min(axis=1, keepdims=True), rng)
        k = score.shape[1]
        confidence = np.prod(1 - _rivals(score, variance + bias, labels), axis=1)
        confidence = np.where(starved, 1 / k, np.maximum(confidence, 1 / k))
        rivals = _rivals(score, variance, labels)
        flip_chance = 1 - np.prod(1 - rivals, axis=1)
        harm = float(flip_chance.mean())
        if self._both_branches:
            # A wrong label costs about as much as the scores that hid it are uncertain.
            added = np.sum(rivals * _spread(variance, labels))
            harm = max(harm, float(added / (np.maximum(score.min(axis=1), 0).sum() + 1e-12)))
        return Decision(labels, confidence, rivals, starved, flip_chance, harm)

    def scores(self, offset: Floats, slope: Floats) -> tuple[Floats, Floats, Floats]:
        """Each pair's score, its variance from the shots, and that from the probes."""
        if not self._both_branches:
            return self._from_votes()
        # A pair with no shots stands at p = 1/2, with a variance that says nothing is known.
        weight = np.maximum(self._weight, 1e-6)
        p = np.where(self._weight > 0, self._p / weight, 0.5)
        rate = (self._ones + 1) / (self._zeros + self._ones + 2)
        variance = rate * (1 - rate) / weight
        bias = self._bias / weight
        if self._reading.post_selects:
            # It loses, and the more surely the more of its shots have been discarded.
            doubt = (_FEW_SHOTS / np.maximum(self.offered, _FEW_SHOTS)) ** 2
            p, variance = np.where(self._weight > 0, [p, variance], [np.ones_like(p), doubt])
            # Where other pairs keep few shots too, keeping none says little. That lowers the
            # confidence alone: top-ups, and not rounds by doubt, measure such a pair again.
            due = self.offered * self.low_kept_share()
            full_doubt = (_FEW_SHOTS / np.maximum(due, _FEW_SHOTS)) ** 2
            bias = np.where(self._weight > 0, bias, full_doubt - doubt)
        p, stretch = self._reading.to_p(p, variance)
        stretch = stretch * slope**2
        return offset + slope * p, stretch * variance, stretch * bias

    def _from_votes(self) -> tuple[Floats, Floats, Floats]:
        """The paper's 1:k and M:k take the label that is seen most often with the ancilla at 0."""
        offered = np.maximum(self.offered, 1e-6)
        return -self._zeros / offered, (self._zeros + 1) / offered**2, np.zeros_like(offered)


def _spread(variance: Floats, labels: Ints) -> Floats:
    """The standard error of each score's distance from the chosen one."""
    return np.asarray(np.sqrt(variance + np.take_along_axis(variance, labels[:, None], axis=1)))


def _rivals(score: Floats, variance: Floats, labels: Ints) -> Floats:
    best = (np.arange(len(labels)), labels)
    spread = _spread(variance, labels) + 1e-300
    chance: Floats = ndtr((score[best][:, None] - score) / spread)
    chance[best] = 0
    return chance
