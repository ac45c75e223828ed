"""Failures that stop a run: each says why, and leaves a journal that resumes."""

import resource

import anyio
import numpy as np
import pytest
from matplotlib.figure import Figure
from qiskit import QuantumCircuit

from qkm_runtime import QkmError, RunStoppedError
from qkm_runtime.devices.backends import real_device
from qkm_runtime.devices.protocol import Pub
from qkm_runtime.reports import plot_timeline
from tests.ibm.helpers import (
    DEVICE,
    JOBS,
    assert_paid_once,
    assert_right,
    echo,
    engine,
    fit,
    qkm,
    stop_with_a_job_queued,
)
from tests.support import query, rotations


def assert_resumes(ibm, run_dir, *, wasted=0):
    assert query(run_dir, "PRAGMA integrity_check") == [("ok",)]
    assert_right(fit(run_dir).labels_)
    assert_paid_once(ibm, wasted=wasted)


def test_a_bad_token_fails_at_once(ibm, run_dir, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("QISKIT_IBM_TOKEN", "a-mistyped-key")
        with pytest.raises(QkmError, match="did not accept the account's token") as stop:
            fit(run_dir)
    assert "a-mistyped-key" not in str(stop.value)
    assert ibm.count("iam") <= 2
    assert_resumes(ibm, run_dir)


def test_a_token_revoked_with_a_job_queued_loses_neither_job_nor_session(ibm, run_dir):
    ibm.faults.after("submit", lambda _: setattr(ibm, "token_revoked", True))
    with pytest.raises(QkmError, match="did not accept the account's token"):
        fit(run_dir)
    ibm.token_revoked = False
    assert_resumes(ibm, run_dir)


def test_a_circuit_that_ibm_finds_invalid_fails_at_once_with_its_reason(ibm, run_dir):
    ibm.fail_jobs(1517, "The instruction cx on qubits (0, 4) is not supported.", seconds=0)
    with pytest.raises(QkmError, match=r"1517.*cx on qubits \(0, 4\)"):
        fit(run_dir)
    assert len(ibm.jobs) == 1
    assert_resumes(ibm, run_dir, wasted=1)


def test_a_refused_submit_fails_at_once_with_its_reason(ibm, run_dir):
    ibm.faults.http("submit", 400, code=1003, message="The program is malformed.")
    with pytest.raises(QkmError, match="malformed"):
        fit(run_dir)
    assert ibm.count("submit") == 1
    assert_resumes(ibm, run_dir)


@pytest.mark.anyio
@pytest.mark.parametrize(
    ("width", "angle", "message"), [(3, np.nan, "nan"), (3, np.inf, "inf"), (6, 0, "6 qubits")]
)
async def test_a_circuit_that_cannot_run_is_not_sent(ibm, width, angle, message):
    async with engine() as shared:
        with pytest.raises(ValueError, match=message):
            await shared.sample(rotations(width), np.full((1, width), angle))
    assert not ibm.sessions
    assert not ibm.count("submit")


def test_a_circuit_outside_the_instruction_set_is_not_sent(ibm):
    circuit = QuantumCircuit(2, 2)
    circuit.cx(0, 1)
    circuit.measure([0, 1], [0, 1])
    uncoupled = (0, 4)
    pub = Pub(circuit, "key", (uncoupled,), np.empty((1, 0)), np.array([0]), 10, (), 0)
    with pytest.raises(QkmError, match=r"cx on qubits \(0, 4\). Nothing was submitted"):
        real_device(DEVICE, {}, timeout=10).submit([pub], "tag", None)
    assert not ibm.count("submit")


@pytest.mark.anyio
async def test_an_engine_that_is_cancelled_as_it_opens_frees_its_folder(ibm, run_dir):
    unlucky = engine(run_dir)
    with anyio.CancelScope() as scope:
        scope.cancel()
        async with unlucky:
            await echo(unlucky, 1)
    async with engine(run_dir) as again:
        await echo(again, 1)
    assert len(ibm.jobs) == 1


@pytest.mark.parametrize(("code", "tries"), [(9999, 3), (9701, 5)])
def test_a_job_that_always_fails_is_tried_a_few_times(ibm, run_dir, code, tries):
    ibm.fail_jobs(code, "The fridge is warm.", times=None)
    with pytest.raises(QkmError, match=f"failed in {tries} jobs.*The fridge is warm"):
        fit(run_dir)
    assert len(ibm.jobs) == tries
    ibm.stop_failing_jobs()
    assert_resumes(ibm, run_dir, wasted=tries)


@pytest.mark.parametrize("mode", ["session", "job"])
def test_a_job_that_the_user_cancelled_is_not_resubmitted(ibm, run_dir, mode):
    ibm.faults.after("submit", lambda _: ibm.cancel(ibm.jobs[-1].id), skip=1)
    with pytest.raises(QkmError, match="job-0002 was cancelled"):
        fit(run_dir, mode=mode)
    assert len(ibm.jobs) == 2
    assert_resumes(ibm, run_dir, wasted=1)


def test_a_job_that_the_service_no_longer_knows_is_given_up_only_on_request(ibm, run_dir):
    stop_with_a_job_queued(ibm, lambda: fit(run_dir))
    ibm.cancel("job-0001")
    ibm.forget("job-0001")
    for _ in range(2):
        with pytest.raises(QkmError, match=r"does not know job job-0001.*qkm cancel"):
            fit(run_dir)
    assert len(ibm.jobs) == 1
    assert qkm("cancel", run_dir).exit_code == 0
    assert_resumes(ibm, run_dir, wasted=1)


@pytest.mark.parametrize("status", [400, 404, 413, 500])
def test_a_result_that_never_comes_is_given_up_only_on_request(ibm, run_dir, status):
    ibm.faults.http("results", status, times=None)
    for _ in range(2):
        with pytest.raises(QkmError, match=r"job-0001 is done.*qkm cancel --give-up-results"):
            fit(run_dir, max_outage_seconds=0.1)
        assert "job-0001 has finished, so it is kept" in qkm("cancel", run_dir).stdout
    assert len(ibm.jobs) == 1

    assert "Gave up job job-0001" in qkm("cancel", run_dir, "--give-up-results").stdout
    ibm.faults.clear()
    model = fit(run_dir)
    assert_right(model.labels_)
    assert len(ibm.jobs) == JOBS + 1
    assert model.summary()["usage"]["qpu_seconds"] == pytest.approx(ibm.billed_seconds)


def stop_with_a_result_waiting(ibm, run_dir):
    ibm.faults.http("results", 400)
    with pytest.raises(QkmError, match="job-0001 is done"):
        fit(run_dir)


def test_a_result_that_can_be_fetched_is_never_given_up(ibm, run_dir):
    stop_with_a_result_waiting(ibm, run_dir)
    assert "so it is kept" in qkm("cancel", run_dir, "--give-up-results").stdout
    assert_resumes(ibm, run_dir)


def test_an_outage_of_the_whole_service_gives_up_no_result(ibm, run_dir):
    stop_with_a_result_waiting(ibm, run_dir)
    ibm.faults.http("results", 503, times=None)
    ibm.faults.before("results", lambda _: ibm.faults.http("any", 503, times=None))
    assert qkm("cancel", run_dir, "--give-up-results").exit_code == 3
    ibm.faults.clear()
    assert_resumes(ibm, run_dir)


@pytest.mark.parametrize(("route", "jobs"), [("session_create", 0), ("submit", 1), ("results", 1)])
def test_a_full_disk_loses_no_job_and_leaves_no_session_open(ibm, run_dir, route, jobs):
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    ibm.faults.after(route, lambda _: resource.setrlimit(resource.RLIMIT_FSIZE, (0, usual[1])))
    try:
        with pytest.raises(QkmError, match="free some space"):
            fit(run_dir)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert len(ibm.jobs) == jobs
    assert [session.ended_by for session in ibm.sessions] == ["close"]
    assert_resumes(ibm, run_dir)


def test_an_outage_that_does_not_end_stops_the_run(ibm, run_dir):
    ibm.faults.after("submit", lambda _: ibm.faults.drop("any", times=None))
    with pytest.raises(RunStoppedError, match="no submitted job is lost"):
        fit(run_dir, max_outage_seconds=0.2)
    ibm.faults.clear()
    assert_resumes(ibm, run_dir)


def test_submits_that_always_fail_are_bounded(ibm, run_dir):
    ibm.faults.http("submit", 500, times=None)
    with pytest.raises(RunStoppedError, match="took no job in 8 tries"):
        fit(run_dir)
    ibm.faults.clear()
    assert_resumes(ibm, run_dir)


def test_an_exhausted_instance_gets_no_job(ibm, run_dir):
    ibm.usage_limit_seconds = 1
    with pytest.raises(RunStoppedError, match="usage limit"):
        fit(run_dir)
    assert not ibm.jobs
    ibm.usage_limit_seconds = None
    assert_resumes(ibm, run_dir)


def test_an_instance_exhausted_long_after_the_submit_is_not_waited_on(ibm, run_dir):
    ibm.hold()
    ibm.faults.after("status", lambda _: setattr(ibm, "usage_limit_reached", True), skip=15)
    with pytest.raises(RunStoppedError, match="usage limit"):
        fit(run_dir)
    ibm.usage_limit_reached = False
    ibm.release()
    assert_resumes(ibm, run_dir)


def test_a_409_is_an_exhausted_instance(ibm, run_dir):
    ibm.faults.http("submit", 409)
    with pytest.raises(RunStoppedError, match="usage limit"):
        fit(run_dir)
    assert_resumes(ibm, run_dir)


def test_a_reply_that_never_parses_is_no_outage(ibm, tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("qkm_runtime.devices.ibm.programs.counts_by_row", lambda *_: {}["t0_0"])
        with pytest.raises(QkmError, match="unreadable 25 times"):
            fit(tmp_path)
    assert_right(fit(tmp_path).labels_)
    assert_paid_once(ibm)
    legend = plot_timeline(tmp_path, ax=Figure().subplots()).get_legend()
    assert "call retried" in [text.get_text() for text in legend.get_texts()]
