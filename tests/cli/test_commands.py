import csv

import numpy as np
import pytest

from qkm_runtime import QKMeans, __version__
from qkm_runtime.data import BUILTIN_NAMES
from tests.support import python, qkm, qkm_json, same_partition, standardised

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


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "irs"], "Did you mean 'iris'"),
        (["fit", "iris", "-k", 200], "more than the number of records"),
        (["fit", "iris", "--backend", "fake_nowhere"], "qkm backends"),
        (["fit", "iris", "--shots", "-3"], "shots must be"),
        (["fit", "iris", "--noise-scale", 2], "aer is not one"),
        (["fit", "iris", "--mode", "fast"], "mode must be one of"),
        (["fit", "iris", "--sampler-options", "{"], "JSON object"),
        (["fit", "iris", "--sampler-options", '{"twirl": 1}'], "not valid for IBM's Sampler"),
        (["fit", "iris", "--out", "no/such/folder.csv"], "folder"),
        (["plan", "wine", "--variant", "1:k", "--backend", "fake_quito"], "needs 6 qubits"),
        (["status", "nowhere"], "holds no run"),
        (["resume", "nowhere"], "holds no run"),
        (["report", "nowhere"], "holds no run"),
        (["paper", "elbo"], "Did you mean 'elbow'"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(arguments, message):
    result = qkm(*arguments, code=2)
    assert message in result.stderr
    assert not result.stdout


def test_a_file_needs_k(table):
    assert "-k" in qkm("fit", table, code=2).stderr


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


def test_the_plan_sets_variants_side_by_side_and_says_which_cannot_run():
    plan = qkm_json("plan", "wine", "--backend", "fake_quito")
    assert plan["variants"]["1:1"]["qubits"] == 4
    assert "has 5" in plan["variants"]["1:k"]["error"]
    assert "Two-qubit gates" in qkm("plan", "wine", "--backend", "fake_quito").stdout


def test_backends_are_listed_with_no_network():
    listed = {backend["name"]: backend["qubits"] for backend in qkm_json("backends")}
    assert (listed["fake_quito"], listed["fake_kingston"], listed["aer"]) == (5, 156, 26)


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["fit", "--help"]])
def test_help_and_version_do_not_import_qiskit(arguments):
    done = python("-X", "importtime", "-m", "qkm_runtime", *arguments)
    assert "Usage" in done.stdout or __version__ in done.stdout
    assert "typer" in done.stderr
    assert "| qiskit" not in " ".join(done.stderr.split())


def test_a_normal_run_gives_no_warning_of_any_kind():
    arguments = ["fit", "blobs3", "--backend", "fake_quito", "--seed", 0]
    assert "Warning" not in python("-W", "always", "-m", "qkm_runtime", *arguments).stderr


def test_the_hardware_demo(tmp_path):
    lines = [line.split() for line in qkm("hw-demo", "--out", tmp_path).stdout.splitlines()]
    results = {tuple(line[:3]): line for line in reversed(lines)}
    assert results["1:k", "multiplexed", "fake_quito"][-1] == "16/16"
    assert results["1:1", "defaults", "fake_quito"][-1] == "16/16"
    assert results["1:2", "defaults", "fake_quito"][-1] == "16/16"
    gates = [int(results["1:k", form, "fake_quito"][3]) for form in ("multiplexed", "literal")]
    assert 10 * gates[0] < gates[1]
    assert (tmp_path / "clusters.png").read_bytes().startswith(b"\x89PNG")


def test_the_hardware_demo_on_a_device_asks_first_and_is_paid_for_once(ibm, tmp_path):
    demo = ("hw-demo", "--backend", "ibm_quito", "--out", tmp_path)
    assert "At most" in qkm(*demo, stdin="n\n", code=1).stderr
    assert not ibm.jobs
    first = qkm(*demo, stdin="y\n").stdout
    assert first.count("16/16") == 12
    # 1:2 has a job of its own, for its short delay.
    assert (len(ibm.jobs), len(ibm.sessions)) == (3, 1)
    assert qkm(*demo).stdout == first
    assert len(ibm.jobs) == 3


def test_a_column_whose_name_has_a_comma_is_chosen_in_quotes():
    text = 'a,"b, cm",c\n1.5,2.5,3.5\n2.5,9.5,1.5\n1.5,2.0,7.5\n'
    summary = qkm_json("fit", "-", "-k", 2, "--columns", 'A,"B, cm"', "--seed", 0, stdin=text)
    assert summary["columns"] == ["a", "b, cm"]


def test_a_study_in_which_every_run_fails_says_why_once(tmp_path):
    (tmp_path / "study.toml").write_text('data = "blobs3"\nk = 99\nseeds = 2')
    result = qkm("study", tmp_path / "study.toml", "--workers", 1, code=1)
    assert result.stderr.count("6 run(s) failed: n_clusters=99") == 1
