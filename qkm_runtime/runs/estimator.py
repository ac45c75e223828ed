"""`QKMeans`: validates, holds state, and leaves the loop to `fit`."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import partial
from html import escape
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.utils import Tags

from qkm_runtime.circuits.catalogue import DEFAULT
from qkm_runtime.circuits.comparator import Comparator
from qkm_runtime.clustering.metrics import sse
from qkm_runtime.clustering.settings import PAPER, Settings, checked_settings, drawn_seed
from qkm_runtime.clustering.space import Frame
from qkm_runtime.clustering.warnings import DegenerateClustersWarning, UnreliableLabelsWarning
from qkm_runtime.devices.backends import IDEAL, Backend, backend_name, is_named, is_real
from qkm_runtime.engine import Engine, EngineOptions, Runtime, run_blocking
from qkm_runtime.errors import InputError, QkmWarning
from qkm_runtime.legacy import ESTIMATOR_DEFAULTS
from qkm_runtime.runs import validation
from qkm_runtime.runs.circuit import as_text, circuit_for
from qkm_runtime.runs.comparing import (
    ComparatorSnapshot,
    comparator_behaviour,
    comparator_name,
    own_comparator,
)
from qkm_runtime.runs.config import Folder, RunConfig
from qkm_runtime.runs.display import ShownPlan, ShownSummary
from qkm_runtime.runs.fit import Outcome, fit_alone, fit_shared
from qkm_runtime.runs.new_records import new_features, warn_if_far
from qkm_runtime.runs.plan import Plan, plan
from qkm_runtime.runs.predicting import Predictor
from qkm_runtime.runs.preprocessing import Preprocessing
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.progress import progress_display
from qkm_runtime.runs.source import Source
from qkm_runtime.runs.stored import Notes, StoredRun
from qkm_runtime.runs.summary import Summary
from qkm_runtime.runs.sweep import kept_fit
from qkm_runtime.utils.arrays import Floats, Ints
from qkm_runtime.utils.checks import check_choice, check_number

_WARNINGS = {"clusters": DegenerateClustersWarning, "labels": UnreliableLabelsWarning}


class QKMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):  # type: ignore[misc]
    """k-means whose assignment step is measured on a quantum device or simulator.

    Args:
        n_clusters: The number of clusters, k.
        comparator: The circuit that compares a record with a centroid: "hadamard", "swap",
            "inversion", "one-qubit", a feature map, or a `Comparator`. All but the first and the
            fourth run as 1:1.
        variant: "1:2" compares a record with two centroids, and suits real data. In the paper's
            variants a circuit holds a record and one centroid ("1:1"), all centroids ("1:k"), or
            all centroids and a block of records ("M:k"). "auto" is 1:2, unless one of the next
            five is changed from its default, which makes it 1:1.
        encoding: "direct" needs no post-selection. "ffqram" is the paper's, multiplexed, and
            "ffqram-literal" the same gate by gate.
        embedding: Onto the sphere by inverse stereographic projection ("isp") or the norm ("l2").
        rule: The truly nearest centroid ("euclidean"), or the nearest on the sphere ("paper").
        shots: "auto" spends them on labels in doubt. "paper" is 1,024 for each pair that a
            circuit holds. A number is the shots of each circuit.
        probes: Rows with a known answer that correct for noise. "auto" adds them for the
            Euclidean rule on a noisy backend.
        block_size: Records in an M:k circuit, the paper's M1. By default, what the device can run.
        init: "k-means++", the same on "measured" distances, "random", the starting centroids, or
            a function that returns them from `(X, n_clusters, random_state)`.
        n_init: Starts to try. They share jobs, and the one with the least SSE is kept.
        max_iter: The most iterations. "auto" is 300 for 1:2, and 20 for the paper's variants.
        tol: For 1:2, stop when a step would save this share of the SSE, or less. For the paper's
            variants, when the centroids change by this share of their Frobenius norm.
        random_state: Seeds the start and every simulated shot. None draws from NumPy's global seed.
        backend: As for `Engine`.
        run_dir: The journal's folder. The same call on the same folder resumes.
        max_qpu_seconds: Raise `RunStoppedError` before the job that would pass this.
        engine_options: How jobs are run.
        verbose: Show progress, in a terminal or in Jupyter.
        algorithm, copy_x: Accepted as by scikit-learn's KMeans, to no effect. `X` is never changed.

    Attributes:
        labels_: Each record's cluster.
        confidence_: For each record, the chance that exact measurements would give its label.
        cluster_centers_: The centres. For 1:2 they are those that the labels were measured for.
        inertia_: The sum of squared distances to those centres.
        n_iter_: Iterations run.
        run_dir_: The journal's folder, or None.
    """

    # For a fit whose records were clustered as they came.
    _scaling = Frame(np.zeros(1), 1.0)
    _preprocessing: Preprocessing | None = None
    _range: Floats | None = None
    # The fit's own comparator; or its problem, if it was loaded and must be given that again.
    _own: Comparator | None = None
    _loaded: Problem | None = None
    _snapshot: ComparatorSnapshot | None = None
    # The backend of the engine that the fit shared, until the user chooses one for this estimator.
    _engine_backend: str | None = None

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

    @classmethod
    def paper(cls, n_clusters: int = 3, variant: str = "1:1", **overrides: Any) -> Self:
        """The paper's algorithm: FF-QRAM, its rule and its shots, for five iterations."""
        return cls(n_clusters, variant=variant, **(PAPER | overrides))

    @classmethod
    def load(cls, run_dir: str | os.PathLike[str], n_clusters: int | None = None) -> Self:
        """The fitted model in a run's folder, with the run's backend and budget. Needs no network.

        A run that `qkm fit` standardised takes records, and gives centres, in the file's own units.
        It fills gaps and encodes categories as that run did.

        Args:
            run_dir: The folder of a finished run.
            n_clusters: Which fit, if it holds several. A sweep over k gives the one that it kept.

        Raises:
            QkmError: The folder holds no such finished fit.
        """
        run = StoredRun(run_dir)
        fit, named = kept_fit(run, n_clusters), is_named(run.backend)
        problem, source = fit.problem, Source.of(fit.problem, fit.notes)
        params = vars(problem.settings).copy()
        if problem.given_starts is not None:
            params["init"] = problem.given_starts[0]
        if named:
            config = RunConfig.of_run(run)
            params |= {"backend": config.backend, "run_dir": config.run_dir}
            params |= {"max_qpu_seconds": config.max_qpu_seconds, "engine_options": config.options}
        else:
            message = (
                f"The run used your own backend, {run.backend}. Set it again, or this "
                "model measures on 'aer'."
            )
            warnings.warn(message, QkmWarning, stacklevel=2)
        summary = (fit.summary or {}) | {"run_dir": str(run.folder)}
        if "mean" in fit.notes:
            summary = source.presented(summary)
        model = cls(**params)._keep(problem, Outcome(summary, run.history))
        model._scaling, columns = Frame(source.mean, source.scale), source.preprocessing.columns
        model.n_features_in_, model._range = len(columns), source.own_units(model._range)
        model._preprocessing = source.preprocessing if "mean" in fit.notes else None
        if "feature_names" in fit.notes:
            model.feature_names_in_ = np.array(columns, dtype=object)
        return model

    def fit(
        self, X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Cluster the records, or resume the fit that `run_dir` holds.

        Args:
            X: A table of numbers, dense or sparse, with the shape (records, features).
            y: True classes, which serve only the summary's `v_measure` and `pair_confusion`.
            sample_weight: How much each record counts in the means and the SSE.

        Returns:
            This estimator, fitted.

        Raises:
            QkmError: Bad input, which is a `ValueError` too and costs nothing, or a failed job.
            RunStoppedError: A budget, a quota or an outage stopped the run. It can resume.
        """
        problem = problem_of(self, X, y, sample_weight)
        with self._running() as config:
            return self._keep(
                problem, run_blocking(partial(fit_alone, problem, self._notes(problem), config))
            )

    async def afit(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        *,
        engine: Engine | None = None,
    ) -> Self:
        """`fit` as a coroutine. Fits on one `engine` share its backend, journal and jobs."""
        problem = problem_of(self, X, y, sample_weight)
        if engine is None:
            with self._running() as config:
                return self._keep(problem, await fit_alone(problem, self._notes(problem), config))
        runtime = self._runtime_of(engine)
        with ExitStack() as shown:
            if self.verbose:
                k = self.n_clusters
                hook = shown.enter_context(progress_display(stderr=False, sweep=True))
                # Other fits' iterations pass through the same engine.
                shown.enter_context(
                    runtime.events.heard_by(lambda e: e.get("n_clusters", k) == k and hook(e))
                )
            outcome = await fit_shared(problem, self._notes(problem), runtime, self.max_qpu_seconds)
        self._keep(problem, outcome)
        self._engine_backend = runtime.backend_name
        return self

    def set_params(self, **params: Any) -> Self:
        """Set this estimator's parameters, as in scikit-learn."""
        super().set_params(**params)
        if "backend" in params and self._engine_backend is not None:
            self._engine_backend = None
        return self

    def predict(self, X: ArrayLike) -> Ints:
        """The cluster of each record of `X`, measured on this estimator's `backend`.

        It costs QPU time, and a borderline record may get either label. It raises as `fit` does.
        """
        records = self._new_records(X)
        self._warn_of_other_backend()
        with self._running() as config:
            assignment = run_blocking(partial(self._predictor().assign, records, config))
        if assignment.caution:
            warnings.warn(assignment.caution, UnreliableLabelsWarning, stacklevel=2)
        return assignment.labels

    def transform(self, X: ArrayLike) -> Floats:
        """The measured distance from each record of `X` to each centre, as (records, centres).

        It costs QPU time. A squared distance's error is about 2 ‖x‖ ‖c‖ / √shots, with norms taken
        from the data's middle, and 256 to 8,192 shots. It raises as `fit` does.
        """
        records = self._new_records(X)
        self._warn_of_other_backend()
        with self._running() as config:
            found = run_blocking(partial(self._predictor().distances, records, config))
        return found.astype(np.result_type(validation.float_type(X), self.cluster_centers_))

    def fit_transform(
        self, X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Floats:
        """`fit`, then `transform`, which measures again."""
        return self.fit(X, y, sample_weight).transform(X)

    def score(
        self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Minus the SSE of `X` under its measured labels, as a search over settings needs."""
        records = self._new_records(X)
        weights = validation.checked_weights(sample_weight, len(records))
        return -sse(records, self._predictor().centres, self.predict(X), weights)

    def summary(self) -> Summary:
        """The result, its quality, its cost and its ledger, as plain JSON values."""
        validation.check_fitted(self)
        return ShownSummary(deepcopy(self._summary))

    def plan(
        self, X: ArrayLike, sample_weight: ArrayLike | None = None, *, method: str = "fit"
    ) -> Plan:
        """The likely cost of a fit, its bound, and each variant's circuit. Submits nothing.

        With the `method` "predict" or "transform", it is the cost of that call on a fitted model.
        """
        check_choice("method", method, ("fit", "predict", "transform"))
        if method != "fit":
            records = self._new_records(X)
            new = partial(plan, self._predictor().as_problem(records, method), self._config())
            return ShownPlan(run_blocking(partial(new, compare=False, method=method)))
        problem = problem_of(self._unfitted(), X, None, sample_weight)
        return ShownPlan(run_blocking(partial(plan, problem, self._config())))

    def circuit(self, X: ArrayLike, transpiled: bool = False) -> QuantumCircuit:
        """The circuit that a fit of `X` runs, with a parameter for each angle that holds data.

        It needs no fit and submits nothing. With `transpiled`, it is in the device's own gates, on
        the best of its tiles.
        """
        problem = problem_of(self._unfitted(), X)
        return run_blocking(partial(circuit_for, problem, self._config(), transpiled=transpiled))

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        if not self.__sklearn_is_fitted__():
            return dict(super()._repr_mimebundle_(**options))
        return {"text/plain": repr(self), "text/html": self._repr_html_inner()}

    def _repr_html_inner(self) -> str:
        if not self.__sklearn_is_fitted__():
            return str(super()._repr_html_inner())
        return f"<pre>{escape(repr(self))}</pre>{ShownSummary(self._summary)._repr_html_()}"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "labels_")

    def __sklearn_clone__(self) -> Self:
        if self.max_qpu_seconds is not None:
            message = (
                f"Each clone of this QKMeans has a budget of its own, so a search or a "
                f"cross-validation may spend max_qpu_seconds={self.max_qpu_seconds} for each "
                "fit, and as much for each score. Divide the budget by their number."
            )
            warnings.warn(message, QkmWarning, stacklevel=3)
        return self._unfitted()

    def _unfitted(self) -> Self:
        # A copy of a backend or a session would be another connection, not the same one.
        params = self.get_params(deep=False)
        return type(self)(**{k: v if k == "backend" else deepcopy(v) for k, v in params.items()})

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        # IBM's objects hold the account's token, so a pickle gets the device's name.
        if is_real(self.backend):
            state["backend"] = backend_name(self.backend)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(ESTIMATOR_DEFAULTS | state)

    @property
    def _n_features_out(self) -> int:
        return len(self.cluster_centers_)

    def _keep(self, problem: Problem, outcome: Outcome) -> Self:
        self._summary, self._history = summary, _ = outcome
        self._scaling, self._preprocessing = QKMeans._scaling, None
        self._own, self._snapshot, self._engine_backend = problem.own, None, None
        if problem.own:
            centres = np.array(summary["centroids"])
            self._snapshot = ComparatorSnapshot.take(problem.own, problem.records, centres)
        self._loaded = problem if problem.own_name and not problem.own else None
        self._range = np.array([problem.records.min(0), problem.records.max(0)])
        self._frame = Frame.for_settings(problem.records, Settings(**summary["settings"]))
        self.labels_: Ints = np.array(summary["labels"])
        self.confidence_: Floats = np.array(summary["confidence"])
        self.cluster_centers_: Floats = np.array(summary["centroids"], problem.float_type)
        self.inertia_: float = summary["sse"]
        self.n_iter_: int = summary["n_iter"]
        self.run_dir_: str | None = summary["run_dir"]
        for kind, message in summary["warnings"].items():
            warnings.warn(message, _WARNINGS.get(kind, QkmWarning), stacklevel=3)
        return self

    def _runtime_of(self, engine: Engine) -> Runtime:
        """Refuses an engine that contradicts this estimator."""
        if not isinstance(engine, Engine):
            raise InputError(f"engine must be an Engine; got {engine!r}.")
        runtime = engine.runtime
        runtime.require_open()
        if self.max_qpu_seconds is not None:
            check_number("max_qpu_seconds", self.max_qpu_seconds, 0)
        conflicts = {
            "backend": backend_name(self.backend) not in (IDEAL, runtime.backend_name),
            "run_dir": self._config().runtime().run_dir not in (None, engine.run_dir),
            "engine_options": self.engine_options not in (None, runtime.options),
        }
        for name in filter(conflicts.__getitem__, conflicts):
            raise InputError(f"This estimator's {name} is not the engine's. Set it on the Engine.")
        return runtime

    def _warn_of_other_backend(self) -> None:
        """Warn if the fit ran on a shared engine, and new records go to the default backend."""
        if self._engine_backend not in (None, IDEAL) and backend_name(self.backend) == IDEAL:
            message = (
                f"This model was fitted on an engine with the backend {self._engine_backend}, but "
                f"it measures new records on its own backend, the noiseless {IDEAL!r}. Choose one "
                f"with set_params(backend=...), giving the engine's backend or {IDEAL!r}."
            )
            warnings.warn(message, QkmWarning, stacklevel=3)

    def _new_records(self, X: ArrayLike) -> Floats:
        validation.check_fitted(self)
        records = new_features(self, X, self._preprocessing)
        names = self._summary.get("columns", getattr(self, "feature_names_in_", None))
        warn_if_far(records, self._range, names)
        return np.asarray(self._scaling.into(records))

    def _predictor(self) -> Predictor:
        centres = self._scaling.into(self.cluster_centers_)
        if self._loaded is not None and (own := own_comparator(self.comparator, centres.shape[1])):
            given = _with_comparator(self._loaded, own)
            if given.own_name != self._loaded.own_name or given.differing_input(self._loaded):
                raise InputError("This comparator is not the one that the run was fitted with.")
            return Predictor(self._summary, centres, self._frame, own)
        if self._own is not None and self._snapshot is not None:
            self._snapshot.check(self._own)
        return Predictor(self._summary, centres, self._frame, self._own)

    @contextmanager
    def _running(self) -> Iterator[RunConfig]:
        """The config, with a progress display behind it if the user has asked for one."""
        config = self._config()
        if not self.verbose:
            yield config
            return
        with progress_display(stderr=False) as show:
            options = config.runtime().options
            hooks = [hook for hook in (show, options.on_event) if hook is not None]
            both = replace(options, on_event=lambda event: [hook(event) for hook in hooks])
            yield replace(config, options=both)

    def _config(self) -> RunConfig:
        return RunConfig(self.backend, self.run_dir, self.max_qpu_seconds, self.engine_options)

    def _notes(self, problem: Problem) -> Notes:
        names = getattr(self, "feature_names_in_", None)
        notes: Notes = {} if names is None else {"feature_names": list(names)}
        return notes | {"drawing": as_text(problem.own.circuit)} if problem.own else notes


def _with_comparator(problem: Problem, comparator: Comparator) -> Problem:
    return replace(
        problem,
        own=comparator,
        own_name=comparator_name(comparator, problem.records),
        own_behaviour=comparator_behaviour(comparator, problem.records),
        own_snapshot=ComparatorSnapshot.take(comparator, problem.records, problem.records[:3]),
    )


def problem_of(
    model: QKMeans, X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
) -> Problem:
    """The estimator's settings and the data, checked. It records the features on `model`."""
    settings = checked_settings(model.get_params(deep=False))
    validation.check_kmeans_parameters(model.get_params(deep=False))
    records = validation.checked_records(model, X, reset=True)
    validation.check_fittable(records, settings.n_clusters, settings.init)
    validation.check_embeddable(records, settings.embedding)
    truth = validation.true_classes(y, len(records))
    k, seed = settings.n_clusters, drawn_seed(model.random_state)
    weights = validation.checked_weights(sample_weight, len(records), k)
    starts = validation.called_starts(model.init, records, k, settings.n_init, seed)
    left_open = tuple(name for name in ("variant", "max_iter") if getattr(model, name) == "auto")
    problem = Problem(settings, records, seed, truth, weights, starts, left_open)
    if own := own_comparator(model.comparator, records.shape[1]):
        problem = _with_comparator(problem, own)
    return replace(problem, float_type=validation.float_type(X))
