"""The estimators: scikit-learn's contract, summaries, shared engines and bad input."""

import json
import pickle
from functools import partial

import anyio
import numpy as np
import pandas as pd
import pytest
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from scipy.sparse import csr_array
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from qkm_runtime import (
    Comparator,
    DegenerateClustersWarning,
    DeltaKMeans,
    Engine,
    EngineOptions,
    QKMeans,
    QkmError,
    RunStoppedError,
    UnreliableLabelsWarning,
)
from qkm_runtime.runs.estimator import make_problem, problem_for_estimator
from tests.support import python, rotations, same_partition, standardised

BLOBS, TRUTH = standardised("blobs", 60)
IRIS, _ = standardised("iris")
RULED_OUT = dict.fromkeys(
    [
        "check_methods_sample_order_invariance",
        "check_methods_subset_invariance",
        "check_sample_weight_equivalence_on_dense_data",
        "check_sample_weight_equivalence_on_sparse_data",
    ],
    "It wants two measurements by transform to agree to seven digits.",
)


@pytest.mark.filterwarnings("ignore::qkm_runtime.QkmWarning")
@parametrize_with_checks(
    [QKMeans(), DeltaKMeans()],
    expected_failed_checks=lambda model: RULED_OUT if isinstance(model, QKMeans) else {},
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_pipeline_on_a_data_frame_clones_and_pickles():
    frame = pd.DataFrame(BLOBS * [1000, 0.01], columns=["a", "b"])
    pipeline = clone(make_pipeline(StandardScaler(), QKMeans(random_state=0)))
    labels = pipeline.fit_predict(frame)
    assert same_partition(labels, TRUTH)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(pipeline)).predict(frame), labels)


def test_a_pickle_with_the_earlier_attribute_names_keeps_its_comparator(tmp_path):
    def as_earlier_release(value, names):
        copy = object.__new__(type(value))
        vars(copy).update({names.get(name, name): item for name, item in vars(value).items()})
        return copy

    comparator = Comparator(rotations(2), lambda x, c: (x - c) / 2)
    fitted = QKMeans(comparator=comparator, max_iter=1, random_state=0, run_dir=tmp_path).fit(BLOBS)
    loaded = QKMeans.load(tmp_path).set_params(comparator=comparator)
    loaded._loaded_problem = as_earlier_release(
        loaded._loaded_problem, {"comparator_hash": "own_name", "custom_comparator": "own"}
    )
    for model in (fitted, loaded):
        names = {"_custom_comparator": "_own", "_loaded_problem": "_loaded"}
        restored = pickle.loads(pickle.dumps(as_earlier_release(model, names)))
        np.testing.assert_array_equal(restored.predict(BLOBS), fitted.predict(BLOBS))


def test_a_problem_can_be_made_from_parameters_alone():
    problem = make_problem(BLOBS, TRUTH, n_clusters=4, shots=64)
    assert problem.settings.variant == "1:1"
    assert problem.identity == problem_for_estimator(QKMeans(4, shots=64), BLOBS).identity


def test_the_summary_is_json_and_its_parts_add_up():
    model = QKMeans.paper(variant="1:k", random_state=0).fit(BLOBS, TRUTH)
    summary = json.loads(json.dumps(model.summary(), allow_nan=False))
    steps = summary["iterations"]
    assert summary["labels"] == model.labels_.tolist()
    assert summary["sse"] == pytest.approx(
        np.sum((BLOBS - model.cluster_centers_[model.labels_]) ** 2)
    )
    assert summary["v_measure"] > 0.8
    ledger = summary["ledger"]
    assert ledger["total"] == 60 * 3072 * len(steps)
    assert ledger["total"] == summary["usage"]["executions"]
    assert 2 * ledger["total"] == sum(ledger.values())
    assert ledger == {name: sum(step["ledger"][name] for step in steps) for name in ledger}
    assert summary["usage"]["qpu_seconds"] == pytest.approx(
        (2.6 + 60 * 1e-4) * len(steps) + 259e-6 * ledger["total"]
    )
    rates = summary["post_selection"]
    assert rates["observed"] == pytest.approx(rates["theory"], abs=0.004)
    assert min(rates["observed"].values()) > 0.02
    assert QKMeans(random_state=0).fit(BLOBS).summary()["v_measure"] is None


def test_a_seed_repeats_a_fit_and_no_seed_does_not():
    def confidence(seed):
        return QKMeans(random_state=seed, init=IRIS[:3], max_iter=2).fit(IRIS).confidence_.tolist()

    assert confidence(3) == confidence(3)
    assert confidence(3) != confidence(4)
    assert confidence(None) != confidence(None)


@pytest.mark.anyio
async def test_fit_works_inside_a_running_loop_and_equals_afit():
    blocking = QKMeans(random_state=1).fit(IRIS)
    assert blocking.summary() == (await QKMeans(random_state=1).afit(IRIS)).summary()


@pytest.mark.anyio
@pytest.mark.parametrize("make", [QKMeans.paper, partial(QKMeans, variant="1:1")])
async def test_seven_fits_on_one_engine_share_their_jobs(make):
    models = [make(k, max_iter=5, random_state=0) for k in range(2, 9)]
    async with Engine() as engine, anyio.create_task_group() as tasks:
        for model in models:
            tasks.start_soon(lambda model=model: model.afit(IRIS, engine=engine))
    alone = clone(models[1]).fit(IRIS)
    rounds = [sum(len(step["rounds"]) for step in m.summary()["iterations"]) for m in models]
    assert engine.usage["jobs"] <= min(2 * max(rounds), sum(rounds) / 2)
    np.testing.assert_array_equal(models[1].confidence_, alone.confidence_)
    shares = sum(model.summary()["usage"]["qpu_seconds"] for model in models)
    assert shares == pytest.approx(engine.usage["qpu_seconds"])


@pytest.mark.anyio
async def test_a_shared_engine_ignores_none_of_a_fits_own_limits(tmp_path):
    async with Engine() as engine:
        with pytest.raises(RunStoppedError):
            await QKMeans(max_qpu_seconds=1).afit(IRIS, engine=engine)
        for conflict in ({"run_dir": tmp_path}, {"backend": "fake_quito"}):
            with pytest.raises(ValueError, match="not the engine's"):
                await QKMeans(**conflict).afit(IRIS, engine=engine)
    assert engine.usage["jobs"] == 0


def test_labels_follow_the_counts_and_not_the_distances():
    # With every bit misread, the counts say that the farthest centroid is the nearest.
    lying = NoiseModel()
    lying.add_all_qubit_readout_error(ReadoutError([[0, 1], [1, 0]]))
    records, _ = standardised("blobs3")
    model = QKMeans(2, probes=False, max_iter=1, random_state=0)
    model.set_params(backend=AerSimulator(noise_model=lying)).fit(records)
    assert model.summary()["agreement"] == 0


@pytest.mark.parametrize(
    ("params", "records", "message"),
    [
        ({}, [[0, 1], [np.nan, 1], [2, 2]], "NaN in row 1, column 0"),
        ({}, [["a", "b"]] * 3, "table of numbers"),
        ({}, BLOBS[:2], "n_clusters=3 is more than the number of records"),
        ({"embedding": "l2"}, [[1, 1], [0, 0], [1, 2]], "Row 1 is a zero vector"),
        ({"variant": "2:1"}, BLOBS, "variant must be one of 'auto', '1:1', .*; got '2:1'"),
        ({"variant": "1:2", "shots": 64}, BLOBS, "shots=64 is a setting of the paper's variants"),
        ({"n_init": 0}, BLOBS, "n_init must be a whole number"),
        ({"init": lambda X, k, random_state: X[:2]}, BLOBS, r"init has the shape \(2, 2\)"),
        ({}, csr_array((5, 5000)), "sparse.*TruncatedSVD"),
        ({"shots": 0}, BLOBS, "shots must be a whole number"),
        ({"shots": "many"}, BLOBS, "shots must be 'auto'"),
        ({"init": BLOBS[:2]}, BLOBS, r"init has the shape \(2, 2\)"),
        ({"init": BLOBS[:3] * 1e200}, BLOBS, "finite centroids"),
        ({"n_clusters": 300}, BLOBS, "from 1 to 256"),
        ({"max_qpu_seconds": -1}, BLOBS, "max_qpu_seconds must be"),
        ({"engine_options": {"mode": "job"}}, BLOBS, "must be an EngineOptions"),
        ({"backend": "kingston"}, BLOBS, "Did you mean 'fake_kingston'"),
        ({"variant": "1:1"}, np.eye(3, 1024), "1,024 features and the limit is 1,023"),
        ({}, np.eye(3, 4097), "4,097 features and the limit is 4,096"),
        ({"variant": "M:k", "block_size": 60, "backend": "fake_quito"}, BLOBS, "has 5.*block_size"),
        (
            {"variant": "M:k", "block_size": 150, "backend": "fake_fez"},
            IRIS,
            "too costly.*block_size",
        ),
    ],
)
def test_bad_input_is_refused_before_any_job(params, records, message):
    events = []
    model = QKMeans(engine_options=EngineOptions(on_event=events.append)).set_params(**params)
    with pytest.raises(QkmError, match=message) as caught:
        model.fit(records)
    assert isinstance(caught.value, ValueError)
    assert "job_submitted" not in [event["event"] for event in events]


def test_a_refused_fit_leaves_its_folder_free_for_the_corrected_one(tmp_path):
    model = QKMeans(variant="M:k", block_size=60, backend="fake_quito", run_dir=tmp_path)
    with pytest.raises(ValueError, match="qubits"):
        model.fit(BLOBS)
    assert same_partition(model.set_params(variant="1:1", random_state=0).fit(BLOBS).labels_, TRUTH)


@pytest.mark.filterwarnings("ignore::qkm_runtime.UnreliableLabelsWarning")
@pytest.mark.parametrize("make", [partial(QKMeans, variant="1:1"), QKMeans.paper, DeltaKMeans])
@pytest.mark.parametrize(
    ("records", "init"),
    [(np.ones((6, 2)), "k-means++"), (BLOBS[:, :1] / 9 + 1, [[0.9], [1.1], [-40.0]])],
    ids=["duplicates", "empty"],
)
def test_degenerate_clusters_give_finite_centroids_and_a_warning(make, records, init):
    with pytest.warns(DegenerateClustersWarning):
        model = make(3, init=init, random_state=0).fit(records)
    assert np.isfinite(model.cluster_centers_).all()


def test_records_with_no_surviving_shot_are_topped_up():
    model = QKMeans.paper(variant="1:k", shots=2, max_iter=1, random_state=0)
    with pytest.warns(UnreliableLabelsWarning, match="mean confidence"):
        summary = model.fit(BLOBS).summary()
    first, top_up = summary["iterations"][0]["rounds"]
    assert 0 < top_up["circuits"] < first["circuits"]


def test_top_ups_are_bounded_and_end_in_a_warning_and_unbiased_guesses():
    never_one = NoiseModel()
    never_one.add_all_qubit_readout_error(ReadoutError([[1, 0], [1, 0]]))
    model = QKMeans.paper(backend=AerSimulator(noise_model=never_one), max_iter=1, random_state=0)
    with pytest.warns(UnreliableLabelsWarning, match="60 record.* no surviving shot"):
        model.fit(BLOBS)
    assert model.summary()["usage"]["jobs"] == 3
    assert set(model.labels_) == {0, 1, 2}
    np.testing.assert_allclose(model.confidence_, 1 / 3)


def test_the_package_may_be_first_used_in_a_thread_that_ends():
    script = """
import threading, qkm_runtime
def fit():
    model = qkm_runtime.QKMeans(2, backend="fake_quito", random_state=0)
    print(model.fit([[0], [1], [9]]).inertia_)
for _ in range(2):
    thread = threading.Thread(target=fit)
    thread.start()
    thread.join()
"""
    assert [float(x) for x in python("-c", script).stdout.split()] == pytest.approx([0.5, 0.5])


def test_a_search_over_settings_scores_by_measured_sse():
    search = GridSearchCV(QKMeans(random_state=0), {"n_clusters": [2, 3]}, cv=2).fit(BLOBS)
    assert search.best_params_ == {"n_clusters": 3}
    assert search.score(BLOBS) == pytest.approx(-search.best_estimator_.inertia_)


def test_a_folder_notices_a_change_in_a_small_feature_beside_a_huge_one(tmp_path):
    records = np.c_[1e12 + 1e10 * BLOBS[:, 0], BLOBS[:, 1]]
    model = QKMeans(random_state=0, run_dir=tmp_path)
    assert model.fit(records, TRUTH).summary()["v_measure"] is not None
    assert model.fit(records).summary()["v_measure"] is None
    with pytest.raises(ValueError, match="different data"):
        model.fit(np.add(records, [0, 100]))
    with pytest.raises(NotFittedError):
        model.predict(records)


@pytest.mark.anyio
async def test_fits_with_one_seed_are_each_charged_for_their_own_jobs():
    async with Engine() as engine:
        fits = [
            await QKMeans(max_iter=n, random_state=0).afit(BLOBS, engine=engine) for n in (8, 9)
        ]
    first, second = (model.summary()["usage"] for model in fits)
    assert first == second
    assert engine.usage["jobs"] == 2 * first["jobs"]
