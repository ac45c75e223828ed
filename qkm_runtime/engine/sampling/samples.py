"""The arguments of `Engine.sample`, checked, and its result."""

import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from qkm_runtime.devices.counts import Counts
from qkm_runtime.errors import InputError, QkmWarning
from qkm_runtime.utils.arrays import Floats, Ints


class Samples:
    """The counts of each parameter row, in the order that the rows were given.

    `Engine.sample` returns it, and `len` gives its number of rows.
    """

    def __init__(self, counts: Counts) -> None:
        self._counts = counts

    def __len__(self) -> int:
        """Return the number of rows."""
        return self._counts.n_rows

    def get_counts(self, row: int = 0) -> dict[str, int]:
        """Return one row's shots by bit string.

        Classical bit 0 is on the right, and registers are joined with no space.
        """
        # Indexing a range allows a negative row, and raises IndexError as a list would.
        counts = self._counts.slice_rows(range(len(self))[row], 1)
        totals: Counter[str] = Counter()
        for outcome, count in zip(counts.outcomes, counts.counts.tolist(), strict=True):
            totals[f"{int.from_bytes(outcome.tobytes()):0{counts.n_bits}b}"] += count
        return dict(sorted(totals.items()))


def check_parameter_rows(values: Any, circuit: QuantumCircuit) -> Floats:
    """Return `values` as finite numbers for `circuit.parameters`, as (rows, parameters)."""
    names = [parameter.name for parameter in circuit.parameters]
    try:
        table = [[]] if values is None else _order_columns(values, names)
        rows = np.array(table, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"parameter_rows must be a table of numbers: {error}") from error
    if rows.ndim == 1:
        rows = rows[:, None] if len(names) == 1 else rows[None, :]
    if rows.ndim != 2 or rows.shape[1] != len(names) or len(rows) == 0:
        raise InputError(
            f"The circuit has {len(names)} parameters, so parameter_rows needs the shape "
            f"(rows, {len(names)}), with at least one row; got {rows.shape}."
        )
    if not np.isfinite(rows).all():
        row, column = np.argwhere(~np.isfinite(rows))[0]
        raise InputError(f"Parameter row {row} has {rows[row, column]} in column {column}.")
    return rows


def check_groups(groups: ArrayLike | None, n_rows: int) -> Ints:
    """Return each row's group number. By default, each row is a group by itself."""
    numbers = np.arange(n_rows) if groups is None else np.asarray(groups)
    if numbers.shape != (n_rows,) or numbers.dtype.kind not in "iu":
        raise InputError(f"groups needs one integer for each of the {n_rows} rows.")
    return numbers.astype(np.int64)


def _order_columns(values: Any, names: list[str]) -> Any:
    """Put the columns of a data frame or a dict in the order of `names`, if it has them all."""
    if not hasattr(values, "keys") or not names:
        return values
    # Iterating over a pandas Series would give its values, and not its keys.
    key_by_name = {str(key): key for key in values.keys()}  # noqa: SIM118
    missing = [name for name in names if name not in key_by_name]
    if not missing:
        return np.column_stack([values[key_by_name[name]] for name in names])
    if isinstance(values, Mapping):
        raise ValueError(f"it does not name the circuit's parameter {missing[0]!r}.")
    if len(missing) < len(names):
        message = (
            f"parameter_rows names some of the circuit's parameters, but not {missing[0]!r}, so "
            "its columns are taken in order."
        )
        warnings.warn(message, QkmWarning, stacklevel=4)
    return values
