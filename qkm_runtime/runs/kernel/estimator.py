"""`QKernelKMeans`, the estimator. It checks its input and holds the result."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from qkm_runtime.circuits.comparator import Comparator
from qkm_runtime.clustering.kernel.fit import MAX_LANDMARKS, KernelSettings
from qkm_runtime.clustering.settings import MAX_CLUSTERS, checked_seed, draw_seed
from qkm_runtime.clustering.strategy import Assignment
from qkm_runtime.clustering.warnings import UnreliableLabelsWarning
from qkm_runtime.devices.backends import IDEAL, Backend
from qkm_runtime.engine import EngineOptions, run_blocking
from qkm_runtime.errors import InputError
from qkm_runtime.runs import validation
from qkm_runtime.runs.base import MeasuredClusterer
from qkm_runtime.runs.comparing import as_custom_comparator
from qkm_runtime.runs.config import Folder, RunConfig
from qkm_runtime.runs.fit import FitResult, RunFit
from qkm_runtime.runs.kernel.feature_maps import (
    StateSimulator,
    check_angles,
    map_from_text,
    map_to_text,
)
from qkm_runtime.runs.kernel.fit import run_kernel_fit
from qkm_runtime.runs.kernel.plan import plan_fit, plan_prediction
from qkm_runtime.runs.kernel.predicting import KernelPredictor
from qkm_runtime.runs.new_records import warn_if_far
from qkm_runtime.runs.plan import Plan
from qkm_runtime.runs.problem import KernelProblem, Problem
from qkm_runtime.runs.stored import Notes, StoredRun
from qkm_runtime.runs.summary import Summary
from qkm_runtime.runs.sweep import select_fit
from qkm_runtime.runs.wording import PlanDict
from qkm_runtime.utils.arrays import Floats
from qkm_runtime.utils.checks import check_choice, check_integer

_MAX_STARTS = 1000


class QKernelKMeans(MeasuredClusterer):
    """Kernel k-means in a quantum feature space, from measured fidelities with landmarks.

    A feature map turns each record into a quantum state, and k-means runs among those states. So
    it finds clusters that are not round, such as two rings. Each record is compared only with a few
    dozen *landmark* records, and every one of those fidelities is measured. A classical computer
    can simulate small maps, so there is no quantum speed-up. The input is not scaled, and its scale
    decides how alike the map finds two records.

    Args:
        n_clusters: The number of clusters, k.
        feature_map: A circuit with no measurements, and one parameter for each feature, in the
            order of its `parameters`. It must be given.
        n_landmarks: How many landmarks to use, or all the distinct records if they are fewer.
            "auto" doubles them for as long as that improves the fit.
        n_init: The starts of k-means that are tried after each job. They cost no QPU time.
        random_state: Seeds the landmarks, the starts and every simulated shot. None draws from
            NumPy's global random state.
        backend: "aer" for an ideal simulator, a fake backend's name such as "fake_kingston",
            "ibm_NAME", "least-busy", a `BackendV2`, or an open `Session` or `Batch`.
        run_dir: The folder for the journal, which records every job. The same call on the same
            folder resumes the fit, and pays for no job again.
        max_qpu_seconds: A budget. `RunStoppedError` is raised before the job that would pass it.
        engine_options: How jobs are run.
        verbose: Whether to show progress, in a terminal or in Jupyter.

    Attributes:
        labels_: Each record's cluster, with the shape (n_records,).
        confidence_: For each record, the probability that its exact fidelities with the landmarks
            would give its label.
        landmarks_: The landmark records, with the shape (n_landmarks, n_features).
        n_landmarks_: Their number.
        inertia_: An estimate of the sum of squared distances to the centres, in the feature space.
        n_iter_: The number of rounds of measuring and clustering.
        prediction_usage_: What `predict` and `transform` have cost since the fit.
        run_dir_: The journal's folder, or None.
        n_features_in_: The number of features.
        feature_names_in_: Their names, if `X` had any.

    Notes:
        It has scikit-learn's usual methods too, such as `fit_predict`. It passes `check_estimator`
        if each check gets a map of its data's width, apart from the same four checks as `QKMeans`.

    Examples:
        >>> from qiskit.circuit.library import z_feature_map
        >>> from qkm_runtime import QKernelKMeans
        >>> X = [[0.0, 0.1], [0.1, 0.0], [0.1, 0.1], [1.0, 1.1], [1.1, 1.0], [1.1, 1.1]]
        >>> model = QKernelKMeans(2, z_feature_map(2, reps=1), random_state=0).fit(X)
        >>> model.labels_ == model.labels_[0]
        array([ True,  True,  True, False, False, False])
        >>> model.predict([[0.0, 0.0], [1.2, 1.0]]) == model.labels_[0]
        array([ True, False])
    """

    def __init__(
        self,
        n_clusters: int = 3,
        feature_map: QuantumCircuit | None = None,
        n_landmarks: int | str = "auto",
        *,
        n_init: int = 20,
        random_state: int | np.random.RandomState | np.random.Generator | None = None,
        backend: Backend = IDEAL,
        run_dir: Folder = None,
        max_qpu_seconds: float | None = None,
        engine_options: EngineOptions | None = None,
        verbose: bool | int = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.feature_map = feature_map
        self.n_landmarks = n_landmarks
        self.n_init = n_init
        self.random_state = random_state
        self.backend = backend
        self.run_dir = run_dir
        self.max_qpu_seconds = max_qpu_seconds
        self.engine_options = engine_options
        self.verbose = verbose

    @classmethod
    def load(
        cls,
        run_dir: str | os.PathLike[str],
        n_clusters: int | None = None,
        *,
        fit: int | None = None,
    ) -> Self:
        """Load the fitted model in a run's folder, with its feature map, backend and budget.

        It needs no network.

        Args:
            run_dir: The folder of a finished run.
            n_clusters: Which fit to load, if the folder holds several.
            fit: Which fit to load by its number, as `list_fits` and `qkm status` give it.

        Raises:
            QkmError: The folder holds no such finished fit.
        """
        run = StoredRun(run_dir)
        stored = select_fit(run, n_clusters, fit, kernel=True)
        problem = stored.problem
        feature_map = map_from_text(stored.notes.get("feature_map"))
        model = cls(feature_map=feature_map, **vars(problem.settings), **cls._params_of(run))
        summary = (stored.summary or {}) | {"fit": stored.id, "run_dir": str(run.folder)}
        model._set_result(problem, FitResult(summary, run.history))
        model.n_features_in_ = problem.records.shape[1]
        if "feature_names" in stored.notes:
            model.feature_names_in_ = np.array(stored.notes["feature_names"], dtype=object)
        return model

    def transform(self, X: ArrayLike) -> Floats:
        """Measure the distance in the feature space from each record of `X` to each centre.

        It costs QPU time, with at least 256 shots for each record and landmark, and raises as `fit`
        does. Records are unit vectors in that space, so no true distance is above √2.

        Returns:
            The distances, with the shape (n_records, n_clusters).
        """
        records = self._new_records(X)
        self._warn_of_other_backend()
        with self._config_for_new_records() as config:
            distances = run_blocking(partial(self._predictor(records).distances, records, config))
        return distances.astype(validation.float_type(X))

    def plan(
        self, X: ArrayLike, sample_weight: ArrayLike | None = None, *, method: str = "fit"
    ) -> Plan:
        """Forecast the cost of a call on `X`, and submit nothing.

        If the map can be simulated, this warns when it cannot tell the records apart. Each of the
        plan's `warnings` is issued as a warning too.

        Args:
            X: The records.
            sample_weight: Their weights, for a fit.
            method: "fit", or on a fitted model "predict" or "transform".

        Returns:
            A dict with the likely cost, a bound on it, and the figures of the circuit.
        """
        check_choice("method", method, ("fit", "predict", "transform"))
        if method == "fit":
            problem = self._unfitted_copy()._problem(X, None, sample_weight)
            simulator = StateSimulator.for_map(self.feature_map)
            forecast = partial(plan_fit, problem, simulator)
        else:
            records = self._new_records(X)
            predictor = self._predictor(records)
            simulator = StateSimulator.for_map(self._checked_fitted_map())
            forecast = partial(plan_prediction, predictor, method, records, simulator)
        config = self._config_for_plan(method)
        plan = PlanDict(run_blocking(partial(forecast, config, self._last_folder())))
        for message in plan["warnings"]:
            warnings.warn(message, UnreliableLabelsWarning, stacklevel=2)
        return plan

    # Running a fit.

    def _problem(
        self, X: ArrayLike, y: ArrayLike | None, sample_weight: ArrayLike | None
    ) -> KernelProblem:
        settings = checked_kernel_settings(self.get_params(deep=False))
        records = validation.checked_records(self, X, reset=True)
        validation.check_fittable(records, settings.n_clusters, "k-means++")
        comparator = _comparator_for(self.feature_map, records)
        check_angles(self.feature_map, records)
        problem = KernelProblem(
            settings,
            records,
            draw_seed(self.random_state),
            truth=validation.true_classes(y, len(records)),
            weights=validation.checked_weights(sample_weight, len(records), settings.n_clusters),
        )
        return problem.with_comparator(comparator)

    def _notes(self, problem: Problem) -> Notes:
        return super()._notes(problem) | {"feature_map": map_to_text(self.feature_map)}

    def _fit_function(self) -> RunFit:
        return partial(run_kernel_fit, StateSimulator.for_map(self.feature_map))

    def _keep_model(self, problem: Problem, summary: Summary) -> None:
        self.landmarks_: Floats = problem.records[summary["landmarks"]]
        self.n_landmarks_ = len(self.landmarks_)
        # A later change to `feature_map` must not change what the centres mean.
        self._fitted_map = None if self.feature_map is None else self.feature_map.copy()
        # Without a map, the problem is kept to check the one that the user gives later.
        self._loaded_problem = problem if self.feature_map is None else None

    # Measuring new records.

    def _new_records(self, X: ArrayLike) -> Floats:
        validation.check_fitted(self)
        records = validation.checked_records(self, X, reset=False)
        warn_if_far(records, self._range, getattr(self, "feature_names_in_", None))
        return records

    def _assign(self, records: Floats, config: RunConfig) -> Assignment:
        return run_blocking(partial(self._predictor(records).assign, records, config))

    def _predictor(self, records: Floats) -> KernelPredictor:
        feature_map = self._checked_fitted_map()
        check_angles(feature_map, records)
        comparator = _comparator_for(feature_map, records)
        return KernelPredictor(self._summary, self.landmarks_, comparator)

    def _checked_fitted_map(self) -> QuantumCircuit:
        """Return the fit's feature map, which a loaded model may have had to be given again."""
        if self._fitted_map is not None:
            return self._fitted_map
        stored = self._loaded_problem
        if stored is None or self.feature_map is None:
            raise InputError(
                "The run's folder holds no feature map that this version of Qiskit can read. Give "
                "it again with set_params(feature_map=...)."
            )
        given = stored.with_comparator(_comparator_for(self.feature_map, stored.records))
        if given.comparator_hash != stored.comparator_hash:
            raise InputError("This feature_map is not the one that the run was fitted with.")
        return self.feature_map

    @property
    def _n_features_out(self) -> int:
        return int(self._summary["settings"]["n_clusters"])


def checked_kernel_settings(params: Mapping[str, Any]) -> KernelSettings:
    """Check the parameters of a `QKernelKMeans`, and return them as its settings."""
    check_integer("n_clusters", params["n_clusters"], 1, MAX_CLUSTERS)
    check_integer("n_init", params["n_init"], 1, _MAX_STARTS)
    n_landmarks = params["n_landmarks"]
    if not (isinstance(n_landmarks, str) and n_landmarks == "auto"):
        check_integer("n_landmarks, if not 'auto',", n_landmarks, 1, MAX_LANDMARKS)
        n_landmarks = int(n_landmarks)
    seed = checked_seed(params["random_state"])
    return KernelSettings(int(params["n_clusters"]), n_landmarks, int(params["n_init"]), seed)


def _comparator_for(feature_map: object, records: Floats) -> Comparator:
    """Check a feature map, and return the circuit that measures its fidelities."""
    if not isinstance(feature_map, QuantumCircuit):
        raise InputError(
            "feature_map must be a QuantumCircuit with one parameter for each feature, such as "
            f"zz_feature_map({records.shape[1]}); got {feature_map!r}."
        )
    if feature_map.num_clbits:
        raise InputError(
            "feature_map has classical bits. Remove its measurements, as with "
            "remove_final_measurements()."
        )
    comparator = as_custom_comparator(feature_map, records)
    assert comparator is not None
    return comparator
