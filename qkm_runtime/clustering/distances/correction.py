"""Corrections that lead from an observed rate of mismatches to p = d²/4.

Two things stand between them. Noise shifts and flattens the rate, differently on each tile
(`NoiseCorrection`). And some comparators are not linear in p, even with no noise (`MismatchCurve`).
Nothing can correct a tile that has lost its signal, so this module finds those too.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qkm_runtime.circuits.comparator import BuiltIn
from qkm_runtime.clustering.distances.rounds import Round
from qkm_runtime.utils.arrays import Floats, Ints
from qkm_runtime.utils.contrast import count_probes, estimate_contrast, has_signal

# How far a curve is extended past its ends, where shot noise can carry an estimate.
_CURVE_EXTENSION = 1e4
# Noise is not only a floor and a contrast. What is left over is about this share of the lost
# contrast: tuned on iris and wine on fake devices, so that 99% confidence is right 99% of the time.
_MISFIT = 0.06
# A signal must be this many standard errors from zero to count.
_STANDARD_ERRORS = 3
# A few records may all lie between clusters by chance, so a tile needs this many to be judged.
_MIN_RECORDS_TO_JUDGE = 4
# A silent tile has under this share of a typical one's signal, which is half of its contrast.
_MAX_SILENT_SIGNAL = 0.25


@dataclass(frozen=True, eq=False)
class MismatchCurve:
    """How a comparator's noiseless probability of a mismatch depends on p.

    That probability is `floor + span × q`, where q rises from 0 to 1 as p does.

    Attributes:
        floor: The probability for equal vectors.
        span: How much higher it is for opposite vectors.
        table: Values of q, and the values of p that give them. None means that q equals p.
    """

    floor: float = 0.0
    span: float = 1.0
    table: tuple[Floats, Floats] | None = None

    @classmethod
    def for_comparator(cls, built_in: BuiltIn | None) -> Self:
        """Return the curve of a built-in comparator. For a custom one (None), p is the rate."""
        if built_in is None or built_in.is_linear:
            return cls()
        p = np.linspace(0, 1, 4097)
        mismatch = 1 - built_in.match_probability(1 - 2 * p)
        floor = float(mismatch[0])
        span = float(mismatch[-1] - mismatch[0])
        q = (mismatch - floor) / span
        extended_q = np.r_[-_CURVE_EXTENSION, q, 1 + _CURVE_EXTENSION]
        extended_p = np.r_[-_CURVE_EXTENSION * p[1] / q[1], p, 1 + _CURVE_EXTENSION]
        return cls(floor, span, (extended_q, extended_p))

    def to_p(self, q: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Return p for estimates of q, and the factor that turns a variance of q into one of p.

        The factor is the square of the curve's mean slope within one standard error of q.
        """
        if self.table is None:
            return q, np.ones_like(q)
        error = np.sqrt(variance)
        low = np.interp(q - error, *self.table)
        high = np.interp(q + error, *self.table)
        return np.interp(q, *self.table), ((high - low) / (2 * error)) ** 2


@dataclass(frozen=True, eq=False)
class NoiseCorrection:
    """The line `observed rate = floor + contrast × q`, for each data row of a round.

    Attributes:
        floor: The rate of mismatches for equal vectors, on the row's tile.
        contrast: How much higher it is for opposite vectors. It is 0 on a tile with no signal.
        bias_variance: The variance of q that more shots of the row would not remove.
    """

    floor: Floats
    contrast: Floats
    bias_variance: Floats


def read_probes(round_: Round, probe_pairs: Ints, curve: MismatchCurve) -> NoiseCorrection:
    """Return the correction for each data row, from the probes on its tile.

    With no probes, it is that of a noiseless device. Otherwise, what they leave unknown of q is

        bias variance = (floor's variance / 4 + (_MISFIT × lost contrast)²) / contrast²

    Only a quarter of the floor's variance counts, since the scores that are compared share it.

    Args:
        round_: The round that was measured.
        probe_pairs: The counts of its probes, laid out as `Tallies.pairs`.
        curve: The comparator's response with no noise.
    """
    probes = round_.probes
    if not len(probes.tiles):
        n_rows = len(round_.tiles)
        return NoiseCorrection(
            np.full(n_rows, curve.floor), np.full(n_rows, curve.span), np.zeros(n_rows)
        )
    # In a row that holds every centroid, only the probe's own centroid has a known answer.
    known_centroid = probes.centroid if probe_pairs.shape[2] > 1 else 0
    counts = probe_pairs.sum(axis=1)[np.arange(len(probe_pairs)), known_centroid]
    by_tile = count_probes(probes.tiles, probes.sign, counts, int(probes.tiles.max()) + 1)
    estimate = estimate_contrast(by_tile[round_.tiles], laplace=True)

    # A mean reading z, between −1 and 1, is a rate of mismatches of (1 − z) / 2.
    floor = (1 - estimate.readings[:, 0]) / 2
    floor_variance = estimate.reading_variances[:, 0] / 4
    working = has_signal(estimate.contrast, estimate.variance, _STANDARD_ERRORS)
    unexplained = floor_variance / 4 + (_MISFIT * (curve.span - estimate.contrast)) ** 2
    return NoiseCorrection(
        floor=floor,
        contrast=np.where(working, estimate.contrast, 0.0),
        bias_variance=unexplained / np.where(working, estimate.contrast, 1) ** 2,
    )


def silent_tiles(round_: Round, data_pairs: Ints, partial_matches: Floats | None = None) -> Ints:
    """Return the tiles that read every centroid alike, while the other tiles tell them apart.

    This finds a dead tile where there are no probes. A record's signal is Pearson's χ² for its
    counts against the centroids, less the degrees of freedom f, over its n shots. On a dead tile
    that is 0 ± √(2 f) / n. A tile is silent if its records' mean signal is within chance of 0, and
    surely far below that of the median tile.

    Args:
        round_: A first round. A later one holds the records in doubt, which have little signal.
        data_pairs: The counts of its data rows, laid out as `Tallies.pairs`.
        partial_matches: As in `Tallies`.
    """
    n_records = round_.records.max() + 1
    counts = np.zeros((n_records, round_.centroids.max() + 1, 2))
    np.add.at(counts, round_.pair_index, data_pairs)
    tile_of_record = np.zeros(n_records, dtype=np.int64)
    tile_of_record[round_.records] = round_.tiles[:, None]
    partial = np.zeros(n_records)
    if partial_matches is not None:
        np.add.at(partial, round_.records[:, 0], partial_matches)

    met_several_centroids = np.count_nonzero(counts.sum(axis=2), axis=1) > 1
    tiles, position, sizes = np.unique(
        tile_of_record[met_several_centroids], return_inverse=True, return_counts=True
    )
    if len(tiles) < 2:
        return tiles[:0]
    record_signal, record_variance = _signal_by_record(
        counts[met_several_centroids], partial[met_several_centroids]
    )
    signal = np.bincount(position, record_signal) / sizes
    margin = _STANDARD_ERRORS * np.sqrt(np.bincount(position, record_variance)) / sizes
    typical = np.quantile(signal, 0.5, method="higher")
    silent = (signal < margin) & (signal + margin < _MAX_SILENT_SIGNAL * typical)
    # The median tile itself is never silent, so some tile is always left.
    return np.asarray(tiles[silent & (sizes >= _MIN_RECORDS_TO_JUDGE) & (signal < typical)])


def _signal_by_record(counts: Floats, partial_matches: Floats) -> tuple[Floats, Floats]:
    """Return each record's signal, and its variance on a dead tile, from counts (records, k, 2)."""
    pair_shots = counts.sum(axis=2)
    record_shots = pair_shots.sum(axis=1)
    pooled_rates = counts.sum(axis=1) / record_shots[:, None]
    expected = pair_shots[:, :, None] * pooled_rates[:, None, :]
    chi_square = np.sum((counts - expected) ** 2 / np.maximum(expected, 1e-12), axis=(1, 2))
    # Shots that are matches in part vary less, and χ² is measured against their true variance.
    whole_variance = np.maximum(record_shots * pooled_rates.prod(axis=1), 1e-12)
    chi_square /= np.maximum(1 - partial_matches / whole_variance, 1e-9)
    freedom = np.count_nonzero(pair_shots, axis=1) - 1
    return (chi_square - freedom) / record_shots, 2 * freedom / record_shots**2
