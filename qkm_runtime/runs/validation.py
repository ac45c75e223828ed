"""Checks on the data, made before any job."""

import warnings
from typing import Any

import numpy as np
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_random_state, validate_data

from qkm_runtime.clustering.settings import LARGEST_VALUE, Init, checked_init
from qkm_runtime.clustering.warnings import IgnoredStartsWarning
from qkm_runtime.errors import InputError, QkmError
from qkm_runtime.utils.arrays import Floats, Ints
from qkm_runtime.utils.checks import MAX_FEATURES, check_choice

_MAX_SPARSE_CELLS = 100_000_000
_LARGEST_WEIGHT = 1e50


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
    _check_columns(X)
    try:
        table = validate_data(
            estimator,
            X,
            accept_sparse="csr",
            dtype=np.float64,
            order="C",
            reset=reset,
            ensure_all_finite=False,
        )
    except (TypeError, ValueError) as error:
        if "NAType" in str(error):
            nulls = np.vectorize(is_null)(np.atleast_2d(np.asarray(X, dtype=object)))
            check_finite(np.where(nulls, np.nan, 0), column_names(X))
        kind = InputTypeError if isinstance(error, TypeError) else InputError
        advice = "X must be a table of numbers; encode or drop any text. "
        raise kind(advice * ("convert" in str(error)) + str(error)) from error
    records: Floats = _dense(table) if issparse(table) else table
    check_finite(records, column_names(X))
    return records


def is_arrow(X: Any) -> bool:
    return type(X).__module__.startswith("pyarrow") and hasattr(X, "column_names")


def column_names(X: Any) -> list[Any] | None:
    """Those of a data frame, or of an Arrow table, whose `columns` are the values."""
    names = getattr(X, "column_names" if is_arrow(X) else "columns", None)
    return None if names is None else list(names)


def is_null(value: object) -> bool:
    """None, NaN, or pandas' NA or NaT. pandas need not be installed."""
    if isinstance(value, float | np.floating):
        return bool(value != value)
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def check_finite(records: Floats, names: Any) -> None:
    bad = np.argwhere(~(np.abs(records) <= LARGEST_VALUE))
    if len(bad):
        row, column = bad[0]
        value = "NaN" if np.isnan(records[row, column]) else records[row, column]
        name = column if names is None else repr(list(names)[column])
        raise InputError(
            f"X has {value} in row {row}, column {name}. Values must be finite and under "
            f"{LARGEST_VALUE:g}: drop, fill in or rescale them."
        )


def float_type(X: Any) -> type[np.floating[Any]]:
    """The type of the results for `X`: as in scikit-learn, float32 stays float32."""
    if is_arrow(X):
        return np.float32 if set(map(str, X.schema.types)) == {"float"} else np.float64
    is_frame = hasattr(X, "columns") and hasattr(X, "dtypes")
    kinds = X.dtypes if is_frame else [getattr(X, "dtype", None)]
    return np.float32 if {str(kind).lower() for kind in kinds} == {"float32"} else np.float64


def check_kmeans_parameters(params: dict[str, Any]) -> None:
    """Those of scikit-learn's KMeans that have no effect here."""
    check_choice("algorithm", params["algorithm"], ("lloyd", "elkan"))
    if not isinstance(params["copy_x"], bool | np.bool_):
        raise InputError(f"copy_x must be True or False; got {params['copy_x']!r}.")
    init, n_init = params["init"], params["n_init"]
    if not (isinstance(init, str) or callable(init)) and n_init not in ("auto", 1):
        message = f"init gives the centres, so there is one start and not n_init={n_init}."
        warnings.warn(message, IgnoredStartsWarning, stacklevel=4)


def _check_columns(X: Any) -> None:
    """A data frame's column of dates or text is refused by its name."""
    for position, name in enumerate(getattr(X, "columns", ()) if hasattr(X, "dtypes") else ()):
        column = X.iloc[:, position] if hasattr(X, "iloc") else X[name]
        values, kind = np.asarray(column), None
        if values.dtype.kind in "mM":
            kind = "dates or times"
        elif values.dtype.kind in "OUS":
            present = np.asarray(column.dropna()) if hasattr(column, "dropna") else values
            try:
                present.astype(np.float64)
            except (TypeError, ValueError):
                kind = "text, dates or other values that are no numbers"
        if kind:
            raise InputError(
                f"X must be a table of numbers, and its column {name!r} holds {kind}. Drop that "
                "column, or turn it into numbers."
            )


def _dense(table: Any) -> Floats:
    n_records, n_features = table.shape
    if n_features > MAX_FEATURES or n_records * n_features > _MAX_SPARSE_CELLS:
        raise InputError(
            f"X is sparse, with {n_records:,} records of {n_features:,} features. It is made "
            f"dense, so the limits are {MAX_FEATURES:,} features and {_MAX_SPARSE_CELLS:,} cells. "
            "Reduce it first, for instance with TruncatedSVD."
        )
    return np.ascontiguousarray(table.toarray())


def checked_weights(given: Any, n_records: int, n_clusters: int = 1) -> Floats | None:
    """One weight for each record, or None if they are all 1."""
    if given is None:
        return None
    try:
        weights = np.array(given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"sample_weight must hold numbers: {error}") from error
    if weights.shape not in ((), (n_records,)):
        raise InputError(
            f"sample_weight has the shape {weights.shape}, and X has {n_records} records."
        )
    weights = np.full(n_records, weights)
    for row in np.flatnonzero(~((weights >= 0) & (weights <= _LARGEST_WEIGHT)))[:1]:
        raise InputError(
            f"sample_weight is {weights[row]} in row {row}. "
            f"Weights must be from 0 to {_LARGEST_WEIGHT:g}."
        )
    if (counted := np.count_nonzero(weights)) < n_clusters:
        raise InputError(
            f"sample_weight is zero for all but {counted} record(s), and at least {n_clusters} "
            "must have a weight above zero."
        )
    return None if (weights == 1).all() else weights


def called_starts(
    init: Any, records: Floats, n_clusters: int, n_init: int, seed: int | None
) -> Floats | None:
    """What `init` gives for each start, if it is a function like those of scikit-learn's KMeans."""
    if not callable(init):
        return None
    state, starts = check_random_state(seed), []
    for _ in range(n_init):
        starts.append(
            checked_init(np.asarray(init(records.copy(), n_clusters, random_state=state)))
        )
        check_fittable(records, n_clusters, starts[-1])
    return np.array(starts)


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
