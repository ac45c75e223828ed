"""`DeltaKMeans`: the classical baseline, as an estimator."""

from __future__ import annotations

import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils import Tags

from qkm_runtime.clustering import centroids, metrics
from qkm_runtime.clustering.classical import delta_assign, delta_lloyd, search_by_split_merge
from qkm_runtime.clustering.settings import (
    Init,
    check_split_merge_is_sound,
    checked_loop_settings,
    draw_global_seed,
    draw_seed,
    update_name,
)
from qkm_runtime.clustering.updates import CentreFunction, Update, as_clustered, centre_function
from qkm_runtime.clustering.warnings import DegenerateClustersWarning
from qkm_runtime.errors import InputError
from qkm_runtime.runs import validation
from qkm_runtime.utils.arrays import Floats, Ints
from qkm_runtime.utils.checks import check_choice, check_integer, check_number


class DeltaKMeans(ClusterMixin, BaseEstimator):  # type: ignore[misc]
    """Classical k-means that picks at random among the centroids within `delta` of the nearest.

    It runs no circuit. It is the baseline that `QKMeans` is compared with, since `delta` stands for
    the error of a measured distance. It has `fit_predict` too, and passes scikit-learn's
    `check_estimator`.

    Args:
        n_clusters: The number of clusters, k.
        delta: How far a centroid's squared distance may exceed the least, and the centroid still
            be chosen. 0 gives plain k-means.
        init: How to choose the first centroids: "k-means++", "random", an array of shape
            (n_clusters, n_features), or a function that returns one from
            `(X, n_clusters, random_state)`.
        n_init: The number of starts, which are those of `QKMeans`. The least SSE is kept.
        split_merge: Whether to make the split-and-merge moves of `QKMeans`.
        max_iter: The maximum number of iterations, from the start and after each trial of moves.
        tol: The fit stops when the centroids change by this share of their Frobenius norm.
        random_state: Seeds the start and the random choices. None draws from NumPy's global
            random state.
        update: Where a centroid moves: "mean", "median", "spherical" or a function, as in
            `QKMeans`.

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

    # An older pickle lacks these attributes.
    n_init = 1
    split_merge = False
    update: str | CentreFunction = "mean"
    _is_spherical = False

    def __init__(
        self,
        n_clusters: int = 3,
        *,
        delta: float = 0.0,
        init: str | ArrayLike = "k-means++",
        n_init: int = 1,
        split_merge: bool = False,
        max_iter: int = 20,
        tol: float = 1e-4,
        random_state: int | np.random.RandomState | np.random.Generator | None = None,
        update: str | CentreFunction = "mean",
    ) -> None:
        self.n_clusters = n_clusters
        self.delta = delta
        self.init = init
        self.n_init = n_init
        self.split_merge = split_merge
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.update = update

    def fit(self, X: ArrayLike, y: ArrayLike | None = None) -> Self:
        """Cluster the records.

        Args:
            X: A table of numbers, dense or sparse, with the shape (n_records, n_features).
            y: The true classes, which serve only the summary's `v_measure` and `pair_confusion`.

        Returns:
            This estimator, fitted.
        """
        check_number("delta", self.delta, 0)
        check_integer("n_init", self.n_init, 1)
        check_choice("split_merge", self.split_merge, (True, False))
        init = checked_loop_settings(self.get_params())["init"]
        if init == "measured":
            raise InputError("DeltaKMeans runs no circuit, so it has no init='measured'.")
        update = update_name(self.update)
        if self.split_merge:
            check_split_merge_is_sound(update)
        records = as_clustered(validation.checked_records(self, X, reset=True), update)
        self._is_spherical = update == "spherical"
        validation.check_fittable(records, self.n_clusters, init)
        seed = draw_seed(self.random_state)
        self._seed = draw_global_seed() if seed is None else seed

        results = [self._run(records, start, seed) for start, seed in self._starts(records, init)]
        labels, centres, agreements = min(
            results, key=lambda result: metrics.sse(records, result[1], result[0])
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
        if self._is_spherical:
            records = as_clustered(records, "spherical")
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

    def _starts(self, records: Floats, init: Init) -> list[tuple[Floats, int]]:
        """Return the first centroids and the seed of each start."""
        # Given centroids are one start, however many are asked for.
        n_init = self.n_init if isinstance(init, str) else 1
        seeds = [centroids.start_seed(self._seed, number) for number in range(n_init)]
        given = validation.call_init(self.init, records, self.n_clusters, n_init, self._seed)
        if given is not None:
            return list(zip(given, seeds, strict=True))
        return [
            (centroids.initial_centroids(records, self.n_clusters, init, seed), seed)
            for seed in seeds
        ]

    def _run(self, records: Floats, start: Floats, seed: int) -> tuple[Ints, Floats, list[float]]:
        """Run from one start, and return the labels, the centres and each iteration's agreement."""
        agreements: list[float] = []
        name = update_name(self.update)
        function = centre_function(name, self.update if callable(self.update) else None)
        update = None if function is None else Update(function, records)
        start = as_clustered(start, name, "init")

        def converge(first: Floats) -> tuple[Ints, Floats]:
            labels, centres, shares = delta_lloyd(
                records,
                first,
                delta=self.delta,
                max_iter=self.max_iter,
                tol=self.tol,
                seed=seed,
                update=update,
            )
            agreements.extend(shares)
            return labels, centres

        if self.split_merge:
            labels, centres = search_by_split_merge(records, None, start, converge)
        else:
            labels, centres = converge(start)
        return labels, centres, agreements

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "labels_")
