"""Measured outcomes sorted by the pair that they compared, and a ledger of where the shots went."""

from dataclasses import astuple, dataclass, replace

import numpy as np

from qkm_runtime.circuits.shape import Shape
from qkm_runtime.utils.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Ledger:
    """The number of shots that met each fate, counted over all rows.

    A lost shot counts under the first of `register`, `padding` and `ancilla` that it fails.
    Measured ledgers hold integers, and expected ones need not. The names are keys of a summary.

    Attributes:
        total: All the shots, which is the sum of the other fields.
        kept: Those that count toward a label.
        register: Those that post-selection discarded: FF-QRAM's, or a custom comparator's.
        ancilla: Those dropped for an ancilla of 1, as the paper's 1:k and M:k do.
        padding: Those whose index register named no record or no centroid.
        probes: Those of the rows with a known answer, which measure the noise.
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

    def __add__(self, other: "Ledger") -> "Ledger":
        return Ledger(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def after_discarding(self, rate: float) -> "Ledger":
        """Return the ledger with this share of its kept shots lost to post-selection."""
        return replace(self, kept=self.kept * (1 - rate), register=self.register + self.kept * rate)

    def rates(self) -> dict[str, float]:
        """Return the share of each fate among the shots that were not probes."""
        data_shots = max(self.total - self.probes, 1)
        fates = ("kept", "register", "ancilla", "padding")
        return {fate: getattr(self, fate) / data_shots for fate in fates}


@dataclass(frozen=True, eq=False)
class Tallies:
    """The counts of one request's rows, in the same form for every comparator.

    Attributes:
        pairs: The shots that were kept, with the shape (n_rows, records in a row, centroids in a
            row, 2). The last axis is the ancilla: 0 for a match, and 1 for a mismatch. Where
            outcomes have weights, a shot is a match in part, and these sums are not whole numbers.
        register: The shots of each row that post-selection discarded.
        padding: The shots of each row whose index register named no record or no centroid.
        discard_rate: The share of shots that a custom comparator would discard with no noise.
        from_earlier_release: Whether the request was paid for by a release that added no rounds
            for discarded shots or dead tiles. Its next request may be paid for too.
        partial_matches: Where outcomes have weights, each row's Σ m (1 − m) over its kept shots,
            for a shot that is the share m of a match. Such shots vary less than whole matches do.
    """

    pairs: Ints
    register: Ints
    padding: Ints
    discard_rate: float = 0.0
    from_earlier_release: bool = False
    partial_matches: Floats | None = None

    def ledger(self, n_data_rows: int, *, both_branches: bool) -> Ledger:
        """Return the ledger of these shots.

        Args:
            n_data_rows: The rows that hold data. Those after them are probes.
            both_branches: Whether shots with an ancilla of 1 are kept too.
        """
        kept_shots = np.rint(self.pairs.sum(axis=(1, 2, 3))).astype(np.int64)
        row_shots = kept_shots + self.register + self.padding
        zeros = round(self.pairs[:n_data_rows, ..., 0].sum().item())
        ones = int(kept_shots[:n_data_rows].sum()) - zeros
        return Ledger(
            total=int(row_shots.sum()),
            kept=zeros + ones if both_branches else zeros,
            register=int(self.register[:n_data_rows].sum()),
            ancilla=0 if both_branches else ones,
            padding=int(self.padding[:n_data_rows].sum()),
            probes=int(row_shots[n_data_rows:].sum()),
        )


def tally(shape: Shape, n_rows: int, rows: Ints, outcomes: Ints, counts: Ints) -> Tallies:
    """Sort the outcomes of one of the paper's circuits by the pair that each shot compared.

    Entry i of the three arrays says that row `rows[i]` gave `outcomes[i]`, `counts[i]` times. An
    outcome is an integer, whose bits are laid out as `Shape` describes.
    """
    passed, record, label, ancilla = shape.split_outcomes(outcomes)
    names_a_pair = (label < shape.n_centroids) & (record < shape.n_records)

    def add_up(size: tuple[int, ...], selected: Bools, *index: Ints) -> Ints:
        table = np.zeros(size, dtype=np.int64)
        np.add.at(table, tuple(axis[selected] for axis in index), counts[selected])
        return table

    size = (n_rows, shape.n_records, shape.n_centroids, 2)
    return Tallies(
        pairs=add_up(size, passed & names_a_pair, rows, record, label, ancilla),
        register=add_up((n_rows,), ~passed, rows),
        padding=add_up((n_rows,), passed & ~names_a_pair, rows),
    )


def expected_ledger(
    shape: Shape, records: Floats, centroids: Floats, shots: float, *, both_branches: bool
) -> Ledger:
    """Return the ledger that a noiseless device would give on average.

    It serves reports, and steers no label.

    Args:
        shape: The circuit's shape.
        records: Unit vectors, with the shape (n_rows, shape.n_records, shape.n_dims).
        centroids: Unit vectors, with the shape (n_rows, shape.n_centroids, shape.n_dims).
        shots: The shots of all the rows together.
        both_branches: Whether shots with an ancilla of 1 are kept too.
    """
    pair_share = shape.pair_rate * shape.n_records * shape.n_centroids
    mean_cosine = float(np.mean(np.sum(records.mean(axis=1) * centroids.mean(axis=1), axis=1)))
    ancilla_share = 0.0 if both_branches else pair_share * (1 - mean_cosine) / 2
    return Ledger(
        total=shots,
        kept=shots * (pair_share - ancilla_share),
        register=shots * (1 - shape.register_rate),
        ancilla=shots * ancilla_share,
        padding=shots * round(shape.register_rate - pair_share, 14),
    )
