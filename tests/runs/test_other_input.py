"""A stored result is given only for the input that it was measured for."""

import tempfile
from pathlib import Path

import anyio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from qkm_runtime import Comparator, Engine, EngineOptions, QKMeans, QkmError, RunStoppedError
from qkm_runtime.clustering.space import fingerprint
from qkm_runtime.runs.estimator import problem_for_estimator
from qkm_runtime.runs.stored import StoredRun
from tests.support import qkm, query

pytestmark = pytest.mark.filterwarnings("ignore::qkm_runtime.QkmWarning")

FAR = 999999999.0
_NOISE = np.random.default_rng(0).normal(0, 0.2, (12, 2))
BLOBS = np.repeat([[1.0, 1.0], [5.0, 5.0]], 6, axis=0) + _NOISE
TABLE = np.vstack([BLOBS, [FAR, FAR]])
ORDER = np.r_[np.random.default_rng(1).permutation(12), 12]
FAR_WEIGHTS = np.r_[np.ones(11), FAR]


def model(**params):
    return QKMeans(**{"n_clusters": 3, "random_state": 0, "max_iter": 3} | params)


def fit_on_one_engine(calls, run_dir=None, **params):
    """Fit each (records, weights) in turn, and return the models and the jobs after each."""

    async def run():
        models, jobs = [], []
        async with Engine(run_dir=run_dir, seed=0) as engine:
            for records, weights in calls:
                models.append(await model(**params).afit(records, None, weights, engine=engine))
                jobs.append(engine.usage["jobs"])
        return models, jobs

    return anyio.run(run)


def on_device(**params):
    options = EngineOptions(mode="job", retry_delay=0.001)
    return {"backend": "ibm_quito", "engine_options": options} | params


def test_a_folder_refuses_rows_whose_order_a_far_value_hides(tmp_path):
    first = model(run_dir=tmp_path).fit(TABLE)
    with pytest.raises(QkmError, match="different data"):
        model(run_dir=tmp_path).fit(TABLE[ORDER])
    assert model(run_dir=tmp_path).fit(TABLE).summary() == first.summary()


def test_a_folder_still_accepts_another_machines_last_digits(tmp_path):
    first = model(run_dir=tmp_path).fit(TABLE)
    again = model(run_dir=tmp_path).fit(np.nextafter(TABLE, np.inf))
    assert again.summary() == first.summary()


@pytest.mark.parametrize(("far", "change"), [(FAR, 0.005), (1e12, 5), (9.97e36, 1000)])
def test_a_folder_refuses_a_change_to_zeros_beside_a_far_value(tmp_path, far, change):
    records = np.c_[BLOBS[:, 0] * change / 20, far * np.eye(12)[0]]
    model(run_dir=tmp_path).fit(records)
    records[1:6, 1] = change
    with pytest.raises(QkmError, match="different data"):
        model(run_dir=tmp_path).fit(records)


def rotations(angles):
    circuit = QuantumCircuit(2)
    for qubit, parameter in enumerate(ParameterVector("p", 2)):
        circuit.ry(parameter, qubit)
    circuit.measure_all()
    return Comparator(circuit, angles)


def scaled_on_machine(seed):
    """Standardise a table of repeated values, with noise in its last digits."""
    levels = np.c_[np.arange(24) % 3 / 10 + 0.1, np.arange(24) % 4 + 5.0]
    noisy = levels * (1 + np.random.default_rng(seed).integers(-2, 3, (24, 2)) * 2.2e-16)
    return (noisy - noisy.mean(axis=0)) / noisy.std(axis=0)


@pytest.mark.parametrize("is_custom", [False, True])
def test_split_repeated_values_resume_a_fit(tmp_path, is_custom):
    params = {"comparator": rotations(lambda x, c: 0.4 * (x - c))} if is_custom else {}
    first = model(run_dir=tmp_path, **params).fit(scaled_on_machine(0))
    for seed in range(1, 5):
        again = model(run_dir=tmp_path, **params).fit(scaled_on_machine(seed))
        assert again.summary() == first.summary()


def test_last_digits_that_change_the_hash_resume_a_fit(tmp_path):
    # 1/256 of the range lies just between two of the hash's steps.
    records = np.array([[0.0], [1], [2], [100], [101], [255], [256]])
    below, above = records.copy(), records.copy()
    below[1] -= 1e-15
    above[1] += 1e-15
    assert fingerprint(below) != fingerprint(above)
    first = model(run_dir=tmp_path).fit(below)
    assert model(run_dir=tmp_path).fit(above).summary() == first.summary()


def test_a_function_with_other_rounding_resumes_a_stopped_fit(ibm, tmp_path):
    def fit(angles, folder, **params):
        device = on_device(run_dir=tmp_path / folder, comparator=rotations(angles), shots=64)
        return model(**device, **params).fit(scaled_on_machine(0))

    with pytest.raises(RunStoppedError):
        fit(lambda x, c: 0.4 * (x - c), "run", max_qpu_seconds=0.001)
    fit(lambda x, c: 0.4 * x - 0.4 * c, "run", max_qpu_seconds=1000)
    paid = len(ibm.jobs)
    query(tmp_path / "run", "UPDATE tasks SET result = NULL")
    fit(lambda x, c: 0.4 * (x - c), "run", max_qpu_seconds=1000)
    assert len(ibm.jobs) == paid


def test_a_folder_refuses_weights_that_a_far_weight_hides(tmp_path):
    model(run_dir=tmp_path).fit(BLOBS, sample_weight=FAR_WEIGHTS)
    with pytest.raises(QkmError, match="different sample_weight"):
        model(run_dir=tmp_path).fit(BLOBS, sample_weight=FAR_WEIGHTS + 3 * np.eye(12)[0])


def test_a_folder_refuses_starts_that_a_far_start_hides(tmp_path):
    def fit_from(rows):
        return model(init=lambda X, k, random_state: X[rows], run_dir=tmp_path).fit(TABLE)

    fit_from([0, 6, 12])
    with pytest.raises(QkmError, match="different starts"):
        fit_from([6, 0, 12])


def test_a_finished_run_does_not_vouch_for_other_records(tmp_path):
    model(run_dir=tmp_path).fit(TABLE)
    assert StoredRun(tmp_path).has_finished(problem_for_estimator(model(), TABLE))
    assert not StoredRun(tmp_path).has_finished(problem_for_estimator(model(), TABLE[ORDER]))


def test_a_sweep_refuses_other_records(tmp_path):
    def sweep(records, code):
        file = tmp_path / "table.csv"
        np.savetxt(file, records, delimiter=",", header="a,b", comments="")
        flags = ["--seed", 0, "--no-standardize", "--run-dir", tmp_path / "run"]
        return qkm("fit", file, "-k", "2-3", *flags, code=code)

    sweep(TABLE, code=0)
    assert "different data" in " ".join(sweep(TABLE[ORDER], code=2).stderr.split())


@pytest.mark.parametrize("variant", ["1:2", "1:1"])
@pytest.mark.parametrize("has_folder", [False, True])
def test_a_shared_engine_measures_other_records_anew(tmp_path, variant, has_folder):
    calls = [(TABLE, None), (TABLE[ORDER], None), (TABLE[ORDER], None)]
    models, jobs = fit_on_one_engine(calls, tmp_path if has_folder else None, variant=variant)
    fresh = fit_on_one_engine(calls[1:2], variant=variant)[0][0]
    assert models[1].labels_.tolist() == fresh.labels_.tolist()
    assert jobs[1] > jobs[0]
    assert jobs[2] == jobs[1]


def test_each_of_two_tables_that_hash_alike_resumes_its_own_fit(tmp_path):
    calls = [(TABLE, None), (TABLE[ORDER], None)]
    first, paid = fit_on_one_engine(calls, tmp_path, random_state=None)
    again, jobs = fit_on_one_engine(calls[::-1], tmp_path, random_state=None)
    assert again[0].labels_.tolist() == first[1].labels_.tolist()
    assert again[1].labels_.tolist() == first[0].labels_.tolist()
    assert jobs[-1] == paid[-1]


def test_other_records_get_a_default_folder_of_their_own(ibm):
    with pytest.raises(RunStoppedError):
        model(**on_device(max_qpu_seconds=0.001)).fit(TABLE)
    fitted = model(**on_device()).fit(TABLE[ORDER])
    assert fitted.run_dir_.endswith("-2")


@pytest.mark.parametrize("has_stored_input", [True, False])
@pytest.mark.parametrize("method", ["predict", "transform"])
def test_a_device_measures_other_new_records_anew(ibm, tmp_path, method, has_stored_input):
    fitted = model(n_clusters=2).fit(BLOBS).set_params(**on_device(run_dir=tmp_path))
    getattr(fitted, method)(TABLE)
    if not has_stored_input:
        query(tmp_path, "DELETE FROM legends WHERE place LIKE 'input:%'")
    before = len(ibm.jobs)
    result = getattr(fitted, method)(TABLE[ORDER])
    labels = result if method == "predict" else result.argmin(axis=1)
    assert labels[:12].tolist() == fitted.labels_[ORDER[:12]].tolist()
    paid = len(ibm.jobs)
    assert paid > before
    getattr(fitted, method)(TABLE[ORDER])
    assert len(ibm.jobs) == paid


def test_a_prediction_of_an_earlier_release_is_not_paid_for_again(ibm, tmp_path):
    fitted = model(n_clusters=2).fit(BLOBS).set_params(**on_device(run_dir=tmp_path))
    labels = fitted.predict(BLOBS)
    query(tmp_path, "DELETE FROM legends WHERE place LIKE 'input:%'")
    paid = len(ibm.jobs)
    assert fitted.predict(BLOBS).tolist() == labels.tolist()
    assert len(ibm.jobs) == paid


@pytest.mark.parametrize("method", ["predict", "transform"])
def test_an_earlier_releases_prediction_with_far_values_is_reused(ibm, tmp_path, method):
    fitted = model(n_clusters=2).fit(BLOBS).set_params(**on_device(run_dir=tmp_path))
    first = getattr(fitted, method)(TABLE)
    query(tmp_path, "DELETE FROM legends WHERE place LIKE 'input:%'")
    paid = len(ibm.jobs)
    assert getattr(fitted, method)(TABLE).tolist() == first.tolist()
    assert len(ibm.jobs) == paid
    getattr(fitted, method)(TABLE[ORDER])
    assert len(ibm.jobs) > paid


def test_a_prediction_is_not_given_the_counts_of_another_circuit(ibm, tmp_path):
    jobs = []
    for comparator in ("hadamard", "one-qubit"):
        fitted = model(n_clusters=2, comparator=comparator).fit(BLOBS)
        fitted.cluster_centers_ = np.array([[1.0, 1.0], [5.0, 5.0]])
        labels = fitted.set_params(**on_device(run_dir=tmp_path)).predict(BLOBS)
        assert labels.tolist() == [0] * 6 + [1] * 6
        jobs.append(len(ibm.jobs))
    assert jobs[1] > jobs[0]


@pytest.mark.slow
@settings(max_examples=40)
@given(
    change=st.sampled_from(["cell", "order", "weight", "scale"]),
    far=st.sampled_from([None, FAR, -1e12, 1e20]),
    unit=st.sampled_from([1.0, 1e-12]),
    seed=st.integers(0, 99),
)
def test_one_change_gives_the_fresh_answer_or_a_refusal(change, far, unit, seed):
    rng = np.random.default_rng(seed)
    records, weights = BLOBS * unit, rng.uniform(1, 2, 12)
    if far is not None:
        records = np.vstack([records, [far * unit] * 2])
        weights = np.r_[weights, abs(far)]
    changed, new_weights = records.copy(), weights.copy()
    row, column = rng.integers(12), rng.integers(2)
    if change == "cell":
        changed[row, column] = 3 * unit
    elif change == "order":
        changed[:12] = np.roll(records[:12], 1 + row % 11, axis=0)
    elif change == "weight":
        new_weights[row] += 5
    else:
        changed[:12, column] *= 2
    calls = [(records, weights), (changed, new_weights)]
    fresh = fit_on_one_engine(calls[1:])[0][0]

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shared = fit_on_one_engine(calls, folder / "engine" if seed % 2 else None)[0][1]
        assert shared.labels_.tolist() == fresh.labels_.tolist()
        assert shared.cluster_centers_.tolist() == fresh.cluster_centers_.tolist()
        model(run_dir=folder / "fit").fit(records, sample_weight=weights)
        with pytest.raises(QkmError, match="holds another run"):
            model(run_dir=folder / "fit").fit(changed, sample_weight=new_weights)
