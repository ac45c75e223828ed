"""The records to cluster, and the table that they came from."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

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
    feature_columns: tuple[int, ...]  # for each feature, its index in `header`
    delimiter: str = ","
    decimal: str = "."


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

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Dataset) and self.to_json() == other.to_json()

    def to_json(self) -> dict[str, Any]:
        """Plain JSON values, from which `from_json` rebuilds an equal data set."""
        origin = self.origin and _each(vars(self.origin), list)
        return _each(vars(self), list) | {"features": self.features.tolist(), "origin": origin}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        features = np.array(stored["features"], dtype=np.float64)
        origin = stored["origin"] and Origin(**_each(stored["origin"], tuple))
        return cls(**_each(stored | {"features": features, "origin": origin}, tuple))


def _each(fields: dict[str, Any], kind: type) -> dict[str, Any]:
    """The fields with every sequence in them made a list, for JSON, or a tuple again."""

    def convert(value: Any) -> Any:
        return kind(map(convert, value)) if isinstance(value, list | tuple) else value

    return {name: convert(value) for name, value in fields.items()}
