"""The records to cluster, and the table that they came from."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from qkm_runtime._arrays import Floats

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

    def to_json(self) -> dict[str, Any]:
        return {field.name: _as_lists(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        return cls(**{name: _as_tuples(value) for name, value in stored.items()})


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
        return {
            "name": self.name,
            "features": self.features.tolist(),
            "feature_names": list(self.feature_names),
            "truth": _as_lists(self.truth),
            "n_clusters": self.n_clusters,
            "notices": list(self.notices),
            "origin": self.origin and self.origin.to_json(),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        return cls(
            name=stored["name"],
            features=np.array(stored["features"], dtype=np.float64),
            feature_names=tuple(stored["feature_names"]),
            truth=_as_tuples(stored["truth"]),
            n_clusters=stored["n_clusters"],
            notices=tuple(stored["notices"]),
            origin=stored["origin"] and Origin.from_json(stored["origin"]),
        )


def _as_lists(value: Any) -> Any:
    return [_as_lists(item) for item in value] if isinstance(value, tuple) else value


def _as_tuples(value: Any) -> Any:
    return tuple(_as_tuples(item) for item in value) if isinstance(value, list) else value
