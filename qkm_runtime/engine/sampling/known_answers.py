"""Rows of a caller's circuit whose exact outcomes are known, and the contrast that they show.

The tile check and mitigation both add such rows to a caller's job. Let p be a row's exact
probabilities of the D outcomes, and q the frequencies that a tile measures. Its contrast is

    Σ (p − 1/D)·q / Σ (p − 1/D)·p

with the sums over all outcomes and rows. That is 1 with no noise, and 0 for random outcomes. The
denominator of one row is its *signal*: the squared distance of p from the uniform distribution.

An outcome is numbered by the measured bits alone, with the lowest classical bit as its lowest
digit. A bit's *position* is its digit in that number.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.placement import final_measurements
from qkm_runtime.devices.simulation.template import Template, aer_program, run_programs
from qkm_runtime.engine.compiling.layout import Layout
from qkm_runtime.utils.arrays import Floats, Ints

MAX_SIMULATED_QUBITS = 12
_QUARTER_TURN = np.pi / 2
# The rows that are simulated, to choose those with the most signal.
_RANDOM_CANDIDATES = 64
_ROUNDED_CANDIDATES = 32
_MIN_SIGNAL = 0.05
_MIN_EXTRA_ROW_SHOTS = 250
_MAX_SHOT_DIVISOR = 64


@dataclass(frozen=True, eq=False)
class KnownAnswers:
    """Rows of angles for one circuit, with their exact distributions.

    Attributes:
        angles: Shape (rows, parameters).
        probabilities: Shape (rows, outcomes).
    """

    angles: Floats
    probabilities: Floats

    @classmethod
    def simulate(cls, layout: Layout, angles: Floats) -> Self | None:
        """Simulate rows with no noise. Return None for no rows, or a wide or dynamic circuit."""
        bit_of_qubit = measured_bits(layout)
        too_wide = layout.circuit.num_qubits > MAX_SIMULATED_QUBITS
        if bit_of_qubit is None or too_wide or len(angles) == 0:
            return None
        template = Template(layout.circuit, bit_of_qubit)
        values = template.expressions.values(angles[:, list(layout.columns)])
        program = aer_program(template, None, layout.tiles[0])
        return cls(angles, run_programs(template, [(program, values)], noisy=False)[0])

    @classmethod
    def from_random_angles(cls, layout: Layout, n_parameters: int) -> Self | None:
        """Return the clearest of some rows of random quarter turns, or None if none has signal.

        Quarter turns often give a certain outcome, and they excite the qubits as zeros do not.
        """
        turns = np.random.default_rng(0).integers(4, size=(_RANDOM_CANDIDATES, n_parameters))
        angles = _QUARTER_TURN * turns.astype(np.float64)
        angles[-1] = 0
        candidates = cls.simulate(layout, angles)
        if candidates is None:
            return None
        return candidates._select_clearest(1, _MIN_SIGNAL)

    @classmethod
    def from_rounded_angles(cls, layout: Layout, angles: Floats, max_rows: int) -> Self | None:
        """Return the clearest of the caller's rows, rounded to quarter turns, or None.

        They stay close to the caller's rows, so they meet similar noise.
        """
        rng = np.random.default_rng(0)
        n_rows = len(angles)
        turns = angles[np.resize(rng.permutation(n_rows), _ROUNDED_CANDIDATES)] / _QUARTER_TURN
        # A row that comes up again is rounded up or down at random, for a wider choice.
        turns[n_rows:] += rng.uniform(-0.49, 0.49, turns[n_rows:].shape)
        candidates = cls.simulate(layout, _QUARTER_TURN * np.unique(np.round(turns), axis=0))
        if candidates is None:
            return None
        # Below this signal, one shot's estimate of the contrast has a variance of more than 2.
        return candidates._select_clearest(max_rows, 0.5 / candidates.n_outcomes)

    @property
    def n_outcomes(self) -> int:
        """Return the number of possible outcomes, D."""
        return int(self.probabilities.shape[1])

    @cached_property
    def scores(self) -> Floats:
        """Return a score for each row and outcome, whose mean over all shots is the contrast."""
        return np.asarray((self.probabilities - 1 / self.n_outcomes) / self._signal.mean())

    def estimate_contrast(
        self, frequencies: Floats, shots: int, scores: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return each tile's contrast, and the variance of that estimate.

        Args:
            frequencies: What these rows measured, with shape (tiles, rows, outcomes).
            shots: The shots of one row on one tile.
            scores: What to use instead of `self.scores`, with the shape of `frequencies`.
        """
        if scores is None:
            scores = self.scores
        mean = np.sum(frequencies * scores, axis=2)
        mean_square = np.sum(frequencies * scores**2, axis=2)
        variance = np.maximum(mean_square - mean**2, 0).mean(axis=1) / (shots * len(self.angles))
        return mean.mean(axis=1), variance

    def restrict_to(self, positions: list[int]) -> Self | None:
        """Return the rows as if all other bits were random, or None if too little signal stays."""
        restricted = type(self)(self.angles, randomize_other_bits(self.probabilities, positions))
        if restricted._signal.mean() * self.n_outcomes < _MIN_SIGNAL:
            return None
        return restricted

    def repeat_on_tiles(self, n_tiles: int) -> tuple[Floats, Ints]:
        """Return all the rows once for each tile, tile by tile, and the tile of each copy."""
        return np.tile(self.angles, (n_tiles, 1)), np.repeat(np.arange(n_tiles), len(self.angles))

    @cached_property
    def _signal(self) -> Floats:
        return np.asarray(np.sum(self.probabilities**2, axis=1) - 1 / self.n_outcomes)

    def _select_clearest(self, max_rows: int, min_signal: float) -> Self | None:
        # Rounding lets every machine break ties in the same way.
        signal = np.round(self._signal, 6)
        best = np.argsort(-signal, kind="stable")[:max_rows]
        best = best[signal[best] >= min_signal]
        if len(best) == 0:
            return None
        return type(self)(self.angles[best], self.probabilities[best])


def extra_row_shots(shots: int) -> int:
    """Return the smallest useful shots for an extra row beside rows that have `shots`.

    A job has a single shot count, so this is a multiple or a divisor of `shots`.
    """
    if shots <= _MIN_EXTRA_ROW_SHOTS:
        return shots * math.ceil(_MIN_EXTRA_ROW_SHOTS / shots)
    max_divisor = min(shots // _MIN_EXTRA_ROW_SHOTS, _MAX_SHOT_DIVISOR)
    return next(shots // divisor for divisor in range(max_divisor, 0, -1) if shots % divisor == 0)


def measured_bits(layout: Layout) -> dict[int, int] | None:
    """Return each measured qubit's classical bit, lowest bit first.

    Return None unless the circuit measures each qubit at most once, at its end.
    """
    bit_of_qubit = final_measurements(layout.circuit)
    if bit_of_qubit is None:
        return None
    return dict(sorted(bit_of_qubit.items(), key=lambda pair: pair[1]))


def outcome_frequencies(counts: Counts, bits: list[int]) -> Floats:
    """Return each row's frequencies of the outcomes of the classical `bits`, as (rows, 2^bits)."""
    bit_values = (counts.values()[:, None] >> np.array(bits)) & 1
    outcomes = bit_values @ 2 ** np.arange(len(bits))
    table = np.zeros((counts.n_rows, 2 ** len(bits)))
    np.add.at(table, (counts.rows, outcomes), counts.counts)
    return np.asarray(table / np.maximum(table.sum(axis=1, keepdims=True), 1))


def randomize_bits(distributions: Floats, positions: Iterable[int]) -> Floats:
    """Return distributions of shape (rows, outcomes) with the bits at `positions` made random."""
    for position in positions:
        by_bit = distributions.reshape(len(distributions), -1, 2, 2**position)
        averaged = by_bit.mean(axis=2, keepdims=True).repeat(2, axis=2)
        distributions = averaged.reshape(distributions.shape)
    return distributions


def randomize_other_bits(distributions: Floats, positions: list[int]) -> Floats:
    """Return distributions of shape (rows, outcomes) with only the bits at `positions` kept."""
    n_bits = distributions.shape[1].bit_length() - 1
    others = [position for position in range(n_bits) if position not in positions]
    return randomize_bits(distributions, others)
