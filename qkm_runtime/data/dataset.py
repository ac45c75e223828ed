"""The records to cluster, the table that they came from, and their standardisation."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from qkm_runtime.data.cells import Row
from qkm_runtime.runs.preprocessing import Preprocessing
from qkm_runtime.utils.arrays import Floats

# A column whose spread is this small beside its magnitude holds nothing but rounding noise.
_ROUNDING_NOISE = 4 * np.finfo(np.float64).eps


@dataclass(frozen=True)
class Origin:
    """The user's table with all its rows and columns, kept to be written back with labels.

    Runs store these fields under their names.

    Attributes:
        path: The file's absolute path, or None for standard input.
        header: The columns' names.
        rows: Every row, including totals and rows that were dropped for gaps.
        record_rows: For each record, its index in `rows`.
        feature_columns: For each feature, its index in `header`, or None for a category.
        delimiter: The character between cells, or a comma if the file is not text.
        decimal: The decimal mark.
        filled: For each record, the names of its filled columns. Empty if gaps are not filled.
        record_lines: For each record, the number that the user's editor shows for it.
        unit: What those numbers count: "line", "row" or "record".
    """

    path: str | None
    header: tuple[str, ...]
    rows: tuple[Row, ...]
    record_rows: tuple[int, ...]
    feature_columns: tuple[int | None, ...]
    delimiter: str = ","
    decimal: str = "."
    filled: tuple[str, ...] = ()
    record_lines: tuple[int, ...] = ()
    unit: str = "line"


@dataclass(frozen=True, eq=False)
class Dataset:
    """Records in their raw units, with what is known about them.

    Runs store these fields under their names.

    Attributes:
        name: The name of the built-in set or of the file.
        features: The values, with the shape (n_records, n_features).
        feature_names: A name for each feature. A category's is like `colour=red`.
        truth: Each record's true class, if known.
        n_clusters: The number of classes of a built-in set.
        notices: What the reader used, left out and assumed, in sentences for the user.
        origin: The user's whole table, or None for a built-in set.
        columns: The names of the columns that the features come from.
        preprocessing: How those columns were filled and encoded.
    """

    name: str
    features: Floats
    feature_names: tuple[str, ...]
    truth: tuple[str, ...] | None = None
    n_clusters: int | None = None
    notices: tuple[str, ...] = ()
    origin: Origin | None = None
    columns: tuple[str, ...] = ()
    preprocessing: Preprocessing | None = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Dataset) and self.to_json() == other.to_json()

    @property
    def filled(self) -> list[int]:
        """Return the indices of the records whose gaps were filled."""
        if self.origin is None:
            return []
        return [index for index, names in enumerate(self.origin.filled) if names]

    def standardized(self) -> tuple[Floats, Floats, Floats]:
        """Return the standardised features, their means and their scales, as `standardize` does.

        Categories stay 0 and 1, since a rare one would outweigh all else.
        """
        records, mean, scale = standardize(self.features)
        if self.preprocessing is not None:
            one_hot = self.preprocessing.one_hot
            records[:, one_hot] = self.features[:, one_hot]
            mean[one_hot] = 0
            scale[one_hot] = 1
        return records, mean, scale

    def to_json(self) -> dict[str, Any]:
        """Return plain JSON values, from which `from_json` rebuilds an equal data set."""
        stored = _convert_sequences(vars(self), list)
        stored["features"] = self.features.tolist()
        if self.origin is not None:
            stored["origin"] = _convert_sequences(vars(self.origin), list)
        if self.preprocessing is not None:
            stored["preprocessing"] = vars(self.preprocessing)
        return stored

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """Rebuild a data set from what `to_json` returned, in this release or an earlier one."""
        fields = stored | {"features": np.array(stored["features"], dtype=np.float64)}
        if stored["origin"]:
            fields["origin"] = Origin(**_convert_sequences(stored["origin"], tuple))
        if stored.get("preprocessing"):
            fields["preprocessing"] = Preprocessing(**stored["preprocessing"])
        return cls(**_convert_sequences(fields, tuple))


def standardize(features: Floats) -> tuple[Floats, Floats, Floats]:
    """Give each column of `features` (n_records, n_features) mean 0 and standard deviation 1.

    Returns (standardised, mean, scale) with `features ≈ standardised * scale + mean`.
    A constant column becomes zeros, with scale 1.
    """
    features = np.asarray(features, dtype=np.float64)
    # Scaling by a power of two is exact, and keeps the squares from overflowing or vanishing.
    _, exponent = np.frexp(np.abs(features).max(axis=0))
    scaled = np.ldexp(features, -exponent)
    constant = np.ptp(scaled, axis=0) <= _ROUNDING_NOISE
    mean = np.where(constant, scaled[0], scaled.mean(axis=0))
    deviation = np.where(constant, 1.0, scaled.std(axis=0))
    standardised = np.where(constant, 0.0, (scaled - mean) / deviation)
    scale = np.ldexp(deviation, np.where(constant, 0, exponent))
    return standardised, np.ldexp(mean, exponent), scale


def _convert_sequences(fields: dict[str, Any], sequence_type: type) -> dict[str, Any]:
    """Return the fields with every nested sequence made a list, for JSON, or a tuple again."""

    def convert(value: Any) -> Any:
        return sequence_type(map(convert, value)) if isinstance(value, list | tuple) else value

    return {name: convert(value) for name, value in fields.items()}
