"""What a run left at IBM is collected or closed, even once the fit is over or the device gone."""

import numpy as np
import pytest

from qkm_runtime import QkmError, RunStoppedError, Sampler
from qkm_runtime.devices.calibration import Calibration, read_calibration
from qkm_runtime.devices.ibm.transport import Transport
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


class Death(BaseException):
    """The end of the process, after which the run does not tidy up."""


def die_when_a_job_is_done(event):
    if event["event"] == "job_done":
        raise Death


@pytest.fixture
def late_copy(ibm, monkeypatch):
    """Have the client send the first job twice, as a proxy might, unseen by the first search."""
    monkeypatch.setattr(Transport, "adopt", lambda *_: None)
    ibm.search_lag = 1
    ibm.faults.accept_then_http("submit")


def test_a_resume_cancels_a_copy_that_showed_late(ibm, run_dir, late_copy):
    with pytest.raises((Death, BaseExceptionGroup)):
        fit(run_dir, on_event=die_when_a_job_is_done)
    assert query(run_dir, "SELECT state, tries FROM jobs") == [("done", 1)]
    assert ibm.jobs[0].pending

    pending_at_submit = []
    ibm.faults.before("submit", lambda _: pending_at_submit.append(ibm.jobs[0].pending))
    assert_right(fit(run_dir).labels_)
    assert pending_at_submit == [False]
    assert_paid_once(ibm, wasted=1)


@pytest.mark.parametrize("stops", [False, True])
def test_a_copy_that_stayed_open_after_its_job_is_cancelled_later(ibm, run_dir, late_copy, stops):
    # Only our own job leaves the queue, and the first attempt to cancel its copy is ignored.
    ibm.faults.after("cancel", lambda _: ibm.hold())
    ibm.faults.after("metrics", lambda _: ibm.release())
    ibm.faults.http("cancel", 409)
    if stops:
        ibm.faults.before("submit", lambda _: ibm.faults.http("search", 500, times=None), skip=2)
        ibm.faults.http("results", 400, skip=1)
        with pytest.raises(QkmError):
            fit(run_dir)
        assert ibm.jobs[0].pending
        ibm.faults.clear()
    assert_right(fit(run_dir).labels_)
    assert_paid_once(ibm, wasted=1)
    assert query(run_dir, "SELECT state FROM jobs WHERE copy_of NOT NULL") == [("cancelled",)]


def stop_with_a_submit_in_doubt(ibm, run_dir):
    ibm.hold()
    ibm.faults.accept_then_drop("submit")
    ibm.faults.http("search", 500, times=None)
    with pytest.raises(RunStoppedError, match="search for a job"):
        fit(run_dir, max_outage_seconds=0.1)
    ibm.faults.clear()


def test_cancel_waits_for_a_job_that_the_search_shows_late(ibm, run_dir):
    stop_with_a_submit_in_doubt(ibm, run_dir)
    ibm.search_lag = 2
    assert "Cancelled 1 job" in qkm("cancel", run_dir).stdout
    assert_nothing_open(ibm)


def test_a_job_that_no_search_finds_is_not_said_to_have_missed_ibm(ibm, run_dir):
    stop_with_a_submit_in_doubt(ibm, run_dir)
    ibm.forget(ibm.jobs[0].id)
    assert "Cancelled 0 job" in qkm("cancel", run_dir).stdout
    assert query(run_dir, "SELECT state FROM jobs") == [("intended",)]
    ibm.release()
    assert_right(fit(run_dir).labels_)
    reasons = query(run_dir, "SELECT reason FROM jobs WHERE state = 'unsent'")
    assert reasons == [("No search found it. IBM may still have it.",)]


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
