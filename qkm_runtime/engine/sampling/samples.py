"""What goes into `Engine.sample`, checked, and what comes out."""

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
    """The counts of each parameter row, in the order that the rows were given."""

    def __init__(self, counts: Counts) -> None:
        self._counts = counts

    def __len__(self) -> int:
        return self._counts.n_rows

    def get_counts(self, row: int = 0) -> dict[str, int]:
        """Shots by bit string, with classical bit 0 on the right and no spaces."""
        own, found = self._counts.stretch(range(len(self))[row], 1), Counter[str]()
        for outcome, count in zip(own.outcomes, own.counts.tolist(), strict=True):
            found[f"{int.from_bytes(outcome.tobytes()):0{own.n_bits}b}"] += count
        return dict(sorted(found.items()))


def as_rows(values: Any, circuit: QuantumCircuit) -> Floats:
    """Finite values for `circuit.parameters`, as (rows, parameters)."""
    width, names = circuit.num_parameters, [parameter.name for parameter in circuit.parameters]
    try:
        rows = np.array([[]] if values is None else _by_name(values, names), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"parameter_rows must be a table of numbers: {error}") from error
    if rows.ndim == 1:
        rows = rows[:, None] if width == 1 else rows[None, :]
    if rows.ndim != 2 or rows.shape[1] != width or not len(rows):
        raise InputError(
            f"The circuit has {width} parameters, so parameter_rows needs the shape "
            f"(rows, {width}), with at least one row; got {rows.shape}."
        )
    for row, column in np.argwhere(~np.isfinite(rows))[:1]:
        raise InputError(f"Parameter row {row} has {rows[row, column]} in column {column}.")
    return rows


def _by_name(values: Any, names: list[str]) -> Any:
    """A data frame or a dict whose columns name the parameters is put in their order."""
    if not hasattr(values, "keys"):
        return values
    columns = {str(key): key for key in values.keys()}  # noqa: SIM118
    if set(names) <= columns.keys():
        return np.column_stack([values[columns[name]] for name in names]) if names else values
    missing = next(name for name in names if name not in columns)
    if isinstance(values, Mapping):
        raise ValueError(f"it does not name the circuit's parameter {missing!r}.")
    if not columns.keys().isdisjoint(names):
        message = (
            f"parameter_rows names some of the circuit's parameters, but not {missing!r}, so its "
            "columns are taken in order."
        )
        warnings.warn(message, QkmWarning, stacklevel=4)
    return values


def as_groups(groups: ArrayLike | None, n_rows: int) -> Ints:
    given = np.arange(n_rows) if groups is None else np.asarray(groups)
    if given.shape != (n_rows,) or given.dtype.kind not in "iu":
        raise InputError(f"groups needs one integer for each of the {n_rows} rows.")
    return given.astype(np.int64)
