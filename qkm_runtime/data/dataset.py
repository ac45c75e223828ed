"""The records to cluster, and the table that they came from."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from qkm_runtime.data.scaling import standardize
from qkm_runtime.runs.preprocessing import Preprocessing
from qkm_runtime.utils.arrays import Floats

# Text files hold only text. Spreadsheets and arrays also hold finite numbers. "" is an empty cell.
Cell = str | int | float
Row = tuple[Cell, ...]


@dataclass(frozen=True)
class Origin:
    """The user's table with all its rows and columns, kept to be written back with labels."""

    path: str | None  # absolute; None for standard input
    header: tuple[str, ...]
    rows: tuple[Row, ...]
    record_rows: tuple[int, ...]  # for each record, its index in `rows`
    feature_columns: tuple[int | None, ...]  # each feature's index in `header`; None if encoded
    delimiter: str = ","
    decimal: str = "."
    filled: tuple[str, ...] = ()  # for each record, its filled columns, if gaps are filled
    record_lines: tuple[int, ...] = ()  # for each record, its number in the user's editor
    unit: str = "line"  # what those numbers count


@dataclass(frozen=True, eq=False)
class Dataset:
    """M records of N features in their raw units, with what is known about them."""

    name: str
    features: Floats
    feature_names: tuple[str, ...]
    truth: tuple[str, ...] | None = None
    n_clusters: int | None = None
    notices: tuple[str, ...] = ()
    origin: Origin | None = None  # None for a built-in set
    columns: tuple[str, ...] = ()  # of the file, which the features come from
    preprocessing: Preprocessing | None = None  # how they come from them

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Dataset) and self.to_json() == other.to_json()

    @property
    def filled(self) -> list[int]:
        """The positions of the records whose gaps were filled."""
        return [i for i, names in enumerate(self.origin.filled if self.origin else ()) if names]

    def standardized(self) -> tuple[Floats, Floats, Floats]:
        """As `standardize`, but categories stay 0 and 1: a rare one would outweigh all else."""
        records, mean, scale = standardize(self.features)
        if self.preprocessing is not None:
            kept = self.preprocessing.one_hot
            records[:, kept], mean[kept], scale[kept] = self.features[:, kept], 0, 1
        return records, mean, scale

    def to_json(self) -> dict[str, Any]:
        """Plain JSON values, from which `from_json` rebuilds an equal data set."""
        origin = self.origin and _each(vars(self.origin), list)
        steps = self.preprocessing and vars(self.preprocessing)
        parts = {"features": self.features.tolist(), "origin": origin, "preprocessing": steps}
        return _each(vars(self), list) | parts

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        features = np.array(stored["features"], dtype=np.float64)
        origin = stored["origin"] and Origin(**_each(stored["origin"], tuple))
        steps = stored.get("preprocessing") and Preprocessing(**stored["preprocessing"])
        parts = {"features": features, "origin": origin, "preprocessing": steps}
        return cls(**_each(stored | parts, tuple))


def _each(fields: dict[str, Any], kind: type) -> dict[str, Any]:
    """The fields with every sequence in them made a list, for JSON, or a tuple again."""

    def convert(value: Any) -> Any:
        return kind(map(convert, value)) if isinstance(value, list | tuple) else value

    return {name: convert(value) for name, value in fields.items()}
