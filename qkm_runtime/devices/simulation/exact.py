"""Compute exact outcome probabilities with fused blocks or with Aer, whichever costs less."""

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
from qkm_runtime.devices.simulation.blocks import Blocks, count_rotations
from qkm_runtime.devices.simulation.noise import Noise
from qkm_runtime.devices.simulation.template import (
    Template,
    aer_program,
    apply_readout_errors,
    run_programs,
)
from qkm_runtime.utils.arrays import Floats, Ints

# At five qubits a block is 8 MB, and a row costs about what it does in Aer.
MAX_FUSED_QUBITS = 4
_MAX_BLOCK_BYTES = 64e6
_MAX_CACHE_BYTES = 200e6
# Every cache entry counts as at least this, which is about the size of a program for Aer.
_MIN_ENTRY_BYTES = 0.5e6

T = TypeVar("T")


class _SizedCache:
    """A cache that drops its least recently used entries when it grows too large."""

    def __init__(self) -> None:
        self._entries: OrderedDict[object, Any] = OrderedDict()
        self._bytes = 0.0
        self._lock = threading.Lock()

    def __contains__(self, key: object) -> bool:
        return key in self._entries

    def get(self, key: object, build: Callable[[], T]) -> T:
        """Return the entry for `key`, and call `build` if there is none."""
        with self._lock:
            if key not in self._entries:
                self._entries[key] = build()
                self._bytes += _entry_bytes(self._entries[key])
            self._entries.move_to_end(key)
            entry: T = self._entries[key]
            while self._bytes > _MAX_CACHE_BYTES:
                _, oldest = self._entries.popitem(last=False)
                self._bytes -= _entry_bytes(oldest)
            return entry


def _entry_bytes(entry: object) -> float:
    return max(getattr(entry, "nbytes", 0), _MIN_ENTRY_BYTES)


# The whole process shares its simulations, blocks and programs.
_cache = _SizedCache()


@dataclass(frozen=True)
class _Costs:
    """The microseconds that each method takes to set up a tile, and to run a row on it.

    The formulas were fitted to the built-in comparators on one core. Only their ratios matter.
    """

    aer_setup: float
    aer_row: float
    blocks_setup: float
    blocks_row: float


class ExactSimulation:
    """The simulation of one circuit that measures only at its end, under one noise."""

    def __init__(self, template: Template, circuit_key: str, noise: Noise | None) -> None:
        self.template = template
        self._circuit_key = circuit_key
        self._noise = noise
        # The rows that each tile has had so far are our guess at those still to come.
        self._rows_seen: dict[Tile, int] = {}

    @staticmethod
    def for_pub(pub: Pub, noise: Noise | None) -> "ExactSimulation | None":
        """Return the cached simulation of a PUB's circuit, or None if it must run shot by shot."""

        def build() -> ExactSimulation | None:
            bit_of = final_measurements(pub.circuit)
            if bit_of is None:
                return None
            return ExactSimulation(Template(pub.circuit, bit_of), pub.circuit_key, noise)

        return _cache.get((pub.circuit_key, noise), build)

    def should_fuse(self, tile: Tile, n_rows: int) -> bool:
        """Count `n_rows` more for a tile, and tell whether blocks would beat Aer on its rows."""
        costs = self._costs
        if costs is None:
            return False
        rows_seen = self._rows_seen.get(tile, 0) + n_rows
        self._rows_seen[tile] = rows_seen
        blocks_setup = 0.0 if self._cache_key(Blocks, tile) in _cache else costs.blocks_setup
        with_blocks = blocks_setup + rows_seen * costs.blocks_row
        with_aer = costs.aer_setup + rows_seen * costs.aer_row
        return with_blocks < with_aer

    def probabilities(self, pub: Pub, rows: Ints, *, fused: bool) -> Floats:
        """Return the probability of reading each outcome, with the shape (rows, outcomes).

        Args:
            pub: Rows of this simulation's circuit.
            rows: The indices of those to simulate, sorted by tile.
            fused: Whether to use blocks, and not Aer.
        """
        tile_indices, starts = np.unique(pub.tile_of_row[rows], return_index=True)
        tiles = [pub.tiles[index] for index in tile_indices]
        angles = self.template.expressions.values(pub.rows[rows])
        tile_angles = list(zip(tiles, np.split(angles, starts[1:], axis=1), strict=True))
        if fused:
            by_tile = [self._blocks(tile).probabilities(values) for tile, values in tile_angles]
        else:
            work = [(self._aer_program(tile), values) for tile, values in tile_angles]
            by_tile = run_programs(self.template, work, noisy=self._noise is not None)
        if self._noise is not None:
            for i, tile in enumerate(tiles):
                readouts = [self._noise.readout(tile[q], pub.seed[0]) for q in self.template.bit_of]
                by_tile[i] = apply_readout_errors(by_tile[i], readouts)
        return np.concatenate(by_tile)

    @cached_property
    def _costs(self) -> _Costs | None:
        """Estimate both methods' costs, or return None if blocks cannot be used."""
        circuit = self.template.circuit
        if circuit.num_qubits > MAX_FUSED_QUBITS:
            return None
        state_size = 4**circuit.num_qubits
        n_rotations = count_rotations(self.template)
        if n_rotations is None or 8 * n_rotations * state_size**2 > _MAX_BLOCK_BYTES:
            return None
        n_gates = circuit.size()
        aer_gate = 0.6 + 0.01 * state_size if self._noise else 0.6
        n_products = circuit.num_nonlocal_gates() + n_rotations
        return _Costs(
            aer_setup=500 + 25 * n_gates,
            aer_row=120 + n_gates * aer_gate,
            blocks_setup=25 * n_gates + n_products * (40 + 0.008 * state_size**2),
            blocks_row=n_rotations * (0.2 + 4e-5 * state_size**2),
        )

    def _cache_key(self, kind: type, tile: Tile) -> object:
        return kind, self._circuit_key, self._noise, tile

    def _blocks(self, tile: Tile) -> Blocks:
        steps = self.template.steps(self._noise, tile)
        return _cache.get(self._cache_key(Blocks, tile), lambda: Blocks(self.template, steps))

    def _aer_program(self, tile: Tile) -> QuantumCircuit:
        key = self._cache_key(QuantumCircuit, tile)
        return _cache.get(key, lambda: aer_program(self.template, self._noise, tile))
