"""What a batch gave, and each order's part of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.placement import qubit_behind_each_bit
from qkm_runtime.engine.compiling.layout import Layout, Prepared
from qkm_runtime.engine.naming import seed_of
from qkm_runtime.engine.sampling.batches import Batch
from qkm_runtime.engine.sampling.correction import Response, correction_warning
from qkm_runtime.utils.arrays import Ints

_FAINT = "Some counts are not fully corrected, since their qubits show too little signal."


@dataclass(frozen=True, eq=False)
class Measured:
    """What one order gave.

    Attributes:
        rng: A random generator that repeats on a resume.
        qubits: The device's qubit behind each bit, or −1, as (rows, a row's tiles, bits).
        caution: What was to be corrected or measured again, and could not be.
    """

    counts: Counts
    rng: np.random.Generator
    qubits: Ints
    corrected: Counts | None
    caution: str | None


@dataclass(frozen=True, eq=False)
class Outcome:
    """The counts of a batch's `copies`, which follow each other row by row, and their `tiles`.

    `qubits` has those of each tile, as `qubits_behind_bits` gives them.
    """

    name: str
    batch: Batch
    layout: Layout
    copies: Counts
    tiles: Ints
    qubits: Ints
    response: Response | None
    caution: str | None

    def of(self, order: str, start: int, size: int, shots: int) -> Measured:
        """The part of the order with this name."""
        rng = np.random.default_rng(seed_of(order))
        counts = self._counts.stretch(start, size).trimmed(shots, rng)
        tiles = self.tiles.reshape(len(self.batch.angles), -1)[start : start + size]
        faint = self.response is not None and self.response.faint[tiles].any()
        corrected = self._corrected and self._corrected.stretch(start, size)
        caution = " ".join(filter(None, [self.caution, self._warning, _FAINT if faint else None]))
        return Measured(counts, rng, self.qubits[tiles], corrected, caution)

    @cached_property
    def _counts(self) -> Counts:
        rows = len(self.batch.angles)
        source = np.repeat(np.arange(rows), len(self.tiles) // rows)
        return Counts.gather(rows, [(source, self.copies)])

    @cached_property
    def _warning(self) -> str | None:
        if self.response is None or self._corrected is None:
            return None
        bits = self.response.bits
        return correction_warning(self.layout, self.batch, bits, self._counts, self._corrected)

    @cached_property
    def _corrected(self) -> Counts | None:
        if self.response is None:
            return None
        offsets = np.random.default_rng(seed_of(self.name)).random(len(self.batch.angles))
        return self.response.corrected(self.copies, self.tiles, self.batch.shots, offsets)


def qubits_behind_bits(prepared: Prepared) -> Ints:
    """The device's qubits, as (tiles, bits), with −1 for a bit that nothing writes to."""
    own, tiles = qubit_behind_each_bit(prepared.layout.circuit), prepared.layout.tiles
    table = np.array([[-1 if q is None else tile[q] for q in own] for tile in tiles], np.int64)
    return table[np.arange(prepared.profile.tiles) % len(tiles)]
