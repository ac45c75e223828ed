"""Cells that run in other processes: a pool on this machine, or a Dask cluster."""

import importlib
import os
import subprocess
import sys
import threading

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qkm_runtime import Comparator
from qkm_runtime.studies import run_study
from qkm_runtime.studies.cells import Cell
from qkm_runtime.studies.spec import expand_spec
from qkm_runtime.studies.workers import run_cells

SMALL = {"data": "blobs3", "seeds": 2, "baselines": []}
MODULE = """
GAIN = 0.5

def angles(records, centroids):
    return GAIN * (records - centroids)[:, :1]

def alike(bits):
    return {"00": 1, "01": GAIN}.get(bits, 0)

def distance(scores, records, centroids):
    return -(scores**GAIN)
"""
# A scheduler on loopback, in a process that cannot import the package or its libraries.
BARE_SCHEDULER = """
import asyncio, sys
sys.modules.update(qkm_runtime=None, qiskit=None, sklearn=None)
from distributed import Scheduler

async def main():
    options = {"port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    async with Scheduler(host="127.0.0.1", **options) as scheduler:
        print(scheduler.address, flush=True)
        await scheduler.finished()

asyncio.run(main())
"""


def comparator(angles):
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("angle"), 0)
    circuit.measure_all()
    return Comparator(circuit, angles)


@pytest.fixture
def module(tmp_path, monkeypatch):
    """A user's module, which workers can import too."""
    (tmp_path / "users_gain.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    yield importlib.import_module("users_gain")
    del sys.modules["users_gain"]


@pytest.mark.slow
def test_workers_do_not_run_a_function_whose_global_was_changed(module, tmp_path):
    module.GAIN = 0.7
    lock = threading.Lock()
    comparators = {
        "of a module": comparator(module.angles),
        "of the script": comparator(lambda x, c: 0.6 * (x - c)[:, :1]),
        "unpicklable": comparator(lambda x, c: (x - c)[:, :1] * (not lock.locked())),
    }
    spec = SMALL | {"comparator": comparators, "seeds": 1}
    rows = run_study(spec, tmp_path / "out", workers=2)
    assert [row["status"] for row in rows] == ["failed", "done", "failed"]
    assert "global that your script changed" in rows[0]["note"]
    assert "cannot be sent to a worker" in rows[2]["note"]
    rows = run_study(spec, tmp_path / "out", workers=1)
    assert [row["status"] for row in rows] == ["done"] * 3


@pytest.mark.slow
def test_workers_run_circuit_functions_but_no_changed_reading_or_distance(module, tmp_path):
    def turn(record, centroid):
        circuit = QuantumCircuit(2)
        for qubit in range(2):
            circuit.ry(0.6 * (record[qubit] - centroid[qubit]), qubit)
        return circuit.measure_all(inplace=False)

    module.GAIN = 0.7
    comparators = {
        "plain": Comparator(turn),
        "reading": Comparator(turn, alike=module.alike),
        "distance": Comparator(turn, distance=module.distance),
    }
    rows = run_study(SMALL | {"comparator": comparators, "seeds": 1}, tmp_path / "out", workers=2)
    assert [row["status"] for row in rows] == ["done", "failed", "failed"]
    assert "global that your script changed" in rows[1]["note"]
    assert "global that your script changed" in rows[2]["note"]


def test_a_function_that_changes_during_a_study_fails_the_later_runs(module, tmp_path):
    def change_the_gain(done, total):
        module.GAIN = 0.7 if done else 0.5

    spec = SMALL | {"comparator": comparator(module.angles)}
    rows = run_study(spec, tmp_path / "out", workers=1, on_progress=change_the_gain)
    assert [row["status"] for row in rows] == ["done", "failed"]


@pytest.mark.slow
def test_a_dask_scheduler_needs_no_package_and_its_workers_check_functions(module, tmp_path):
    module.GAIN = 0.7
    spec = SMALL | {"comparator": ["hadamard", comparator(module.angles)], "seeds": 1}
    command = [sys.executable, "-c", BARE_SCHEDULER]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as scheduler:
        try:
            address = scheduler.stdout.readline().strip()
            with start_dask_worker(address) as worker:
                try:
                    rows = run_study(spec, tmp_path / "out", scheduler=address)
                finally:
                    worker.kill()
        finally:
            scheduler.kill()
    assert [row["status"] for row in rows] == ["done", "failed"]
    assert "global that your script changed" in rows[1]["note"]


def start_dask_worker(address, env=None):
    command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--no-nanny"]
    command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-dashboard"]
    command += ["--dashboard-address", "127.0.0.1:0"]
    return subprocess.Popen(command, env=env, stderr=subprocess.DEVNULL)


def test_wide_circuits_and_many_clusters_count_as_more_effort():
    grid = {"k": [3, 2], "variant": ["1:k", "1:2"], "seeds": 1, "baselines": ["kmeans"]}
    cells = sorted(expand_spec(SMALL | grid), key=lambda cell: cell.effort)
    assert [(cell.factors["variant"], cell.factors["k"]) for cell in cells] == [
        (variant, k) for variant in (None, "1:2", "1:k") for k in (2, 3)
    ]


class FatalCell(Cell):
    def model(self):
        os._exit(1)


@pytest.mark.slow
def test_a_cell_that_kills_its_process_fails_alone():
    sound, other = expand_spec(SMALL)
    fatal = FatalCell(other.factors, other.data)
    statuses = {cell: result["status"] for cell, result in run_cells([sound, fatal], 2, None)}
    assert statuses == {sound: "done", fatal: "failed"}
