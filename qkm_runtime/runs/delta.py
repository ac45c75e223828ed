"""`DeltaKMeans`: the classical baseline, as an estimator."""

from __future__ import annotations

import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils import Tags

from qkm_runtime.clustering import centroids, metrics
from qkm_runtime.clustering.classical import delta_assign, delta_lloyd
from qkm_runtime.clustering.settings import checked_loop_settings, draw_global_seed, draw_seed
from qkm_runtime.clustering.warnings import DegenerateClustersWarning
from qkm_runtime.errors import InputError
from qkm_runtime.runs import validation
from qkm_runtime.utils.arrays import Floats, Ints
from qkm_runtime.utils.checks import check_number


class DeltaKMeans(ClusterMixin, BaseEstimator):  # type: ignore[misc]
    """Classical k-means that picks at random among the centroids within `delta` of the nearest.

    It runs no circuit. It is the baseline that `QKMeans` is compared with, since `delta` stands for
    the error of a measured distance.

    Args:
        n_clusters: The number of clusters, k.
        delta: How far a centroid's squared distance may exceed the least, and the centroid still
            be chosen. 0 gives plain k-means.
        init: How to choose the first centroids: "k-means++", "random", an array of shape
            (n_clusters, n_features), or a function that returns one from
            `(X, n_clusters, random_state)`.
        max_iter: The maximum number of iterations.
        tol: The fit stops when the centroids change by this share of their Frobenius norm.
        random_state: Seeds the start and the random choices. None draws from NumPy's global
            random state.

    Attributes:
        labels_: Each record's cluster, with the shape (n_records,).
        cluster_centers_: The centres, with the shape (n_clusters, n_features).
        inertia_: The sum of squared distances from the records to their centres.
        n_iter_: The number of iterations that were run.
        n_features_in_: The number of features.
        feature_names_in_: Their names, if `X` had any.

    Examples:
        >>> from qkm_runtime import DeltaKMeans
        >>> X = [[1, 2], [1, 4], [1, 0], [10, 2], [10, 4], [10, 0]]
        >>> model = DeltaKMeans(2, delta=0.5, init=[[0, 0], [9, 3]], random_state=0).fit(X)
        >>> model.labels_
        array([0, 0, 0, 1, 1, 1])
        >>> model.predict([[0, 0], [12, 3]])
        array([0, 1])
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
        """Cluster the records.

        Args:
            X: A table of numbers, dense or sparse, with the shape (n_records, n_features).
            y: The true classes, which serve only the summary's `v_measure` and `pair_confusion`.

        Returns:
            This estimator, fitted.
        """
        check_number("delta", self.delta, 0)
        init = checked_loop_settings(self.get_params())["init"]
        if init == "measured":
            raise InputError("DeltaKMeans runs no circuit, so it has no init='measured'.")
        records = validation.checked_records(self, X, reset=True)
        validation.check_fittable(records, self.n_clusters, init)
        seed = draw_seed(self.random_state)
        self._seed = draw_global_seed() if seed is None else seed

        given_starts = validation.call_init(self.init, records, self.n_clusters, 1, self._seed)
        if given_starts is None:
            start = centroids.initial_centroids(records, self.n_clusters, init, self._seed)
        else:
            start = given_starts[0]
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
            **metrics.scores_against_truth(validation.true_classes(y, len(records)), labels),
        }
        message = centroids.degeneracy_warning(records, labels, self.n_clusters)
        if message:
            warnings.warn(message, DegenerateClustersWarning, stacklevel=2)
        return self

    def predict(self, X: ArrayLike) -> Ints:
        """Label each record of `X` with a centre that is within `delta` of its nearest."""
        validation.check_fitted(self)
        records = validation.checked_records(self, X, reset=False)
        rng = np.random.default_rng(self._seed)
        return delta_assign(records, self.cluster_centers_, self.delta, rng)

    def summary(self) -> dict[str, Any]:
        """Return the classical part of `QKMeans.summary`.

        No record is put on a sphere, so its `similarity` is its `agreement`.
        """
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
