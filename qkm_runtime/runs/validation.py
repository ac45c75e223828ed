"""Checks on the data, made before any job."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import validate_data

from qkm_runtime._arrays import Floats, Ints
from qkm_runtime._checks import MAX_FEATURES
from qkm_runtime.clustering.settings import LARGEST_VALUE, Init
from qkm_runtime.errors import InputError, QkmError


class InputTypeError(InputError, TypeError):
    """scikit-learn's contract wants a TypeError for data of the wrong kind."""


class UnfittedError(QkmError, NotFittedError):  # type: ignore[misc]
    """Both ours and scikit-learn's."""


def check_fitted(estimator: BaseEstimator) -> None:
    if not estimator.__sklearn_is_fitted__():
        raise UnfittedError(f"This {type(estimator).__name__} is not fitted yet. Call fit first.")


def checked_records(estimator: BaseEstimator, X: Any, *, reset: bool) -> Floats:
    """`X` as a table of finite floats. `reset` is for a fit, and notes its features' names."""
    if reset:
        # A fit that stops must not leave the last one's result beside this one's features.
        vars(estimator).pop("labels_", None)
    try:
        records: Floats = validate_data(
            estimator, X, dtype=np.float64, order="C", reset=reset, ensure_all_finite=False
        )
    except (TypeError, ValueError) as error:
        kind = InputTypeError if isinstance(error, TypeError) else InputError
        advice = "X must be a table of numbers; encode or drop any text. "
        raise kind(advice * ("convert" in str(error)) + str(error)) from error
    bad = np.argwhere(~(np.abs(records) <= LARGEST_VALUE))
    if len(bad):
        row, column = bad[0]
        value = "NaN" if np.isnan(records[row, column]) else records[row, column]
        raise InputError(
            f"X has {value} in row {row}, column {column}. Values must be finite and under "
            f"{LARGEST_VALUE:g}: drop, fill in or rescale them."
        )
    return records


def check_fittable(records: Floats, n_clusters: int, init: Init) -> None:
    n_records, n_features = records.shape
    if n_clusters > n_records:
        raise InputError(
            f"n_clusters={n_clusters} is more than the number of records, n_samples={n_records}. "
            "Ask for fewer clusters."
        )
    if n_features > MAX_FEATURES:
        raise InputError(
            f"X has {n_features:,} features and the limit is {MAX_FEATURES:,}. Reduce them first, "
            "for instance with PCA."
        )
    if not isinstance(init, str) and np.shape(init) != (n_clusters, n_features):
        raise InputError(
            f"init has the shape {np.shape(init)}, and needs (n_clusters, n_features) = "
            f"{(n_clusters, n_features)}."
        )


def check_embeddable(records: Floats, embedding: str) -> None:
    zero = np.flatnonzero(~records.any(axis=1))
    if embedding == "l2" and len(zero):
        raise InputError(
            f"Row {zero[0]} is a zero vector, which has no direction for embedding='l2'. "
            "Use embedding='isp', or drop the row."
        )


def true_classes(y: Any, n_records: int) -> Ints | None:
    """Class numbers, if `y` holds a class for each record. A pipeline may pass a table."""
    if y is None:
        return None
    values = np.asarray(y)
    if values.shape[:1] != (n_records,):
        raise InputError(f"y has the shape {values.shape}, and X has {n_records} records.")
    if values.size != n_records:
        return None
    return np.unique(values.ravel().astype(str), return_inverse=True)[1]
