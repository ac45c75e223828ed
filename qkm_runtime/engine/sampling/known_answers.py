"""Rows of a caller's circuit whose exact outcomes are known, and the contrast that they show.

With p a row's exact chances of the D outcomes and q a tile's observed shares, the tile keeps

    Σ (p − 1/D)·q / Σ (p − 1/D)·p

of the signal, summed over the rows: all of it with no noise, and none if it reads at random.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import rustworkx as rx

from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.placement import final_measurements, operations
from qkm_runtime.devices.simulation.aer_programs import aer_program, run_programs
from qkm_runtime.devices.simulation.template import Template
from qkm_runtime.engine.compiling.layout import Layout
from qkm_runtime.utils.arrays import Floats, Ints

WIDEST = 12
_TRIED_ROWS = 64
_LEAST_SIGNAL = 0.05
_QUARTER = np.pi / 2


def measured_bits(layout: Layout) -> dict[int, int] | None:
    """Each measured qubit's bit, lowest bit first. None unless all are read once, at the end."""
    bit_of = final_measurements(layout.circuit)
    return None if bit_of is None else dict(sorted(bit_of.items(), key=lambda pair: pair[1]))


def bit_groups(layout: Layout) -> list[list[int]]:
    """The places, among the measured bits, of each set of qubits that gates connect."""
    joined: rx.PyGraph[int, None] = rx.PyGraph(multigraph=False)
    joined.add_nodes_from(range(layout.circuit.num_qubits))
    joined.add_edges_from_no_data([(q[0], b) for _, q in operations(layout.circuit) for b in q[1:]])
    read, parts = list(measured_bits(layout) or ()), rx.connected_components(joined)
    groups = ([place for place, qubit in enumerate(read) if qubit in part] for part in parts)
    return sorted(filter(None, groups))


def evened(table: Floats, places: Iterable[int]) -> Floats:
    """Chances as (rows, outcomes), with the bits at these `places` made random."""
    for place in places:
        by_bit = table.reshape(len(table), -1, 2, 2**place)
        table = by_bit.mean(axis=2, keepdims=True).repeat(2, axis=2).reshape(table.shape)
    return table


def alone(table: Floats, places: list[int]) -> Floats:
    """The same, with all bits but those at these `places` made random."""
    return evened(table, (p for p in range(table.shape[1].bit_length() - 1) if p not in places))


def shares_of(counts: Counts, bits: list[int]) -> Floats:
    """Each row's share of each outcome of the `bits`, as (rows, 2^bits)."""
    values, table = counts.values(), np.zeros((counts.n_rows, 2 ** len(bits)))
    outcomes = (values[:, None] >> np.array(bits) & 1) @ 2 ** np.arange(len(bits))
    np.add.at(table, (counts.rows, outcomes), counts.counts)
    return np.asarray(table / np.maximum(table.sum(axis=1, keepdims=True), 1))


@dataclass(frozen=True, eq=False)
class KnownAnswers:
    """Rows of `angles`, and each one's exact `chances`, as `shares_of` lays them out."""

    angles: Floats
    chances: Floats

    @classmethod
    def of(cls, layout: Layout, angles: Floats) -> Self | None:
        """None for a circuit that is too wide to simulate, or dynamic."""
        bit_of = measured_bits(layout)
        if bit_of is None or layout.circuit.num_qubits > WIDEST or not len(angles):
            return None
        template = Template(layout.circuit, bit_of)
        values = template.expressions.values(angles[:, list(layout.columns)])
        work = [(aer_program(template, None, layout.tiles[0]), values)]
        return cls(angles, run_programs(template, work, noisy=False)[0])

    @classmethod
    def at_random(cls, layout: Layout, n_angles: int) -> "KnownAnswers | None":
        """One row. Quarter turns often give a sure outcome, and excite the qubits as 0 does not."""
        turns = np.random.default_rng(0).integers(4, size=(_TRIED_ROWS, n_angles))
        rows = _QUARTER * turns.astype(np.float64)
        rows[-1] = 0
        tried = cls.of(layout, rows)
        return tried and tried._clearest(1, _LEAST_SIGNAL)

    @classmethod
    def near(cls, layout: Layout, angles: Floats, most: int) -> "KnownAnswers | None":
        """Up to `most` of the caller's rows, rounded to quarter turns. They meet like noise."""
        rng = np.random.default_rng(0)
        turns = angles[np.resize(rng.permutation(len(angles)), _TRIED_ROWS // 2)] / _QUARTER
        # A row that comes up again is rounded up or down by chance, for a wider choice.
        turns[len(angles) :] += rng.uniform(-0.49, 0.49, turns[len(angles) :].shape)
        tried = cls.of(layout, _QUARTER * np.unique(np.round(turns), axis=0))
        # Below this, a shot says less of the contrast than half a toss of a coin does.
        return tried and tried._clearest(most, 0.5 / tried.chances.shape[1])

    def within(self, places: list[int]) -> "KnownAnswers | None":
        """As if all other bits were random. None if these are nearly so too."""
        part, size = KnownAnswers(self.angles, alone(self.chances, places)), self.chances.shape[1]
        return part if part._signal.mean() * size >= _LEAST_SIGNAL else None

    @cached_property
    def scores(self) -> Floats:
        """What a shot of each row and outcome is worth. Their mean over shots is the contrast."""
        return np.asarray((self.chances - 1 / self.chances.shape[1]) / self._signal.mean())

    def contrast(self, shares: Floats, shots: int, scores: Floats) -> tuple[Floats, Floats]:
        """Each tile's contrast and its variance, from `shares` as (tiles, rows, outcomes)."""
        mean, square = np.sum(shares * scores, axis=2), np.sum(shares * scores**2, axis=2)
        variance = np.maximum(square - mean**2, 0).mean(axis=1) / (shots * len(self.angles))
        return mean.mean(axis=1), variance

    def on_every_tile(self, n_tiles: int) -> tuple[Floats, Ints]:
        """The rows and their tiles, tile by tile."""
        return np.tile(self.angles, (n_tiles, 1)), np.repeat(np.arange(n_tiles), len(self.angles))

    @cached_property
    def _signal(self) -> Floats:
        return np.asarray(np.sum(self.chances**2, axis=1) - 1 / self.chances.shape[1])

    def _clearest(self, most: int, least: float) -> "KnownAnswers | None":
        signal = np.round(self._signal, 6)
        best = np.argsort(-signal, kind="stable")[:most]
        best = best[signal[best] >= least]
        return KnownAnswers(self.angles[best], self.chances[best]) if len(best) else None
