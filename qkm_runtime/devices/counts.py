"""Measured outcomes of many parameter rows, held sparsely."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qkm_runtime.utils.arrays import Ints

Bytes = NDArray[np.uint8]


@dataclass(frozen=True, eq=False)
class Counts:
    """Entry i says that row `rows[i]` gave `outcomes[i]`, `counts[i]` times.

    An outcome is big-endian bytes, as in Qiskit's `BitArray`, so any width fits. Entries come in
    no order, and the same row and outcome may have several.
    """

    n_rows: int
    n_bits: int
    rows: Ints
    outcomes: Bytes
    counts: Ints

    @classmethod
    def from_integers(
        cls, n_rows: int, n_bits: int, rows: Ints, values: Ints, counts: Ints
    ) -> "Counts":
        as_bytes = values.astype(">u8").view(np.uint8).reshape(-1, 8)
        return cls(n_rows, n_bits, rows, as_bytes[:, 8 - _n_bytes(n_bits) :].copy(), counts)

    @classmethod
    def from_shots(cls, shots: Bytes, n_bits: int) -> "Counts":
        """Count an array of shape (rows, shots, bytes)."""
        n_rows, n_shots, n_bytes = shots.shape
        if n_bits <= 8:
            table = np.array([np.bincount(row[:, 0], minlength=2**n_bits) for row in shots])
            rows, values = np.nonzero(table)
            return cls.from_integers(n_rows, n_bits, rows, values, table[rows, values])
        whole = np.ascontiguousarray(shots).view(f"V{n_bytes}").reshape(n_rows, n_shots)
        seen = [np.unique(row, return_counts=True) for row in whole]
        return cls(
            n_rows,
            n_bits,
            np.repeat(np.arange(n_rows), [len(counts) for _, counts in seen]),
            np.concatenate([values for values, _ in seen]).view(np.uint8).reshape(-1, n_bytes),
            np.concatenate([counts for _, counts in seen]),
        )

    @classmethod
    def gather(cls, n_rows: int, parts: Sequence[tuple[Ints, "Counts"]]) -> "Counts":
        """Add parts up. Each comes with the row of the whole that each of its rows goes to."""
        return cls(
            n_rows,
            parts[0][1].n_bits,
            np.concatenate([places[part.rows] for places, part in parts]),
            np.concatenate([part.outcomes for _, part in parts]),
            np.concatenate([part.counts for _, part in parts]),
        )

    def stretch(self, first: int, size: int) -> "Counts":
        """So many rows from the `first` on, numbered from 0."""
        order, starts = self._by_row
        own = order[starts[first] : starts[first + size]]
        return Counts(
            size, self.n_bits, self.rows[own] - first, self.outcomes[own], self.counts[own]
        )

    @cached_property
    def _by_row(self) -> tuple[Ints, Ints]:
        order = np.argsort(self.rows, kind="stable")
        return order, np.searchsorted(self.rows[order], np.arange(self.n_rows + 1))

    def trimmed(self, shots: int, rng: np.random.Generator) -> "Counts":
        """With `shots` in each row, and any surplus dropped at random."""
        exact = self.counts.sum() == self.n_rows * shots
        return self if exact else Counts.from_shots(self.to_shots(shots, rng), self.n_bits)

    def without(self, rows: Ints) -> "Counts":
        """The same rows, with no shots left in these."""
        kept = ~np.isin(self.rows, rows)
        return Counts(
            self.n_rows, self.n_bits, self.rows[kept], self.outcomes[kept], self.counts[kept]
        )

    def to_shots(self, shots: int, rng: np.random.Generator) -> Bytes:
        """Shape (rows, shots, bytes), in a random order. Rows that have more lose the surplus."""
        order = np.argsort(self.rows, kind="stable")
        entries = np.repeat(order.astype(np.min_scalar_type(len(order))), self.counts[order])
        sizes = np.bincount(self.rows, self.counts, self.n_rows).astype(np.int64)
        if (sizes == sizes[0]).all():
            drawn = rng.permuted(entries.reshape(self.n_rows, -1), axis=1)[:, :shots]
        else:
            by_row = np.split(entries, np.cumsum(sizes)[:-1])
            drawn = np.array([rng.permutation(row)[:shots] for row in by_row])
        return np.asarray(self.outcomes[drawn])

    def values(self) -> Ints:
        """The outcomes as integers, for circuits of up to 63 classical bits."""
        weights = 256 ** np.arange(self.outcomes.shape[1] - 1, -1, -1, dtype=np.int64)
        return np.asarray(self.outcomes.astype(np.int64) @ weights)

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        # Narrow types save most of what compressing would, in a fraction of the time.
        np.savez(
            buffer,
            shape=[self.n_rows, self.n_bits],
            rows=self.rows.astype(np.min_scalar_type(self.n_rows)),
            outcomes=self.outcomes,
            counts=self.counts.astype(np.min_scalar_type(self.counts.max(initial=0))),
        )
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, stored: bytes) -> "Counts":
        with np.load(io.BytesIO(stored), allow_pickle=False) as arrays:
            n_rows, n_bits = arrays["shape"].tolist()
            rows, counts = arrays["rows"].astype(np.int64), arrays["counts"].astype(np.int64)
            return cls(n_rows, n_bits, rows, arrays["outcomes"], counts)


def _n_bytes(n_bits: int) -> int:
    return (n_bits + 7) // 8
