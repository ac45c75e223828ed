"""A study's folder gives back only results of the same input, and has one writer."""

import errno
import json
import shutil

import numpy as np
import pytest
from filelock import FileLock
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qkm_runtime import Comparator, QkmError, QkmWarning
from qkm_runtime.studies import load_study, run_study

FAR = 999_999_999
SMALL = {"data": "blobs3", "seeds": 1, "baselines": []}


def blobs(rng, far_rows=0):
    centres = np.array([[0, 0], [6, 1], [2, 7]])
    records = centres[np.arange(18) % 3] + rng.normal(size=(18, 2))
    return np.vstack([records, FAR - 1e8 * np.arange(far_rows)[:, None] * np.ones(2)])


def save(records, path):
    np.savetxt(path, records, fmt="%.17g", delimiter=",", header="a,b", comments="")
    return str(path)


def study(records, folder, **keys):
    """Run a study of these records; return its rows, and how many of them were reused."""
    spec = {"data": save(records, folder.with_name("table.csv")), "k": 3, "seeds": 1}
    spec |= {"baselines": ["kmeans"], "standardize": False, "max_iter": 3} | keys
    progress = []
    rows = run_study(spec, folder, workers=1, on_progress=lambda done, _: progress.append(done))
    return rows, progress[0]


def forget_inputs(folder):
    """Leave the folder as a release that stored no records would have."""
    shutil.rmtree(folder / "inputs", ignore_errors=True)
    for path in folder.glob("cells/*.json"):
        stored = json.loads(path.read_text())
        stored.pop("inputs", None)
        path.write_text(json.dumps(stored))


def change_a_cell(records, rng):
    records[rng.integers(18), rng.integers(2)] += 0.5


def shuffle_the_rows(records, rng):
    rng.shuffle(records[:18])


def scale_a_column(records, rng):
    records[:18, rng.integers(2)] *= 1.5


@pytest.mark.parametrize("change", [change_a_cell, shuffle_the_rows, scale_a_column])
@pytest.mark.parametrize("far_rows", [0, 1, 2])
@pytest.mark.parametrize("earlier_release", [False, True])
def test_a_changed_table_gets_the_fresh_answer(tmp_path, change, far_rows, earlier_release):
    rng = np.random.default_rng([far_rows, earlier_release])
    records = blobs(rng, far_rows)
    # Two far rows share a cluster when k is 2, and then swamp the SSE too.
    keys = {"k": 2 if far_rows == 2 else 3, "standardize": bool(rng.integers(2))}
    study(records, tmp_path / "used", **keys)
    if earlier_release:
        forget_inputs(tmp_path / "used")
    change(records, rng)
    rows, _ = study(records, tmp_path / "used", **keys)
    fresh_rows, _ = study(records, tmp_path / "fresh", **keys)
    for row, fresh_row in zip(rows, fresh_rows, strict=True):
        # The silhouette's last digit depends on the order of the rows within a cluster.
        assert row == fresh_row | {"silhouette": pytest.approx(fresh_row["silhouette"], rel=1e-12)}
        used, fresh = (tmp_path / name / f"cells/{row['cell']}.json" for name in ("used", "fresh"))
        used_summary, fresh_summary = (
            json.loads(path.read_text())["outcome"]["summary"] for path in (used, fresh)
        )
        assert used_summary["labels"] == fresh_summary["labels"]
        np.testing.assert_allclose(used_summary["centroids"], fresh_summary["centroids"], 1e-14)


@pytest.mark.parametrize("far_rows", [0, 1])
@pytest.mark.parametrize("earlier_release", [False, True])
def test_another_machines_last_digits_run_nothing_again(tmp_path, far_rows, earlier_release):
    records = blobs(np.random.default_rng(0), far_rows)
    first, _ = study(records, tmp_path / "out", max_iter=20)
    if earlier_release:
        forget_inputs(tmp_path / "out")
    rows, reused = study(np.nextafter(records, np.inf), tmp_path / "out", max_iter=20)
    assert reused == 2
    assert rows == first


def test_an_interrupted_study_lists_no_result_of_the_table_before(tmp_path):
    rng = np.random.default_rng(0)
    spec = SMALL | {"data": save(blobs(rng, 1), tmp_path / "a.csv"), "k": 3, "standardize": False}
    run_study(spec, tmp_path / "out")
    save(blobs(rng, 1) * 0.9 + np.eye(19)[-1][:, None] * FAR * 0.1, tmp_path / "a.csv")

    def interrupt(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_study(spec, tmp_path / "out", on_progress=interrupt)
    assert [row["status"] for row in load_study(tmp_path / "out")] == ["missing"]


def test_a_comparators_last_digits_run_nothing_again(tmp_path):
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("angle"), 0)
    circuit.measure_all()
    records = np.tile(blobs(np.random.default_rng(0)).round(1), (2, 1))

    def reused(angles):
        return study(records, tmp_path / "out", comparator=Comparator(circuit, angles))[1]

    assert reused(lambda x, c: 0.3 * (x - c)[:, :1]) == 0
    assert reused(lambda x, c: (0.3 * x - 0.1 * c * 3)[:, :1]) == 2


def test_comparators_of_one_hash_are_told_apart(tmp_path):
    def comparator(gain):
        circuit = QuantumCircuit(1)
        circuit.ry(1e9 * Parameter("angle"), 0)
        circuit.measure_all()
        return Comparator(circuit, lambda x, c: gain * 1e-9 * (x - c)[:, :1])

    def cost(folder, *gains):
        spec = SMALL | {"comparator": [comparator(gain) for gain in gains]}
        return [row["executions"] for row in run_study(spec, tmp_path / folder, workers=1)]

    strong, weak = cost("used", 0.8) + cost("fresh", 0.1)
    assert strong != weak
    assert cost("used", 0.1) == [weak]
    assert cost("used", 0.8, 0.1) == [strong, weak]


def test_a_second_study_in_the_same_folder_is_refused(tmp_path):
    def start_another(done, total):
        with pytest.raises(QkmError, match="Another study is already writing"):
            run_study(SMALL | {"k": 3}, tmp_path)

    rows = run_study(SMALL, tmp_path, on_progress=start_another)
    assert [row["k"] for row in rows] == [2]
    assert load_study(tmp_path) == rows
    assert run_study(SMALL, tmp_path) == rows


def test_a_study_runs_on_a_file_system_without_locks(tmp_path, monkeypatch):
    def refuse(lock):
        if lock.lock_file.startswith(str(tmp_path)):
            raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(FileLock, "acquire", refuse)
    with pytest.warns(QkmWarning, match="cannot be locked"):
        rows = run_study(SMALL | {"k": 2}, tmp_path)
    assert rows[0]["status"] == "done"


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "study.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(QkmError, match="newer"):
        run_study(SMALL, tmp_path)
