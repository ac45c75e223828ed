"""`qkm resume` goes on with a run, refines it, writes its output and says what it reuses."""

import re
import shlex
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import make_blobs

from qkm_runtime.engine.journal.database import Database
from qkm_runtime.engine.journal.journal import Journal
from qkm_runtime.engine.journal.records import Job
from tests.support import qkm, qkm_json, query


@pytest.fixture
def fit(tmp_path):
    """Return the arguments of a fit that takes several jobs, in the folder "run"."""
    records, _ = make_blobs(500, centers=6, cluster_std=2.5, random_state=0)
    np.savetxt(tmp_path / "blobs.csv", records, delimiter=",")
    flags = ["-k", 6, "--backend", "fake_kingston", "--seed", 0, "--run-dir", tmp_path / "run"]
    return ["fit", tmp_path / "blobs.csv", *flags]


def advised_command(stderr, opening):
    (line,) = [line for line in stderr.splitlines() if line.startswith(opening)]
    return shlex.split(line.split(": qkm ")[1])


def test_resume_writes_the_file_that_an_interrupt_after_the_last_job_did_not(tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    out = tmp_path / "labels.csv"
    with monkeypatch.context() as patch:
        patch.setattr("qkm_runtime.cli.fitting.write_labelled", interrupt)
        qkm("fit", "blobs3", "--run-dir", tmp_path / "run", "--out", out, code=130)
    qkm("resume", tmp_path / "run")
    assert "cluster" in out.read_text()
    out.write_text("edited since")
    qkm("resume", tmp_path / "run")
    assert out.read_text() == "edited since"


def test_a_larger_target_refines_the_labels_and_their_file(fit, tmp_path):
    out = tmp_path / "labels.csv"
    first = qkm(*fit, "--target-qpu-seconds", 8, "--out", out)
    assert first.stdout.startswith("Not converged: stopped at its target")
    rough = qkm_json("resume", tmp_path / "run")

    command = advised_command(first.stderr, "To refine")
    refined = qkm_json(*(200 if word == "SECONDS" else word for word in command))
    assert refined["stopped"] == "tol"
    assert refined["sse"] < rough["sse"]
    assert refined["labels"] != rough["labels"]
    assert pd.read_csv(out)["cluster"].tolist() == refined["labels"]
    assert qkm_json("resume", tmp_path / "run")["usage"] == refined["usage"]


def test_a_smaller_label_error_refines_as_repeating_the_fit_does(fit, tmp_path):
    other_folder = ["--run-dir", tmp_path / "other"]
    rough = qkm_json(*fit, "--label-error", 0.1)
    qkm(*fit, "--label-error", 0.1, *other_folder)
    resumed = qkm_json("resume", tmp_path / "run", "--label-error", 0.01)
    repeated = qkm_json(*fit, "--label-error", 0.01, *other_folder)
    assert resumed["usage"]["jobs"] > rough["usage"]["jobs"]
    assert resumed["usage"] == repeated["usage"]
    assert resumed["labels"] == repeated["labels"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--label-error", 5], "must be at most"),
        (["--label-error", 0.01], "a setting of the 1:2 variant"),
        (["--target-qpu-seconds", -1], "--target-qpu-seconds must be"),
    ],
)
def test_a_bad_goal_is_refused(tmp_path, flags, message):
    qkm("fit", "blobs3", "--shots", 64, "--run-dir", tmp_path)
    assert message in qkm("resume", tmp_path, *flags, code=2).stderr


@pytest.mark.parametrize(("flags", "budget"), [([], 9), ([], 10), (["--shots", 256], 20)])
def test_a_run_that_its_budget_stopped_can_finish_within_that_budget(fit, tmp_path, flags, budget):
    out = tmp_path / "labels.csv"
    stopped = qkm(*fit, *flags, "--max-qpu-seconds", budget, "--out", out, code=3)
    summary = qkm_json(*advised_command(stopped.stderr, "To finish within this budget"))
    assert summary["usage"]["qpu_seconds"] <= budget
    assert pd.read_csv(out)["cluster"].between(0, 5).all()


def test_a_call_that_lifts_the_budget_says_so(fit, tmp_path):
    qkm(*fit, "--max-qpu-seconds", 9, code=3)
    assert "no longer applies" not in qkm("resume", tmp_path / "run", code=3).stderr
    assert "earlier limit of 9 QPU seconds no longer applies" in qkm(*fit).stderr


def test_a_resume_says_what_it_reuses(fit, tmp_path):
    first = qkm(*fit, "--max-qpu-seconds", 9, code=3).stderr
    n_jobs = qkm_json("status", tmp_path / "run")["usage"]["jobs"]
    second = qkm("resume", tmp_path / "run", "--max-qpu-seconds", 200).stderr
    assert f"The counts of {n_jobs} finished job(s) come from the journal" in second
    replayed = re.findall(r"Iteration (\d+):.*from the journal", second)
    assert replayed
    assert replayed == re.findall(r"Iteration (\d+):.*so far", first)


def test_a_simulated_job_that_died_with_its_process_is_reported(fit, tmp_path):
    qkm(*fit, "--max-qpu-seconds", 1, code=3)
    add_running_job(tmp_path / "run")
    resumed = qkm("resume", tmp_path / "run", "--max-qpu-seconds", 200)
    assert "1 simulated job(s) ended unfinished" in resumed.stderr
    assert query(tmp_path / "run", "SELECT DISTINCT state FROM jobs") == [("done",)]


def add_running_job(folder):
    with closing(Journal(Database(folder, writer=True))) as journal:
        journal.add_job(Job("qkm-killed", 100, 3.0, None, 0.0, state="running"), [])


def test_a_target_above_the_runs_limit_is_refused_and_leaves_the_fit_finished(fit, tmp_path):
    qkm(*fit, "--target-qpu-seconds", 8, "--max-qpu-seconds", 8)
    refusal = qkm("resume", tmp_path / "run", "--target-qpu-seconds", 60, code=2).stderr
    assert "Raise --max-qpu-seconds too" in refusal
    assert qkm_json("status", tmp_path / "run")["state"] == "finished"


def test_a_refinement_that_the_limit_stops_says_how_to_finish_again(fit, tmp_path):
    qkm(*fit, "--target-qpu-seconds", 8)
    stopped = qkm(*fit, "--target-qpu-seconds", 60, "--max-qpu-seconds", 8, code=3)
    summary = qkm_json(*advised_command(stopped.stderr, "To finish within this budget"))
    assert summary["usage"]["qpu_seconds"] <= 8


def test_the_printed_commands_repeat_a_refined_run(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    qkm(*fit, "--target-qpu-seconds", 8)
    printed = qkm("resume", "run", "--target-qpu-seconds", 60).stderr.split("this run: ")[1]
    first, second = (shlex.split(command)[1:] for command in printed.split(" && "))
    qkm(*first)
    repeated = qkm_json(*second)
    original = qkm_json("resume", "run")
    assert repeated["usage"] == original["usage"]
    assert repeated["confidence"] == original["confidence"]
