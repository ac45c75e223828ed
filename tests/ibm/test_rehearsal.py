"""A real device's name with `rehearse`: its calibration is read, and nothing is sent."""

import pytest

from qkm_runtime import QKMeans
from tests.ibm.helpers import RECORDS, assert_right, fast, fit, qkm
from tests.support import qkm_json


def test_a_nighthawk_r2s_rehearsal_sends_nothing_and_forecasts_its_bill(ibm):
    ibm.add_device("ibm_phoenix")
    # Enough shots that executions, and not the charge for each job, make up the bill.
    model = QKMeans(2, shots=30_000, max_iter=1, random_state=0, backend="ibm_phoenix")
    rehearsed = model.set_params(engine_options=fast(rehearse=True, tiling=False)).fit(RECORDS[1:5])
    forecast = rehearsed.summary()["usage"]
    assert rehearsed.summary()["simulated"] is True
    assert rehearsed.run_dir_ is None
    assert {request.method for request in ibm.requests if "experimental" in request.path} == {"GET"}

    model.set_params(engine_options=fast(mode="batch", tiling=False)).fit(RECORDS[1:5])
    assert len(ibm.jobs) == forecast["jobs"]
    assert forecast["qpu_seconds"] == pytest.approx(ibm.billed_seconds, rel=0.05)
    assert ibm.billed_seconds > 2 * 2.6 * len(ibm.jobs)


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_it_follows_todays_calibration_and_its_folder_never_spends(ibm, fit_command, run_dir):
    ibm.devices["ibm_quito"].recalibrate(dead_qubits=[0], dead_as="error")
    result = qkm(*fit_command, "--rehearse", "--noise", "rough", "--run-dir", run_dir)
    assert result.exit_code == 0
    assert "[y/N]" not in result.stderr
    assert "--rehearse" in result.stderr.partition("To repeat")[2]
    summary = qkm_json("resume", run_dir)
    assert summary["backend"] == "ibm_quito"
    assert summary["simulated"] is True
    assert 0 not in summary["circuit"]["layout"][0]
    assert_right(QKMeans.load(run_dir).predict(RECORDS))
    assert qkm("predict", run_dir, fit_command[1]).exit_code == 0
    assert not ibm.jobs
    assert not ibm.sessions


def test_its_counts_never_stand_for_the_devices(ibm, run_dir):
    fit(run_dir, rehearse=True)
    with pytest.raises(ValueError, match="rehearse=True, not False"):
        fit(run_dir)
