"""Exact outcome probabilities, from fused blocks or from Aer: whichever costs less."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from qiskit import QuantumCircuit

from qkm_runtime.devices.placement import Tile, final_measurements
from qkm_runtime.devices.protocol import Pub
from qkm_runtime.devices.simulation.aer_programs import aer_program, run_programs
from qkm_runtime.devices.simulation.blocks import Blocks, count_rotations
from qkm_runtime.devices.simulation.noise import Noise
from qkm_runtime.devices.simulation.template import Template, misread
from qkm_runtime.utils.arrays import Floats, Ints

# At five qubits a block is 8 MB, and a row costs about what it does in Aer.
MAX_FUSED_QUBITS = 4
_MAX_BLOCK_BYTES = 64e6
_KEPT_BYTES = 200e6
_AER_PROGRAM_BYTES = 0.5e6

T = TypeVar("T")


class _Kept:
    """What this process has built, up to a size. The least recently used goes first."""

    def __init__(self) -> None:
        self._entries: OrderedDict[object, Any] = OrderedDict()
        self._bytes = 0.0
        self._lock = threading.Lock()

    def __contains__(self, key: object) -> bool:
        return key in self._entries

    def get(self, key: object, build: Callable[[], T]) -> T:
        with self._lock:
            if key not in self._entries:
                self._entries[key] = build()
                self._bytes += _size(self._entries[key])
            self._entries.move_to_end(key)
            value: T = self._entries[key]
            while self._bytes > _KEPT_BYTES:
                self._bytes -= _size(self._entries.popitem(last=False)[1])
            return value


def _size(built: object) -> float:
    return max(getattr(built, "nbytes", 0), _AER_PROGRAM_BYTES)


_kept = _Kept()


@dataclass(frozen=True)
class Costs:
    """Microseconds on one tile, fitted to the templates on one core. Only their ratios matter."""

    aer_setup: float
    aer_row: float
    blocks_setup: float
    blocks_row: float

    def blocks_pay(self, rows: float, *, built: bool) -> bool:
        blocks = self.blocks_setup * (not built) + rows * self.blocks_row
        return blocks < self.aer_setup + rows * self.aer_row


class ExactSimulation:
    """One circuit that measures only at its end, under one noise."""

    def __init__(self, template: Template, key: str, noise: Noise | None) -> None:
        self.template, self._key, self._noise = template, key, noise
        # The rows that each tile has had so far, which stand in for those still to come.
        self._rows_seen: dict[object, int] = {}

    @staticmethod
    def of(pub: Pub, noise: Noise | None) -> "ExactSimulation | None":
        """None for a circuit whose shots must be run one by one."""

        def build() -> ExactSimulation | None:
            bit_of = final_measurements(pub.circuit)
            if bit_of is None:
                return None
            return ExactSimulation(Template(pub.circuit, bit_of), pub.circuit_key, noise)

        return _kept.get((pub.circuit_key, noise), build)

    @cached_property
    def costs(self) -> Costs | None:
        """None where blocks are out of the question."""
        circuit = self.template.circuit
        if circuit.num_qubits > MAX_FUSED_QUBITS:
            return None
        gates, size, rotations = (
            circuit.size(),
            4**circuit.num_qubits,
            count_rotations(self.template),
        )
        if rotations is None or 8 * rotations * size**2 > _MAX_BLOCK_BYTES:
            return None
        aer_gate = 0.6 + 0.01 * size if self._noise else 0.6
        products = circuit.num_nonlocal_gates() + rotations
        return Costs(
            aer_setup=500 + 25 * gates,
            aer_row=120 + gates * aer_gate,
            blocks_setup=25 * gates + products * (40 + 0.008 * size**2),
            blocks_row=rotations * (0.2 + 4e-5 * size**2),
        )

    def fuses(self, tile: Tile, rows: int) -> bool:
        """Whether the next `rows` on `tile` are best run through blocks."""
        if self.costs is None:
            return False
        self._rows_seen[tile] = seen = self._rows_seen.get(tile, 0) + rows
        return self.costs.blocks_pay(seen, built=self._name(Blocks, tile) in _kept)

    def probabilities(self, pub: Pub, rows: Ints, *, fused: bool) -> Floats:
        """The chance of reading each outcome, as (rows, outcomes), for `rows` sorted by tile."""
        template, noise = self.template, self._noise
        used, starts = np.unique(pub.tile_of_row[rows], return_index=True)
        tiles = [pub.tiles[index] for index in used]
        angles = np.split(template.expressions.values(pub.rows[rows]), starts[1:], axis=1)
        if fused:
            parts = [self._blocks(t).probabilities(a) for t, a in zip(tiles, angles, strict=True)]
        else:
            work = list(zip(map(self._aer_program, tiles), angles, strict=True))
            parts = run_programs(template, work, noisy=noise is not None)
        if noise is not None:
            readouts = ([noise.readout(t[q], pub.seed[0]) for q in template.bit_of] for t in tiles)
            parts = list(map(misread, parts, readouts))
        return np.concatenate(parts)

    def _name(self, kind: object, tile: Tile) -> object:
        return kind, self._key, self._noise, tile

    def _blocks(self, tile: Tile) -> Blocks:
        steps = self.template.steps(self._noise, tile)
        return _kept.get(self._name(Blocks, tile), lambda: Blocks(self.template, steps))

    def _aer_program(self, tile: Tile) -> QuantumCircuit:
        name = self._name(QuantumCircuit, tile)
        return _kept.get(name, lambda: aer_program(self.template, self._noise, tile))
