"""`QKMeans`, the estimator. It checks its input and holds the result, and `fit.py` runs the fit."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any, Self

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from qkm_runtime.circuits.catalogue import DEFAULT
from qkm_runtime.circuits.comparator import Comparator
from qkm_runtime.clustering.metrics import sse
from qkm_runtime.clustering.settings import (
    PAPER,
    Settings,
    checked_settings,
    default_split_merge,
    draw_global_seed,
    draw_seed,
)
from qkm_runtime.clustering.space import Frame
from qkm_runtime.clustering.strategy import Assignment
from qkm_runtime.clustering.updates import CentreFunction, as_clustered
from qkm_runtime.devices.backends import IDEAL, Backend, is_real
from qkm_runtime.engine import EngineOptions, run_blocking
from qkm_runtime.errors import InputError
from qkm_runtime.legacy import ESTIMATOR_DEFAULTS
from qkm_runtime.runs import validation
from qkm_runtime.runs.base import NO_USAGE, MeasuredClusterer
from qkm_runtime.runs.circuit import circuit_for
from qkm_runtime.runs.comparing import ComparatorSnapshot, as_custom_comparator
from qkm_runtime.runs.config import Folder, RunConfig, state_from_pickle
from qkm_runtime.runs.fit import FitResult, IterationState, RunFit, run_kmeans_fit
from qkm_runtime.runs.new_records import new_features, warn_if_far
from qkm_runtime.runs.plan import Plan, plan
from qkm_runtime.runs.predicting import Predictor, prediction_folder
from qkm_runtime.runs.preprocessing import Preprocessing
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.source import Source
from qkm_runtime.runs.stored import StoredRun
from qkm_runtime.runs.summary import Summary
from qkm_runtime.runs.sweep import select_fit
from qkm_runtime.runs.wording import PlanDict
from qkm_runtime.utils.arrays import Floats
from qkm_runtime.utils.checks import check_choice

# The names that older pickles have for a fitted model's attributes.
_RENAMED_ATTRIBUTES = {"_own": "_custom_comparator", "_loaded": "_loaded_problem"}
# What "auto" stands for in these depends on the release that began a run.
_AUTO_SETTINGS = ("variant", "max_iter", "split_merge")
_FUNCTION_PARAMETERS = ("update", "callback")
_NO_SCALING = Frame(np.zeros(1), 1.0)


class QKMeans(MeasuredClusterer):
    """K-means clustering whose assignment step is measured on a quantum device or simulator.

    Each iteration runs circuits that compare the records with the centroids, and labels each record
    from the measured counts. The centroids then move to their clusters' means, or by another
    `update`, which is computed classically. There is no quantum speed-up. The input is not
    standardised.

    The default method is called 1:2. Giving `shots` a number selects the paper's 1:1 method
    instead, which usually costs far more. To make 1:2 cheaper or more exact, use `label_error` or
    `target_qpu_seconds`. "The paper" is that of Poggiali et al., arXiv 2212.06691.

    Args:
        n_clusters: The number of clusters, k.
        variant: What one circuit compares. "1:2" compares a record with the difference of two
            centroids, and suits real data. The paper's variants compare a record with one centroid
            ("1:1"), a record with all centroids ("1:k"), or a block of records with all centroids
            ("M:k").

            "auto" is 1:2, with two exceptions, in which it is 1:1. One is that `encoding`,
            `embedding`, `rule`, `shots` or `probes` differs from its default; 1:2 has none of the
            first four. The other is a `comparator` that 1:2 cannot use. On the command line and in
            a study, giving one of those five at all selects 1:1.
        encoding: How the paper's variants load a vector. "direct" needs no post-selection.
            "ffqram" is the paper's encoding with its rotations merged, and "ffqram-literal" is the
            same gate by gate.
        embedding: How the paper's variants make a unit vector of a record: by inverse
            stereographic projection ("isp"), or by dividing it by its norm ("l2").
        rule: Which centroid the paper's variants choose: the nearest in the records' own space
            ("euclidean"), or the nearest on the unit sphere ("paper").
        shots: "auto" spends shots on the labels that are in doubt. "paper" is 1,024 for each pair
            of a record and a centroid in a circuit. A number is the shots of each circuit.
        probes: Whether to add circuits with a known answer, whose counts correct the others for
            noise. "auto" adds them for the Euclidean rule on a noisy backend.
        block_size: The number of records in an M:k circuit, which is the paper's M1. The default
            is as many as the device can run well.
        init: How to choose the first centroids: "k-means++", "measured" for k-means++ on measured
            distances, "random", an array of shape (n_clusters, n_features), or a function that
            returns one from `(X, n_clusters, random_state)`.
        n_init: The number of starts, up to 100. They share jobs, and the one with the least sum of
            squared distances (SSE) is kept. Starts in which noise left no signal are passed over,
            and a `QkmWarning` counts them. "auto" is 1. Given centroids make one start, and warn if
            more are asked for.
        max_iter: The maximum number of iterations. "auto" is 300 for 1:2, and otherwise 20.
        tol: 1:2 stops when a step would save no more than about this share of the SSE. The paper's
            variants stop when the centroids change by this share of their Frobenius norm.
        random_state: Seeds the start and every simulated shot. None draws from NumPy's global
            random state, unless the fit runs on a shared `Engine` that has a seed.
        backend: "aer" for an ideal simulator, a fake backend's name such as "fake_kingston",
            "ibm_NAME", "least-busy", a `BackendV2`, or an open `Session` or `Batch`. IBM's mock
            devices, "mock_NAME", return random data.
        run_dir: The folder for the journal, which records every job. The same call on the same
            folder resumes the fit, and pays for no job again. Other input is refused: the records,
            weights, starts and what a custom comparator or update gives must equal the stored
            ones, apart from the last digits, which may differ between machines.
        max_qpu_seconds: A hard budget. `RunStoppedError` is raised before the job that would pass
            it, and the run can be resumed. Each clone of the estimator has a budget of its own,
            and warns of that.
        engine_options: An `EngineOptions`, which says how jobs are run.
        verbose: Whether to show progress, in a terminal or in Jupyter.
        algorithm: Accepted as by scikit-learn's `KMeans`, to no effect.
        copy_x: Accepted likewise. `X` is never changed.
        comparator: The circuit that compares a record with a centroid: "hadamard", "one-qubit",
            "swap", "inversion", a feature map, or a `Comparator`. Only the first two can run as
            1:2, and the others use the 1:1 variant.
        split_merge: Whether a 1:2 fit may merge two clusters and split a third, to leave a poor
            local optimum. That is a classical step, which only the mean update has. "auto" is on,
            unless `init` is an array or a function, or `update` is not the mean.
        label_error: The share of a 1:2 fit's labels that may be expected to be wrong, from 0.0001
            to 0.5. None is 0.008. `predict` uses it too. A smaller value on a finished run's
            folder refines that fit.
        target_qpu_seconds: The time within which the fit is planned to end, with a label for every
            record. It ends sooner if it reaches its accuracy. Several starts share the time
            equally. A larger value on a finished run's folder refines that fit, and counts what
            the fit has already spent.
        callback: A function that is called after each iteration. If it returns True, the fit ends.
            Its one argument has the iteration's `number`, counted from 1, its `centers`, `labels`
            and `sse`, the `qpu_seconds` spent so far, and which `start` this is, counted from 0.
        update: Where a centroid moves: to its cluster's "mean"; to each feature's "median"; to its
            mean direction, for "spherical", which clusters the records as unit vectors; or to what
            a function returns for the cluster's `(records, weights)`.

    Attributes:
        labels_: Each record's cluster, with the shape (n_records,).
        confidence_: For each record, the probability that exact measurements would give its label.
        cluster_centers_: The centres, with the shape (n_clusters, n_features). For 1:2 they are
            the centres that the labels refer to, at or very near the clusters' means. They are
            float32 if the records were.
        inertia_: The sum of squared distances from the records to their centres.
        n_iter_: The number of iterations that were run.
        run_dir_: The journal's folder, or None.
        n_features_in_: The number of features.
        feature_names_in_: Their names, if `X` had any.

    Notes:
        It has scikit-learn's usual methods too, such as `fit_predict`, and passes `check_estimator`
        apart from four checks. Those want two calls of `transform` to agree to seven digits, which
        shot noise rules out: `check_methods_subset_invariance`,
        `check_methods_sample_order_invariance`, `check_sample_weight_equivalence_on_dense_data`
        and `check_sample_weight_equivalence_on_sparse_data`.

    Examples:
        >>> from qkm_runtime import QKMeans
        >>> X = [[1, 2], [1, 4], [1, 0], [10, 2], [10, 4], [10, 0]]
        >>> model = QKMeans(n_clusters=2, init=[[0, 0], [9, 3]], random_state=0).fit(X)
        >>> model.labels_
        array([0, 0, 0, 1, 1, 1])
        >>> model.cluster_centers_.round(2)
        array([[ 1.,  2.],
               [10.,  2.]])
        >>> model.predict([[0, 0], [12, 3]])
        array([0, 1])
    """

    # An older pickle may lack any of these attributes, and then has these values.
    # For a model loaded from a run of `qkm fit`: how that run prepared its table.
    _scaling = _NO_SCALING
    _preprocessing: Preprocessing | None = None
    # The fit's custom comparator, and what it did then.
    _custom_comparator: Comparator | None = None
    _comparator_snapshot: ComparatorSnapshot | None = None
    # The problem of a loaded model that must be given its custom comparator again.
    _loaded_problem: Problem | None = None

    def __init__(
        self,
        n_clusters: int = 3,
        *,
        variant: str = "auto",
        encoding: str = "direct",
        embedding: str = "isp",
        rule: str = "euclidean",
        shots: str | int = "auto",
        probes: str | bool = "auto",
        block_size: int | None = None,
        init: str | ArrayLike | Callable[..., ArrayLike] = "k-means++",
        n_init: int | str = 1,
        max_iter: int | str = "auto",
        tol: float = 1e-4,
        random_state: int | np.random.RandomState | np.random.Generator | None = None,
        backend: Backend = IDEAL,
        run_dir: Folder = None,
        max_qpu_seconds: float | None = None,
        engine_options: EngineOptions | None = None,
        verbose: bool | int = False,
        algorithm: str = "lloyd",
        copy_x: bool = True,
        comparator: str | Comparator | QuantumCircuit = DEFAULT,
        split_merge: str | bool = "auto",
        label_error: float | None = None,
        target_qpu_seconds: float | None = None,
        callback: Callable[[IterationState], object] | None = None,
        update: str | CentreFunction = "mean",
    ) -> None:
        self.n_clusters = n_clusters
        self.variant = variant
        self.encoding = encoding
        self.embedding = embedding
        self.rule = rule
        self.shots = shots
        self.probes = probes
        self.block_size = block_size
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.backend = backend
        self.run_dir = run_dir
        self.max_qpu_seconds = max_qpu_seconds
        self.engine_options = engine_options
        self.verbose = verbose
        self.algorithm = algorithm
        self.copy_x = copy_x
        self.comparator = comparator
        self.split_merge = split_merge
        self.label_error = label_error
        self.target_qpu_seconds = target_qpu_seconds
        self.callback = callback
        self.update = update

    @classmethod
    def paper(cls, n_clusters: int = 3, variant: str = "1:1", **overrides: Any) -> Self:
        """Make an estimator with the paper's encoding, rule and shots, and five iterations.

        That is `encoding="ffqram"`, `rule="paper"`, `shots="paper"` and `max_iter=5`.
        `overrides` are any other parameters, or other values for those.
        """
        return cls(n_clusters, variant=variant, **(PAPER | overrides))

    @classmethod
    def from_centers(cls, centers: ArrayLike, **params: Any) -> Self:
        """Make a fitted model from given centres, and submit nothing.

        It has seen no records, so its `labels_` are empty. A later `fit` starts from the centres.

        Args:
            centers: Shape (n_clusters, n_features). A centre's label is its row.
            params: Any other parameters, such as `backend` or `comparator`.

        Examples:
            >>> from qkm_runtime import QKMeans
            >>> QKMeans.from_centers([[0, 0], [5, 5]], random_state=0).predict([[4, 6], [1, 0]])
            array([1, 0])
        """
        model = cls(**params)
        try:
            table = validation.checked_records(model, centers, reset=True)
        except InputError as error:
            raise InputError(
                f"centers must be a table of finite numbers, with a row for each centre. {error}"
            ) from error
        if "init" in params or params.get("n_clusters", len(table)) != len(table):
            raise InputError(f"centers gives {len(table)} centres. Leave out n_clusters and init.")
        model.set_params(n_clusters=len(table), init=table.copy())
        problem = model._problem(centers, None, None)

        seed = problem.seed
        if seed is None:
            # The seed names a prediction's jobs, which a script that is run again must find.
            seed = 0 if is_real(model.backend) else draw_global_seed()
        model._set_result(problem, FitResult(_summary_of_given_centres(problem, seed), {}))
        model.labels_ = model.labels_.astype(np.int64)
        # The centres' own range says little about where records may lie.
        model._range = None
        return model

    @classmethod
    def load(
        cls,
        run_dir: str | os.PathLike[str],
        n_clusters: int | None = None,
        *,
        unfinished: bool = False,
        fit: int | None = None,
    ) -> Self:
        """Load the fitted model in a run's folder, with the run's backend and budget.

        It needs no network. A model from `qkm fit` takes records, and gives centres, in the units
        of that run's file. It picks its columns from a data frame or an Arrow table, and fills gaps
        and encodes categories as the run did. Its SSE and its distances stay standardised, and a
        new `fit` of it scales nothing.

        Args:
            run_dir: The folder of a finished run.
            n_clusters: Which fit to load, if the folder holds several. The default for a sweep
                over k is the fit that the sweep kept.
            unfinished: Whether to load a stopped fit too, as its last complete iteration left it.
            fit: Which fit to load by its number, as `list_fits` and `qkm status` give it.

        Raises:
            QkmError: The folder holds no such finished fit.
        """
        run = StoredRun(run_dir)
        stored = select_fit(run, n_clusters, fit, unfinished=unfinished)
        params = vars(stored.problem.settings).copy()
        if params["split_merge"] and default_split_merge(params):
            params["split_merge"] = "auto"
        if stored.problem.given_starts is not None:
            params["init"] = stored.problem.given_starts[0]
        params |= cls._params_of(run)

        source = Source.from_notes(stored.problem, stored.notes)
        is_from_command_line = "mean" in stored.notes
        summary = (stored.summary or {}) | {"fit": stored.id, "run_dir": str(run.folder)}
        if is_from_command_line:
            summary = source.summary_in_table_units(summary)
        model = cls(**params)
        model._set_result(stored.problem, FitResult(summary, run.history))

        model._scaling = Frame(source.mean, source.scale)
        if model._range is not None:
            model._range = source.to_table_units(model._range)
        model.n_features_in_ = len(source.preprocessing.columns)
        if is_from_command_line:
            model._preprocessing = source.preprocessing
        if "feature_names" in stored.notes:
            model.feature_names_in_ = np.array(source.preprocessing.columns, dtype=object)
        return model

    def transform(self, X: ArrayLike) -> Floats:
        """Measure the distance from each record of `X` to each centre.

        It costs QPU time, and raises as `fit` does. The error of a squared distance is about
        2 ‖x‖ ‖c‖ / √shots, with norms taken from the middle of the data, and 256 to 8,192 shots.
        So small distances are the least exact.

        Returns:
            The distances, with the shape (n_records, n_clusters). They are float32 if the records
            and the centres are.
        """
        records = self._new_records(X)
        self._warn_of_other_backend()
        with self._config_for_new_records() as config:
            distances = run_blocking(partial(self._predictor().distances, records, config))
        return distances.astype(np.result_type(validation.float_type(X), self.cluster_centers_))

    def measure(self, X: ArrayLike) -> tuple[Floats, Floats]:
        """Measure the comparator's own score for each record of `X` and each centre.

        A score is the mean weight of a pair's kept shots, or the share that match, with no
        correction for noise. Each pair gets 1,024 shots, unless `shots` is a number. It costs QPU
        time, and raises as `predict` does.

        Returns:
            The scores and their standard errors, each with the shape (n_records, n_clusters). A
            pair whose shots were all discarded has NaN, with an infinite error.
        """
        records = self._new_records(X)
        self._warn_of_other_backend()
        with self._config_for_new_records() as config:
            return run_blocking(partial(self._predictor().scores, records, config))

    def score(
        self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return minus the SSE of `X` under the labels that `predict` measures. `y` is ignored."""
        records = self._new_records(X)
        weights = validation.checked_weights(sample_weight, len(records))
        predictor = self._predictor()
        return -sse(predictor.as_clustered(records), predictor.centres, self.predict(X), weights)

    def plan(
        self, X: ArrayLike, sample_weight: ArrayLike | None = None, *, method: str = "fit"
    ) -> Plan:
        """Forecast the cost of a call on `X`, and submit nothing.

        Args:
            X: The records.
            sample_weight: Their weights, for a fit.
            method: "fit", or on a fitted model "predict", "transform" or "measure".

        Returns:
            A dict with the likely cost, a bound on it, and the figures of each variant's circuit.
        """
        check_choice("method", method, ("fit", "predict", "transform", "measure"))
        config = self._config_for_plan(method)
        if method == "fit":
            problem = self._unfitted_copy()._problem(X, None, sample_weight)
        else:
            records = self._new_records(X)
            predictor = self._predictor()
            problem = predictor.as_problem(records, method)
            config = replace(
                config, run_dir=prediction_folder(self._summary, predictor.centres, config)
            )
        forecast = partial(
            plan,
            problem,
            config,
            compare=method == "fit",
            method=method,
            fitted_in=self._last_folder(),
        )
        return PlanDict(run_blocking(forecast))

    def circuit(self, X: ArrayLike, transpiled: bool = False) -> QuantumCircuit:
        """Return the circuit that a fit of `X` runs, with a parameter for each angle of the data.

        It needs no fit and submits nothing. With `transpiled`, the circuit is in the device's
        gates, and on the best of the patches of qubits that the fit would use.
        """
        problem = self._unfitted_copy()._problem(X, None, None)
        return run_blocking(partial(circuit_for, problem, self._config(), transpiled=transpiled))

    # Running a fit.

    def _problem(
        self, X: ArrayLike, y: ArrayLike | None, sample_weight: ArrayLike | None
    ) -> Problem:
        return problem_for_estimator(self, X, y, sample_weight)

    def _fit_function(self) -> RunFit:
        return run_kmeans_fit

    def _keep_model(self, problem: Problem, summary: Summary) -> None:
        self.cluster_centers_: Floats = np.array(summary["centroids"], problem.float_type)
        self._frame = Frame.for_settings(problem.records, Settings(**summary["settings"]))
        self._scaling = _NO_SCALING
        self._preprocessing = None
        if problem.settings.update == "spherical":
            # A record's length does not matter, so none is far.
            self._range = None

        self._custom_comparator = problem.custom_comparator
        self._comparator_snapshot = None
        self._loaded_problem = None
        if problem.custom_comparator is not None:
            self._comparator_snapshot = ComparatorSnapshot.take(
                problem.custom_comparator, problem.records, np.array(summary["centroids"])
            )
        elif problem.comparator_hash is not None:
            self._loaded_problem = problem

    # Measuring new records.

    def _new_records(self, X: ArrayLike) -> Floats:
        validation.check_fitted(self)
        records = new_features(self, X, self._preprocessing)
        names = self._summary.get("columns", getattr(self, "feature_names_in_", None))
        warn_if_far(records, self._range, names)
        return np.asarray(self._scaling.to_points(records))

    def _assign(self, records: Floats, config: RunConfig) -> Assignment:
        return run_blocking(partial(self._predictor().assign, records, config))

    def _predictor(self) -> Predictor:
        centres = self._scaling.to_points(self.cluster_centers_)
        return Predictor(self._summary, centres, self._frame, self._checked_comparator())

    def _checked_comparator(self) -> Comparator | None:
        """Return the fit's custom comparator, if any, after checking that it does what it did."""
        stored = self._loaded_problem
        if stored is None:
            if self._custom_comparator is not None and self._comparator_snapshot is not None:
                self._comparator_snapshot.check(self._custom_comparator)
            return self._custom_comparator

        comparator = as_custom_comparator(self.comparator, stored.records)
        if comparator is not None:
            given = stored.with_comparator(comparator)
            if given.comparator_hash != stored.comparator_hash or given.differing_input(stored):
                raise InputError("This comparator is not the one that the run was fitted with.")
        return comparator

    # What scikit-learn and pickle ask of an estimator.

    @property
    def _n_features_out(self) -> int:
        return len(self.cluster_centers_)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        for name in _FUNCTION_PARAMETERS:
            if callable(state[name]):
                # Unlike pickle, cloudpickle can save a lambda, or a function of a script.
                state[name] = cloudpickle.dumps(state[name])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {_RENAMED_ATTRIBUTES.get(name, name): value for name, value in state.items()}
        for name in _FUNCTION_PARAMETERS:
            if isinstance(state.get(name), bytes):
                state[name] = cloudpickle.loads(state[name])
        if "_summary" in state:
            state.setdefault("_prediction_usage", dict(NO_USAGE))
        super().__setstate__(state_from_pickle(ESTIMATOR_DEFAULTS | state))


def _summary_of_given_centres(problem: Problem, seed: int) -> Summary:
    """Return the summary of a model that was not fitted, but given its `records` as centres."""
    return {
        "verdict": "The centres were given, so nothing was fitted or measured.",
        "centroids": problem.records.tolist(),
        "labels": [],
        "confidence": [],
        "sse": 0.0,
        "n_iter": 0,
        "usage": dict(NO_USAGE),
        "settings": asdict(problem.settings),
        "seed": seed,
        "simulated": True,
        "run_dir": None,
        "warnings": {},
    }


def problem_for_estimator(
    model: QKMeans, X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
) -> Problem:
    """Check an estimator's parameters and the data, and return them as a fit's problem.

    As a fit does, it notes the features on `model` and leaves it unfitted.
    """
    params = model.get_params(deep=False)
    settings = checked_settings(params)
    validation.check_kmeans_parameters(params)
    records = validation.checked_records(model, X, reset=True)
    validation.check_fittable(records, settings.n_clusters, settings.init)
    validation.check_embeddable(records, settings.embedding)
    records = as_clustered(records, settings.update)
    seed = draw_seed(model.random_state)
    problem = Problem(
        settings,
        records,
        seed,
        truth=validation.true_classes(y, len(records)),
        weights=validation.checked_weights(sample_weight, len(records), settings.n_clusters),
        given_starts=validation.call_init(
            model.init, records, settings.n_clusters, settings.n_init, seed
        ),
        auto_settings=tuple(name for name in _AUTO_SETTINGS if params[name] == "auto"),
        callback=validation.checked_callback(model.callback),
        float_type=validation.float_type(X),
    )
    if callable(model.update):
        problem = problem.with_update(model.update)
    comparator = as_custom_comparator(model.comparator, records)
    return problem if comparator is None else problem.with_comparator(comparator)


def make_problem(
    X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None, **params: Any
) -> Problem:
    """Check the data and any of `QKMeans`' parameters, and return them as a fit's problem.

    The parameters that are left out have the estimator's defaults.
    """
    return problem_for_estimator(QKMeans(**params), X, y, sample_weight)
