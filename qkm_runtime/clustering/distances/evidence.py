"""What has been measured of each record against each centroid, and the labels that follow."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from qkm_runtime.clustering.centroids import pick_at_random
from qkm_runtime.clustering.distances.correction import MismatchCurve, NoiseCorrection
from qkm_runtime.clustering.distances.rounds import Round
from qkm_runtime.utils.arrays import Bools, Floats, Ints

# Keeping none of up to this many shots says nothing of a pair.
_INCONCLUSIVE_SHOTS = 32
# Derived: a pair that should keep this many shots has none by chance once in 3,000 times.
_SURELY_SOME_SHOTS = 8
# Derived: a pair that should keep 16 shots has fewer than this once in 10,000 times.
_MIN_KEPT_SHOTS = 4

PairDistance = Callable[[Floats], Floats]
"""A custom comparator's distance, from the rate of matches. Both are (n_records, n_clusters)."""


@dataclass(frozen=True, eq=False)
class Decision:
    """The labels that the evidence supports, and how sure they are.

    Attributes:
        labels: Each record's centroid.
        confidence: The probability that exact measurements would give the record the same label.
        rival_probability: For each other centroid, the probability that it is truly the better
            one and shot noise hides that. Shape (n_records, n_clusters), with 0 at the label.
        unmeasured: The records that lack the usable shots for a label, which is then a guess.
        flip_probability: The probability that shot noise gave the record a wrong label.
        expected_loss: The share of labels that are expected to be wrong, or the share of the SSE
            that they are expected to add if that is greater.
    """

    labels: Ints
    confidence: Floats
    rival_probability: Floats
    unmeasured: Bools
    flip_probability: Floats
    expected_loss: float


class Evidence:
    """Running sums for each pair of a record and a centroid, over rounds and over iterations.

    A row with m mismatches in n kept shots, on a tile with the floor f and the contrast c,
    estimates the noiseless rate q as (m/n − f) / c. That is worth w = n c² noiseless shots, so
    rows are averaged with the weights w:

        q = Σ (m − f n) c / Σ w        variance = r (1 − r) / Σ w,  r = (Σ m + 1) / (Σ n + 2)

    The + 1 and + 2 are Laplace's rule, which keeps the variance above zero. The comparator's curve
    then turns q into p = d²/4. For the paper's circuits the two are equal. Where outcomes have
    weights, the variance is less by the mean of `Tallies.partial_matches`.

    Args:
        n_records: The rows of every table.
        n_clusters: Their columns.
        curve: The comparator's response with no noise.
        both_branches: Whether mismatches count as well as matches. If not, labels come from the
            paper's vote.
        custom: Whether the comparator is a custom one, which may discard every shot of a pair.

    Attributes:
        samples: The shots that each pair was due. It may have kept fewer.
    """

    def __init__(
        self,
        n_records: int,
        n_clusters: int,
        curve: MismatchCurve,
        *,
        both_branches: bool,
        custom: bool = False,
    ) -> None:
        self._curve = curve
        self._both_branches = both_branches
        self._custom = custom
        # The tables are views of one array, so that `forget` clears them together.
        self._sums = np.zeros((7, n_records, n_clusters))
        self.samples = self._sums[0]
        self._matches = self._sums[1]
        self._mismatches = self._sums[2]
        self._weight = self._sums[3]
        self._weighted_q = self._sums[4]
        self._weighted_bias = self._sums[5]
        self._partial_matches = self._sums[6]

    def forget(self, centroids: Bools | None = None) -> None:
        """Drop what is known about the centroids that are marked, or about all of them."""
        self._sums[:, :, slice(None) if centroids is None else centroids] = 0

    def add(
        self,
        round_: Round,
        pairs: Ints,
        correction: NoiseCorrection,
        samples: float,
        partial_matches: Floats | None = None,
    ) -> None:
        """Add a round's counts to the sums. Rows on a tile with no signal count for nothing.

        Args:
            round_: The round that was measured.
            pairs: The counts of its data rows, laid out as `Tallies.pairs`.
            correction: The noise on the tile of each of those rows.
            samples: The shots that each pair in a row was due.
            partial_matches: As in `Tallies`.
        """
        floor = correction.floor[:, None, None]
        contrast = correction.contrast[:, None, None]
        matches = np.where(contrast > 0, pairs[..., 0], 0)
        mismatches = np.where(contrast > 0, pairs[..., 1], 0)
        kept_shots = matches + mismatches
        weight = kept_shots * contrast**2

        index = round_.pair_index
        np.add.at(self.samples, index, np.full(matches.shape, samples))
        np.add.at(self._matches, index, matches)
        np.add.at(self._mismatches, index, mismatches)
        np.add.at(self._weight, index, weight)
        np.add.at(self._weighted_q, index, (mismatches - floor * kept_shots) * contrast)
        np.add.at(self._weighted_bias, index, weight * correction.bias_variance[:, None, None])
        if partial_matches is not None:
            np.add.at(self._partial_matches, index, partial_matches[:, None, None])

    def decide(
        self,
        offset: Floats,
        slope: Floats,
        rng: np.random.Generator,
        distance: PairDistance | None = None,
    ) -> Decision:
        """Give each record the centroid with the lowest score, and say how sure that is.

        Scores are taken as independent and normal. So a rival is truly better with the probability
        Φ((best score − its score) / √(the sum of their variances)). The confidence is the product
        over the rivals of one minus that, with the bias variance included, and is at least 1/k.

        Args:
            offset: As for `scores`.
            slope: As for `scores`.
            rng: Breaks ties.
            distance: As for `scores`.
        """
        score, variance, bias_variance = self.scores(offset, slope, distance)
        labels = pick_at_random(score == score.min(axis=1, keepdims=True), rng)

        unmeasured = self._unmeasured_records()
        guess = 1 / score.shape[1]
        confidence = np.prod(1 - _rival_probability(score, variance + bias_variance, labels), 1)
        confidence = np.where(unmeasured, guess, np.maximum(confidence, guess))

        # The rest serves to plan more shots, which would not remove a bias.
        rivals = _rival_probability(score, variance, labels)
        flip_probability = 1 - np.prod(1 - rivals, axis=1)
        expected_loss = float(flip_probability.mean())
        if self._both_branches:
            # A wrong label costs about as much as the scores that hid it are uncertain.
            added_sse = np.sum(rivals * _gap_error(variance, labels))
            least = score.min(axis=1)
            # A custom distance may be negative throughout, and may have any units.
            sse = (
                np.maximum(least, 0).sum() + 1e-12
                if distance is None
                else np.abs(least).sum() + 1e-300
            )
            expected_loss = max(expected_loss, float(added_sse / sse))
        return Decision(labels, confidence, rivals, unmeasured, flip_probability, expected_loss)

    def scores(
        self, offset: Floats, slope: Floats, distance: PairDistance | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """Return each pair's score `offset + slope × p`, its shot variance and its bias variance.

        All the arrays have the shape (n_records, n_clusters). `space.score_terms` gives the
        arguments. The bias variance lowers the confidence, but buys no more shots. If there is a
        `distance`, the score is that, and the variances are those of the distance.
        """
        if not self._both_branches:
            return self._vote_scores()
        measured = self._weight > 0
        # A pair with no shots stands at q = 1/2, with a variance so large that it says nothing.
        weight = np.maximum(self._weight, 1e-6)
        q = np.where(measured, self._weighted_q / weight, 0.5)
        variance = self._shot_variance() / weight
        bias_variance = self._weighted_bias / weight
        if self._custom:
            # A pair whose shots were all discarded loses, the more surely the more they were. But
            # where other pairs keep few shots too, keeping none says less.
            q = np.where(measured, q, 1.0)
            variance = np.where(measured, variance, _variance_if_none_kept(self.samples))
            full_variance = _variance_if_none_kept(self.samples * self.low_kept_share())
            bias_variance = np.where(measured, bias_variance, full_variance - variance)
        if distance is not None:
            score, rate_slope = self._distance_and_slope(distance, 1 - q, np.sqrt(variance))
            return score, rate_slope**2 * variance, rate_slope**2 * bias_variance
        p, variance_factor = self._curve.to_p(q, variance)
        variance_factor = variance_factor * slope**2
        return offset + slope * p, variance_factor * variance, variance_factor * bias_variance

    def match_rates(self) -> tuple[Floats, Floats]:
        """Return each pair's uncorrected share of matches, and its standard error.

        A pair that kept no shot has NaN, with an infinite error.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = np.sqrt(self._shot_variance() / self._kept_shots)
            return self._matches / self._kept_shots, errors

    def kept_share(self, pairs: Bools | None = None) -> float:
        """Return the share of shots that post-selection kept, among the `pairs` that are marked.

        By default those are all but the rejected pairs, which more shots would not help.
        """
        if pairs is None:
            pairs = ~self._rejected_pairs()
        return float(self._kept_shots[pairs].sum() / max(self.samples[pairs].sum(), 1))

    def low_kept_share(self) -> float:
        """Return the tenth percentile of the kept share, among the pairs that kept any shot."""
        kept_any = self._kept_shots > 0
        if not kept_any.any():
            return 0.0
        return float(np.quantile(self._kept_shots[kept_any] / self.samples[kept_any], 0.1))

    def scarce_pairs(self) -> Bools:
        """Return which pairs have been measured, but have kept too few shots to be judged."""
        too_few = (self.samples > 0) & (self._kept_shots < _MIN_KEPT_SHOTS)
        return np.asarray(too_few & ~self._rejected_pairs())

    @property
    def _kept_shots(self) -> Floats:
        return np.asarray(self._matches + self._mismatches)

    def _shot_variance(self) -> Floats:
        """Return the variance of one shot of each pair, with a match and a mismatch added."""
        shots = self._kept_shots + 2
        rate = (self._mismatches + 1) / shots
        return np.asarray(rate * (1 - rate) - self._partial_matches / shots)

    def _distance_and_slope(
        self, distance: PairDistance, rate: Floats, error: Floats
    ) -> tuple[Floats, Floats]:
        """Return the distance at each rate of matches, and its mean slope within one `error`."""
        # A rate of exactly 0 or 1 is luck, and a logarithm or a reciprocal has no value there.
        edge = 1 / (2 * self._kept_shots + 4)
        low, middle, high = np.clip([rate - error, rate, rate + error], edge, 1 - edge)
        # At an end of the range the slope is taken inwards.
        low = np.minimum(low, np.maximum(1 - edge - error, edge))
        high = np.maximum(high, np.minimum(edge + error, 1 - edge))
        at_low, score, at_high = distance(low), distance(middle), distance(high)
        slope = (np.abs(at_high - score) + np.abs(score - at_low)) / (high - low)

        # A pair whose shots were all discarded loses, whichever way the distance runs.
        measured = self._weight > 0
        worst = np.where(measured, score, np.maximum(at_low, at_high)).max(axis=1, keepdims=True)
        spread = np.maximum(np.ptp(score, axis=1, keepdims=True), slope.max(axis=1, keepdims=True))
        return np.where(measured, score, worst + spread), np.where(measured, slope, spread)

    def _rejected_pairs(self) -> Bools:
        """Return which pairs kept no shot, when they had too many for that to be chance."""
        expected_shots = self.samples * self.low_kept_share()
        return np.asarray((self._kept_shots == 0) & (expected_shots >= _SURELY_SOME_SHOTS))

    def _unmeasured_records(self) -> Bools:
        """Return which records lack the usable shots for a label."""
        if not self._both_branches:
            return np.asarray((self._matches == 0).all(axis=1))
        no_shots = self._weight == 0
        # A custom comparator may reject a centroid outright. A built-in one needs them all.
        return np.asarray(no_shots.all(axis=1) if self._custom else no_shots.any(axis=1))

    def _vote_scores(self) -> tuple[Floats, Floats, Floats]:
        """Score by the paper's vote: minus the rate of matches, with a Poisson variance."""
        samples = np.maximum(self.samples, 1e-6)
        return -self._matches / samples, (self._matches + 1) / samples**2, np.zeros_like(samples)


def _variance_if_none_kept(shots: Floats) -> Floats:
    """Return the variance that is assumed for a pair which kept none of so many shots."""
    return np.asarray((_INCONCLUSIVE_SHOTS / np.maximum(shots, _INCONCLUSIVE_SHOTS)) ** 2)


def _gap_error(variance: Floats, labels: Ints) -> Floats:
    """Return the standard error of the gap between each score and that of its record's label."""
    label_variance = np.take_along_axis(variance, labels[:, None], axis=1)
    return np.asarray(np.sqrt(variance + label_variance))


def _rival_probability(score: Floats, variance: Floats, labels: Ints) -> Floats:
    """Return the probability that each centroid truly scores lower than its record's label."""
    at_label = (np.arange(len(labels)), labels)
    gap = score[at_label][:, None] - score
    probability: Floats = ndtr(gap / (_gap_error(variance, labels) + 1e-300))
    probability[at_label] = 0
    return probability
