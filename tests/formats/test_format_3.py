"""What the first release of format 3 stored. It is never made again: users have files like these.

`scripts.py` made the folders, and `results-3.json` holds what that release answered. Each stopped
folder ran out of budget about halfway.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from qkm_runtime import EngineOptions, QKMeans, QkmWarning
from qkm_runtime.studies import load_study, run_study
from tests.formats import scripts
from tests.support import qkm, qkm_json, query

HERE = Path(__file__).parent
RESULTS = json.loads((HERE / "results-3.json").read_text())
METHODS = ["margins", "paper", "custom"]
RECORDS = scripts.overlapping_clusters(30, 2)


def jobs_in(folder):
    return query(folder, "SELECT id, executions FROM jobs ORDER BY rowid")


def share_equal(labels, expected):
    return np.mean(np.asarray(labels) == np.asarray(expected))


def check_that_every_job_was_used(summary, folder, paid):
    """An iteration counts only the requests that it used, so none was left aside or repeated."""
    jobs = jobs_in(folder)
    assert jobs[: len(paid)] == paid
    assert len(jobs) > len(paid)
    used = sum(step["usage"]["executions"] for step in summary["iterations"])
    assert used == sum(executions for _, executions in jobs)


@pytest.fixture
def pickles():
    return pickle.loads((HERE / "models-3.pickle").read_bytes())


@pytest.mark.parametrize("method", METHODS)
def test_a_finished_run_opens_whole(stored, method):
    folder = stored(f"run-3-{method}-finished")
    paid = jobs_in(folder)
    assert QKMeans.load(folder).labels_.tolist() == RESULTS[method]["labels"]
    model, records = scripts.fit_script(method, run_dir=folder)
    assert model.fit(records).labels_.tolist() == RESULTS[method]["labels"]
    assert model.n_iter_ == RESULTS[method]["n_iter"]
    assert qkm_json("status", folder)["state"] == "finished"
    assert jobs_in(folder) == paid


@pytest.mark.parametrize("method", METHODS)
def test_a_stopped_run_goes_on_without_paying_again(stored, method):
    folder = stored(f"run-3-{method}-stopped")
    paid = jobs_in(folder)
    model, records = scripts.fit_script(method, run_dir=folder)
    summary = model.fit(records).summary()
    check_that_every_job_was_used(summary, folder, paid)
    assert share_equal(summary["labels"], RESULTS[method]["labels"]) >= 0.9


@pytest.mark.parametrize("method", METHODS)
def test_a_run_that_was_killed_after_its_last_job_finishes_for_nothing(stored, method):
    folder = stored(f"run-3-{method}-finished")
    events = []
    query(folder, "UPDATE tasks SET result = NULL")
    options = EngineOptions(on_event=events.append)
    model, records = scripts.fit_script(method, run_dir=folder, engine_options=options)
    assert model.fit(records).labels_.tolist() == RESULTS[method]["labels"]
    assert "job_submitted" not in [event["event"] for event in events]


def test_a_stopped_fit_of_a_file_resumes_with_the_file_gone(stored, tmp_path):
    folder = stored("run-3-file-stopped")
    out = tmp_path / "labelled.csv"
    paid = jobs_in(folder)
    summary = qkm_json("resume", folder, "--max-qpu-seconds", 99, "--out", out)
    check_that_every_job_was_used(summary, folder, paid)
    assert share_equal(summary["labels"], RESULTS["file"]["labels"]) >= 0.9
    assert summary["filled"] == [7]
    assert pd.read_csv(out)["id"].tolist() == [f"p{number}" for number in range(48)]


def test_the_command_that_began_a_fit_of_a_file_goes_on(stored, tmp_path):
    folder = stored("run-3-file-stopped")
    file = tmp_path / "plants.csv"
    paid = jobs_in(folder)
    file.write_text(scripts.plants_csv())
    summary = qkm_json("fit", file, *scripts.PLANTS_FLAGS, "--run-dir", folder)
    check_that_every_job_was_used(summary, folder, paid)


def test_a_finished_fit_of_a_file_labels_new_records(stored, tmp_path):
    folder = stored("run-3-file-finished")
    file = tmp_path / "plants.csv"
    file.write_text(scripts.plants_csv())
    assert qkm_json("resume", folder)["labels"] == RESULTS["file"]["labels"]
    assert share_equal(qkm_json("predict", folder, file)["labels"], RESULTS["file"]["labels"]) > 0.9


def test_a_samplers_folder_gives_its_corrected_counts_for_nothing(stored):
    assert list(scripts.corrected_sampler_script(stored("sampler-3"), 0)) == RESULTS["sampler"]


def test_a_samplers_stopped_folder_pays_only_for_the_rest(stored):
    folder = stored("sampler-3-stopped")
    (paid,) = jobs_in(folder)
    counts, n_jobs = scripts.corrected_sampler_script(folder, None)
    expected_counts, expected_jobs = RESULTS["sampler"]
    assert counts[:2] == expected_counts[:2]
    assert n_jobs == expected_jobs
    assert jobs_in(folder)[0] == paid


def test_a_finished_checkup_opens_whole(stored):
    folder = stored("checkup-3")
    findings = qkm_json("resume", folder)
    assert findings["advice"] == RESULTS["checkup"]["advice"]
    assert len(jobs_in(folder)) == RESULTS["checkup"]["usage"]["jobs"]
    assert "fake_guadalupe" in (folder / "checkup-fake_guadalupe.html").read_text()


def test_a_stopped_checkup_pays_only_for_the_rest(stored):
    folder = stored("checkup-3-stopped")
    (paid,) = jobs_in(folder)
    qkm("report", folder)
    assert "stopped before it checked" in (folder / "report.html").read_text()
    findings = qkm_json("resume", folder, "--max-qpu-seconds", 99)
    assert jobs_in(folder)[0] == paid
    assert findings["usage"] == RESULTS["checkup"]["usage"]
    assert findings["advice"] == RESULTS["checkup"]["advice"]
    assert findings["settings"][0]["contrast"] == RESULTS["checkup"]["contrasts"][0]


def test_a_study_is_not_run_again(stored):
    folder = stored("study-3")
    progress = []
    rows = load_study(folder)
    assert {row["variant"] for row in rows} == {"1:2", "1:1", None}
    assert run_study(scripts.STUDY, folder, on_progress=lambda *step: progress.append(step)) == rows
    assert progress == [(3, 3)]


def test_a_stopped_study_runs_only_its_missing_cell(stored):
    folder = stored("study-3-stopped")
    progress = []
    rows = run_study(
        scripts.STUDY, folder, workers=1, on_progress=lambda *step: progress.append(step)
    )
    assert progress == [(2, 3), (3, 3)]
    expected = [row["sse"] for row in load_study(stored("study-3"))]
    assert [row["sse"] for row in rows] == pytest.approx(expected)


@pytest.mark.parametrize("method", METHODS)
def test_a_pickled_fit_predicts(pickles, method):
    model = pickles[method]
    _, records = scripts.fit_script(method)
    assert model.summary()["labels"] == RESULTS[method]["labels"]
    assert share_equal(model.predict(records), model.labels_) >= 0.9


def test_a_pickled_fit_keeps_its_engine_options_and_column_names(pickles):
    model = pickles["options"]
    frame = pd.DataFrame(RECORDS, columns=["x", "y"])
    assert model.engine_options == EngineOptions(
        tile_gap=2, noise="rough", noise_scale=0.5, max_jobs_in_flight=2
    )
    assert share_equal(model.predict(frame), model.labels_) >= 0.9
    assert model.transform(frame).shape == (30, 3)


@pytest.mark.parametrize("name", ["unfitted", "unfitted custom", "delta"])
def test_a_pickled_estimator_fits_and_can_be_pickled_again(pickles, name):
    model = pickle.loads(pickle.dumps(pickles[name].fit(RECORDS)))
    assert set(model.labels_) == {0, 1, 2}
    assert share_equal(model.predict(RECORDS), model.labels_) >= 0.9


def test_a_pickled_fit_of_a_file_keeps_its_preprocessing(pickles, tmp_path):
    file = tmp_path / "plants.csv"
    file.write_text(scripts.plants_csv())
    with pytest.warns(QkmWarning, match="Filled gaps in X: 1 in 'width'"):
        labels = pickles["loaded"].predict(pd.read_csv(file))
    assert share_equal(labels, RESULTS["file"]["labels"]) > 0.9


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="It holds bytecode of Python 3.11.")
def test_a_pickled_fit_keeps_its_lambda():
    model = pickle.loads((HERE / "lambda-3.pickle").read_bytes())
    assert share_equal(model.predict(RECORDS), model.labels_) >= 0.9


def test_a_pickled_sampler_gives_the_same_counts(pickles):
    with pickles["sampler"] as sampler:
        (result,) = sampler.run([scripts.entangled(1.0)]).result()
    assert result.data.meas.get_counts() == RESULTS["pickled sampler"]


def test_a_pickled_summary_and_plan_load(pickles):
    assert pickles["summary"]["labels"] == RESULTS["paper"]["labels"]
    assert pickles["plan"]["variant"] == "1:2"
