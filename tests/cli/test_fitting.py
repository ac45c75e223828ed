"""`qkm fit`, `qkm resume` and `qkm plan` on simulators."""

import csv
import re
import shlex

import numpy as np
import pytest
from sklearn.datasets import load_iris
from sklearn.metrics import adjusted_rand_score

from qkm_runtime import QKMeans
from qkm_runtime.data import BUILTIN_NAMES
from tests.support import qkm, qkm_json, query, same_partition, standardised

TABLE = "id;Name;Höhe;Breite;Art\n" + "".join(
    f"{i};=n{i};{100 * (i % 2) + i},5;{1000 * (i % 2) + i},25;{'ab'[i % 2]}\n" for i in range(12)
)


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "plants.csv"
    path.write_text(TABLE, encoding="cp1252")
    return path


@pytest.mark.parametrize("name", BUILTIN_NAMES)
def test_each_built_in_set_fits(name):
    summary = qkm_json("fit", name, "--seed", 0, "--max-iter", 1)
    assert summary["agreement"] > 0.95
    assert 0 < summary["v_measure"] <= 1


def test_a_users_file_gives_centroids_in_its_own_units_and_its_rows_back(table):
    out = table.with_name("out.csv")
    summary = qkm_json("fit", table, "-k", 2, "--seed", 0, "--label-column", "art", "--out", out)
    assert summary["v_measure"] == 1
    np.testing.assert_allclose(sorted(summary["centroids"]), [[5.5, 5.25], [106.5, 1006.25]])
    rows = list(csv.DictReader(out.read_text("utf-8-sig").splitlines(), delimiter=";"))
    assert [int(row["cluster"]) for row in rows] == summary["labels"]
    assert rows[3]["Name"] == "'=n3"


def test_results_go_to_stdout_and_progress_to_stderr():
    result = qkm("fit", "-", "-k", 2, "--seed", 0, stdin=TABLE)
    assert "where the samples went" in result.stdout
    assert "Iteration 1" in result.stderr
    assert "Iteration 1" not in result.stdout
    assert "Name" in result.stderr


def test_the_result_gives_the_adjusted_rand_index_against_the_true_classes():
    labels = qkm_json("fit", "iris", "--seed", 0)["labels"]
    printed = qkm("fit", "iris", "--seed", 0).stdout
    shown = re.search(r"ARI against the true classes +(\S+)", printed)
    assert shown[1] == f"{adjusted_rand_score(load_iris().target, labels):.3f}"


def test_flags_reach_the_estimator():
    flags = ["--paper", "--variant", "1:k", "--shots", 500, "--backend", "fake_manila", "--seed", 4]
    summary = qkm_json("fit", "blobs3", *flags, "--embedding", "l2")
    model = QKMeans.paper(
        2, "1:k", shots=500, backend="fake_manila", embedding="l2", random_state=4
    )
    assert summary["ledger"] == model.fit(standardised("blobs3")[0]).summary()["ledger"]
    assert qkm_json("fit", "blobs3", "--no-standardize", "--seed", 0)["sse"] == pytest.approx(
        35.54, abs=0.01
    )


def test_a_file_needs_k(table):
    assert "-k" in qkm("fit", table, code=2).stderr


def test_a_column_whose_name_has_a_comma_is_chosen_in_quotes():
    text = 'a,"b, cm",c\n1.5,2.5,3.5\n2.5,9.5,1.5\n1.5,2.0,7.5\n'
    summary = qkm_json("fit", "-", "-k", 2, "--columns", 'A,"B, cm"', "--seed", 0, stdin=text)
    assert summary["columns"] == ["a", "b, cm"]


def test_the_printed_command_repeats_an_unseeded_run(birds):
    first = qkm("fit", "birds.csv", "-k", 5, "--backend", "fake_quito", "--noise", "rough")
    assert first.stdout.split()[0] in ("Converged", "Not")
    assert "register" not in first.stdout
    command = first.stderr.partition("To repeat this run: qkm ")[2]
    assert qkm(*shlex.split(command)).stdout == first.stdout


def test_a_budget_stops_a_run_that_resumes_without_its_input_file(table):
    folder, out = table.with_name("run"), table.with_name("out.xlsx")
    fit = ("fit", table, "-k", 2, "--seed", 0, "--variant", "1:1")
    unbroken = qkm_json(*fit)
    stopped = qkm(*fit, "--run-dir", folder, "--max-qpu-seconds", 5, "--out", out, code=3)
    assert f"qkm resume {folder}" in stopped.stderr
    assert qkm_json("status", folder)["state"] == "stopped"
    table.unlink()
    qkm("resume", folder, code=3)
    assert qkm_json("resume", folder, "--max-qpu-seconds", 99) == unbroken | {
        "run_dir": str(folder)
    }
    assert out.exists()
    assert "finished" in qkm("status", folder).stdout


def test_a_run_made_in_python_resumes_from_the_command_line(tmp_path):
    records, truth = standardised("blobs3")
    with pytest.raises(Exception, match="budget"):
        QKMeans(2, random_state=0, run_dir=tmp_path, max_qpu_seconds=1).fit(records)
    assert same_partition(qkm_json("resume", tmp_path, "--max-qpu-seconds", 99)["labels"], truth)


@pytest.mark.slow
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


@pytest.mark.slow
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
    assert round(paid) > 0
    assert min(shown) >= round(paid)


def test_a_second_sweep_in_a_folder_resumes_too(birds):
    qkm("fit", "birds.csv", "-k", "2-4", "--run-dir", "run")
    qkm("fit", "birds.csv", "-k", "5-6", "--run-dir", "run", "--max-qpu-seconds", 1, code=3)
    choice = qkm_json("resume", "run", "--max-qpu-seconds", 1000)["choice"]
    assert [fit["k"] for fit in choice["fits"]] == [2, 3, 4, 5, 6]
    assert qkm_json("status", "run")["state"] == "finished"


@pytest.mark.parametrize("k", ["5-2", "2-", "two", "0-3", "2-999"])
def test_a_bad_range_names_the_flag(k, birds):
    assert "-k" in qkm("fit", "birds.csv", "-k", k, code=2).stderr


def test_the_plan_sets_variants_side_by_side_and_says_which_cannot_run():
    plan = qkm_json("plan", "wine", "--backend", "fake_quito")
    assert plan["variants"]["1:1"]["qubits"] == 4
    assert "has 5" in plan["variants"]["1:k"]["error"]
    assert "Two-qubit gates" in qkm("plan", "wine", "--backend", "fake_quito").stdout
