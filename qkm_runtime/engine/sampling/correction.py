"""Undoing a tile's readout errors and lost contrast. Pure functions of counts.

On a tile, each group of qubits that gates connect is taken to turn the exact chances p of its D
outcomes into c·p + (1 − c)/D, with c its contrast. Then each bit is misread by itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np

from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.simulation.template import misread
from qkm_runtime.engine.compiling.layout import Layout
from qkm_runtime.engine.sampling.batches import Batch
from qkm_runtime.engine.sampling.known_answers import KnownAnswers, alone, evened, shares_of
from qkm_runtime.utils.arrays import Bools, Floats, Ints
from qkm_runtime.utils.contrast import has_signal

_SURE = 3
# The outcomes that are held at once.
_CELLS = 2**22
_MAX_VERIFIED_ROWS = 64
# Tuned: a smaller change of a probability is not worth a warning.
_NEGLIGIBLE_ERROR = 0.01


@dataclass(frozen=True, eq=False)
class Response:
    """How each tile distorts the outcomes of the classical `bits`.

    Attributes:
        unread: The inverse of each bit's chances to be read as 0 and 1, as (tiles, bits, 2, 2).
        faint: The tiles that showed too little signal for one of the two to be undone.
        contrasts: Each group's places among the `bits`, and its contrast on each tile, or 1 where
            that is unknown.
    """

    bits: list[int]
    unread: Floats
    faint: Bools
    contrasts: Sequence[tuple[list[int], Floats]] = ()

    @classmethod
    def of_readout(cls, bits: list[int], zeros: Counts, ones: Counts) -> Self:
        """From a row on each tile with all of its qubits in 0, and one with all in 1."""
        (up, variance), (stays, more) = _ones(zeros), _ones(ones)
        readable = has_signal(np.abs(stays - up), variance + more, _SURE)
        chances = np.stack([np.stack([1 - p, p], axis=-1) for p in (up, stays)], axis=-2)
        chances[~readable] = np.eye(2)
        unread = np.linalg.inv(chances).astype(np.float64)
        return cls(bits, unread, np.asarray(~readable.all(axis=1)))

    def with_contrast(
        self, known: KnownAnswers, groups: list[list[int]], counts: Counts, shots: int
    ) -> "Response":
        """From the `known` rows on every tile."""
        shares = shares_of(counts, self.bits).reshape(len(self.unread), *known.chances.shape)
        faint, contrasts = self.faint, []
        for places in groups:
            if (own := known.within(places)) is None:
                contrasts.append((places, np.ones(len(faint))))
                faint = np.ones_like(faint)
                continue
            # Scoring corrected shares is the same as correcting the scores, and keeps the variance.
            scores = np.array([misread(own.scores, list(u.swapaxes(1, 2))) for u in self.unread])
            contrast, variance = own.contrast(shares, shots, scores)
            clear = has_signal(contrast, variance, _SURE)
            contrasts.append((places, np.where(clear, np.minimum(contrast, 1), 1)))
            faint = faint | ~clear
        return Response(self.bits, self.unread, faint, contrasts)

    def corrected(self, copies: Counts, tiles: Ints, shots: int, offsets: Floats) -> Counts:
        """Whole counts, `shots` in each row.

        Args:
            copies: As many for each row, one row after another. Copy i ran on `tiles[i]`.
            offsets: For each row, a random number from 0 to 1 to round by.
        """
        size, parts = 2 ** len(self.bits), []
        values = sum((np.arange(size) >> place & 1) << bit for place, bit in enumerate(self.bits))
        each = len(tiles) // len(offsets)
        step = max(_CELLS // (size * each), 1)
        for first in range(0, len(offsets), step):
            rows = np.arange(first, min(first + step, len(offsets)))
            shares = shares_of(copies.stretch(first * each, len(rows) * each), self.bits)
            for tile in np.unique(own := tiles[first * each :][: len(shares)]):
                read = misread(shares[own == tile], list(self.unread[tile]))
                for places, contrast in self.contrasts:
                    flat = evened(read, places)
                    read = (read - flat) / contrast[tile] + flat
                shares[own == tile] = read
            chances = self._nearest(shares.reshape(len(rows), each, size).mean(axis=1))
            table = _dealt(chances, shots, offsets[rows])
            row, outcome = np.nonzero(table)
            found = (row, np.asarray(values)[outcome], table[row, outcome])
            parts.append((rows, Counts.from_integers(len(rows), copies.n_bits, *found)))
        return Counts.gather(len(offsets), parts)

    def _nearest(self, rows: Floats) -> Floats:
        """Up to a factor. Groups are independent, and one's overshoot must not shift another."""
        marginals = [alone(rows, places) for places, _ in self.contrasts] or [rows]
        return reduce(np.multiply, map(nearest_distribution, marginals))


def correction_warning(
    layout: Layout, batch: Batch, bits: list[int], raw: Counts, corrected: Counts
) -> str | None:
    """Return a warning if correcting took some of a batch's rows away from their exact outcomes.

    The calibration rows may meet errors that the caller's rows do not, and the noise may not fit
    the model. Neither shows in those rows, so a sample of the caller's own is simulated. The
    simulation decides only whether to warn, and never changes a count.
    """
    rows = np.random.default_rng(0).permutation(np.flatnonzero(batch.wanted))[:_MAX_VERIFIED_ROWS]
    exact = KnownAnswers.of(layout, batch.angles[rows])
    if exact is None:
        return None

    def errors(counts: Counts) -> Floats:
        shares = [shares_of(counts.stretch(row, 1), bits) for row in rows]
        return np.vstack(shares) - exact.chances

    if not is_worse(errors(corrected), errors(raw), batch.shots):
        return None
    return (
        "Some corrected counts are worse than the raw ones, judged by an exact simulation of the "
        "circuit. This device's noise does not fit the correction. Use metadata['raw'], or "
        "mitigate=False."
    )


def is_worse(errors: Floats, raw_errors: Floats, shots: int) -> bool:
    """Tell whether corrected shares are clearly farther from the exact ones than the raw shares.

    They are if the total variation distance, or the error of one bit's marginal, grows by more
    than a tolerance on average, or one row's distance grows by twice that. The tolerance is two
    standard errors of a share of one half, and at least `_NEGLIGIBLE_ERROR`.

    Args:
        errors: The corrected shares minus the exact probabilities, with shape (rows, outcomes).
        raw_errors: The same for the raw shares.
        shots: The shots of each row.
    """
    tolerance = max(1 / np.sqrt(shots), _NEGLIGIBLE_ERROR)
    n_outcomes = errors.shape[1]
    bit_values = (np.arange(n_outcomes)[:, None] >> np.arange(n_outcomes.bit_length() - 1)) & 1
    distance_growth = (np.abs(errors) - np.abs(raw_errors)).sum(axis=1) / 2
    marginal_growth = np.abs(errors @ bit_values) - np.abs(raw_errors @ bit_values)
    return bool(
        distance_growth.mean() > tolerance
        or distance_growth.max() > 2 * tolerance
        or marginal_growth.mean(axis=0).max() > tolerance
    )


def nearest_distribution(rows: Floats) -> Floats:
    """By Euclidean distance. Clipping and rescaling would shrink the large shares again."""
    sums = np.cumsum(-np.sort(-rows, axis=1), axis=1)
    excess = np.max((sums - 1) / np.arange(1, rows.shape[1] + 1), axis=1, keepdims=True)
    return np.asarray(np.maximum(rows - excess, 0))


def _dealt(chances: Floats, shots: int, offsets: Floats) -> Ints:
    """Each count is its expectation rounded up or down, without bias, and they add up."""
    sums = np.cumsum(chances, axis=1)
    edges = np.floor(sums / sums[:, -1:] * shots + offsets[:, None]).clip(max=shots)
    return np.diff(edges, axis=1, prepend=0).astype(np.int64)


def _ones(counts: Counts) -> tuple[Floats, Floats]:
    """The share of ones and its variance, as (rows, bits)."""
    ones, shots = np.zeros((counts.n_rows, counts.n_bits)), counts.counts.sum() / counts.n_rows
    bits = counts.values()[:, None] >> np.arange(counts.n_bits) & 1
    np.add.at(ones, counts.rows, bits * counts.counts[:, None] / shots)
    return ones, np.maximum(ones * (1 - ones), 0) / shots
