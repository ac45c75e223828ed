"""From a table's columns to features: gaps are filled, and categories one-hot encoded."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qkm_runtime.utils.arrays import Bools, Floats

Column = NDArray[Any]
"""Floats with NaN for a gap, or `str` objects with "" for one."""

# In spans of the fitted values. Further out, a value is more likely a code than a measurement.
_FAR = 10


@dataclass(frozen=True)
class Preprocessing:
    """What a fit learnt of its columns, as JSON values, so that new records are treated alike.

    Attributes:
        categories: Those of each text column. Each becomes a feature of 0 and 1.
        fill: The value for each column's gaps. Empty if gaps are not filled.
    """

    columns: list[str]
    categories: dict[str, list[str]] = field(default_factory=dict)
    fill: dict[str, float | str] = field(default_factory=dict)

    @classmethod
    def learn(cls, names: Sequence[str], columns: Sequence[Column], *, fill: bool) -> Self:
        named = dict(zip(names, columns, strict=True))
        return cls(
            list(names),
            {name: sorted(set(c) - {""}) for name, c in named.items() if c.dtype == object},
            {name: _typical(column) for name, column in named.items() if fill},
        )

    @property
    def feature_names(self) -> list[str]:
        return [name if kind is None else f"{name}={kind}" for name, kind in self.sources]

    @property
    def sources(self) -> list[tuple[str, str | None]]:
        """For each feature, its column and any category that it stands for."""
        return [(name, kind) for name in self.columns for kind in self.categories.get(name, [None])]

    @property
    def one_hot(self) -> Bools:
        return np.array([kind is not None for _, kind in self.sources])

    def apply(self, columns: Sequence[Column]) -> Floats:
        """The features. A category that the fit did not see is 0 in all of its column's."""
        parts = []
        for name, column in zip(self.columns, columns, strict=True):
            if name in self.fill:
                column = np.where(gaps(column), self.fill[name], column)
            if name in self.categories:
                # Imported late: scikit-learn takes a second, and most tables are read without it.
                from sklearn.preprocessing import OneHotEncoder

                known = [self.categories[name]]
                encoder = OneHotEncoder(categories=known, handle_unknown="ignore")
                column = encoder.fit_transform(column[:, None]).toarray()
            parts.append(column)
        return np.column_stack(parts)

    def undo(self, features: Floats) -> list[Column]:
        """The columns from which `apply` made the fit's own features."""
        owners, columns = np.array([name for name, _ in self.sources]), []
        for name in self.columns:
            part, known = features[:, owners == name], self.categories.get(name)
            columns.append(np.array(known, object)[part.argmax(axis=1)] if known else part[:, 0])
        return columns

    def unseen(self, columns: Sequence[Column]) -> Iterator[tuple[list[int], str]]:
        """For each column with categories that the fit did not see, their rows and a sentence."""
        for name, column in zip(self.columns, columns, strict=True):
            known = {"", *self.categories.get(name, ())}
            if name in self.categories and (new := sorted(set(column) - known)):
                shown = ", ".join(map(repr, new[:5])) + " and more" * (len(new) > 5)
                yield (
                    [row for row, kind in enumerate(column) if kind not in known],
                    f"{name!r} has {shown}, which the fit did not see. Such a record is in none "
                    "of that column's categories.",
                )


def gaps(column: Column) -> Bools:
    return np.asarray(column == "" if column.dtype == object else np.isnan(column))


def far_values(records: Floats, low: Floats, high: Floats) -> Bools:
    """Which values lie far outside the range that a fit saw, as 999999999 for "unknown" does."""
    span = np.where(high > low, high - low, np.maximum(np.abs(low), 1))
    return np.asarray((records < low - _FAR * span) | (records > high + _FAR * span))


def _typical(column: Column) -> float | str:
    """The median, or the commonest category."""
    from sklearn.impute import SimpleImputer

    if column.dtype == object:
        imputer = SimpleImputer(strategy="most_frequent", missing_values="")
        return str(imputer.fit(column[:, None]).statistics_[0])
    return float(SimpleImputer(strategy="median").fit(column[:, None]).statistics_[0])
