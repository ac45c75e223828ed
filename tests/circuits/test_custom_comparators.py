"""Feature maps and custom comparators, from their circuits to a report."""

import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import z_feature_map, zz_feature_map
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

from qkm_runtime import (
    Comparator,
    EngineOptions,
    QKMeans,
    QkmError,
    RunStoppedError,
    UnreliableLabelsWarning,
)
from qkm_runtime.runs.comparing import hash_comparator
from qkm_runtime.runs.meter import EngineMeter
from qkm_runtime.studies import run_study
from tests.circuits.helpers import CENTRES, RECORDS, TRUTH, custom, turning
from tests.support import qkm, same_partition


def test_a_custom_comparator_gets_the_records_as_they_were_given_and_all_the_rest(tmp_path):
    def angles(records, centroids):
        assert set(map(tuple, records)) <= set(map(tuple, RECORDS))
        return records - centroids

    model = QKMeans(
        comparator=Comparator(turning(), angles), backend="fake_guadalupe", random_state=0
    )
    likely = model.plan(RECORDS)["likely"]["qpu_seconds"]
    summary = model.set_params(run_dir=tmp_path).fit(RECORDS).summary()
    assert same_partition(model.labels_, TRUTH)
    assert model.confidence_.min() > 0.9
    assert summary["comparator"] == {"name": "own", "changed_by_noise": 0, "unlike_kmeans": 0}
    assert likely == pytest.approx(summary["usage"]["qpu_seconds"], rel=0.4)
    assert model.circuit(RECORDS) == model.comparator.circuit
    assert model.circuit(RECORDS, transpiled=True).parameters == model.comparator.circuit.parameters
    saved = pickle.loads(pickle.dumps(model))
    assert saved.predict(RECORDS[:6]).tolist() == model.labels_[:6].tolist()
    assert saved.transform(RECORDS).shape == (45, 3)
    assert clone(model).comparator is model.comparator
    qkm("report", tmp_path)
    assert "Ry(t[1])" in (tmp_path / "report.html").read_text()
    loaded = QKMeans.load(tmp_path)
    with pytest.raises(QkmError, match="set_params"):
        loaded.predict(RECORDS)
    with pytest.raises(QkmError, match="not the one"):
        loaded.set_params(comparator=custom(2)).predict(RECORDS)
    assert (
        loaded.set_params(comparator=custom()).predict(RECORDS).tolist() == model.labels_.tolist()
    )


def test_a_custom_comparator_resumes_and_another_is_refused(tmp_path):
    def fit(comparator, budget=None):
        model = QKMeans(comparator=comparator, run_dir=tmp_path, max_qpu_seconds=budget)
        return model.set_params(random_state=0).fit(RECORDS).summary()

    with pytest.raises(RunStoppedError):
        fit(custom(), budget=8)
    assert "Run the script" in qkm("resume", tmp_path, code=2).output
    with pytest.raises(QkmError, match="different comparator"):
        fit(custom(1.1))
    summary = fit(custom())
    assert summary["usage"]["jobs"] == sum(len(step["rounds"]) for step in summary["iterations"])


def test_functions_that_differ_only_for_far_pairs_of_sorted_records_have_two_names():
    line = np.linspace(0, 10, 60)[:, None] * [1, 1]
    line = np.r_[line[::2], line[::-2]]
    clipped = Comparator(turning(), lambda x, c: np.clip(x - c, -9.9, 9.9))
    assert hash_comparator(custom(), line) != hash_comparator(clipped, line)


def test_a_centroid_whose_shots_are_all_discarded_loses():
    def angles(x, c):
        far = np.linalg.norm(x - c, axis=1) > 0.6
        return np.column_stack([np.full(len(x), 2.0), np.pi * far])

    gate = Comparator(turning(), angles, alike={"00"}, discard={"10", "11"})
    summary = QKMeans(comparator=gate, init=CENTRES, random_state=0).fit(RECORDS).summary()
    assert summary["labels"] == TRUTH.tolist()
    assert summary["warnings"] == {}
    assert summary["comparator"] == {"name": "own", "changed_by_noise": 0, "unlike_kmeans": 0}


def test_a_transpiled_feature_map_is_measured_on_its_own_qubits_alone():
    placed = transpile(zz_feature_map(2, reps=1), FakeGuadalupeV2(), seed_transpiler=0)
    assert QKMeans(comparator=placed, backend="fake_manila").plan(RECORDS[:9])["qubits"] == 2


def test_angles_that_ignore_the_data_give_chance_clusters():
    blind = Comparator(turning(), lambda x, c: np.ones((len(x), 2)))
    with pytest.warns(UnreliableLabelsWarning, match="follow the data"):
        model = QKMeans(comparator=blind, init=CENTRES, max_iter=2, random_state=0).fit(RECORDS)
    assert abs(adjusted_rand_score(TRUTH, model.labels_)) < 0.15


def test_discarded_shots_show_in_the_ledger():
    discard = {f"1{n:02b}" for n in range(4)}
    half = Comparator(turning(coin=True), lambda x, c: x - c, alike={"000"}, discard=discard)
    summary = QKMeans(comparator=half, init=CENTRES, random_state=0).fit(RECORDS).summary()
    assert same_partition(summary["labels"], TRUTH)
    rates = summary["post_selection"]
    assert rates["observed"]["kept"] == pytest.approx(0.5, abs=0.01)
    assert rates["observed"]["register"] == pytest.approx(0.5, abs=0.01)
    assert rates["theory"]["register"] == pytest.approx(0.5)


def test_a_choice_that_differs_from_k_means_is_not_put_down_to_noise():
    farthest = Comparator(turning(), lambda x, c: x - c, alike={"01", "10", "11"})
    model = QKMeans(comparator=farthest, init=CENTRES, max_iter=1, shots=20_000, random_state=0)
    with pytest.warns(UnreliableLabelsWarning, match="less often for nearer"):
        found = model.fit(RECORDS).summary()["comparator"]
    assert found["unlike_kmeans"] == 1
    assert found["changed_by_noise"] < 0.1


def test_a_record_stays_on_one_tile_through_every_round(monkeypatch):
    async def measure(meter, rows):
        seen.update(zip(map(tuple, rows.records[:, 0]), rows.tiles.tolist(), strict=True))
        rounds.append(len(rows.tiles))
        return await usual(meter, rows)

    seen = set()
    rounds = []
    usual = EngineMeter.measure
    monkeypatch.setattr(EngineMeter, "measure", measure)
    QKMeans(comparator=custom(0.15), backend="fake_guadalupe", max_iter=2, random_state=0).fit(
        RECORDS
    )
    assert len(set(rounds)) > 1
    assert len(seen) == len(RECORDS)


@pytest.mark.parametrize("feature_map", [z_feature_map(2, reps=1), zz_feature_map(2, reps=1)])
def test_a_feature_map_compares_by_fidelity(feature_map):
    def state(x):
        return Statevector(feature_map.assign_parameters(x))

    records, centres = (RECORDS - CENTRES[0]) / 2, (CENTRES - CENTRES[0]) / 2
    model = QKMeans(comparator=feature_map, init=centres, max_iter=1, random_state=0).fit(records)
    exact = [np.argmax([abs(state(x).inner(state(c))) for c in centres]) for x in records]
    assert np.mean(model.labels_ == exact) >= 0.97


def test_a_comparator_that_measures_midway_runs_and_has_no_noiseless_figures():
    circuit = QuantumCircuit(1, 2)
    for bit, angle in enumerate(ParameterVector("t", 2)):
        circuit.ry(angle, 0)
        circuit.measure(0, bit)
        circuit.reset(0)
    model = QKMeans(
        comparator=Comparator(circuit, np.subtract), init=CENTRES, shots=200, max_iter=1
    )
    plan = model.set_params(random_state=0).plan(RECORDS[:6])
    assert plan["likely"]["qpu_seconds"] == plan["at_most"]["qpu_seconds"]
    assert model.fit(RECORDS[:6]).labels_.tolist() == TRUTH[:6].tolist()
    assert model.summary()["comparator"]["changed_by_noise"] is None


def waiting():
    circuit = QuantumCircuit(1)
    circuit.delay(ParameterVector("t", 1)[0], 0, "us")
    return circuit.measure_all(inplace=False)


def flipped():
    circuit = QuantumCircuit(2)
    circuit.ry(ParameterVector("t", 1)[0], 0)
    circuit.x(1)
    return circuit.measure_all(inplace=False)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        (lambda: {"comparator": Comparator(turning(), lambda x, c: (x - c).T)}, "shape"),
        (lambda: {"comparator": Comparator(turning(), lambda x, c: x * np.nan)}, "NaN"),
        (lambda: {"comparator": Comparator(turning(), lambda x, c: x * 1j)}, "real numbers"),
        (lambda: {"comparator": Comparator(turning(), np.subtract, {"000"})}, "no outcome"),
        (lambda: {"comparator": Comparator(turning(), np.subtract, {0})}, "no outcome"),
        (lambda: {"comparator": Comparator(turning(), np.subtract, "00", "00")}, "both"),
        (lambda: {"comparator": Comparator(turning(), np.subtract, set())}, "never match"),
        (lambda: {"comparator": Comparator(QuantumCircuit(1, 1), np.subtract)}, "must measure"),
        (
            lambda: {"comparator": Comparator(flipped(), lambda x, c: x[:, 0], "01")},
            "never matches",
        ),
        (lambda: {"comparator": Comparator(waiting(), lambda x, c: x[:, 0])}, "fixed length"),
        (lambda: {"comparator": z_feature_map(3)}, "one for each"),
        (lambda: {"comparator": turning()}, "Comparator"),
        (lambda: {"comparator": "swop"}, "one of"),
        (lambda: {"comparator": "swap", "variant": "1:2"}, "does not go with"),
        (lambda: {"comparator": "one-qubit", "encoding": "ffqram"}, "does not go with"),
        (lambda: {"comparator": custom(), "probes": True}, "does not go with"),
    ],
)
def test_a_mistake_is_named_before_any_job(params, message):
    events = []
    with pytest.raises(QkmError, match=message):
        QKMeans(**params(), engine_options=EngineOptions(on_event=events.append)).fit(RECORDS)
    assert "job_submitted" not in [event["event"] for event in events]


def misreading(error):
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[1 - error, error], [error, 1 - error]]))
    return AerSimulator(noise_model=model)


@pytest.mark.slow
def test_a_study_keeps_custom_comparators_and_simulators_by_their_content(tmp_path):
    def run(scale, error, workers):
        kept = []
        spec = {
            "data": "blobs3",
            "comparator": ["one-qubit", custom(scale), z_feature_map(2, reps=1)],
            "backend": {"mine": misreading(error)},
            "seeds": 1,
            "baselines": [],
        }
        rows = run_study(spec, tmp_path, workers=workers, on_progress=lambda n, _: kept.append(n))
        return rows, kept[0]

    rows, _ = run(0.5, 0.02, workers=2)
    assert [(r["comparator"], r["variant"], r["backend"], r["status"]) for r in rows] == [
        ("one-qubit", "1:2", "mine", "done"),
        ("own", "1:1", "mine", "done"),
        ("ZFeatureMap", "1:1", "mine", "done"),
    ]
    assert run(0.5, 0.02, 1)[1] == 3
    assert run(0.6, 0.02, 1)[1] == 2
    assert run(0.5, 0.03, 1)[1] == 0
    with pytest.raises(QkmError, match="noise_scale needs a fake backend"):
        run_study({"data": "blobs3", "backend": misreading(0.1), "noise_scale": [1, 2]}, tmp_path)


def test_a_feature_maps_angle_function_keeps_the_name_that_released_pickles_hold():
    function = pickle.loads(b"cqkm_runtime.circuits.feature_map\n_side_by_side\n.")
    assert function(np.array([[1.0]]), np.array([[2.0]])).tolist() == [[1, 2]]
