"""Records given to a fitted model, treated as the fit's own were."""

import warnings
from collections.abc import Iterator
from typing import Any
from unicodedata import normalize

import numpy as np
from scipy.sparse import issparse
from sklearn.base import BaseEstimator

from qkm_runtime.errors import InputError, QkmWarning
from qkm_runtime.runs import validation
from qkm_runtime.runs.preprocessing import Column, Preprocessing, far_values, gaps
from qkm_runtime.runs.wording import FAR_ADVICE, amount
from qkm_runtime.utils.arrays import Floats
from qkm_runtime.utils.gap_words import is_missing, is_no_category

# From here to the user's call of `predict`.
_CALLER = 4
# The categories that pandas' readers turn into NaN.
_LOST_BY_PANDAS = ("NA", "None")


def new_features(model: BaseEstimator, X: Any, steps: Preprocessing | None) -> Floats:
    """`X` as finite floats. `steps` are those of the run of `qkm fit` that `model` came from."""
    if steps is None:
        return validation.checked_records(model, X, reset=False)
    if set(steps.columns) <= set(validation.column_names(X) or ()):
        X = X.select(steps.columns) if validation.is_arrow(X) else X[steps.columns]
    if not (steps.categories or steps.fill):
        return validation.checked_records(model, X, reset=False)
    columns = _columns(X, steps)
    for message in _about_gaps(columns, steps):
        warnings.warn(message, QkmWarning, stacklevel=_CALLER)
    for rows, sentence in steps.unseen(columns):
        warnings.warn(f"Row {rows[0]} of X: {sentence}", QkmWarning, stacklevel=_CALLER)
    features = steps.apply(columns)
    validation.check_finite(features, steps.feature_names)
    return features


def warn_if_far(records: Floats, seen: Floats | None, names: Any) -> None:
    """`seen` holds each feature's least and greatest value in the fit."""
    if seen is None or not len(far := np.argwhere(far_values(records, *seen))):
        return
    row, column = far[0]
    name, (low, high) = column if names is None else repr(names[column]), seen[:, column]
    more = f" {len(far) - 1:,} more value(s) are as far out." * (len(far) > 1)
    message = (
        f"X has {amount(records[row, column])} in row {row}, column {name}, where the fit saw "
        f"{amount(low)} to {amount(high)}.{more} {FAR_ADVICE}"
    )
    warnings.warn(message, QkmWarning, stacklevel=_CALLER)


def _columns(X: Any, steps: Preprocessing) -> list[Column]:
    cells = np.asarray(X.toarray() if issparse(X) else X, dtype=object)
    names = [name for name in validation.column_names(X) or () if isinstance(name, str)]
    if (
        names not in ([], steps.columns)
        or cells.shape[1:] != (len(steps.columns),)
        or not len(cells)
    ):
        raise InputError(
            f"X must be a table of records with the run's columns, {steps.columns}; got "
            f"{names or f'the shape {cells.shape}'}."
        )
    columns = []
    for name, values in zip(steps.columns, cells.T, strict=True):
        if name in steps.categories:
            column = np.array([_category(v, steps.categories[name]) for v in values], object)
        else:
            try:
                column = np.array([np.nan if _is_gap(v) else float(v) for v in values])
            except (TypeError, ValueError) as error:
                raise InputError(f"The column {name!r} of X must hold numbers: {error}.") from error
        if not steps.fill and (missing := gaps(column)).any():
            raise InputError(
                f"X has no value in row {missing.argmax()}, column {name!r}, and the run did not "
                f"fill gaps. {_lost_category(steps, name) or 'Fill it in, or drop the row.'}"
            )
        columns.append(column)
    return columns


def _about_gaps(columns: list[Column], steps: Preprocessing) -> Iterator[str]:
    """One warning for all that is filled, but one each for gaps that may be a category."""
    plain = []
    for name, column in zip(steps.columns, columns, strict=True):
        if len(rows := np.flatnonzero(gaps(column))):
            fill = steps.fill[name]
            shown = repr(fill) if isinstance(fill, str) else amount(fill, 6)
            told = f"{len(rows):,} in {name!r} with {shown}, first in row {rows[0]}"
            if lost := _lost_category(steps, name):
                yield f"Filled gaps in X that may be a category: {told}. {lost}"
            else:
                plain.append(told)
    if plain:
        more = f"; and in {len(plain) - 5:,} more column(s)" * (len(plain) > 5)
        yield f"Filled gaps in X: {'; '.join(plain[:5])}{more}."


def _lost_category(steps: Preprocessing, name: str) -> str:
    lost = [repr(kind) for kind in steps.categories.get(name, ()) if kind in _LOST_BY_PANDAS]
    return bool(lost) * (
        f"The run knows the category {' and '.join(lost)}, which pandas reads as a gap. Read the "
        "file with keep_default_na=False."
    )


def _category(value: object, known: list[str]) -> str:
    """As a file's cell is read: trimmed, 2.0 as 2, and "" for a gap."""
    if validation.is_null(value):
        return ""
    text = str(value).removesuffix(".0") if isinstance(value, float | np.floating) else str(value)
    text = normalize("NFC", text.strip())
    return "" if is_no_category(text) and text not in known else text


def _is_gap(value: object) -> bool:
    return is_missing(value.strip()) if isinstance(value, str) else validation.is_null(value)
