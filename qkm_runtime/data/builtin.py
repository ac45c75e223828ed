"""The data sets of the paper's experiments, made by its authors' recipes."""

import numpy as np

from qkm_runtime.data.dataset import Dataset
from qkm_runtime.data.limits import MAX_ROWS
from qkm_runtime.errors import InputError, did_you_mean

# The arguments of scikit-learn's generator, for each synthetic set.
_RECIPES: dict[str, dict[str, object]] = {
    "aniso": {"random_state": 170},
    "blobs": {"random_state": 8},
    "blobs2": {"random_state": 170, "cluster_std": [1.0, 2.5, 0.5]},
    "moon": {"random_state": 170, "noise": 0.05},
    "blobs3": {"random_state": 9, "centers": 2},
}
BUILTIN_NAMES = (*_RECIPES, "iris", "wine")
_N_WINE_FEATURES = 7


def builtin_dataset(name: str, n_records: int | None = None) -> Dataset:
    """Return a built-in set in its raw units. `n_records` sets the size of a synthetic one."""
    if name not in BUILTIN_NAMES:
        raise InputError(
            f"There is no built-in data set {name!r}.{did_you_mean(name, BUILTIN_NAMES)} "
            f"The names are {', '.join(BUILTIN_NAMES)}."
        )
    if name in _RECIPES:
        return _synthetic_dataset(name, n_records)
    if n_records is not None:
        raise InputError(f"{name} has a fixed size; n_records is for the synthetic sets.")
    return _real_dataset(name)


def _synthetic_dataset(name: str, n_records: int | None) -> Dataset:
    if n_records is None:
        n_records = 16 if name == "blobs3" else 1500
    if not 3 <= n_records <= MAX_ROWS:
        raise InputError(f"n_records must be from 3 to {MAX_ROWS:,}, not {n_records}.")
    # Imported late: scikit-learn takes a second, and `--help` needs only the names.
    from sklearn.datasets import make_blobs, make_moons

    generate = make_moons if name == "moon" else make_blobs
    features, classes = generate(n_records, **_RECIPES[name])
    if name == "aniso":
        features = features @ np.array([[0.6, -0.6], [-0.4, 0.8]])
    truth = tuple(map(str, classes))
    return Dataset(name, features, ("x", "y"), truth, n_clusters=len(set(truth)))


def _real_dataset(name: str) -> Dataset:
    """Return iris or wine, with only the features that the paper uses."""
    from sklearn.datasets import load_iris, load_wine

    if name == "iris":
        bunch = load_iris()
        columns = [0, 2, 3]
        choice = "three features, which leave out sepal width"
    else:
        bunch = load_wine()
        by_variance = np.argsort(bunch.data.var(axis=0))
        columns = sorted(by_variance[-_N_WINE_FEATURES:])
        choice = "seven features, those of the 13 that have the highest variance"
    return Dataset(
        name,
        np.ascontiguousarray(bunch.data[:, columns]),
        tuple(bunch.feature_names[column] for column in columns),
        truth=tuple(map(str, bunch.target_names[bunch.target])),
        n_clusters=len(bunch.target_names),
        notices=(f"The built-in {name} has the paper's {choice}.",),
    )
