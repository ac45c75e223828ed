"""Records given to a fitted model, treated as the fit's own were."""

import warnings
from typing import Any

import numpy as np
from scipy.sparse import issparse
from sklearn.base import BaseEstimator

from qkm_runtime.errors import InputError, QkmWarning
from qkm_runtime.runs import validation
from qkm_runtime.runs.preprocessing import Column, Preprocessing, far_values, gaps
from qkm_runtime.runs.wording import FAR_ADVICE, amount
from qkm_runtime.utils.arrays import Floats

# From here to the user's call of `predict`.
_CALLER = 4


def new_features(model: BaseEstimator, X: Any, steps: Preprocessing | None) -> Floats:
    """`X` as finite floats. `steps` are those of the run of `qkm fit` that `model` came from."""
    if steps is None:
        return validation.checked_records(model, X, reset=False)
    if set(steps.columns) <= set(getattr(X, "columns", ())):
        X = X[steps.columns]
    if not (steps.categories or steps.fill):
        return validation.checked_records(model, X, reset=False)
    columns = _columns(X, steps)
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
    names = [name for name in getattr(X, "columns", ()) if isinstance(name, str)]
    if (
        names not in ([], steps.columns)
        or cells.shape[1:] != (len(steps.columns),)
        or not len(cells)
    ):
        raise InputError(
            f"X must be a table of records with the run's columns, {steps.columns}; got "
            f"{names or f'the shape {cells.shape}'}."
        )
    if hasattr(X, "isna"):
        cells = np.where(X.isna(), np.nan, cells)
    columns = []
    for name, values in zip(steps.columns, cells.T, strict=True):
        try:
            is_text = name in steps.categories
            column = (
                np.array(list(map(_category, values)), object) if is_text else values.astype(float)
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"The column {name!r} of X must hold numbers: {error}.") from error
        if not steps.fill and (missing := gaps(column)).any():
            raise InputError(
                f"X has no value in row {missing.argmax()}, column {name!r}, and the run did not "
                "fill gaps. Fill it in, or drop the row."
            )
        columns.append(column)
    return columns


def _category(value: object) -> str:
    """As a file's cell is read: trimmed, and 2.0 as 2."""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(value).removesuffix(".0")
    return "" if value is None else str(value).strip()
