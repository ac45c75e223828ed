"""The export of runs on the stand-in for IBM's service."""

import numpy as np
import pytest

from qkm_runtime import QKMeans, export_run
from tests.exporting.files import Files, assert_margins_are_as_labelled
from tests.ibm.helpers import DEVICE, RECORDS, fast, fit, stop_with_a_job_queued
from tests.ibm.test_tiling import LARGE, POINTS, tiled

NEW_RECORDS = np.array([[1.0, 0.5], [4.0, 6.0], [0.2, 2.0]])


def test_jobs_have_their_ids_and_bills_and_the_export_calls_nobody(ibm, run_dir):
    ibm.fail_jobs(9701, times=1)
    model = fit(run_dir)
    n_calls = len(ibm.requests)
    files = Files(export_run(run_dir))

    assert len(ibm.requests) == n_calls
    assert files.jobs.job.tolist() == [job.id for job in ibm.jobs]
    assert files.jobs.state.tolist() == ["failed", "done", "done"]
    assert set(files.counts.job) == {job.id for job in ibm.completed}
    assert set(files.counts.source) == {"device"}
    assert files.jobs.billed_seconds[1:].gt(0).all()
    assert files.jobs.qpu_seconds.sum() == pytest.approx(model.summary()["usage"]["qpu_seconds"])
    assert files.ledger() == model.summary()["ledger"]
    for path in files.folder.rglob("*.*"):
        assert b"crn:" not in path.read_bytes()


@pytest.mark.parametrize("joins_the_fit", [True, False])
def test_predictions_have_their_own_records_in_the_users_units(ibm, run_dir, joins_the_fit):
    on_device = {"backend": DEVICE, "run_dir": run_dir, "engine_options": fast()}
    model = QKMeans(2, random_state=0, **(on_device if joins_the_fit else {})).fit(RECORDS)
    model.set_params(**on_device)
    model.predict(NEW_RECORDS)
    model.transform(NEW_RECORDS[:2])
    files = Files(export_run(run_dir))

    predictions = files.settings["predictions"]
    assert [each["method"] for each in predictions] == ["predict", "transform"]
    assert {each["fit"] for each in predictions} == {1 if joins_the_fit else None}
    assert np.allclose(files.table("predictions/1/records.csv").iloc[:, 1:], NEW_RECORDS)
    centroids = files.table("predictions/1/centroids.csv")
    assert np.allclose(centroids.iloc[:2, 2:], model.cluster_centers_)
    for number in (1, 2):
        assert_margins_are_as_labelled(files, "predictions", number, noiseless=False)
    if joins_the_fit:
        assert files.ledger() == model.summary()["ledger"]


def test_a_run_that_left_dead_qubits_names_those_that_each_job_used(ibm, run_dir):
    stop_with_a_job_queued(ibm, lambda: tiled(run_dir).fit(POINTS))
    ibm.run_queued()
    dead = set(sorted(ibm.jobs[0].qubits)[::3])
    ibm.devices[LARGE].recalibrate(dead_qubits=dead, dead_as="non-operational", shuffle=1)
    tiled(run_dir).fit(POINTS)
    counts = Files(export_run(run_dir)).counts

    assert ibm.jobs[0].qubits != ibm.jobs[1].qubits
    for job in ibm.jobs:
        tiles = counts[counts.job == job.id].qubits
        assert {int(qubit) for tile in tiles for qubit in tile.split()} == job.qubits


@pytest.mark.filterwarnings("ignore::qkm_runtime.QkmWarning")
def test_a_mock_devices_counts_are_called_random_data(ibm, run_dir):
    ibm.add_device("mock_quito")
    fit(run_dir, backend="mock_quito")
    files = Files(export_run(run_dir))
    assert set(files.counts.source) == {"random data"}
    assert set(files.jobs.source) == {"random data"}
    assert "random data" in files.notes
