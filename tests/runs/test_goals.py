"""Targets of QPU seconds, `label_error`, refining a fit, callbacks, and unfinished fits."""

import pickle
import re
import warnings

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs

from qkm_runtime import (
    Engine,
    EngineOptions,
    QKMeans,
    QkmWarning,
    RunStoppedError,
    UnreliableLabelsWarning,
)
from tests.clustering.fakes import BilledMeter, fit_on
from tests.support import qkm, qkm_json, query

RECORDS = make_blobs(240, 2, centers=6, cluster_std=3, random_state=4)[0]
LARGE = make_blobs(10_000, 2, centers=3, cluster_std=3, random_state=0)[0]
PARAMS = {"n_clusters": 6, "backend": "fake_kingston", "random_state": 0}


def seconds_of(model):
    return model.summary()["usage"]["qpu_seconds"]


def jobs_in(folder):
    return query(folder, "SELECT tag FROM jobs ORDER BY rowid")


def least_target(records, **params):
    with pytest.raises(ValueError, match="too small") as refusal:
        QKMeans(target_qpu_seconds=0, **params).fit(records)
    return float(re.search(r"least that would do is ([\d.]+) seconds", str(refusal.value))[1])


@pytest.mark.parametrize("seconds_per_execution", [10e-6, 62e-6, 1e-3])
@pytest.mark.parametrize("share", [0.45, 0.7, 0.9])
@pytest.mark.parametrize("records", [RECORDS, LARGE], ids=["small", "sampled"])
def test_a_fit_ends_within_its_target_with_every_label(records, share, seconds_per_execution):
    free = BilledMeter(seconds_per_execution)
    fit_on(free, records, n_clusters=4)
    target = share * free.pricing().seconds(*free.spent())

    meter = BilledMeter(seconds_per_execution)
    result = fit_on(meter, records, n_clusters=4, target_qpu_seconds=target)
    assignment = result.iterations[-1].assignment
    assert meter.pricing().seconds(*meter.spent()) <= target
    assert assignment.labels.min() >= 0
    confidence = assignment.confidence.mean()
    standard_error = np.sqrt(confidence * (1 - confidence) / len(records))
    assert confidence == pytest.approx(result.nearest, abs=0.02 + 3 * standard_error)


def test_an_ample_target_changes_nothing():
    free = BilledMeter()
    fit_on(free, RECORDS, n_clusters=6)
    limited = BilledMeter()
    fit_on(limited, RECORDS, n_clusters=6, target_qpu_seconds=1000)
    assert limited.requests == free.requests


@pytest.mark.parametrize(
    "params", [{}, {"n_init": 3}, {"init": "measured"}, {"variant": "1:1"}, {"comparator": "swap"}]
)
def test_a_target_too_small_is_refused_and_the_least_that_it_names_will_do(params, tmp_path):
    params = PARAMS | params | {"run_dir": tmp_path}
    least = least_target(RECORDS[:60], **params)
    assert jobs_in(tmp_path) == []
    with pytest.raises(ValueError, match=f"would do is {least:g}"):
        QKMeans(target_qpu_seconds=least - 0.11, **params).plan(RECORDS[:60])

    model = QKMeans(target_qpu_seconds=least, **params)
    assert model.plan(RECORDS[:60])["at_most"]["qpu_seconds"] <= least
    with warnings.catch_warnings(action="ignore", category=UnreliableLabelsWarning):
        model.fit(RECORDS[:60])
    assert 0 < seconds_of(model) <= least
    assert model.labels_.min() >= 0


def test_label_error_sets_the_accuracy_and_the_cost():
    wrong = {}
    cost = {}
    for label_error in (0.1, 0.001):
        meter = BilledMeter()
        wrong[label_error] = 1 - fit_on(meter, LARGE, label_error=label_error).nearest
        cost[label_error] = meter.pricing().seconds(*meter.spent())
    assert wrong[0.001] <= 0.0015
    assert 0.005 < wrong[0.1] <= 0.1
    assert cost[0.1] < cost[0.001] / 2


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"target_qpu_seconds": 7}, {"target_qpu_seconds": 14}),
        ({"target_qpu_seconds": 7}, {}),
        ({"label_error": 0.1}, {"label_error": 0.002}),
        ({"label_error": 0.1, "max_iter": 2}, {"label_error": 0.002, "max_iter": 2}),
        ({"target_qpu_seconds": 9, "shots": 256}, {"target_qpu_seconds": 16, "shots": 256}),
    ],
)
def test_asking_for_more_refines_a_finished_fit_and_pays_only_the_extra(first, second, tmp_path):
    rough = QKMeans(run_dir=tmp_path, **PARAMS, **first).fit(RECORDS).summary()
    paid = jobs_in(tmp_path)
    refined = QKMeans(run_dir=tmp_path, **PARAMS, **second).fit(RECORDS).summary()

    assert rough["stopped"] == "target" or "label_error" in first
    assert jobs_in(tmp_path)[: len(paid)] == paid
    assert refined["iterations"][: rough["n_iter"]] == rough["iterations"]
    assert rough["usage"]["qpu_seconds"] < refined["usage"]["qpu_seconds"]
    assert refined["usage"]["qpu_seconds"] <= second.get("target_qpu_seconds", np.inf)
    assert refined["sse"] < rough["sse"]
    assert refined["usage"]["jobs"] == sum(len(step["rounds"]) for step in refined["iterations"])

    # Asking for less again costs nothing, and keeps the better result.
    again = QKMeans(run_dir=tmp_path, **PARAMS, **first).fit(RECORDS).summary()
    assert again == refined
    assert QKMeans.load(tmp_path).summary() == refined


def test_a_refinement_that_is_stopped_resumes_as_if_unbroken(tmp_path):
    for name in ("broken", "whole"):
        rough = QKMeans(run_dir=tmp_path / name, target_qpu_seconds=7, **PARAMS).fit(RECORDS)
    whole = QKMeans(run_dir=tmp_path / "whole", **PARAMS).fit(RECORDS)

    with pytest.raises(RunStoppedError):
        QKMeans(run_dir=tmp_path / "broken", max_qpu_seconds=7, **PARAMS).fit(RECORDS)
    with pytest.warns(QkmWarning, match="unfinished"):
        kept = QKMeans.load(tmp_path / "broken", unfinished=True)
    assert kept.labels_.tolist() == rough.labels_.tolist()

    resumed = qkm_json("resume", tmp_path / "broken", "--max-qpu-seconds", 500)
    assert resumed["labels"] == whole.labels_.tolist()
    assert resumed["usage"] == whole.summary()["usage"]


def test_a_target_finishes_a_fit_that_its_budget_stopped(tmp_path):
    with pytest.raises(RunStoppedError):
        QKMeans(run_dir=tmp_path, max_qpu_seconds=8, **PARAMS).fit(RECORDS)
    paid = jobs_in(tmp_path)
    summary = QKMeans(run_dir=tmp_path, target_qpu_seconds=11, **PARAMS).fit(RECORDS).summary()
    assert jobs_in(tmp_path)[: len(paid)] == paid
    assert summary["usage"]["qpu_seconds"] <= 11
    assert summary["usage"]["jobs"] == sum(len(step["rounds"]) for step in summary["iterations"])


@pytest.mark.parametrize(("budget", "extra"), [(0, 3.3), (8, 0.5), (8, 2.9)])
def test_a_target_does_not_send_the_larger_job_that_a_budget_held_back(budget, extra, tmp_path):
    with pytest.raises(RunStoppedError):
        QKMeans(run_dir=tmp_path, max_qpu_seconds=budget, **PARAMS).fit(RECORDS)
    paid = jobs_in(tmp_path)
    target = qkm_json("status", tmp_path)["usage"]["qpu_seconds"] + extra
    summary = QKMeans(run_dir=tmp_path, target_qpu_seconds=target, **PARAMS).fit(RECORDS).summary()
    assert summary["usage"]["qpu_seconds"] <= target
    assert jobs_in(tmp_path)[: len(paid)] == paid
    assert summary["usage"]["jobs"] == sum(len(step["rounds"]) for step in summary["iterations"])


def test_a_refused_target_leaves_a_stored_fit_as_it_was(tmp_path):
    ended = QKMeans(run_dir=tmp_path, callback=lambda it: True, **PARAMS).fit(RECORDS)
    with pytest.raises(ValueError, match="too small"):
        QKMeans(run_dir=tmp_path, target_qpu_seconds=1, **PARAMS).fit(RECORDS)
    loaded = QKMeans.load(tmp_path)
    assert loaded.labels_.tolist() == ended.labels_.tolist()
    assert loaded.target_qpu_seconds is None


def test_a_model_with_a_lambda_as_its_callback_can_be_pickled():
    model = QKMeans(2, callback=lambda it: it.number == 1, random_state=0)
    restored = pickle.loads(pickle.dumps(model.fit(RECORDS[:30])))
    assert restored.labels_.tolist() == model.labels_.tolist()
    assert restored.fit(RECORDS[:30]).n_iter_ == 1


@pytest.mark.parametrize("params", [{}, {"shots": 256}])
def test_a_stopped_fit_gives_the_labels_of_its_last_iteration(params, tmp_path):
    seen = []
    model = QKMeans(run_dir=tmp_path, max_qpu_seconds=9, callback=seen.append, **PARAMS, **params)
    with pytest.raises(RunStoppedError):
        model.fit(RECORDS)
    with pytest.raises(ValueError, match="unfinished=True"):
        QKMeans.load(tmp_path)
    with pytest.warns(QkmWarning, match=f"its iteration {seen[-1].number}"):
        loaded = QKMeans.load(tmp_path, unfinished=True)

    assert loaded.labels_.tolist() == seen[-1].labels.tolist()
    np.testing.assert_array_equal(loaded.cluster_centers_, seen[-1].centers)
    assert loaded.summary()["verdict"].startswith("Not converged: unfinished")
    assert "unfinished" in loaded._repr_html_()
    predicted = pickle.loads(pickle.dumps(loaded)).set_params(backend="aer", max_qpu_seconds=None)
    assert predicted.predict(loaded.cluster_centers_).tolist() == list(range(6))


def test_a_fit_stopped_before_its_first_iteration_has_no_labels_to_load(tmp_path):
    with pytest.raises(RunStoppedError):
        QKMeans(run_dir=tmp_path, max_qpu_seconds=0, **PARAMS).fit(RECORDS)
    with pytest.raises(ValueError, match="no labels yet"):
        QKMeans.load(tmp_path, unfinished=True)


def test_a_callback_sees_each_iteration():
    seen = []

    def log(iteration):
        seen.append(iteration)
        return len("A count of characters written is not True.")

    model = QKMeans(callback=log, **PARAMS).fit(RECORDS)
    assert [iteration.number for iteration in seen] == list(range(1, model.n_iter_ + 1))
    assert model.summary()["stopped"] == "tol"
    assert seen[-1].sse == model.inertia_
    assert seen[-1].qpu_seconds == pytest.approx(seconds_of(model))
    assert 0 < seen[0].qpu_seconds < seen[-1].qpu_seconds


@pytest.mark.parametrize("params", [{}, {"shots": 256, "max_iter": 3}])
def test_a_callback_ends_the_fit_and_a_call_without_it_goes_on(params, tmp_path):
    params = PARAMS | params
    ended = QKMeans(run_dir=tmp_path, callback=lambda it: it.number == 2, **params).fit(RECORDS)
    assert ended.n_iter_ == 2
    assert ended.summary()["stopped"] == "callback"
    assert QKMeans.load(tmp_path).labels_.tolist() == ended.labels_.tolist()

    whole = QKMeans(**params).fit(RECORDS)
    went_on = QKMeans(run_dir=tmp_path, **params).fit(RECORDS)
    assert went_on.labels_.tolist() == whole.labels_.tolist()
    assert seconds_of(went_on) == pytest.approx(seconds_of(whole))


def test_a_fit_ended_on_a_sample_still_labels_every_record():
    model = QKMeans(4, callback=lambda iteration: True, random_state=0).fit(LARGE)
    assert model.n_iter_ == 2
    assert np.mean(model.labels_ == cdist(LARGE, model.cluster_centers_).argmin(axis=1)) > 0.85


@pytest.mark.anyio
async def test_iteration_events_name_their_fit():
    events = []
    models = [QKMeans(3, random_state=seed) for seed in (0, 1)]
    async with Engine(options=EngineOptions(on_event=events.append)) as engine:
        for model in models:
            await model.afit(RECORDS[:60], engine=engine)
    fits = [event["fit"] for event in events if event["event"] == "iteration"]
    assert fits == [model.summary()["fit"] for model in models for _ in range(model.n_iter_)]
    assert len(set(fits)) == 2


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"label_error": 0}, "label_error must be"),
        ({"label_error": 1}, "For 1%, give 0.01"),
        ({"label_error": 0.01, "variant": "1:k"}, "setting of the 1:2 variant"),
        ({"target_qpu_seconds": "20"}, "target_qpu_seconds must be"),
        ({"target_qpu_seconds": float("nan")}, "target_qpu_seconds must be"),
        ({"callback": 3}, "callback must be"),
        ({"callback": lambda: True}, "one argument"),
    ],
)
def test_a_bad_goal_or_callback_is_refused(params, message):
    with pytest.raises(ValueError, match=message):
        QKMeans(**params).fit(RECORDS)


def test_the_flags_reach_the_fit():
    flags = ["--no-split-merge", "--label-error", 0.05, "--target-qpu-seconds", 30]
    settings = qkm_json("fit", "iris", "--seed", 0, *flags)["settings"]
    assert settings["split_merge"] is False
    assert settings["label_error"] == 0.05
    assert settings["target_qpu_seconds"] == 30
    refusal = qkm("fit", "iris", "--target-qpu-seconds", 1, code=2).stderr
    assert "--target-qpu-seconds 1 is too small" in " ".join(refusal.split())


def districts_of_far_cities():
    rng = np.random.default_rng(0)
    cities = np.array([[48.86, 2.35], [41.90, 12.50], [52.52, 13.40]])
    districts = (cities[:, None] + [[0, 0], [0.027, 0], [0, 0.04]]).reshape(-1, 2)
    return rng.normal(districts, 0.004, size=(30, 9, 2)).reshape(-1, 2)


@pytest.mark.slow
def test_the_plan_says_first_that_fine_clusters_far_apart_are_hopeless():
    plan = QKMeans(9, backend="fake_kingston", random_state=0).plan(districts_of_far_cities())
    assert plan["forecast"].startswith(plan["warnings"][0])
    assert "too small for their distance from the middle" in plan["forecast"]
    assert "Cluster each far group separately" in plan["forecast"]
    assert QKMeans(**PARAMS).plan(RECORDS)["warnings"] == []


def test_a_hopeless_fit_gives_up_early_with_an_honest_confidence_and_the_advice_works():
    records = districts_of_far_cities()
    model = QKMeans(9, backend="fake_kingston", random_state=0)
    with pytest.warns(UnreliableLabelsWarning, match="Cluster each far group separately"):
        model.fit(records)
    assert seconds_of(model) < 0.25 * model.plan(records)["at_most"]["qpu_seconds"]
    assert model.confidence_.mean() < model.summary()["nearest"] + 0.05

    model.set_params(n_clusters=3)
    cities = model.fit(records).labels_
    for city in range(3):
        summary = model.fit(records[cities == city]).summary()
        assert np.bincount(summary["labels"]).tolist() == [30, 30, 30]


def test_tol_of_zero_stops_once_steps_are_within_the_shot_noise():
    records = np.random.default_rng(0).uniform(size=(3000, 3))
    usual = BilledMeter()
    fit_on(usual, records, n_clusters=7)
    meter = BilledMeter()
    assert fit_on(meter, records, n_clusters=7, tol=0).iterations[-1].stopped == "shot noise"
    assert meter.spent()[0] < 3 * usual.spent()[0]


@pytest.mark.parametrize(("target", "binds"), [(7, True), (500, False)])
def test_the_plan_says_whether_the_target_will_end_the_fit(target, binds):
    model = QKMeans(target_qpu_seconds=target, **PARAMS)
    assert ("before it converges" in model.plan(RECORDS)["forecast"]) == binds
    assert (model.fit(RECORDS).summary()["stopped"] == "target") == binds
