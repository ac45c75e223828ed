"""Whole 1:2 fits: on a fake of the protocol where that will do, and else on an engine."""

import io
from dataclasses import replace

import numpy as np
import pytest
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans, kmeans_plusplus
from sklearn.datasets import load_digits, make_blobs
from sklearn.metrics import adjusted_rand_score

from qkm_runtime import (
    DegenerateClustersWarning,
    Engine,
    EngineOptions,
    QKMeans,
    RunStoppedError,
    UnreliableLabelsWarning,
)
from qkm_runtime.clustering.margins.design import Design
from qkm_runtime.clustering.margins.planner import Planner
from tests.bench.data import outlier
from tests.clustering.fakes import BilledMeter, FakeMeter, fit_on
from tests.support import qkm, query, same_partition, standardised

BLOBS, TRUTH = standardised("blobs", 60)
IRIS, _ = standardised("iris")
FIRST_OF_EACH = np.unique(TRUTH, return_index=True)[1]
IN_ONE_CLASS = np.array(TRUTH) == TRUTH[0]
HARD = {
    "wide": (load_digits(n_class=4).data[:300], 4),
    "crowded": (make_blobs(300, 2, centers=12, cluster_std=0.4, random_state=1)[0], 12),
    "dirty": (outlier(), 4),
    "large": (make_blobs(12_000, 3, centers=3, cluster_std=2, random_state=1)[0], 3),
    "tied": (
        np.random.default_rng(0).integers(2, size=(200, 3)) + 5.0 * (np.arange(200) % 2)[:, None],
        2,
    ),
    "one feature": (IRIS[:, :1], 2),
}


def lopsided(p, tile):
    return 0.03 * tile + (0.9 - 0.1 * tile) * p


@pytest.mark.parametrize("kind", HARD)
def test_hard_data_gets_k_means_own_clusters(kind):
    (records, k), nearest, excess = HARD[kind], [], []
    for seed in range(3):
        start = kmeans_plusplus(records, k, random_state=seed)[0]
        result = fit_on(FakeMeter(lopsided, seed=seed), records, n_clusters=k, init=start)
        nearest.append(result.nearest)
        excess.append(result.iterations[-1].sse / KMeans(k, init=start).fit(records).inertia_ - 1)
    assert np.median(nearest) >= 0.985
    assert np.median(excess) < 0.01


@pytest.mark.slow
def test_wide_clusters_that_start_mixed_are_measured_again():
    rng = np.random.default_rng(3)
    records = rng.normal(size=(5, 1536))[rng.integers(5, size=1000)] + rng.normal(size=(1000, 1536))
    records /= np.linalg.norm(records, axis=1, keepdims=True)
    start, meter = kmeans_plusplus(records, 5, random_state=3)[0], BilledMeter(seed=3)
    meter.tiles = 59
    result = fit_on(meter, records, seed=3, n_clusters=5, init=start)
    assert result.nearest >= 0.99
    assert result.iterations[-1].sse < 1.01 * KMeans(5, init=start).fit(records).inertia_


def test_a_very_far_record_gets_its_true_distances():
    far = np.full((1, BLOBS.shape[1]), 1e40)
    distances = QKMeans(3, random_state=0).fit(BLOBS).transform(far)
    assert distances == pytest.approx(np.linalg.norm(far), rel=1e-6)


def test_early_iterations_of_large_data_measure_a_sample():
    steps = fit_on(FakeMeter(), HARD["large"][0]).iterations
    labelled = [int(np.sum(step.assignment.labels >= 0)) for step in steps]
    assert labelled[0] == 3000
    assert labelled[-1] == 12_000
    assert steps[0].sse == pytest.approx(steps[-1].sse, rel=0.5)


def test_labels_belong_to_the_returned_centres_even_when_the_fit_is_cut_short():
    records, _ = standardised("aniso", 600)
    result = fit_on(FakeMeter(), records, init=records[:3], max_iter=1)
    assert [step.stopped for step in result.iterations] == ["max_iter"]
    assert result.nearest >= 0.985


def test_an_empty_cluster_is_refilled():
    start = [[-1, -1], [1, 1], [900, 900]]
    result = fit_on(FakeMeter(), BLOBS, init=start)
    assert same_partition(result.iterations[-1].assignment.labels, TRUTH)
    assert result.warnings == {}


def test_labels_follow_the_counts_and_not_the_records():
    class Mirror(FakeMeter):
        async def measure(self, rows):
            return await super().measure(replace(rows, records=-rows.records))

    records, _ = standardised("blobs3")
    assert fit_on(Mirror(), records, n_clusters=2, max_iter=1).nearest < 0.1


def test_a_tile_that_dies_is_dropped_and_a_late_loss_keeps_the_last_labels():
    def die_after_one(iteration):
        meter.response = lambda p, tile: 0.5 + 0 * p

    meter = FakeMeter(lambda p, tile: np.where(tile == 0, 0.5, p))
    assert fit_on(meter, IRIS).nearest >= 0.98
    records, _ = standardised("aniso", 600)
    result = fit_on(meter, records, die_after_one, init=records[:3])
    first, last = result.iterations[0], result.iterations[-1]
    assert first.stopped is None
    assert last.stopped == "signal lost"
    assert "those of the iteration before" in result.warnings["labels"]
    assert last.assignment.labels.tolist() == result.iterations[-2].assignment.labels.tolist()


def test_coin_toss_readout_gives_chance_and_says_so():
    coins = NoiseModel()
    coins.add_all_qubit_readout_error(ReadoutError([[0.5, 0.5], [0.5, 0.5]]))
    model = QKMeans(backend=AerSimulator(noise_model=coins), random_state=0)
    with pytest.warns(UnreliableLabelsWarning, match="signal is gone"):
        summary = model.fit(BLOBS).summary()
    assert summary["stopped"] == "signal lost"
    assert summary["usage"]["jobs"] == 1
    assert abs(adjusted_rand_score(TRUTH, model.labels_)) < 0.1
    np.testing.assert_allclose(model.confidence_, 1 / 3)


def test_a_fit_that_reaches_its_shot_limit_says_so():
    # Two tight groups, so far from their median that no shots can divide either of them.
    records = np.random.default_rng(0).normal(size=(200, 2))
    records[:100] += 1e4
    result = fit_on(FakeMeter(), records, n_clusters=4)
    assert result.iterations[-1].stopped == "shot limit"
    assert "still in doubt" in result.warnings["labels"]


@pytest.mark.parametrize(("scale", "shift"), [(1e140, 0), (1e-200, 0), (1, 1e9)])
def test_origin_and_units_do_not_matter(scale, shift):
    result = fit_on(FakeMeter(), BLOBS * scale + shift)
    assert same_partition(result.iterations[-1].assignment.labels, TRUTH)


def test_what_norms_alone_decide_needs_no_job():
    one = QKMeans(1, random_state=0).fit(IRIS)
    np.testing.assert_allclose(one.cluster_centers_, [IRIS.mean(axis=0)], atol=1e-12)
    with pytest.warns(DegenerateClustersWarning, match="1 distinct"):
        same = QKMeans(3, random_state=0).fit(np.ones((6, 2)))
    assert one.summary()["usage"]["jobs"] == same.summary()["usage"]["jobs"] == 0
    assert one.plan(IRIS)["likely"]["qpu_seconds"] == 0


@pytest.mark.parametrize(
    ("params", "variant"),
    [({}, "1:2"), ({"max_iter": 2}, "1:2"), ({"shots": 64}, "1:1"), ({"probes": False}, "1:1")],
)
def test_auto_is_1_to_2_unless_a_setting_of_1_to_1_is_changed(params, variant):
    assert QKMeans(random_state=0, **params).fit(BLOBS).summary()["settings"]["variant"] == variant


@pytest.mark.parametrize("noise", ["calibrated", "rough"])
def test_on_a_device_the_fit_is_right_cheap_accounted_for_and_forecast(noise):
    events = []
    options = EngineOptions(noise=noise, on_event=events.append)
    model = QKMeans(
        init=IRIS[[0, 60, 120]], backend="fake_kingston", random_state=0, engine_options=options
    )
    plan, summary = model.plan(IRIS), model.fit(IRIS).summary()
    assert summary["nearest"] >= 0.98
    assert summary["sse"] == pytest.approx(63.2, rel=0.015)
    assert model.inertia_ == pytest.approx(
        np.sum((IRIS - model.cluster_centers_[model.labels_]) ** 2)
    )
    ledger, usage = summary["ledger"], summary["usage"]
    assert (
        ledger["kept"] + ledger["probes"] == ledger["total"] == plan["tiles"] * usage["executions"]
    )
    assert usage["qpu_seconds"] < 25 < plan["at_most"]["qpu_seconds"]
    assert 0.4 < plan["likely"]["qpu_seconds"] / usage["qpu_seconds"] < 2.5
    assert (
        next(e for e in events if e["event"] == "job_submitted")["executions"] == plan["executions"]
    )


def test_the_plan_opens_with_the_likely_cost():
    first_line = qkm("plan", "blobs3", "--seed", 0).stdout.splitlines()[0]
    assert "will likely take about 4 QPU seconds, which is 1% of the free plan's 600" in first_line


def stopped_after_two_jobs(folder):
    model = QKMeans(5, random_state=0, run_dir=folder, max_qpu_seconds=12)
    with pytest.raises(RunStoppedError):
        model.fit(IRIS)
    assert len(query(folder, "SELECT * FROM jobs")) == 2
    return model.set_params(max_qpu_seconds=None)


def test_a_resumed_fit_equals_an_unbroken_one(tmp_path):
    resumed = stopped_after_two_jobs(tmp_path).fit(IRIS).summary()
    assert resumed | {"run_dir": None} == QKMeans(5, random_state=0).fit(IRIS).summary()


def test_another_policy_uses_the_paid_counts(tmp_path, monkeypatch):
    model = stopped_after_two_jobs(tmp_path)
    next_design = Planner.next_design
    vectors = Design.vectors

    def with_shorter_rows(planner, estimates, **options):
        design = next_design(planner, estimates, **options)
        return design and replace(design, shots=design.shots // 2)

    def with_other_rotations(design, points, rng):
        return vectors(design, points, np.random.default_rng(1))

    monkeypatch.setattr(Planner, "next_design", with_shorter_rows)
    monkeypatch.setattr(Design, "vectors", with_other_rotations)
    summary = model.fit(IRIS).summary()
    # With one tile a sample is an execution, so every paid shot is in the ledger, once.
    assert summary["ledger"]["total"] == summary["usage"]["executions"]
    assert summary["nearest"] >= 0.98


def test_the_journal_alone_says_what_each_count_measured(tmp_path):
    stopped_after_two_jobs(tmp_path)
    (stored, request), *_ = query(tmp_path, "SELECT arrays, request FROM legends ORDER BY rowid")
    ((counted,),) = query(tmp_path, f"SELECT counts FROM pieces WHERE request = '{request}'")
    design, counts = np.load(io.BytesIO(stored)), np.load(io.BytesIO(counted))
    reading = np.bincount(counts["rows"], counts["counts"] * (1.0 - 2 * counts["outcomes"][:, 0]))
    asked, centroids = design["question"], design["centroids"]
    x = (IRIS - np.median(IRIS, axis=0))[design["record"][asked]]
    delta = centroids[design["holder"][asked]] - centroids[design["rival"][asked]]
    cosines = np.sum(x * delta, axis=1) / np.linalg.norm(x, axis=1) / np.linalg.norm(delta, axis=1)
    assert (
        np.mean((design["sign"] * reading / design["shots"] - cosines) ** 2) < 1 / design["shots"]
    )


@pytest.mark.parametrize("variant", ["1:2", "1:1"])
def test_starts_share_jobs_and_the_best_is_kept(variant):
    starts = iter([BLOBS[IN_ONE_CLASS][:3], BLOBS[FIRST_OF_EACH], BLOBS[IN_ONE_CLASS][3:6]])
    model = QKMeans(
        variant=variant, init=lambda X, k, random_state: next(starts), n_init=3, max_iter=1
    )
    summary = model.set_params(random_state=0).fit(BLOBS).summary()
    assert model.inertia_ == min(summary["starts"]) < max(summary["starts"])
    assert same_partition(model.labels_, TRUTH)
    assert summary["ledger"]["total"] == summary["usage"]["executions"]

    many = QKMeans(variant=variant, n_init=6, random_state=0).fit(BLOBS).summary()
    one = QKMeans(variant=variant, random_state=0).fit(BLOBS).summary()
    assert many["starts"][0] == one["sse"]
    assert many["usage"]["jobs"] <= 3 * one["usage"]["jobs"]


@pytest.mark.anyio
async def test_starts_share_one_budget_on_a_shared_engine():
    async with Engine() as engine:
        with pytest.raises(RunStoppedError):
            await QKMeans(n_init=8, random_state=0, max_qpu_seconds=10).afit(IRIS, engine=engine)
    assert 0 < engine.usage["qpu_seconds"] <= 10


def test_an_unseeded_function_as_init_resumes_from_its_first_answer(tmp_path):
    def init(X, k, random_state):
        return X[random_state.choice(len(X), k, replace=False)]

    model = QKMeans(5, init=init, run_dir=tmp_path, max_qpu_seconds=5)
    with pytest.raises(RunStoppedError):
        model.fit(IRIS)
    summary = model.set_params(max_qpu_seconds=None).fit(IRIS).summary()
    assert summary["ledger"]["total"] == summary["usage"]["executions"]


@pytest.mark.parametrize("variant", ["1:2", "1:1"])
def test_weights_count_in_the_means_and_the_sse(variant, tmp_path):
    weights, start = np.arange(60) % 4, BLOBS[FIRST_OF_EACH]
    model = QKMeans(variant=variant, init=start, random_state=0, run_dir=tmp_path)
    model.fit(csr_array(BLOBS), sample_weight=weights)
    reference = KMeans(3, init=start).fit(BLOBS, sample_weight=weights)
    np.testing.assert_allclose(model.cluster_centers_, reference.cluster_centers_)
    assert model.inertia_ == pytest.approx(reference.inertia_)
    assert model.score(BLOBS, sample_weight=weights) == pytest.approx(-reference.inertia_)
    with pytest.raises(ValueError, match="different sample_weight"):
        model.fit(BLOBS)


@pytest.mark.parametrize(
    ("weights", "message"),
    [([1, 2], "has the shape"), ([-1] * 60, "-1.0 in row 0"), ([1] + [0] * 59, "all but 1 record")],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        QKMeans().fit(BLOBS, sample_weight=weights)


def test_transform_measures_the_distances_in_the_datas_units():
    records = 100 * np.c_[IRIS, IRIS[:, ::-1]] + 7
    model = QKMeans(backend="fake_kingston", random_state=0)
    measured = model.fit_transform(records)
    exact = cdist(records, model.cluster_centers_)
    assert 0 < np.mean(np.abs(measured - exact)) < 0.05 * exact.mean()
    assert model.get_feature_names_out().tolist() == ["qkmeans0", "qkmeans1", "qkmeans2"]
    assert np.mean(model.predict(records) == exact.argmin(axis=1)) >= 0.98
