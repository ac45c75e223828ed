"""Seeing the circuit, choosing k, reusing a run, and results that read themselves."""

import csv
import os
import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
from qiskit import qpy
from rich.text import Text
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs

from qkm_runtime import QKMeans, QkmError
from qkm_runtime.engine import runs_folder
from qkm_runtime.runs.wording import verdict
from qkm_runtime.utils.flag_names import with_flags
from tests.support import python, qkm, qkm_json, query, same_partition, standardised

CENTRES = np.array([[10, 1000], [20, 1000], [10, 3000], [20, 3000]])


def write_table(path, header, rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])
    return path


@pytest.fixture
def birds(tmp_path, monkeypatch):
    """Four clear clusters, which only show when both columns are scaled."""
    monkeypatch.chdir(tmp_path)
    noise, truth = make_blobs(60, centers=np.zeros((4, 2)), cluster_std=0.04, random_state=0)
    write_table(tmp_path / "birds.csv", ["beak", "mass"], CENTRES[truth] + noise * [10, 2000])
    return truth


def own_labels(summary):
    """The cluster that each of the true centres lies in."""
    return [np.abs(np.divide(summary["centroids"], c) - 1).sum(axis=1).argmin() for c in CENTRES]


def test_a_loaded_run_is_fitted_in_the_files_units(birds):
    summary = qkm_json("fit", "birds.csv", "-k", 4, "--seed", 0, "--run-dir", "run")
    model = QKMeans.load("run")
    assert model.labels_.tolist() == summary["labels"]
    assert model.cluster_centers_[own_labels(summary)] == pytest.approx(CENTRES, rel=0.03)
    assert model.feature_names_in_.tolist() == ["beak", "mass"]
    with pytest.warns(UserWarning, match="feature names"):
        assert model.predict(CENTRES).tolist() == own_labels(summary)


def test_a_loaded_script_run_predicts_as_the_model_did(tmp_path):
    records, _ = standardised("iris")
    model = QKMeans(random_state=0, run_dir=tmp_path).fit(records)
    loaded = QKMeans.load(tmp_path)
    assert loaded.summary() == model.summary()
    assert loaded.predict(records[::9]).tolist() == model.predict(records[::9]).tolist()


def test_an_unfinished_run_is_not_loaded(birds):
    qkm("fit", "birds.csv", "-k", 4, "--run-dir", "run", "--max-qpu-seconds", 0.1, code=3)
    with pytest.raises(QkmError, match="unfinished"):
        QKMeans.load("run")


def test_predict_finds_columns_by_name_and_scales_them_as_the_run_did(birds, tmp_path):
    summary = qkm_json("fit", "birds.csv", "-k", 4, "--seed", 0, "--run-dir", "run")
    # Two records alone, scaled by their own spread, would land in other clusters.
    rows = [[mass, 7, beak] for beak, mass in CENTRES[:2]]
    write_table(tmp_path / "new.csv", ["mass", "age", "beak"], rows)
    qkm("predict", "run", "new.csv", "--out", "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8-sig") as file:
        assert [int(row["cluster"]) for row in csv.DictReader(file)] == own_labels(summary)[:2]

    write_table(tmp_path / "other.csv", ["mass", "bill"], CENTRES[:, ::-1])
    assert "beak" in qkm("predict", "run", "other.csv", code=2).stderr
    renamed = qkm_json("predict", "run", "other.csv", "--columns", "bill,mass")
    assert renamed["labels"] == own_labels(summary)
    shuffled = qkm_json("predict", "run", "new.csv", "--columns", "mass,beak")
    assert shuffled["labels"] == own_labels(summary)[:2]


def test_predict_warns_of_a_column_in_other_units(birds, tmp_path):
    qkm("fit", "birds.csv", "-k", 4, "--seed", 0, "--run-dir", "run")
    assert "same units" not in qkm("predict", "run", "birds.csv").stderr
    write_table(tmp_path / "kilos.csv", ["beak", "mass"], CENTRES / [1, 1000])
    told = qkm("predict", "run", "kilos.csv").stderr
    assert "'mass' runs from 1 to 3 here" in told
    assert "'beak' runs" not in told


def test_predict_on_a_device_keeps_the_budget_and_pays_once(birds, ibm, tmp_path):
    fit = ("fit", "birds.csv", "-k", 4, "--seed", 0, "--backend", "ibm_quito", "--mode", "job")
    summary = qkm_json(*fit, "--max-qpu-seconds", 500)
    (listed,) = qkm_json("runs")
    assert (listed["state"], listed["k"]) == ("finished", [4])
    assert listed["run_dir"] == str((runs_folder() / listed["name"]).resolve())

    write_table(tmp_path / "new.csv", ["beak", "mass"], CENTRES)
    predict, before = ("predict", listed["name"], "new.csv"), len(ibm.jobs)
    qkm(*predict, "--max-qpu-seconds", summary["usage"]["qpu_seconds"], code=3)
    assert len(ibm.jobs) == before
    assert qkm_json(*predict, "--max-qpu-seconds", 500)["labels"] == own_labels(summary)
    paid = len(ibm.jobs)
    qkm(*predict)
    assert before < paid == len(ibm.jobs)


def test_one_broken_run_hides_no_other(birds, tmp_path):
    assert "no runs" in qkm("runs").stdout
    qkm("fit", "birds.csv", "-k", 4, "--run-dir", "good")
    (tmp_path / "bad").mkdir()
    (tmp_path / "bad/journal.sqlite").write_text("not a database" * 20)
    states = {run["name"]: run["state"] for run in qkm_json("runs", ".")}
    assert states == {"good": "finished", "bad": "unreadable"}


def test_a_sweep_keeps_the_true_k_in_shared_jobs(birds, tmp_path):
    summary = qkm_json("fit", "birds.csv", "-k", "2-6", "--seed", 0, "--run-dir", "run")
    choice = summary["choice"]
    assert [fit["k"] for fit in choice["fits"]] == [2, 3, 4, 5, 6]
    assert choice["kept"] == 4
    assert same_partition(summary["labels"], birds)
    assert (tmp_path / "run/elbow.png").read_bytes().startswith(b"\x89PNG")
    alone = [qkm_json("fit", "birds.csv", "-k", k, "--seed", 0) for k in range(2, 7)]
    assert summary["usage"]["jobs"] < sum(fit["usage"]["jobs"] for fit in alone)
    assert QKMeans.load("run").n_clusters == 4
    assert QKMeans.load("run", n_clusters=2).n_clusters == 2
    qkm("report", "run")
    assert "Kept k=4" in (tmp_path / "run/report.html").read_text()


def test_a_stopped_sweep_resumes_and_counts_what_was_paid_before(birds, tmp_path):
    sweep = ("fit", "birds.csv", "-k", "2-6", "--seed", 0, "--run-dir")
    whole = qkm_json(*sweep, "whole")["usage"]["qpu_seconds"]
    qkm(*sweep, "run", "--max-qpu-seconds", whole - 0.5, code=3)
    paid = qkm_json("status", "run")["usage"]["qpu_seconds"]
    keys = query(tmp_path / "run", "SELECT tag FROM jobs")
    resumed = qkm("resume", "run", "--max-qpu-seconds", 1000)
    assert "Kept k=4" in resumed.stdout
    assert "qkm fit birds.csv -k 2-6 " in resumed.stderr
    assert set(keys) < set(query(tmp_path / "run", "SELECT tag FROM jobs"))
    shown = [
        int(seconds) for seconds in re.findall(r"(\d+) simulated QPU s so far", resumed.stderr)
    ]
    assert min(shown) >= round(paid) > 0


def test_a_second_sweep_in_a_folder_resumes_too(birds):
    qkm("fit", "birds.csv", "-k", "2-4", "--run-dir", "run")
    qkm("fit", "birds.csv", "-k", "5-6", "--run-dir", "run", "--max-qpu-seconds", 1, code=3)
    choice = qkm_json("resume", "run", "--max-qpu-seconds", 1000)["choice"]
    assert [fit["k"] for fit in choice["fits"]] == [2, 3, 4, 5, 6]
    assert qkm_json("status", "run")["state"] == "finished"


@pytest.mark.parametrize("k", ["5-2", "2-", "two", "0-3", "2-999"])
def test_a_bad_range_names_the_flag(k, birds):
    assert "-k" in qkm("fit", "birds.csv", "-k", k, code=2).stderr


def test_the_circuit_is_drawn_and_saved(tmp_path):
    assert "Rz(θ[3])" in qkm("circuit", "iris").stdout
    for name in ("c.qpy", "c.qasm", "c.png"):
        qkm("circuit", "iris", "--out", tmp_path / name)
    with (tmp_path / "c.qpy").open("rb") as file:
        assert qpy.load(file) == [QKMeans().circuit(standardised("iris")[0])]
    assert (tmp_path / "c.qasm").read_text().startswith("OPENQASM 3")
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")
    assert ".qasm" in qkm("circuit", "iris", "--out", tmp_path / "c.doc", code=2).stderr


def test_the_result_is_compared_with_k_means_from_the_same_start():
    records, _ = standardised("iris")
    start = records[[0, 60, 120]]
    summary = QKMeans(init=start, random_state=0).fit(records).summary()
    classical = KMeans(3, init=start, n_init=1, tol=0).fit(records)
    assert summary["classical"] == pytest.approx(
        {
            "sse": classical.inertia_,
            "shared_labels": np.mean(classical.labels_ == summary["labels"]),
        }
    )
    assert summary["verdict"].startswith("Converged")


@pytest.mark.parametrize(
    ("stopped", "sse", "words"),
    [
        ("shot noise", 100, "Converged after 4 iterations, as far as the shots can tell, with the"),
        ("tol", 103, "Converged after 4 iterations, with an SSE 3.0% above"),
        ("max_iter", 98, "Not converged: stopped at its limit of 4 iterations, with an SSE 2.0% b"),
    ],
)
def test_the_verdict(stopped, sse, words):
    classical = {"sse": 100, "shared_labels": 0.975}
    said = verdict({"stopped": stopped, "n_iter": 4, "sse": sse, "classical": classical})
    assert said.startswith(words)
    assert said.endswith("97.5% of the records.")


def test_the_printed_command_repeats_an_unseeded_run(birds):
    first = qkm("fit", "birds.csv", "-k", 5, "--backend", "fake_quito", "--noise", "rough")
    assert first.stdout.split()[0] in ("Converged", "Not")
    assert "register" not in first.stdout
    command = first.stderr.partition("To repeat this run: qkm ")[2]
    assert qkm(*shlex.split(command)).stdout == first.stdout


@pytest.mark.parametrize(
    ("message", "reworded"),
    [
        ("n_clusters=99 is too many", "-k 99 is too many"),
        ("with rehearse=True, not False.", "with --rehearse, where this call has no --rehearse."),
        ("with random_state=None, not 1.", "with no --seed, where this call has --seed 1."),
        ("with n_clusters=2, not 3.", "with -k 2, not 3."),
        ("Raise max_qpu_seconds.", "Raise --max-qpu-seconds."),
        ("Try variant='1:1' or probes=False", "Try --variant 1:1 or --no-probes"),
        (
            "No column 'max_iter' in runs/run_dir/a.csv",
            "No column 'max_iter' in runs/run_dir/a.csv",
        ),
    ],
)
def test_errors_name_flags(message, reworded):
    assert with_flags(message) == reworded


def test_output_fits_80_columns_and_cuts_nothing(birds, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    for command in (
        "fit birds.csv -k 2-4 --backend fake_quito --run-dir run",
        "plan birds.csv -k 4 --backend fake_quito",
        "status run",
        "circuit wine --variant 1:1",
    ):
        shown = Text.from_ansi(qkm(*command.split()).stdout).plain
        assert max(map(len, shown.splitlines())) <= 80
        assert "…" not in shown


def test_quick_commands_load_no_heavy_library(birds):
    qkm("fit", "birds.csv", "-k", 4, "--run-dir", "run")
    script = """
import sys
from typer.testing import CliRunner
from qkm_runtime.cli.app import app

commands = ["status run", "runs .", "fit brids.csv", "predict run brids.csv", "resume rnu"]
print([CliRunner().invoke(app, command).exit_code for command in commands])
print({"qiskit", "sklearn", "matplotlib"} & set(sys.modules))
"""
    assert python("-c", script).stdout.splitlines() == ["[0, 0, 2, 2, 2]", "set()"]


def test_a_console_that_lacks_a_character_loses_no_result(birds, tmp_path):
    table = tmp_path / "birds.csv"
    table.write_text(table.read_text().replace("beak", "喙"), encoding="utf-8")
    command = [sys.executable, "-m", "qkm_runtime", "fit", "birds.csv", "-k4", "--out", "out.csv"]
    done = subprocess.run(
        command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"}
    )
    assert done.returncode == 0, done.stderr
    assert "喙" in (tmp_path / "out.csv").read_text(encoding="utf-8")
