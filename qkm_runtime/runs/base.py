"""What the estimators that measure have in common: where they run, and how they hold a result."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import partial
from html import escape
from pathlib import Path
from typing import Any, Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.utils import Tags

from qkm_runtime.clustering.strategy import Assignment
from qkm_runtime.clustering.warnings import DegenerateClustersWarning, UnreliableLabelsWarning
from qkm_runtime.devices.address import RANDOM_DATA_WARNING, Address
from qkm_runtime.devices.backends import IDEAL, Backend, backend_name, is_named
from qkm_runtime.engine import Engine, EngineOptions, Runtime, run_blocking
from qkm_runtime.errors import InputError, QkmWarning
from qkm_runtime.runs import validation
from qkm_runtime.runs.circuit import text_drawing
from qkm_runtime.runs.config import Folder, RunConfig, fitted_address, state_for_pickle
from qkm_runtime.runs.fit import FitResult, RunFit, fit_alone, fit_shared
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.progress import Event, progress_display
from qkm_runtime.runs.stored import Notes, StoredRun
from qkm_runtime.runs.summary import Summary
from qkm_runtime.runs.wording import SummaryDict
from qkm_runtime.utils.arrays import Floats, Ints
from qkm_runtime.utils.checks import check_number

# For each key of a summary's "warnings" that has a class of its own.
_WARNING_CLASSES = {"clusters": DegenerateClustersWarning, "labels": UnreliableLabelsWarning}
NO_USAGE = {"jobs": 0, "executions": 0, "qpu_seconds": 0.0, "billed": False}


class MeasuredClusterer(
    ClassNamePrefixFeaturesOutMixin,  # type: ignore[misc]
    TransformerMixin,  # type: ignore[misc]
    ClusterMixin,  # type: ignore[misc]
    BaseEstimator,  # type: ignore[misc]
):
    """The base of `QKMeans` and `QKernelKMeans`.

    A subclass has the parameters below, and defines the methods that raise
    `NotImplementedError` here.
    """

    n_clusters: int
    backend: Backend
    run_dir: Folder
    max_qpu_seconds: float | None
    engine_options: EngineOptions | None
    verbose: bool | int

    # An older pickle may lack these attributes, and then has these values.
    # Each feature's minimum and maximum in the fit.
    _range: Floats | None = None
    # The backend of the engine that the fit shared, until the user chooses one for this estimator.
    _engine_backend: str | None = None

    def fit(
        self, X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Cluster the records, or resume the fit that `run_dir` holds.

        It blocks until the fit ends, and works inside a running event loop too, as in Jupyter.

        Args:
            X: A table of numbers, dense or sparse, with the shape (n_records, n_features).
            y: The true classes, which serve only the summary's `v_measure` and `pair_confusion`.
            sample_weight: How much each record counts in the means and the SSE.

        Returns:
            This estimator, fitted.

        Raises:
            QkmError: A job failed, or the input is bad. Bad input raises a `ValueError` too, and
                costs nothing.
            RunStoppedError: A budget, a quota or an outage stopped the run. It can be resumed.
        """
        problem = self._problem(X, y, sample_weight)
        notes = self._notes(problem)
        with self._config_with_progress() as config:
            result = run_blocking(partial(fit_alone, problem, notes, config, self._fit_function()))
        self._set_result(problem, result)
        return self

    async def afit(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        *,
        engine: Engine | None = None,
    ) -> Self:
        """Cluster the records as `fit` does, in a coroutine.

        Fits on one open `engine` share its backend, journal, budget and jobs. A fit's own
        `max_qpu_seconds` then limits its share. `predict` and `transform` still measure on this
        estimator's `backend`.
        """
        problem = self._problem(X, y, sample_weight)
        notes = self._notes(problem)
        if engine is None:
            with self._config_with_progress() as config:
                result = await fit_alone(problem, notes, config, self._fit_function())
            self._set_result(problem, result)
            return self

        runtime = self._checked_runtime(engine)
        with self._progress_on_shared_engine(runtime):
            result = await fit_shared(
                problem, notes, runtime, self.max_qpu_seconds, self._fit_function()
            )
        self._set_result(problem, result)
        self._engine_backend = runtime.backend_name
        return self

    def fit_transform(
        self, X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Floats:
        """Cluster the records, and then measure their distances to the centres."""
        return self.fit(X, y, sample_weight).transform(X)

    @overload
    def predict(self, X: ArrayLike, return_confidence: Literal[False] = False) -> Ints: ...

    @overload
    def predict(self, X: ArrayLike, return_confidence: Literal[True]) -> tuple[Ints, Floats]: ...

    def predict(self, X: ArrayLike, return_confidence: bool = False) -> Ints | tuple[Ints, Floats]:
        """Measure the cluster of each record of `X`, on this estimator's `backend`.

        It costs QPU time, and a borderline record may get either label. It uses the fit's own
        circuit, and refuses a custom comparator that has changed since. Otherwise it raises as
        `fit` does. After `afit` on an engine with another backend it warns, until
        `set_params(backend=...)` chooses one.

        Returns:
            The labels, with the shape (n_records,). With `return_confidence`, also the probability
            for each that exact measurements would give the same label.
        """
        records = self._new_records(X)
        self._warn_of_other_backend()
        with self._config_for_new_records() as config:
            assignment = self._assign(records, config)
        if assignment.caution:
            warnings.warn(assignment.caution, UnreliableLabelsWarning, stacklevel=2)
        if return_confidence:
            return assignment.labels, assignment.confidence
        return assignment.labels

    def summary(self) -> Summary:
        """Return the fit's result, quality and cost, as a dict of plain JSON values.

        A notebook shows it as a short table, and `dict(summary)` shows all of it.
        """
        validation.check_fitted(self)
        return SummaryDict(deepcopy(self._summary))

    @property
    def prediction_usage_(self) -> Summary:
        """Return the cost of all that was measured since the model was fitted, made or loaded.

        It covers `predict`, `transform`, `score` and `measure`, and leaves out the fit's own cost.
        Its keys are `jobs`, `executions`, `qpu_seconds` and `billed`, as in a summary's `usage`.
        """
        validation.check_fitted(self)
        return dict(self._prediction_usage)

    def set_params(self, **params: Any) -> Self:
        """Set this estimator's parameters, as in scikit-learn."""
        super().set_params(**params)
        if "backend" in params and self._engine_backend is not None:
            self._engine_backend = None
        return self

    # What a subclass defines.

    def transform(self, X: ArrayLike) -> Floats:
        """Measure the distance from each record of `X` to each centre."""
        raise NotImplementedError

    def _problem(
        self, X: ArrayLike, y: ArrayLike | None, sample_weight: ArrayLike | None
    ) -> Problem:
        """Check the parameters and the data, note the features, and leave the model unfitted."""
        raise NotImplementedError

    def _fit_function(self) -> RunFit:
        """Return the function that runs a fit which the journal does not hold yet."""
        raise NotImplementedError

    def _keep_model(self, problem: Problem, summary: Summary) -> None:
        """Set the fitted attributes that describe the centres, and those that predictions need."""
        raise NotImplementedError

    def _new_records(self, X: ArrayLike) -> Floats:
        """Check new records, and convert them to the units that were clustered."""
        raise NotImplementedError

    def _assign(self, records: Floats, config: RunConfig) -> Assignment:
        """Measure the label of each new record."""
        raise NotImplementedError

    # Running a fit.

    def _config(self) -> RunConfig:
        return RunConfig(self.backend, self.run_dir, self.max_qpu_seconds, self.engine_options)

    def _fitted_address(self) -> Address | None:
        # The first release's pickles have no history.
        return fitted_address(getattr(self, "_history", None))

    def _config_for_plan(self, method: str) -> RunConfig:
        """Return the config that the `method` would run with. A prediction has the fit's payer."""
        config = self._config()
        return config if method == "fit" else config.continuing(self._fitted_address())

    def _last_folder(self) -> Path | None:
        """Return the folder of the last fit, whose learnt prices serve a plan."""
        run_dir = getattr(self, "run_dir_", None)
        return None if run_dir is None else Path(run_dir)

    @contextmanager
    def _config_with_progress(self) -> Iterator[RunConfig]:
        """Yield the config, with a display of its events if the estimator is verbose."""
        config = self._config()
        if not self.verbose:
            yield config
            return
        options = config.runtime().options
        with progress_display(stderr=False) as show:

            def on_event(event: Event) -> None:
                show(event)
                if options.on_event is not None:
                    options.on_event(event)

            yield replace(config, options=replace(options, on_event=on_event))

    @contextmanager
    def _config_for_new_records(self) -> Iterator[RunConfig]:
        """Yield the config for a prediction, whose cost is then added to `prediction_usage_`."""
        total = self._prediction_usage

        # The total changes in place, since scikit-learn allows `predict` to set no attribute.
        def add_cost(before: Summary, after: Summary) -> None:
            if after["jobs"] > before["jobs"]:
                total["billed"] = after["billed"] and (total["billed"] or not total["jobs"])
            for name in ("jobs", "executions", "qpu_seconds"):
                total[name] += after[name] - before[name]

        runtime = self._config().runtime()
        if runtime.is_mock:
            message = RANDOM_DATA_WARNING.format(device=runtime.backend_name)
            warnings.warn(message, UnreliableLabelsWarning, stacklevel=4)
        with self._config_with_progress() as config:
            yield replace(config.continuing(self._fitted_address()), on_close=add_cost)

    @contextmanager
    def _progress_on_shared_engine(self, runtime: Runtime) -> Iterator[None]:
        """Display the engine's events if the estimator is verbose, but no other k's iterations."""
        if not self.verbose:
            yield
            return
        with progress_display(stderr=False, sweep=True) as show:

            def on_event(event: Event) -> None:
                if event.get("n_clusters", self.n_clusters) == self.n_clusters:
                    show(event)

            with runtime.events.subscribe(on_event):
                yield

    def _checked_runtime(self, engine: Engine) -> Runtime:
        """Return the runtime of an open engine, unless it contradicts this estimator."""
        if not isinstance(engine, Engine):
            raise InputError(f"engine must be an Engine; got {engine!r}.")
        runtime = engine.runtime
        runtime.require_open()
        if self.max_qpu_seconds is not None:
            check_number("max_qpu_seconds", self.max_qpu_seconds, 0)
        differs = {
            "backend": backend_name(self.backend) != IDEAL and not runtime.runs_on(self.backend),
            "run_dir": self._config().runtime().run_dir not in (None, engine.run_dir),
            "engine_options": self.engine_options not in (None, runtime.options),
        }
        conflicts = [name for name in differs if differs[name]]
        if conflicts:
            raise InputError(
                f"This estimator's {conflicts[0]} is not the engine's. Set it on the Engine."
            )
        return runtime

    def _notes(self, problem: Problem) -> Notes:
        """Return what the journal needs, beside the problem, for `load` and for a report."""
        notes: Notes = {}
        if hasattr(self, "feature_names_in_"):
            notes["feature_names"] = list(self.feature_names_in_)
        if problem.custom_comparator:
            notes["drawing"] = text_drawing(problem.custom_comparator.circuit)
        return notes

    def _set_result(self, problem: Problem, result: FitResult) -> None:
        """Set the fitted attributes, and issue the fit's warnings."""
        summary = result.summary
        self._summary = summary
        self._history = result.history
        self._prediction_usage: Summary = dict(NO_USAGE)
        self._range = np.array([problem.records.min(axis=0), problem.records.max(axis=0)])
        self._engine_backend = None
        self._keep_model(problem, summary)
        self.labels_: Ints = np.array(summary["labels"])
        self.confidence_: Floats = np.array(summary["confidence"])
        self.inertia_: float = summary["sse"]
        self.n_iter_: int = summary["n_iter"]
        self.run_dir_: str | None = summary["run_dir"]
        for kind, message in summary["warnings"].items():
            warnings.warn(message, _WARNING_CLASSES.get(kind, QkmWarning), stacklevel=3)

    @staticmethod
    def _params_of(run: StoredRun) -> dict[str, Any]:
        """Return the parameters that say where a stored run measures, for `load`."""
        if not is_named(run.backend):
            message = (
                f"The run used your own backend, {run.backend}. Set it again, or this "
                "model measures on 'aer'."
            )
            warnings.warn(message, QkmWarning, stacklevel=3)
            return {}
        config = RunConfig.from_run(run)
        return {
            "backend": config.backend,
            "run_dir": config.run_dir,
            "max_qpu_seconds": config.max_qpu_seconds,
            "engine_options": config.options,
        }

    def _warn_of_other_backend(self) -> None:
        """Warn if the fit ran on a shared engine, and new records go to the default backend."""
        if self._engine_backend not in (None, IDEAL) and backend_name(self.backend) == IDEAL:
            message = (
                f"This model was fitted on an engine with the backend {self._engine_backend}, but "
                f"it measures new records on its own backend, the noiseless {IDEAL!r}. Choose one "
                f"with set_params(backend=...), giving the engine's backend or {IDEAL!r}."
            )
            warnings.warn(message, QkmWarning, stacklevel=3)

    # What scikit-learn, IPython and pickle ask of an estimator.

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
                f"Each clone of this {type(self).__name__} has a budget of its own, so a search "
                f"or a cross-validation may spend max_qpu_seconds={self.max_qpu_seconds} for "
                "each fit, and as much for each score. Divide the budget by their number."
            )
            warnings.warn(message, QkmWarning, stacklevel=3)
        return self._unfitted_copy()

    def _unfitted_copy(self) -> Self:
        # A copy of a backend or a session would be another connection, so that is shared.
        params = {
            name: value if name == "backend" else deepcopy(value)
            for name, value in self.get_params(deep=False).items()
        }
        return type(self)(**params)

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        if not self.__sklearn_is_fitted__():
            return dict(super()._repr_mimebundle_(**options))
        return {"text/plain": repr(self), "text/html": self._repr_html_inner()}

    def _repr_html_inner(self) -> str:
        if not self.__sklearn_is_fitted__():
            return str(super()._repr_html_inner())
        # A model from given centres has no result to show.
        result = SummaryDict(self._summary)._repr_html_() or ""
        return f"<pre>{escape(repr(self))}</pre>{result}"

    def __getstate__(self) -> dict[str, Any]:
        return state_for_pickle(dict(super().__getstate__()))
