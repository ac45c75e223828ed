"""What releases 0.1.0 and 0.2.0 stored. It is never made again: users have files like these."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from qkm_runtime import DeltaKMeans, Engine, EngineOptions, QKMeans, RunStoppedError
from qkm_runtime.engine import runs_folder
from qkm_runtime.legacy import EARLIER
from qkm_runtime.studies import load_study, run_study
from tests.formats import scripts
from tests.support import qkm, qkm_json, query, same_partition, standardised

RECORDS, TRUTH = standardised("blobs3")
IRIS = standardised("iris")[0][::3]
COUNTS = json.loads((Path(__file__).parent / "counts.json").read_text())


def job_ids(folder):
    return [job["id"] for job in qkm_json("status", folder)["jobs"]]


def test_a_finished_run_of_format_1_opens_whole(stored):
    folder = stored("run-1-finished")
    jobs = job_ids(folder)
    model = QKMeans(2, backend="fake_manila", random_state=0, run_dir=folder).fit(RECORDS)
    assert same_partition(model.labels_, TRUTH)
    assert qkm_json("resume", folder)["labels"] == model.labels_.tolist()
    assert job_ids(folder) == jobs
    qkm("report", folder)
    assert (folder / "report.html").read_text().count("<img") == 6


def test_a_stopped_run_of_format_1_goes_on_without_paying_again(stored):
    folder = stored("run-1-stopped")
    (paid,) = job_ids(folder)
    summary = qkm_json("resume", folder, "--max-qpu-seconds", 99)
    assert same_partition(summary["labels"], TRUTH)
    assert job_ids(folder)[0] == paid
    assert len(job_ids(folder)) == 2
    assert summary["n_iter"] == 2


def test_the_call_that_began_a_run_of_format_1_goes_on_as_1_to_1(stored):
    folder = stored("run-1-stopped")
    (paid,) = job_ids(folder)
    model = QKMeans(2, backend="fake_manila", random_state=0, run_dir=folder)
    assert model.plan(RECORDS)["variant"] == "1:1"
    assert query(folder, "PRAGMA user_version") == [(1,)]
    assert model.fit(RECORDS).summary()["settings"]["variant"] == "1:1"
    assert job_ids(folder)[0] == paid
    assert len(job_ids(folder)) == 2
    assert query(folder, "PRAGMA user_version") == [(4,)]
    assert same_partition(model.predict(RECORDS), TRUTH)


def test_a_real_run_of_format_1_is_found_in_its_default_folder(ibm, monkeypatch):
    def fit(**params):
        options = EngineOptions(retry_delay=0.001)
        return QKMeans(
            2, backend="ibm_quito", random_state=0, engine_options=options, **params
        ).fit(RECORDS)

    with pytest.raises(RunStoppedError), monkeypatch.context() as patch:  # noqa: PT012
        patch.setattr("qkm_runtime.engine.journal.journal.Conventions", lambda: EARLIER[1])
        fit(variant="1:1", max_qpu_seconds=5)
    (folder,) = runs_folder().iterdir()
    # The name that release 0.1.0 gives this call's folder, and the tables that it writes.
    folder = folder.rename(folder.with_name("ibm_quito-e663c4be57-1"))
    query(folder, "DROP TABLE legends")
    query(folder, "DROP TABLE samples")
    query(folder, "ALTER TABLE pieces DROP COLUMN pub")
    query(folder, "ALTER TABLE pieces DROP COLUMN layout")
    query(folder, "PRAGMA user_version = 1")
    assert fit().run_dir_ == str(folder)
    assert len(ibm.jobs) == 2
    assert not ibm.repeated_work()


def test_a_study_of_format_1_opens_and_is_not_run_again(stored):
    folder = stored("study-1")
    rows = load_study(folder)
    assert [row["sse"] for row in rows] == pytest.approx([1.948] * 2, abs=1e-3)
    progress = []
    spec = {"data": "blobs3", "backend": "fake_manila", "seeds": 1, "baselines": ["kmeans"]}
    assert run_study(spec, folder, on_progress=lambda *step: progress.append(step)) == rows
    assert progress == [(2, 2)]
    wider = run_study(spec | {"seeds": 2}, folder, workers=1)
    assert {row["variant"] for row in wider} == {"1:1", None}


@pytest.mark.anyio
@pytest.mark.filterwarnings("ignore::qkm_runtime.QkmWarning")
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"variant": "1:k"},
        {"variant": "M:k", "n_clusters": 2},
        {"embedding": "l2"},
        {"variant": "1:k", "encoding": "ffqram", "rule": "paper", "shots": 2},
    ],
    ids=str,
)
async def test_a_fit_asks_for_the_very_requests_that_release_0_1_0_did(stored, settings):
    async def fit():
        # With no budget, a request that the journal does not hold would stop the fit.
        async with Engine("fake_guadalupe", run_dir=folder, max_qpu_seconds=0) as engine:
            model = QKMeans(max_iter=3, random_state=1, **settings)
            return await model.afit(standardised("iris")[0][::3], engine=engine)

    folder = stored("run-1-shared")
    released = await fit()
    query(folder, "UPDATE tasks SET result = NULL")
    replayed = await fit()
    assert replayed.labels_.tolist() == released.labels_.tolist()
    assert replayed.confidence_ == pytest.approx(released.confidence_)
    assert replayed.summary()["usage"] == released.summary()["usage"]
    assert set(replayed.summary()) >= set(released.summary())


def test_pickles_of_release_0_1_0_load_predict_and_fit():
    models = pickle.loads((Path(__file__).parent / "models-1.pickle").read_bytes())
    assert [type(model) for model in models.values()] == [QKMeans] * 3 + [DeltaKMeans]
    assert (
        models["paper"].transform(RECORDS).argmin(axis=1).tolist()
        == models["paper"].labels_.tolist()
    )
    assert models["fitted"].engine_options.tile_gap == 2
    assert same_partition(models.pop("unfitted").fit(RECORDS).labels_, TRUTH)
    for name, model in models.items():
        records = pd.DataFrame(RECORDS, columns=["x", "y"]) if name == "fitted" else RECORDS
        assert model.predict(records).tolist() == model.summary()["labels"]
        assert same_partition(pickle.loads(pickle.dumps(model)).fit(records).labels_, TRUTH)


def test_a_finished_run_of_format_2_opens_whole(stored):
    folder = stored("run-2-finished")
    jobs = job_ids(folder)
    loaded = QKMeans.load(folder)
    model = QKMeans(3, backend="fake_kingston", random_state=1, run_dir=folder).fit(IRIS)
    assert model.labels_.tolist() == loaded.labels_.tolist()
    assert model.labels_.tolist() == qkm_json("resume", folder)["labels"]
    assert job_ids(folder) == jobs


@pytest.mark.parametrize(
    ("name", "records", "params"),
    [
        ("run-2-stopped", standardised("aniso", 300)[0], {"random_state": 4}),
        ("run-2-paper-stopped", IRIS, {"random_state": 1, "variant": "1:1"}),
    ],
    ids=["1:2", "1:1"],
)
def test_a_stopped_run_of_format_2_uses_the_job_that_it_paid_for(stored, name, records, params):
    folder = stored(name)
    events = []
    (paid,) = query(folder, "SELECT sum(executions) FROM jobs")
    options = EngineOptions(on_event=events.append)
    model = QKMeans(3, backend="fake_kingston", run_dir=folder, engine_options=options, **params)
    summary = model.fit(records).summary()
    assert summary["nearest"] >= 0.95
    # An iteration counts only the requests that it used, so nothing paid for was left aside.
    used = sum(step["usage"]["executions"] for step in summary["iterations"])
    sent = sum(event["executions"] for event in events if event["event"] == "job_submitted")
    assert used == summary["usage"]["executions"]
    assert used == paid[0] + sent


@pytest.mark.parametrize("name", ["sampler-2", "sampler-2-own-noise"])
def test_a_samplers_folder_of_format_2_gives_its_counts_for_nothing(stored, name):
    backend = scripts.own_simulator() if "noise" in name else "fake_guadalupe"
    folder = stored(name)
    for _ in range(2):
        assert list(scripts.sampler_script(folder, 0, backend)) == COUNTS[name]


def test_a_samplers_stopped_folder_of_format_2_pays_only_for_the_rest(stored):
    assert list(scripts.sampler_script(stored("sampler-2-stopped"), None)) == COUNTS["sampler-2"]


@pytest.mark.anyio
@pytest.mark.parametrize("name", ["engine-1", "engine-2"])
async def test_an_engines_older_folder_gives_its_counts_for_nothing(stored, name):
    assert list(await scripts.engine_script(stored(name), 0)) == COUNTS[name]


def test_a_study_of_release_0_2_0_is_not_run_again(stored):
    folder = stored("study-2")
    progress = []
    spec = {"data": "blobs3", "backend": "fake_kingston", "seeds": 1, "baselines": ["kmeans"]}
    rows = load_study(folder)
    assert run_study(spec, folder, on_progress=lambda *step: progress.append(step)) == rows
    assert progress == [(2, 2)]
    assert rows[0]["variant"] == "1:2"


def test_pickles_of_release_0_2_0_load_predict_and_fit():
    models = pickle.loads((Path(__file__).parent / "models-2.pickle").read_bytes())
    assert np.mean(models["fitted"].predict(IRIS) == models["fitted"].labels_) >= 0.95
    for model in models.values():
        assert len(set(model.fit(IRIS).labels_)) == model.n_clusters
