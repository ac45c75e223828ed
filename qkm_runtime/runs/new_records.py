"""Records given to a fitted model, treated as the fit's own were."""

import warnings
from collections.abc import Iterator
from typing import Any
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.base import BaseEstimator

from qkm_runtime.errors import InputError, QkmWarning
from qkm_runtime.runs import validation
from qkm_runtime.runs.preprocessing import Column, Preprocessing, far_values, gaps
from qkm_runtime.runs.wording import FAR_ADVICE, format_number
from qkm_runtime.utils.arrays import Floats
from qkm_runtime.utils.gap_words import is_missing, is_missing_category

# The stack level of the user's call of `predict`, as seen from this module's public functions.
_USER_STACK_LEVEL = 4
# The categories that pandas' readers turn into NaN.
_READ_AS_GAPS_BY_PANDAS = ("NA", "None")
_MAX_COLUMNS_NAMED = 5


def new_features(model: BaseEstimator, X: Any, preprocessing: Preprocessing | None) -> Floats:
    """Turn a table of new records into finite floats, as (n_records, n_features).

    Args:
        model: The fitted model.
        X: The table.
        preprocessing: That of the run of `qkm fit` that the model was loaded from, if any. The
            run's columns are then picked from `X`, filled and encoded.
    """
    if preprocessing is None:
        return validation.checked_records(model, X, reset=False)
    names = preprocessing.columns
    if set(names) <= set(validation.column_names(X) or ()):
        X = X.select(names) if validation.is_arrow(X) else X[names]
    if not (preprocessing.categories or preprocessing.fill):
        return validation.checked_records(model, X, reset=False)

    columns = _read_columns(X, preprocessing)
    for message in _gap_warnings(columns, preprocessing):
        warnings.warn(message, QkmWarning, stacklevel=_USER_STACK_LEVEL)
    for rows, sentence in preprocessing.unseen(columns):
        warnings.warn(f"Row {rows[0]} of X: {sentence}", QkmWarning, stacklevel=_USER_STACK_LEVEL)
    features = preprocessing.apply(columns)
    validation.check_finite(features, preprocessing.feature_names)
    return features


def warn_if_far(records: Floats, fitted_range: Floats | None, names: Any) -> None:
    """Warn of the first value that lies far outside what the fit saw.

    Args:
        records: The new records.
        fitted_range: Each feature's minimum and maximum in the fit, as (2, n_features). An old
            pickle has none.
        names: The features' names, or None.
    """
    if fitted_range is None:
        return
    far = np.argwhere(far_values(records, *fitted_range))
    if not len(far):
        return
    row, column = far[0]
    name = column if names is None else repr(names[column])
    low, high = fitted_range[:, column]
    message = (
        f"X has {format_number(records[row, column])} in row {row}, column {name}, "
        f"where the fit saw {format_number(low)} to {format_number(high)}."
    )
    if len(far) > 1:
        message += f" {len(far) - 1:,} more value(s) are as far out."
    warnings.warn(f"{message} {FAR_ADVICE}", QkmWarning, stacklevel=_USER_STACK_LEVEL)


def _read_columns(X: Any, preprocessing: Preprocessing) -> list[Column]:
    """Split a table into the run's columns, each of numbers or of categories."""
    cells = np.asarray(X.toarray() if issparse(X) else X, dtype=object)
    expected = preprocessing.columns
    names = [name for name in validation.column_names(X) or () if isinstance(name, str)]
    if names not in ([], expected) or cells.shape[1:] != (len(expected),) or not len(cells):
        given = names or f"the shape {cells.shape}"
        raise InputError(
            f"X must be a table of records with the run's columns, {expected}; got {given}."
        )
    return [
        _read_column(name, values, preprocessing)
        for name, values in zip(expected, cells.T, strict=True)
    ]


def _read_column(name: str, values: NDArray[Any], preprocessing: Preprocessing) -> Column:
    if name in preprocessing.categories:
        known = preprocessing.categories[name]
        column = np.array([_read_category(value, known) for value in values], object)
    else:
        try:
            column = np.array([np.nan if _is_gap(value) else float(value) for value in values])
        except (TypeError, ValueError) as error:
            raise InputError(f"The column {name!r} of X must hold numbers: {error}.") from error
    missing = gaps(column)
    if missing.any() and not preprocessing.fill:
        advice = _pandas_advice(preprocessing, name) or "Fill it in, or drop the row."
        raise InputError(
            f"X has no value in row {missing.argmax()}, column {name!r}, and the run did not "
            f"fill gaps. {advice}"
        )
    return column


def _read_category(value: object, known: list[str]) -> str:
    """Read a category as a file's cell is read: trimmed, 2.0 as "2", and "" for a gap."""
    if validation.is_null(value):
        return ""
    text = str(value)
    if isinstance(value, float | np.floating):
        text = text.removesuffix(".0")
    text = normalize("NFC", text.strip())
    return "" if is_missing_category(text) and text not in known else text


def _is_gap(value: object) -> bool:
    return is_missing(value.strip()) if isinstance(value, str) else validation.is_null(value)


def _gap_warnings(columns: list[Column], preprocessing: Preprocessing) -> Iterator[str]:
    """Yield a warning for each column whose gaps may be a category, and one for all the others."""
    descriptions = []
    for name, column in zip(preprocessing.columns, columns, strict=True):
        rows = np.flatnonzero(gaps(column))
        if not len(rows):
            continue
        fill = preprocessing.fill[name]
        fill_text = repr(fill) if isinstance(fill, str) else format_number(fill, 6)
        description = f"{len(rows):,} in {name!r} with {fill_text}, first in row {rows[0]}"
        advice = _pandas_advice(preprocessing, name)
        if advice:
            yield f"Filled gaps in X that may be a category: {description}. {advice}"
        else:
            descriptions.append(description)
    if descriptions:
        listed = "; ".join(descriptions[:_MAX_COLUMNS_NAMED])
        if len(descriptions) > _MAX_COLUMNS_NAMED:
            listed += f"; and in {len(descriptions) - _MAX_COLUMNS_NAMED:,} more column(s)"
        yield f"Filled gaps in X: {listed}."


def _pandas_advice(preprocessing: Preprocessing, name: str) -> str | None:
    """Advise how to read a column that has a category which pandas takes for a gap."""
    categories = preprocessing.categories.get(name, ())
    lost = [repr(category) for category in categories if category in _READ_AS_GAPS_BY_PANDAS]
    if not lost:
        return None
    return (
        f"The run knows the category {' and '.join(lost)}, which pandas reads as a gap. Read the "
        "file with keep_default_na=False."
    )
