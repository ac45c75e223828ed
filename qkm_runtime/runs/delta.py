"""`DeltaKMeans`: the classical baseline, as an estimator."""

import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils import Tags

from qkm_runtime.clustering import centroids, metrics
from qkm_runtime.clustering.classical import delta_assign, delta_lloyd
from qkm_runtime.clustering.settings import checked_loop_settings, drawn_seed, global_seed
from qkm_runtime.clustering.warnings import DegenerateClustersWarning
from qkm_runtime.errors import InputError
from qkm_runtime.runs import validation
from qkm_runtime.utils.arrays import Floats, Ints
from qkm_runtime.utils.checks import check_number


class DeltaKMeans(ClusterMixin, BaseEstimator):  # type: ignore[misc]
    """k-means that picks at random among the centroids within `delta` of the nearest.

    `delta` is a squared distance, and 0 gives plain k-means. It runs no circuit. The other
    parameters and the attributes are as in `QKMeans`.
    """

    def __init__(
        self,
        n_clusters: int = 3,
        *,
        delta: float = 0.0,
        init: str | ArrayLike = "k-means++",
        max_iter: int = 20,
        tol: float = 1e-4,
        random_state: int | np.random.RandomState | np.random.Generator | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.delta = delta
        self.init = init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike | None = None) -> Self:
        check_number("delta", self.delta, 0)
        init = checked_loop_settings(self.get_params())["init"]
        if init == "measured":
            raise InputError("DeltaKMeans runs no circuit, so it has no init='measured'.")
        records = validation.checked_records(self, X, reset=True)
        validation.check_fittable(records, self.n_clusters, init)
        seed = drawn_seed(self.random_state)
        self._seed = global_seed() if seed is None else seed
        called = validation.called_starts(self.init, records, self.n_clusters, 1, self._seed)
        start = (
            centroids.start(records, self.n_clusters, init, self._seed)
            if called is None
            else called[0]
        )
        labels, centres, agreements = delta_lloyd(
            records, start, delta=self.delta, max_iter=self.max_iter, tol=self.tol, seed=self._seed
        )
        self.labels_: Ints = labels
        self.cluster_centers_: Floats = centres.astype(validation.float_type(X))
        self.inertia_ = metrics.sse(records, centres, labels)
        self.n_iter_ = len(agreements)
        self._quality = {
            "silhouette": metrics.silhouette(records, labels),
            "agreement": float(np.mean(agreements)),
            "similarity": float(np.mean(agreements)),
            **metrics.against_truth(validation.true_classes(y, len(records)), labels),
        }
        if message := centroids.degeneracy(records, labels, self.n_clusters):
            warnings.warn(message, DegenerateClustersWarning, stacklevel=2)
        return self

    def predict(self, X: ArrayLike) -> Ints:
        validation.check_fitted(self)
        records = validation.checked_records(self, X, reset=False)
        rng = np.random.default_rng(self._seed)
        return delta_assign(records, self.cluster_centers_, self.delta, rng)

    def summary(self) -> dict[str, Any]:
        """The classical part of `QKMeans.summary`. Nothing is embedded: similarity is agreement."""
        validation.check_fitted(self)
        return {
            "labels": self.labels_.tolist(),
            "centroids": self.cluster_centers_.tolist(),
            "n_iter": self.n_iter_,
            "sse": self.inertia_,
            **self._quality,
        }

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "labels_")
