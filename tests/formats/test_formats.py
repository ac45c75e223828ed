"""Folders that each format version wrote. They are never regenerated: users have ones like them."""

import shutil
from pathlib import Path

import pytest

from qkm_runtime import QKMeans
from qkm_runtime.studies import load_study, run_study
from tests.support import qkm, qkm_json, same_partition, standardised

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
    assert (folder / "report.html").read_text().count("<img") == 5


def test_a_stopped_run_of_format_1_goes_on_without_paying_again(stored):
    folder = stored("run-1-stopped")
    (paid,) = job_ids(folder)
    summary = qkm_json("resume", folder, "--max-qpu-seconds", 99)
    assert same_partition(summary["labels"], TRUTH)
    assert job_ids(folder)[0] == paid
    assert len(job_ids(folder)) == summary["n_iter"] == 2


def test_a_study_of_format_1_opens_and_is_not_run_again(stored):
    folder = stored("study-1")
    rows = load_study(folder)
    assert [row["sse"] for row in rows] == pytest.approx([1.948] * 2, abs=1e-3)
    progress = []
    spec = {"data": "blobs3", "backend": "fake_manila", "seeds": 1, "baselines": ["kmeans"]}
    assert run_study(spec, folder, on_progress=lambda *step: progress.append(step)) == rows
    assert progress == [(2, 2)]
