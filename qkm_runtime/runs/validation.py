"""Checks on an estimator's data, which are made before any job is sent."""

import inspect
import warnings
from collections.abc import Callable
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
    """An error for data of the wrong type, which scikit-learn expects to be a `TypeError`."""


class UnfittedError(QkmError, NotFittedError):  # type: ignore[misc]
    """The error for an estimator that is not fitted, which is scikit-learn's error too."""


def check_fitted(estimator: BaseEstimator) -> None:
    """Raise `UnfittedError` unless the estimator is fitted."""
    if not estimator.__sklearn_is_fitted__():
        raise UnfittedError(f"This {type(estimator).__name__} is not fitted yet. Call fit first.")


def checked_records(estimator: BaseEstimator, X: Any, *, reset: bool) -> Floats:
    """Convert `X` to a dense table of finite floats, with the shape (n_records, n_features).

    With `reset`, as in a fit, the features are noted on the estimator, which is left unfitted.
    Otherwise they are checked against those that it has.
    """
    if reset:
        # A fit that stops must not leave the last one's result beside this one's features.
        vars(estimator).pop("labels_", None)
    _check_column_types(X)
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
            # pandas' missing value is no float. Report its place, as for a NaN.
            nulls = np.vectorize(is_null)(np.atleast_2d(np.asarray(X, dtype=object)))
            check_finite(np.where(nulls, np.nan, 0), column_names(X))
        message = str(error)
        if "convert" in message:
            message = f"X must be a table of numbers; encode or drop any text. {message}"
        error_class = InputTypeError if isinstance(error, TypeError) else InputError
        raise error_class(message) from error
    records: Floats = _to_dense(table) if issparse(table) else table
    check_finite(records, column_names(X))
    return records


def is_arrow(X: Any) -> bool:
    """Return whether `X` is an Arrow table. pyarrow need not be installed."""
    return type(X).__module__.startswith("pyarrow") and hasattr(X, "column_names")


def column_names(X: Any) -> list[Any] | None:
    """Return the column names of a data frame or an Arrow table, and else None."""
    # An Arrow table's `columns` are its values.
    names = getattr(X, "column_names" if is_arrow(X) else "columns", None)
    return None if names is None else list(names)


def is_null(value: object) -> bool:
    """Return whether a value is None, NaN, or pandas' NA or NaT. pandas need not be installed."""
    if isinstance(value, float | np.floating):
        return bool(np.isnan(value))
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def check_finite(records: Floats, names: Any) -> None:
    """Raise `InputError` for the first value that is NaN, infinite or too large to square."""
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
    """Return the type of the results for `X`. As in scikit-learn, float32 stays float32."""
    if is_arrow(X):
        is_float32 = {str(dtype) for dtype in X.schema.types} == {"float"}
    else:
        is_frame = hasattr(X, "columns") and hasattr(X, "dtypes")
        dtypes = X.dtypes if is_frame else [getattr(X, "dtype", None)]
        is_float32 = {str(dtype).lower() for dtype in dtypes} == {"float32"}
    return np.float32 if is_float32 else np.float64


def check_kmeans_parameters(params: dict[str, Any]) -> None:
    """Check the parameters of scikit-learn's `KMeans` that have no effect here."""
    check_choice("algorithm", params["algorithm"], ("lloyd", "elkan"))
    if not isinstance(params["copy_x"], bool | np.bool_):
        raise InputError(f"copy_x must be True or False; got {params['copy_x']!r}.")
    n_init = params["n_init"]
    has_given_centres = not (isinstance(params["init"], str) or callable(params["init"]))
    if has_given_centres and n_init not in ("auto", 1):
        message = f"init gives the centres, so there is one start and not n_init={n_init}."
        warnings.warn(message, IgnoredStartsWarning, stacklevel=5)


def _check_column_types(X: Any) -> None:
    """Refuse a data frame's column of dates or text, by its name."""
    if not hasattr(X, "dtypes"):
        return
    for position, name in enumerate(getattr(X, "columns", ())):
        column = X.iloc[:, position] if hasattr(X, "iloc") else X[name]
        content = _non_numeric_content(column)
        if content:
            raise InputError(
                f"X must be a table of numbers, and its column {name!r} holds {content}. Drop that "
                "column, or turn it into numbers."
            )


def _non_numeric_content(column: Any) -> str | None:
    values = np.asarray(column)
    if values.dtype.kind in "mM":
        return "dates or times"
    if values.dtype.kind in "OUS":
        present = np.asarray(column.dropna()) if hasattr(column, "dropna") else values
        try:
            present.astype(np.float64)
        except (TypeError, ValueError):
            return "text, dates or other values that are no numbers"
    return None


def _to_dense(table: Any) -> Floats:
    n_records, n_features = table.shape
    if n_features > MAX_FEATURES or n_records * n_features > _MAX_SPARSE_CELLS:
        raise InputError(
            f"X is sparse, with {n_records:,} records of {n_features:,} features. It is made "
            f"dense, so the limits are {MAX_FEATURES:,} features and {_MAX_SPARSE_CELLS:,} cells. "
            "Reduce it first, for instance with TruncatedSVD."
        )
    return np.ascontiguousarray(table.toarray())


def checked_weights(given: Any, n_records: int, n_clusters: int = 1) -> Floats | None:
    """Return one weight for each record, or None if they are all 1.

    At least `n_clusters` of them must be above zero.
    """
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
    bad_rows = np.flatnonzero(~((weights >= 0) & (weights <= _LARGEST_WEIGHT)))
    if len(bad_rows):
        row = bad_rows[0]
        raise InputError(
            f"sample_weight is {weights[row]} in row {row}. "
            f"Weights must be from 0 to {_LARGEST_WEIGHT:g}."
        )
    n_positive = np.count_nonzero(weights)
    if n_positive < n_clusters:
        raise InputError(
            f"sample_weight is zero for all but {n_positive} record(s), and at least {n_clusters} "
            "must have a weight above zero."
        )
    return None if (weights == 1).all() else weights


def call_init(
    init: Any, records: Floats, n_clusters: int, n_init: int, seed: int | None
) -> Floats | None:
    """Call a function given as `init` once for each start, as scikit-learn's `KMeans` does.

    Returns:
        The centroids, with the shape (n_init, n_clusters, n_features), or None if `init` is not a
        function.
    """
    if not callable(init):
        return None
    random_state = check_random_state(seed)
    starts = []
    for _ in range(n_init):
        returned = init(records.copy(), n_clusters, random_state=random_state)
        start = checked_init(np.asarray(returned))
        check_fittable(records, n_clusters, start)
        starts.append(start)
    return np.array(starts)


def check_fittable(records: Floats, n_clusters: int, init: Init) -> None:
    """Refuse too few records, too many features, or given centroids of another shape."""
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
    """Refuse a zero vector if the embedding divides each record by its norm."""
    zero_rows = np.flatnonzero(~records.any(axis=1))
    if embedding == "l2" and len(zero_rows):
        raise InputError(
            f"Row {zero_rows[0]} is a zero vector, which has no direction for embedding='l2'. "
            "Use embedding='isp', or drop the row."
        )


def true_classes(y: Any, n_records: int) -> Ints | None:
    """Encode the classes in `y` as integers, or return None if it holds no single column.

    A pipeline may pass a table of targets, which is no error.
    """
    if y is None:
        return None
    values = np.asarray(y)
    if values.shape[:1] != (n_records,):
        raise InputError(f"y has the shape {values.shape}, and X has {n_records} records.")
    if values.size != n_records:
        return None
    return np.unique(values.ravel().astype(str), return_inverse=True)[1]


def checked_callback(callback: object) -> Callable[[Any], object] | None:
    """Return the estimator's `callback`, or raise `InputError` if it cannot take an iteration."""
    if callback is None:
        return None
    message = f"callback must be a plain function of one argument, the iteration; got {callback!r}."
    if not callable(callback) or inspect.iscoroutinefunction(callback):
        raise InputError(message)
    try:
        inspect.signature(callback).bind("iteration")
    except TypeError:
        raise InputError(message) from None
    except ValueError:
        # Some built-in functions have no signature to check.
        pass
    return callback
