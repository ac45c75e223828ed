"""The data sets of the paper's experiments, made by its authors' recipes."""

import numpy as np

from qkm_runtime.data.dataset import Dataset
from qkm_runtime.data.limits import MAX_ROWS
from qkm_runtime.errors import InputError, suggestion

_RECIPES: dict[str, dict[str, object]] = {
    "aniso": {"random_state": 170},
    "blobs": {"random_state": 8},
    "blobs2": {"random_state": 170, "cluster_std": [1.0, 2.5, 0.5]},
    "moon": {"random_state": 170, "noise": 0.05},
    "blobs3": {"random_state": 9, "centers": 2},
}
BUILTIN_NAMES = (*_RECIPES, "iris", "wine")
_WINE_FEATURES = 7


def builtin_dataset(name: str, n_records: int | None = None) -> Dataset:
    """A built-in set in its raw units. `n_records` sets the size of a synthetic one."""
    if name not in BUILTIN_NAMES:
        raise InputError(
            f"There is no built-in data set {name!r}.{suggestion(name, BUILTIN_NAMES)} "
            f"The names are {', '.join(BUILTIN_NAMES)}."
        )
    if name not in _RECIPES:
        if n_records is not None:
            raise InputError(f"{name} has a fixed size; n_records is for the synthetic sets.")
        return _measured(name)
    if n_records is None:
        n_records = 16 if name == "blobs3" else 1500
    if not 3 <= n_records <= MAX_ROWS:
        raise InputError(f"n_records must be from 3 to {MAX_ROWS:,}, not {n_records}.")
    # Imported late: scikit-learn takes a second, and `--help` needs only the names.
    from sklearn.datasets import make_blobs, make_moons

    features, classes = (make_moons if name == "moon" else make_blobs)(n_records, **_RECIPES[name])
    if name == "aniso":
        features = features @ np.array([[0.6, -0.6], [-0.4, 0.8]])
    truth = tuple(map(str, classes))
    return Dataset(name, features, ("x", "y"), truth, n_clusters=len(set(truth)))


def _measured(name: str) -> Dataset:
    from sklearn.datasets import load_iris, load_wine

    if name == "iris":
        bunch = load_iris()
        kept = [0, 2, 3]  # all but sepal width
    else:
        bunch = load_wine()
        kept = sorted(np.argsort(bunch.data.var(axis=0))[-_WINE_FEATURES:])
    return Dataset(
        name,
        np.ascontiguousarray(bunch.data[:, kept]),
        tuple(bunch.feature_names[column] for column in kept),
        truth=tuple(map(str, bunch.target_names[bunch.target])),
        n_clusters=len(bunch.target_names),
    )
