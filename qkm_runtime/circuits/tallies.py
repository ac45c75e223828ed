"""From outcomes to tallies, and the ledger of where every sample went."""

from dataclasses import astuple, dataclass, replace

import numpy as np

from qkm_runtime.circuits.shape import Shape
from qkm_runtime.utils.arrays import Floats, Ints


@dataclass(frozen=True)
class Ledger:
    """A sample is kept, or lost to the first of `register`, `padding` and `ancilla` that it fails.

    Measured ledgers hold integers, and expected ones need not.
    """

    total: float = 0
    kept: float = 0
    register: float = 0
    ancilla: float = 0
    padding: float = 0
    probes: float = 0

    def __post_init__(self) -> None:
        total, *parts = astuple(self)
        if abs(total - sum(parts)) > 1e-11 * total:
            raise ArithmeticError(f"The ledger does not add up: {self}")

    def discarding(self, rate: float) -> "Ledger":
        """With this share of what it kept lost to post-selection."""
        return replace(self, kept=self.kept * (1 - rate), register=self.register + self.kept * rate)

    def __add__(self, other: "Ledger") -> "Ledger":
        return Ledger(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def rates(self) -> dict[str, float]:
        """Shares of the samples that were not probes."""
        data = max(self.total - self.probes, 1)
        names = ("kept", "register", "ancilla", "padding")
        return {name: getattr(self, name) / data for name in names}


@dataclass(frozen=True, eq=False)
class Tallies:
    """`pairs[row, record, centroid, ancilla]` counts the shots that passed the register.

    For any comparator, an ancilla of 0 is a match, and `register` counts what it discards.
    `discard_rate` is the share that a user's own would discard with no noise.
    `from_earlier_release` is whether the request was paid for by a release that added no rounds
    for discarded shots or dead tiles. Its next request may be paid for too, so none is added yet.
    """

    pairs: Ints
    register: Ints
    padding: Ints
    discard_rate: float = 0.0
    from_earlier_release: bool = False

    def ledger(self, n_data_rows: int, *, both_branches: bool) -> Ledger:
        """The rows after the first `n_data_rows` are probes."""
        by_row = self.pairs.sum(axis=(1, 2, 3)) + self.register + self.padding
        zeros, ones = self.pairs[:n_data_rows].sum(axis=(0, 1, 2)).tolist()
        return Ledger(
            total=int(by_row.sum()),
            kept=zeros + ones * both_branches,
            register=int(self.register[:n_data_rows].sum()),
            ancilla=0 if both_branches else ones,
            padding=int(self.padding[:n_data_rows].sum()),
            probes=int(by_row[n_data_rows:].sum()),
        )


def tally(shape: Shape, n_rows: int, rows: Ints, outcomes: Ints, counts: Ints) -> Tallies:
    """Entry i says that row `rows[i]` gave `outcomes[i]`, `counts[i]` times."""
    ancilla = outcomes & 1
    label = (outcomes >> 1) & ((1 << shape.label_bits) - 1)
    record = (outcomes >> (1 + shape.label_bits)) & ((1 << shape.record_bits) - 1)
    passed = (outcomes >> (1 + shape.label_bits + shape.record_bits)) == int(shape.post_selects)
    loaded = (label < shape.n_centroids) & (record < shape.n_records)

    def add_up(size: tuple[int, ...], chosen: np.ndarray, *index: Ints) -> Ints:
        table = np.zeros(size, dtype=np.int64)
        np.add.at(table, tuple(axis[chosen] for axis in index), counts[chosen])
        return table

    size = (n_rows, shape.n_records, shape.n_centroids, 2)
    return Tallies(
        pairs=add_up(size, passed & loaded, rows, record, label, ancilla),
        register=add_up((n_rows,), ~passed, rows),
        padding=add_up((n_rows,), passed & ~loaded, rows),
    )


def expected_ledger(
    shape: Shape, records: Floats, centroids: Floats, samples: float, *, both_branches: bool
) -> Ledger:
    """What a noiseless device would give on average. For reports: it steers no label."""
    on_pairs = shape.pair_rate * shape.n_records * shape.n_centroids
    mean_cosine = float(np.mean(np.sum(records.mean(axis=1) * centroids.mean(axis=1), axis=1)))
    ancilla = 0.0 if both_branches else on_pairs * (1 - mean_cosine) / 2
    return Ledger(
        total=samples,
        kept=samples * (on_pairs - ancilla),
        register=samples * (1 - shape.register_rate),
        ancilla=samples * ancilla,
        padding=samples * round(shape.register_rate - on_pairs, 14),
    )
