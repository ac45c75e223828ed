"""What each release stored. It is never made again: users have files like these."""

import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest

from qkm_runtime import DeltaKMeans, Engine, EngineOptions, QKMeans, RunStoppedError
from qkm_runtime.engine import runs_folder
from qkm_runtime.studies import load_study, run_study
from tests.support import qkm, qkm_json, query, same_partition, standardised

RECORDS, TRUTH = standardised("blobs3")


@pytest.fixture
def stored(tmp_path):
    return lambda name: shutil.copytree(Path(__file__).parent / name, tmp_path / name)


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
    assert len(job_ids(folder)) == summary["n_iter"] == 2


def test_the_call_that_began_a_run_of_format_1_goes_on_as_1_to_1(stored):
    folder = stored("run-1-stopped")
    (paid,) = job_ids(folder)
    model = QKMeans(2, backend="fake_manila", random_state=0, run_dir=folder)
    assert model.plan(RECORDS)["variant"] == "1:1"
    assert query(folder, "PRAGMA user_version") == [(1,)]
    assert model.fit(RECORDS).summary()["settings"]["variant"] == "1:1"
    assert (job_ids(folder)[0], len(job_ids(folder))) == (paid, 2)
    assert query(folder, "PRAGMA user_version") == [(2,)]
    assert same_partition(model.predict(RECORDS), TRUTH)


def test_a_real_run_of_format_1_is_found_in_its_default_folder(ibm):
    def fit(**params):
        options = EngineOptions(retry_delay=0.001)
        return QKMeans(
            2, backend="ibm_quito", random_state=0, engine_options=options, **params
        ).fit(RECORDS)

    with pytest.raises(RunStoppedError):
        fit(variant="1:1", max_qpu_seconds=5)
    (folder,) = runs_folder().iterdir()
    # The name that release 0.1.0 gives this call's folder, and the tables that it writes.
    assert folder.name == "ibm_quito-e663c4be57-1"
    query(folder, "DROP TABLE legends")
    query(folder, "ALTER TABLE pieces DROP COLUMN pub")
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
