"""Hold the measured outcomes of many parameter rows, sparsely."""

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
    """A sparse table, whose entry i says that row `rows[i]` gave `outcomes[i]`, `counts[i]` times.

    Entries come in no order, and the same row and outcome may have several.

    Attributes:
        n_rows: The number of parameter rows.
        n_bits: The number of classical bits in an outcome.
        rows: Shape (entries,).
        outcomes: Shape (entries, bytes). They are big-endian, as in Qiskit's `BitArray`, so that
            any number of bits fits.
        counts: Shape (entries,).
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
        """Build the table from entries whose outcomes are given as the integers `values`."""
        n_bytes = (n_bits + 7) // 8
        as_bytes = values.astype(">u8").view(np.uint8).reshape(-1, 8)
        return cls(n_rows, n_bits, rows, as_bytes[:, 8 - n_bytes :].copy(), counts)

    @classmethod
    def from_shots(cls, shots: Bytes, n_bits: int) -> "Counts":
        """Count the outcomes in an array with the shape (rows, shots, bytes)."""
        n_rows, n_shots, n_bytes = shots.shape
        if n_bits <= 8:
            table = np.array([np.bincount(row[:, 0], minlength=2**n_bits) for row in shots])
            rows, values = np.nonzero(table)
            return cls.from_integers(n_rows, n_bits, rows, values, table[rows, values])
        # Each outcome's bytes are viewed as one item, which NumPy can sort.
        items = np.ascontiguousarray(shots).view(f"V{n_bytes}").reshape(n_rows, n_shots)
        by_row = [np.unique(row, return_counts=True) for row in items]
        return cls(
            n_rows,
            n_bits,
            np.repeat(np.arange(n_rows), [len(counts) for _, counts in by_row]),
            np.concatenate([values for values, _ in by_row]).view(np.uint8).reshape(-1, n_bytes),
            np.concatenate([counts for _, counts in by_row]),
        )

    @classmethod
    def gather(cls, n_rows: int, parts: Sequence[tuple[Ints, "Counts"]]) -> "Counts":
        """Add several tables into one of `n_rows`.

        Each part is a pair `(destinations, counts)`, whose row i goes to row `destinations[i]`.
        """
        _, first_part = parts[0]
        return cls(
            n_rows,
            first_part.n_bits,
            np.concatenate([destinations[part.rows] for destinations, part in parts]),
            np.concatenate([part.outcomes for _, part in parts]),
            np.concatenate([part.counts for _, part in parts]),
        )

    def slice_rows(self, first: int, size: int) -> "Counts":
        """Return `size` consecutive rows, starting at row `first`, renumbered from 0."""
        order, starts = self._entries_by_row
        entries = order[starts[first] : starts[first + size]]
        rows = self.rows[entries] - first
        return Counts(size, self.n_bits, rows, self.outcomes[entries], self.counts[entries])

    def trimmed(self, shots: int, rng: np.random.Generator) -> "Counts":
        """Return the table with exactly `shots` in each row, dropping any surplus at random."""
        if self.counts.sum() == self.n_rows * shots:
            return self
        return Counts.from_shots(self.to_shots(shots, rng), self.n_bits)

    def without_rows(self, rows: Ints) -> "Counts":
        """Return the table with the given rows emptied. The others keep their numbers."""
        keep = ~np.isin(self.rows, rows)
        return Counts(
            self.n_rows, self.n_bits, self.rows[keep], self.outcomes[keep], self.counts[keep]
        )

    def to_shots(self, shots: int, rng: np.random.Generator) -> Bytes:
        """Return single shots in a random order, with the shape (rows, shots, bytes).

        A row that has more than `shots` loses the surplus.
        """
        order = np.argsort(self.rows, kind="stable")
        entry_of_shot = np.repeat(order.astype(np.min_scalar_type(len(order))), self.counts[order])
        row_sizes = np.bincount(self.rows, self.counts, self.n_rows).astype(np.int64)
        if (row_sizes == row_sizes[0]).all():
            drawn = rng.permuted(entry_of_shot.reshape(self.n_rows, -1), axis=1)[:, :shots]
        else:
            by_row = np.split(entry_of_shot, np.cumsum(row_sizes)[:-1])
            drawn = np.array([rng.permutation(row)[:shots] for row in by_row])
        return np.asarray(self.outcomes[drawn])

    def values(self) -> Ints:
        """Return each entry's outcome as an integer, for circuits of up to 63 classical bits."""
        weights = 256 ** np.arange(self.outcomes.shape[1] - 1, -1, -1, dtype=np.int64)
        return np.asarray(self.outcomes.astype(np.int64) @ weights)

    def to_bytes(self) -> bytes:
        """Serialise the table in NumPy's npz format, for the journal."""
        buffer = io.BytesIO()
        # Small integer types save most of what compressing would, in a fraction of the time.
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
        """Read a table that `to_bytes` wrote."""
        with np.load(io.BytesIO(stored), allow_pickle=False) as arrays:
            n_rows, n_bits = arrays["shape"].tolist()
            rows = arrays["rows"].astype(np.int64)
            counts = arrays["counts"].astype(np.int64)
            return cls(n_rows, n_bits, rows, arrays["outcomes"], counts)

    @cached_property
    def _entries_by_row(self) -> tuple[Ints, Ints]:
        """Return the entries' indices sorted by row, and where each row starts among them."""
        order = np.argsort(self.rows, kind="stable")
        return order, np.searchsorted(self.rows[order], np.arange(self.n_rows + 1))
