import csv
import json
import os
import signal
import subprocess
import sys
import time

import pytest

from qkm_runtime import QkmError
from qkm_runtime.studies import load_study, run_study
from qkm_runtime.studies.cells import Cell
from qkm_runtime.studies.spec import cells_of
from qkm_runtime.studies.workers import run_cells
from tests.support import qkm

TOML = """
data = "blobs2"
n_records = 24
k = 2
variant = ["1:2", "1:k"]
backend = ["aer", "fake_manila"]
noise_scale = [1, 2]
max_iter = 2
seeds = 2
"""
SMALL = {"data": "blobs3", "seeds": 2, "baselines": []}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The study's file, and its results from one process."""
    path = tmp_path_factory.mktemp("study") / "study.toml"
    path.write_text(TOML, encoding="utf-8-sig", newline="\r\n")
    return path, run_study(path, path.with_name("reference"), workers=1)


def wait_until(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_study_writes_a_tidy_row_for_each_run(study):
    path, rows = study
    # Noise does not apply to the ideal simulator, and there are two baselines.
    assert len(rows) == (2 * 3 + 2) * 2
    assert {row["method"] for row in rows} == {"quantum", "kmeans", "delta"}
    assert all(row["status"] == "done" and row["agreement"] > 0.8 for row in rows)
    with path.with_name("reference").joinpath("results.csv").open() as file:
        assert [float(row["sse"]) for row in csv.DictReader(file)] == [row["sse"] for row in rows]
    assert load_study(path.with_name("reference")) == rows


def test_several_processes_give_the_same_figures_also_after_a_kill(study, tmp_path):
    path, rows = study
    command = ["-m", "qkm_runtime", "study", path, "--out", tmp_path, "--workers", "2"]
    with subprocess.Popen([sys.executable, *command], start_new_session=True) as process:
        wait_until(lambda: len(list(tmp_path.glob("cells/*.json"))) >= 3)
        os.killpg(process.pid, signal.SIGKILL)
    assert "missing" in [row["status"] for row in load_study(tmp_path)]
    assert run_study(path, tmp_path, workers=2) == rows


def test_dask_gives_the_same_figures_though_a_worker_is_killed(study, tmp_path):
    import distributed

    path, rows = study
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
    with distributed.LocalCluster(
        n_workers=0, scheduler_kwargs=loopback, host="127.0.0.1"
    ) as cluster:
        address = cluster.scheduler_address
        command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--no-nanny"]
        command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0"]
        # Each has its own cache, as machines with no shared file system do.
        homes = (os.environ | {"XDG_CACHE_HOME": str(tmp_path / name)} for name in "ab")
        workers = [subprocess.Popen(command, env=env, stderr=subprocess.DEVNULL) for env in homes]
        try:
            wait_until(lambda: len(cluster.scheduler.workers) == 2)
            found = run_study(
                path,
                tmp_path / "out",
                scheduler=address,
                on_progress=lambda done, _: done == 3 and workers[0].kill(),
            )
            assert [worker.poll() for worker in workers] == [-signal.SIGKILL, None]
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert found == rows


def test_a_widened_study_runs_only_what_is_missing(tmp_path):
    run_study(SMALL, tmp_path, workers=1)
    progress = []
    wider = SMALL | {"seeds": 3, "variant": ["1:2", "1:k"]}
    run_study(wider, tmp_path, workers=1, on_progress=lambda *step: progress.append(step))
    assert progress == [(done, 6) for done in range(2, 7)]


def test_changed_data_is_run_again(tmp_path):
    def sse(far):
        (tmp_path / "mine.csv").write_text(f"a,b\n0,0.5\n1,0.5\n{far},0.5\n50,0.5\n")
        spec = SMALL | {"data": str(tmp_path / "mine.csv"), "k": 2, "standardize": False}
        return run_study(spec, tmp_path / "out", workers=1)[0]["sse"]

    assert [sse(49), sse(48)] == pytest.approx([1, 2.5])


def test_a_failed_cell_is_recorded_and_stops_nothing_else(tmp_path):
    rows = run_study(SMALL | {"backend": ["fake_armonk", "aer"]}, tmp_path, workers=1)
    assert [row["status"] for row in rows] == ["failed", "failed", "done", "done"]
    assert "fake_armonk has 1" in rows[0]["note"]


def test_wide_circuits_and_many_clusters_count_as_more_effort():
    grid = {"k": [3, 2], "variant": ["1:k", "1:2"], "seeds": 1, "baselines": ["kmeans"]}
    cells = sorted(cells_of(SMALL | grid), key=lambda cell: cell.effort)
    assert [(cell.factors["variant"], cell.factors["k"]) for cell in cells] == [
        (variant, k) for variant in (None, "1:2", "1:k") for k in (2, 3)
    ]


class FatalCell(Cell):
    def model(self):
        os._exit(1)


def test_a_cell_that_kills_its_process_fails_alone():
    sound, other = cells_of(SMALL)
    fatal = FatalCell(other.factors, other.data)
    outcomes = {cell: outcome["status"] for cell, outcome in run_cells([sound, fatal], 2, None)}
    assert outcomes == {sound: "done", fatal: "failed"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"varient": "1:k"}, "Did you mean 'variant'"),
        ({"variant": ["1:1", "2:k"]}, "variant must be one of"),
        ({"data": "irs"}, "Did you mean 'iris'"),
        ({"backend": "ibm_kingston"}, "runs on simulators"),
        ({"noise_scale": "high", "backend": "fake_quito"}, "noise_scale must be"),
        ({"noise_scale": [1, 2]}, "needs a fake backend"),
        ({"seeds": []}, "empty list"),
        ({"baselines": ["k-means"]}, "baselines must be one of"),
    ],
)
def test_a_mistake_is_refused_before_any_work(tmp_path, change, message):
    with pytest.raises(QkmError, match=message):
        run_study(SMALL | change, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "study.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(QkmError, match="newer"):
        run_study(SMALL, tmp_path)


def test_the_command_prints_medians_plots_them_and_reports(study):
    path, _ = study
    folder = path.with_name("reference")
    assert "1:k, fake_manila, noise_scale=2" in qkm("study", path, "--out", folder).stdout
    assert (folder / "study.png").read_bytes().startswith(b"\x89PNG")
    qkm("report", folder)
    assert (folder / "report.html").read_text().count("<img") == 3


def test_the_noise_study_example(tmp_path, run_example):
    status, printed = run_example("noise_study.py", tmp_path, "--seeds", 1)
    assert status == 0
    rows = [row for row in load_study(tmp_path) if row["noise_scale"] == 16]
    probed, bare = (row["agreement"] for row in rows)
    assert probed > bare
    assert "noise_study.png" in printed


def test_the_small_version_of_the_paper(tmp_path):
    output = qkm("paper", "all", "--quick", "--workers", 1, "--out", tmp_path).stdout
    assert "…" not in output
    assert "63.48 (63.48, +0.0%)" in output
    figures = {"datasets", "projection", "post-selection", "elbow", "hardware"}
    assert {path.stem for path in tmp_path.glob("*.png")} == figures
    tables = {"synthetic", "m1", "confusion", "real", "circuits", "hardware"}
    assert {path.stem for path in tmp_path.glob("*.csv")} == tables
    with (tmp_path / "confusion.csv").open() as file:
        row = next(csv.DictReader(file))
    assert float(row["Apart in both, TP"]) == pytest.approx(66.71, abs=0.01)
    assert row["Apart in both, TP, paper"] == "66.71"


@pytest.mark.parametrize(
    ("keys", "variants"),
    [({}, {"1:2"}), ({"encoding": ["direct", "ffqram"]}, {"1:1"}), ({"paper": True}, {"1:1"})],
)
def test_auto_is_one_variant_for_a_whole_study(keys, variants):
    assert {cell.factors["variant"] for cell in cells_of(SMALL | keys)} == variants
