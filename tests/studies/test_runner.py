"""Whole studies, from a file or a dict to their rows."""

import csv
import os
import signal
import subprocess
import sys
import time

import matplotlib
import pytest

from qkm_runtime.studies import load_study, run_study
from tests.studies.test_workers import start_dask_worker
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
    assert {row["status"] for row in rows} == {"done"}
    assert min(row["agreement"] for row in rows) > 0.8
    with path.with_name("reference").joinpath("results.csv").open() as file:
        assert [float(row["sse"]) for row in csv.DictReader(file)] == [row["sse"] for row in rows]
    assert load_study(path.with_name("reference")) == rows


@pytest.mark.slow
def test_several_processes_give_the_same_figures_also_after_a_kill(study, tmp_path):
    path, rows = study
    command = ["-m", "qkm_runtime", "study", path, "--out", tmp_path, "--workers", "2"]
    with subprocess.Popen([sys.executable, *command], start_new_session=True) as process:
        wait_until(lambda: len(list(tmp_path.glob("cells/*.json"))) >= 3)
        os.killpg(process.pid, signal.SIGKILL)
    assert "missing" in [row["status"] for row in load_study(tmp_path)]
    assert run_study(path, tmp_path, workers=2) == rows


@pytest.mark.slow
def test_dask_gives_the_same_figures_though_a_worker_is_killed(study, tmp_path):
    import distributed

    path, rows = study
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
    with distributed.LocalCluster(
        n_workers=0, scheduler_kwargs=loopback, host="127.0.0.1"
    ) as cluster:
        address = cluster.scheduler_address
        # Each has its own cache, as machines with no shared file system do.
        homes = (os.environ | {"XDG_CACHE_HOME": str(tmp_path / name)} for name in "ab")
        workers = [start_dask_worker(address, env) for env in homes]
        try:
            wait_until(lambda: len(cluster.scheduler.workers) == 2)
            cluster_rows = run_study(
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
    assert cluster_rows == rows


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


def test_the_command_prints_medians_plots_them_and_reports(study):
    path, _ = study
    folder = path.with_name("reference")
    assert "1:k, fake_manila, noise_scale=2" in qkm("study", path, "--out", folder).stdout
    assert (folder / "study.png").read_bytes().startswith(b"\x89PNG")
    qkm("report", folder)
    assert (folder / "report.html").read_text().count("<img") == 5


@pytest.mark.slow
def test_the_noise_study_example(tmp_path, run_example):
    status, printed = run_example("noise_study.py", tmp_path, "--seeds", 1)
    assert status == 0
    rows = [row for row in load_study(tmp_path) if row["noise_scale"] == 16]
    probed, bare = (row["agreement"] for row in rows)
    assert probed > bare
    assert "noise_study.png" in printed


def test_the_command_warns_plainly_and_saves_a_pdf(tmp_path):
    (tmp_path / "s.toml").write_text('data = "blobs3"\nseeds = 1\nblock_size = [2, 4]')
    command = ("study", tmp_path / "s.toml", "--out", tmp_path, "--workers", 1, "--figure-format")
    assert "must be one of" in qkm(*command, "doc", code=2).stderr
    assert qkm(*command, "pdf").stderr.startswith("Warning: The study's block_size changes nothing")
    assert (tmp_path / "study.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_the_paper_study_example(tmp_path, run_example, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with matplotlib.rc_context():
        status, _ = run_example("paper_study.py", 1)
    assert status == 0
    assert (tmp_path / "paper-study/ari.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "paper-study/ari.tex").read_text().count("& swap &") == 12
