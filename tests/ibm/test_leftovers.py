"""What a run left at IBM is collected or closed, even once the fit is over or the device gone."""

import numpy as np
import pytest

from qkm_runtime import QkmError, Sampler
from qkm_runtime.devices.calibration import Calibration, read_calibration
from tests.ibm.helpers import (
    DEVICE,
    assert_nothing_open,
    assert_paid_once,
    assert_right,
    fast,
    fit,
    qkm,
    stop_with_a_job_queued,
)
from tests.support import qkm_json, query, rotations


@pytest.mark.parametrize("has_calibration", [True, False])
def test_a_retired_devices_last_job_finishes_the_fit(ibm, run_dir, has_calibration):
    ibm.faults.http("results", 400, skip=1)
    ibm.faults.http("session_close", 400)
    with pytest.raises(QkmError):
        fit(run_dir)
    if not has_calibration:
        query(run_dir, "DELETE FROM facts WHERE name = 'last_calibration'")
    ibm.devices[DEVICE].retired = True
    assert_right(qkm_json("resume", run_dir)["labels"])
    assert_paid_once(ibm)


def test_a_retired_device_gives_a_sampler_its_paid_counts_and_takes_no_job(ibm, run_dir):
    ibm.own_devices = [DEVICE]

    def script(angle):
        with Sampler(DEVICE, run_dir=run_dir, options=fast()) as sampler:
            return sampler.run([(rotations(1), [angle])]).result()[0].data.meas.get_counts()

    stop_with_a_job_queued(ibm, lambda: script(np.pi))
    ibm.devices[DEVICE].retired = True
    with pytest.raises(QkmError, match=r"no backend 'ibm_quito'.*retired"):
        script(0)
    assert query(run_dir, "SELECT state FROM jobs") == [("done",)]
    assert script(np.pi) == {"1": 1024}
    assert len(ibm.jobs) == 1


def test_a_retired_devices_job_can_be_cancelled(ibm, run_dir):
    stop_with_a_job_queued(ibm, lambda: fit(run_dir))
    ibm.hold()
    ibm.devices[DEVICE].retired = True
    assert "Cancelled 1 job" in qkm("cancel", run_dir).stdout
    assert_nothing_open(ibm)


def test_a_stored_calibration_has_every_figure(ibm):
    calibration = read_calibration(ibm.service().backend("ibm_kingston"))
    restored = Calibration.from_dict(calibration.to_dict())
    assert restored == calibration
    assert restored.short_delay == calibration.short_delay
    assert restored.has_quiet_neighbours


@pytest.mark.slow
def test_a_resume_closes_the_session_of_a_killed_prediction(ibm, python, fit_command, run_dir):
    fit(run_dir)
    polls = ibm.count("status")
    ibm.hold()
    child = python("-m", "qkm_runtime", "predict", run_dir, fit_command[1], "--yes")
    ibm.wait_for(lambda: ibm.count("status") > polls or child.poll() is not None)
    child.kill()
    child.wait()
    assert ibm.sessions[-1].accepting_jobs

    ibm.token_revoked = True
    assert "may still be open" in qkm("resume", run_dir).stderr
    ibm.token_revoked = False
    assert qkm("resume", run_dir).exit_code == 0
    assert not ibm.sessions[-1].accepting_jobs

    ibm.release()
    assert qkm("predict", run_dir, fit_command[1], "--yes").exit_code == 0
    assert len(ibm.jobs) == 3
