"""The command line on a real device: consent, status and cancel."""

import pytest

from qkm_runtime import QkmError
from tests.ibm.helpers import (
    JOBS,
    assert_nothing_open,
    assert_paid_once,
    assert_right,
    fit,
    qkm,
    stop_with_a_job_queued,
    waiting_in_queue,
)
from tests.support import qkm_json


@pytest.mark.parametrize(("answer", "exit_code"), [("n\n", 1), ("\n", 1), ("", 2)])
def test_without_a_yes_the_plan_is_shown_and_nothing_is_spent(ibm, fit_command, answer, exit_code):
    result = qkm(*fit_command, answer=answer)
    assert result.exit_code == exit_code
    assert "M:k" in result.stderr
    assert "QPU seconds? [y/N]" in result.stderr
    assert not ibm.jobs
    assert not ibm.sessions


def test_a_yes_runs_on_the_device_that_the_plan_named(ibm, fit_command):
    def reorder_the_queues(_request):
        ibm.devices["ibm_quito"].queue_length = 99

    ibm.faults.after("properties", reorder_the_queues)
    result = qkm(*fit_command, "--backend", "least-busy", answer="y\n")
    assert result.exit_code == 0
    assert "Run on ibm_quito" in result.stderr
    assert {job.backend for job in ibm.jobs} == {"ibm_quito"}
    assert_paid_once(ibm)


@pytest.mark.parametrize("consent", [["--yes"], ["--max-qpu-seconds", 60]])
def test_yes_or_a_budget_skips_the_question(ibm, fit_command, consent):
    ibm.open_plan = True
    result = qkm(*fit_command, *consent)
    assert result.exit_code == 0
    assert "[y/N]" not in result.stderr
    for notice in ("journal is in", "uses a Batch", "Submitted job job-0001"):
        assert result.stderr.count(notice) == 1
    assert_paid_once(ibm)


def test_a_finished_run_is_shown_without_a_question(ibm, fit_command, run_dir):
    first = qkm_json(*fit_command, "--run-dir", run_dir, "--yes")
    assert qkm_json(*fit_command, "--run-dir", run_dir) == first
    assert_paid_once(ibm)


def test_a_failure_exits_with_1_and_ibms_reason(ibm, fit_command, run_dir):
    ibm.fail_jobs(1517, "No such gate.")
    result = qkm(*fit_command, "--run-dir", run_dir, "--yes")
    assert result.exit_code == 1
    assert "No such gate." in result.stderr
    assert f"qkm resume {run_dir}" in result.stderr


def test_an_exhausted_instance_exits_with_3(ibm, fit_command):
    ibm.usage_limit_reached = True
    result = qkm(*fit_command, "--yes")
    assert result.exit_code == 3
    assert "usage limit" in result.stderr


def test_status_works_while_the_run_is_live(ibm, run_dir):
    with waiting_in_queue(ibm, lambda: fit(run_dir)) as running:
        live = qkm_json("status", run_dir)
        assert "job-0001" in qkm("status", run_dir).stdout
    assert live["state"] == "running"
    assert [(job["id"], job["state"]) for job in live["jobs"]] == [("job-0001", "queued")]
    assert live["open_sessions"] == ["session-0001"]
    assert_right(running.result().labels_)
    ended = qkm_json("status", run_dir)
    assert ended["fits"] == [{"n_iter": JOBS, "finished": True}]
    assert ended["usage"]["qpu_seconds"] == pytest.approx(ibm.billed_seconds)
    assert not ended["open_sessions"]


def test_cancel_stops_a_live_run_which_can_then_be_resumed(ibm, run_dir):
    with waiting_in_queue(ibm, lambda: fit(run_dir)) as running:
        assert "Cancelled 1 job(s)" in qkm("cancel", run_dir).stdout
        assert_nothing_open(ibm)
        with pytest.raises(QkmError, match="cancelled"):
            running.result(30)
    assert len(ibm.jobs) == 1
    assert_right(qkm_json("resume", run_dir)["labels"])
    assert_paid_once(ibm, wasted=1)


def test_cancel_catches_a_job_that_is_on_its_way(ibm, run_dir):
    ibm.faults.before("submit", lambda _: qkm("cancel", run_dir))
    with pytest.raises(QkmError, match="cancelled"):
        fit(run_dir, mode="job")
    assert [job.state for job in ibm.jobs] == ["Cancelled"]


def test_cancel_keeps_a_job_that_has_already_finished(ibm, run_dir):
    stop_with_a_job_queued(ibm, lambda: fit(run_dir))
    ibm.run_queued()
    assert "Cancelled 0 job(s)" in qkm("cancel", run_dir).stdout
    assert_right(qkm_json("resume", run_dir)["labels"])
    assert_paid_once(ibm)


def test_the_accounts_devices_are_listed(ibm):
    assert {row["name"] for row in qkm_json("backends", "--ibm")} == set(ibm.devices)


@pytest.mark.parametrize("status", [404, 409])
def test_a_job_that_ibm_would_not_cancel_is_reported_and_not_paid_twice(ibm, tmp_path, status):
    stop_with_a_job_queued(ibm, lambda: fit(tmp_path))
    ibm.hold()
    ibm.faults.http("cancel", status, times=None)
    result = qkm("cancel", tmp_path)
    assert result.exit_code == 1
    assert ibm.jobs[0].id in result.stderr
    ibm.release()
    assert_right(fit(tmp_path).labels_)
    assert_paid_once(ibm)
