"""From a table's columns to features: gaps are filled, and categories one-hot encoded.

scikit-learn is imported only where it is needed. It takes a second to load, and most tables are
read without it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qkm_runtime.utils.arrays import Bools, Floats

Column = NDArray[Any]
"""Floats with NaN for a gap, or `str` objects with "" for one."""

# Further than this many ranges outside the fitted values, a value is more likely a code than a
# measurement.
_FAR_RANGES = 10
_MAX_CATEGORIES_NAMED = 5


@dataclass(frozen=True)
class Preprocessing:
    """What a fit learnt of its columns, as JSON values, so that new records are treated alike.

    Attributes:
        columns: The names of the columns, in order.
        categories: The categories of each text column. Each becomes a feature of 0 and 1.
        fill: The value for each column's gaps. It is empty if gaps are not filled.
    """

    columns: list[str]
    categories: dict[str, list[str]] = field(default_factory=dict)
    fill: dict[str, float | str] = field(default_factory=dict)

    @classmethod
    def learn(cls, names: Sequence[str], columns: Sequence[Column], *, fill: bool) -> Self:
        """Learn each text column's categories and, if `fill`, a value for each column's gaps."""
        categories = {}
        fill_values = {}
        for name, column in zip(names, columns, strict=True):
            if column.dtype == object:
                categories[name] = sorted(set(column) - {""})
            if fill:
                fill_values[name] = _typical_value(column)
        return cls(list(names), categories, fill_values)

    @property
    def feature_names(self) -> list[str]:
        """Return each feature's name: that of its column, or "column=category"."""
        return [
            name if category is None else f"{name}={category}" for name, category in self.sources
        ]

    @property
    def sources(self) -> list[tuple[str, str | None]]:
        """Return each feature's column, and the category that it stands for or None."""
        return [
            (name, category)
            for name in self.columns
            for category in self.categories.get(name, [None])
        ]

    @property
    def one_hot(self) -> Bools:
        """Return whether each feature stands for a category."""
        return np.array([category is not None for _, category in self.sources])

    def apply(self, columns: Sequence[Column]) -> Floats:
        """Turn columns into features, with the shape (n_records, n_features).

        A category that the fit did not see is 0 in all of its column's features.
        """
        parts = []
        for name, column in zip(self.columns, columns, strict=True):
            if name in self.fill:
                column = np.where(gaps(column), self.fill[name], column)
            if name in self.categories:
                column = _one_hot_encode(column, self.categories[name])
            parts.append(column)
        return np.column_stack(parts)

    def undo(self, features: Floats) -> list[Column]:
        """Recover the columns from which `apply` made the fit's features. Gaps stay filled."""
        column_of_feature = np.array([name for name, _ in self.sources])
        columns = []
        for name in self.columns:
            part = features[:, column_of_feature == name]
            if self.categories.get(name):
                columns.append(np.array(self.categories[name], object)[part.argmax(axis=1)])
            else:
                columns.append(part[:, 0])
        return columns

    def unseen(self, columns: Sequence[Column]) -> Iterator[tuple[list[int], str]]:
        """Yield the rows and a sentence for each column with categories that are new."""
        for name, column in zip(self.columns, columns, strict=True):
            if name not in self.categories:
                continue
            known = {"", *self.categories[name]}
            unseen = sorted(set(column) - known)
            if not unseen:
                continue
            listed = ", ".join(map(repr, unseen[:_MAX_CATEGORIES_NAMED]))
            if len(unseen) > _MAX_CATEGORIES_NAMED:
                listed += " and more"
            rows = [row for row, category in enumerate(column) if category not in known]
            sentence = (
                f"{name!r} has {listed}, which the fit did not see. Such a record is in none of "
                "that column's categories."
            )
            yield rows, sentence


def gaps(column: Column) -> Bools:
    """Return whether each cell of a column is a gap."""
    return np.asarray(column == "" if column.dtype == object else np.isnan(column))


def far_values(records: Floats, low: Floats, high: Floats) -> Bools:
    """Return whether each value lies far outside its feature's range, from `low` to `high`.

    A code such as 999999999 for "unknown" does.
    """
    span = np.where(high > low, high - low, np.maximum(np.abs(low), 1))
    margin = _FAR_RANGES * span
    return np.asarray((records < low - margin) | (records > high + margin))


def _one_hot_encode(column: Column, categories: list[str]) -> Floats:
    from sklearn.preprocessing import OneHotEncoder

    encoder = OneHotEncoder(categories=[categories], handle_unknown="ignore")
    return np.asarray(encoder.fit_transform(column[:, None]).toarray())


def _typical_value(column: Column) -> float | str:
    """Return a column's median, or its commonest category."""
    from sklearn.impute import SimpleImputer

    if column.dtype == object:
        imputer = SimpleImputer(strategy="most_frequent", missing_values="")
        return str(imputer.fit(column[:, None]).statistics_[0])
    return float(SimpleImputer(strategy="median").fit(column[:, None]).statistics_[0])
