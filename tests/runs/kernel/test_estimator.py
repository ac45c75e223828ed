"""`QKernelKMeans` as a user calls it."""

import json
import pickle

import anyio
import numpy as np
import pandas as pd
import pytest
from qiskit import QiskitError, QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import efficient_su2, pauli_feature_map, zz_feature_map
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from sklearn.metrics import adjusted_rand_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from qkm_runtime import (
    DegenerateClustersWarning,
    Engine,
    EngineOptions,
    QKernelKMeans,
    QKMeans,
    QkmError,
    RunStoppedError,
    UnreliableLabelsWarning,
)
from qkm_runtime.clustering.kernel.exact import exact_kernel
from qkm_runtime.runs.kernel import feature_maps
from qkm_runtime.runs.kernel.feature_maps import StateSimulator
from tests.runs.kernel.maps import RINGS, TRUTH, ring_map, ring_model
from tests.support import same_partition

RULED_OUT = dict.fromkeys(
    [
        "check_methods_sample_order_invariance",
        "check_methods_subset_invariance",
        "check_sample_weight_equivalence_on_dense_data",
        "check_sample_weight_equivalence_on_sparse_data",
    ],
    "It wants two measurements by transform to agree to seven digits.",
)


class AnyWidth(QKernelKMeans):
    """Takes a map of two qubits for as many features as a check brings."""

    def fit(self, X, y=None, sample_weight=None):
        shape = X.shape if hasattr(X, "shape") else np.asarray(X).shape
        x = ParameterVector("x", shape[1] if len(shape) == 2 else 1)
        self.feature_map = QuantumCircuit(2)
        for feature, angle in enumerate(x):
            self.feature_map.ry(angle, feature % 2)
        try:
            return super().fit(X, y, sample_weight)
        finally:
            self.feature_map = None


@pytest.fixture(scope="module")
def fitted():
    return ring_model().fit(RINGS, TRUTH)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qkm_runtime.QkmWarning")
@parametrize_with_checks([AnyWidth(n_init=3)], expected_failed_checks=lambda model: RULED_OUT)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_two_rings_are_separated(fitted):
    assert same_partition(fitted.labels_, TRUTH)
    assert fitted.confidence_.min() > 0.99
    np.testing.assert_array_equal(fitted.landmarks_, RINGS[fitted.summary()["landmarks"]])


def test_the_summary_is_json_and_compares_with_the_exact_kernel(fitted):
    summary = json.loads(json.dumps(fitted.summary(), allow_nan=False))
    kernel = np.prod(np.cos(1.1 * (RINGS[:, None] - RINGS)) ** 4, axis=2)
    sse = 60 - sum(kernel[np.ix_(ring == TRUTH, ring == TRUTH)].sum() / 30 for ring in (0, 1))
    assert summary["classical"]["sse_of_labels"] == pytest.approx(sse, rel=1e-5)
    assert summary["sse"] == pytest.approx(sse, rel=0.03)
    assert summary["v_measure"] == 1
    assert summary["ledger"]["total"] == summary["usage"]["executions"]
    assert "Landmarks" in fitted.summary()._repr_html_()


def test_the_comparison_steers_nothing(fitted, monkeypatch):
    monkeypatch.setattr(StateSimulator, "for_map", lambda feature_map: None)
    summary = ring_model().fit(RINGS, TRUTH).summary()
    assert summary["classical"] is None
    assert summary["confidence"] == fitted.summary()["confidence"]


def test_transform_gives_the_distances_in_the_feature_space(fitted):
    new = np.array([[0.0, 0.3], [0.0, -1.0], [0.7, 0.7]])
    everything = np.vstack([new, RINGS])
    kernel = np.prod(np.cos(1.1 * (everything[:, None] - RINGS)) ** 4, axis=2)
    for cluster, measured in enumerate(fitted.transform(new).T):
        columns = kernel[:, fitted.labels_ == cluster]
        squares = 1 - 2 * columns[:3].mean(axis=1) + columns[3:][fitted.labels_ == cluster].mean()
        np.testing.assert_allclose(measured**2, squares, atol=0.08)


def test_predict_gives_a_confidence_and_says_what_it_cost():
    fitted = ring_model(n_landmarks=24).fit(RINGS)
    labels, confidence = fitted.predict(RINGS[:5], return_confidence=True)
    np.testing.assert_array_equal(labels, fitted.labels_[:5])
    assert confidence.min() > 0.99
    assert fitted.prediction_usage_["jobs"] == 1


@pytest.mark.slow
def test_a_map_too_wide_to_simulate_has_a_plan_of_its_bound():
    records = np.random.default_rng(0).uniform(size=(30, 20))
    model = QKernelKMeans(2, ring_map(20, copies=1), backend="aer", n_landmarks=4)
    plan = model.plan(records)
    assert plan["likely"]["qpu_seconds"] == plan["at_most"]["qpu_seconds"]


def test_a_pickle_predicts_with_the_map_of_the_fit(fitted):
    model = pickle.loads(pickle.dumps(fitted)).set_params(feature_map=ring_map(gain=0.1))
    np.testing.assert_array_equal(model.predict(RINGS[:10]), fitted.labels_[:10])


@pytest.mark.parametrize("method", ["fit", "predict", "transform"])
def test_the_plan_forecasts_a_call(fitted, method):
    seconds = []

    def on_event(event):
        if event["event"] == "job_submitted":
            seconds.append(event["forecast"])

    model = pickle.loads(pickle.dumps(fitted))
    model.set_params(engine_options=EngineOptions(on_event=on_event))
    plan = model.plan(RINGS, method=method)
    assert not seconds
    getattr(model, method)(RINGS)
    assert 1 / 1.5 < plan["likely"]["qpu_seconds"] / sum(seconds) < 1.5
    assert sum(seconds) <= plan["at_most"]["qpu_seconds"]


@pytest.mark.parametrize(("scale", "words"), [(0.001, "near 1.*wider"), (100, "near 0.*narrower")])
@pytest.mark.slow
def test_the_plan_and_the_fit_warn_of_a_flat_kernel(scale, words):
    records = scale * np.random.default_rng(0).uniform(size=(40, 4))
    model = QKernelKMeans(2, zz_feature_map(4), random_state=0)
    with pytest.warns(UnreliableLabelsWarning, match=words):
        plan = model.plan(records)
    assert "Rescale" in plan["forecast"]
    with pytest.warns(UnreliableLabelsWarning, match=words):
        summary = model.fit(records).summary()
    assert summary["verdict"].startswith("Not converged")
    assert summary["usage"]["jobs"] == 1


def test_a_device_of_pure_noise_gives_a_warning_and_chance_clusters():
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[0.5, 0.5], [0.5, 0.5]]))
    model = ring_model(backend=AerSimulator(noise_model=noise))
    with pytest.warns(UnreliableLabelsWarning, match="signal is gone"):
        model.fit(RINGS)
    assert abs(adjusted_rand_score(TRUTH, model.labels_)) < 0.1
    with pytest.raises(QkmError, match="lost its signal"):
        model.predict(RINGS)


def test_too_few_distinct_records_are_warned_of():
    with pytest.warns(DegenerateClustersWarning, match="only 2 distinct"):
        model = ring_model(n_clusters=3).fit([[0, 0], [0, 0], [1, 1], [1, 1]])
    assert same_partition(model.labels_, [0, 0, 1, 1])


def arccos_map():
    x = ParameterVector("x", 2)
    circuit = QuantumCircuit(1)
    circuit.ry((3 * x[0]).arccos() + x[1], 0)
    return circuit


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"feature_map": None}, "feature_map must be a QuantumCircuit"),
        ({"feature_map": ring_map(3)}, "3 parameter.* 2 feature"),
        ({"feature_map": ring_map().measure_all(inplace=False)}, "Remove its measurements"),
        ({"feature_map": arccos_map()}, "no real angle for row"),
        ({"n_landmarks": 0}, "n_landmarks"),
        ({"n_landmarks": "many"}, "n_landmarks"),
        ({"n_clusters": 61}, "more than the number of records"),
        ({"n_init": 0}, "n_init"),
    ],
)
def test_bad_input_is_refused_before_any_job(params, words):
    with pytest.raises(ValueError, match=words):
        ring_model(max_qpu_seconds=0, **params).fit(RINGS)


def test_a_budget_stops_the_fit_and_the_same_call_finishes_it(fitted, tmp_path):
    first_job = fitted.summary()["iterations"][0]["usage"]["qpu_seconds"]
    with pytest.raises(RunStoppedError):
        ring_model(run_dir=tmp_path, max_qpu_seconds=first_job + 1).fit(RINGS)
    with pytest.raises(QkmError, match="unfinished"):
        QKernelKMeans.load(tmp_path)
    resumed = ring_model(run_dir=tmp_path).fit(RINGS, TRUTH).summary()
    assert resumed | {"run_dir": None} == fitted.summary()


@pytest.mark.parametrize(
    ("model", "records", "words"),
    [
        (ring_model(feature_map=ring_map(gain=2.3)), RINGS, "comparator content"),
        (ring_model(n_landmarks=8), RINGS, "n_landmarks='auto', not 8"),
        (ring_model(), RINGS[::-1], "different data"),
        (QKMeans(2), RINGS, "a fit of QKernelKMeans"),
    ],
)
def test_a_folder_refuses_another_fit(model, records, words, tmp_path):
    with pytest.raises(RunStoppedError):
        ring_model(run_dir=tmp_path, max_qpu_seconds=0).fit(RINGS)
    with pytest.raises(ValueError, match=words):
        model.set_params(run_dir=tmp_path).fit(records)


def test_a_loaded_model_has_its_map_and_its_columns(tmp_path):
    frame = pd.DataFrame(RINGS, columns=["east", "north"])
    labels = ring_model(run_dir=tmp_path, n_landmarks=24).fit_predict(frame)
    loaded = QKernelKMeans.load(tmp_path)
    assert loaded.n_landmarks == loaded.n_landmarks_ == 24
    np.testing.assert_array_equal(loaded.predict(frame[:8]), labels[:8])
    with pytest.raises(ValueError, match="feature names"):
        loaded.predict(frame[["north", "east"]])


def test_a_map_that_cannot_be_read_back_is_asked_for_and_checked(tmp_path, monkeypatch):
    labels = ring_model(run_dir=tmp_path, n_landmarks=24).fit_predict(RINGS)

    def refuse(file):
        raise QiskitError("A later version wrote this.")

    monkeypatch.setattr(feature_maps.qpy, "load", refuse)
    loaded = QKernelKMeans.load(tmp_path)
    monkeypatch.undo()
    with pytest.raises(ValueError, match="set_params"):
        loaded.predict(RINGS)
    with pytest.raises(ValueError, match="not the one"):
        loaded.set_params(feature_map=ring_map(gain=2)).predict(RINGS)
    predicted = loaded.set_params(feature_map=ring_map()).predict(RINGS[:8])
    np.testing.assert_array_equal(predicted, labels[:8])


def test_a_kernel_fit_and_a_k_means_fit_share_an_engine(tmp_path):
    async def run():
        async with Engine(run_dir=tmp_path) as engine:
            await QKMeans(2, random_state=0).afit(RINGS[:6], engine=engine)
            return await ring_model().afit(RINGS, engine=engine)

    labels = anyio.run(run).labels_
    np.testing.assert_array_equal(QKernelKMeans.load(tmp_path, fit=2).labels_, labels)
    assert len(QKMeans.load(tmp_path, fit=1).labels_) == 6
    with pytest.raises(ValueError, match="Choose one by its number"):
        QKernelKMeans.load(tmp_path)
    with pytest.raises(ValueError, match=r"Use QKMeans\.load"):
        QKernelKMeans.load(tmp_path, fit=1)


def controlled_map():
    x = ParameterVector("x", 3)
    circuit = QuantumCircuit(5)
    circuit.h([0, 4])
    circuit.cp(x[0] * x[1], 4, 0)
    circuit.barrier()
    circuit.cry(x[2].sin(), 0, 2)
    circuit.swap(2, 4)
    circuit.rxx(x[1], 4, 0)
    return circuit


@pytest.mark.parametrize(
    "feature_map",
    [controlled_map(), efficient_su2(2, reps=1), pauli_feature_map(3, paulis=["Y", "XZ", "ZZZ"])],
    ids=["controlled", "su2", "pauli"],
)
def test_simulated_fidelities_are_those_of_qiskits_states(feature_map):
    records = np.random.default_rng(0).normal(size=(6, feature_map.num_parameters))
    expected = np.array([Statevector(feature_map.assign_parameters(x)).data for x in records])
    states = StateSimulator.for_map(feature_map).states(records)
    np.testing.assert_allclose(exact_kernel(states), exact_kernel(expected), atol=1e-10)
