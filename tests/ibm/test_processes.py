"""What only a real process shows: SIGKILL, other signals, and leaving with a call still hung."""

import os
import shlex
import signal

import pytest
from sklearn.datasets import load_iris

from qkm_runtime import QKMeans
from tests.ibm.helpers import (
    DEVICE,
    PAST_ANY_DEADLINE,
    PATIENCE,
    RECORDS,
    SHOTS,
    assert_nothing_open,
    assert_paid_once,
    assert_right,
    fit,
    qkm,
)
from tests.standin import clock
from tests.support import qkm_json

KILLED_OFFLINE = """
import os, signal, sys
from sklearn.datasets import load_iris
from qkm_runtime import EngineOptions, QKMeans

jobs = []

def die_in_the_second_job(event):
    if event["event"] == "job_submitted":
        jobs.append(event)
    if len(jobs) == 2:
        os.kill(os.getpid(), signal.SIGKILL)

options = EngineOptions(on_event=die_in_the_second_job)
model = QKMeans(3, random_state=5, backend="fake_quito", engine_options=options)
model.set_params(run_dir=sys.argv[1]).fit(load_iris().data)
"""

HUNG_LOGIN = f"""
import runpy, signal
from qkm_runtime import EngineOptions, QKMeans

skip = runpy.run_path({clock.__file__!r})["install"]()
signal.signal(signal.SIGUSR1, lambda *_: skip({PAST_ANY_DEADLINE}))
options = EngineOptions(retry_delay=0.001)
QKMeans(2, backend="ibm_quito", engine_options=options).fit([[0, 0], [0, 1], [5, 5], [5, 6]])
"""

SCRIPT = f"""
import os, signal, sys, time
from qiskit import QuantumCircuit
from qkm_runtime import QKMeans, Sampler

if sys.argv[1] == "fit":
    model = QKMeans(2, shots={SHOTS}, backend="{DEVICE}", run_dir=sys.argv[2])
    model.fit({RECORDS.tolist()})
else:
    signal.signal(signal.SIGHUP, lambda *_: os._exit(7))
    circuit, sampler = QuantumCircuit(1), Sampler("{DEVICE}", run_dir=sys.argv[2])
    circuit.measure_all()
    job = sampler.run([circuit])
    while True:
        time.sleep(0.1)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("program", "stop", "exit_code"),
    [
        ("qkm", signal.SIGHUP, 130),
        ("fit", signal.SIGTERM, -signal.SIGTERM),
        ("a Sampler, and a handler of its own", signal.SIGHUP, 7),
    ],
)
def test_a_signal_leaves_no_session_open(
    ibm, python, fit_command, run_dir, program, stop, exit_code
):
    ibm.hold()
    if program == "qkm":
        child = python("-m", "qkm_runtime", *fit_command, "--run-dir", run_dir, "--yes")
    else:
        child = python("-c", SCRIPT, program, run_dir)
    ibm.wait_for(lambda: ibm.count("status"))
    child.send_signal(stop)
    assert child.wait(PATIENCE) == exit_code
    assert [session.ended_by for session in ibm.sessions] == ["close"]
    assert qkm_json("status", run_dir)["open_sessions"] == []
    if exit_code != 7:
        ibm.release()
        assert_right(fit(run_dir).labels_)
        assert_paid_once(ibm)


@pytest.mark.parametrize(("mode", "sessions"), [("session", 2), ("job", 0)])
def test_our_handler_lasts_as_long_as_a_session_and_the_applications_may_go_on(ibm, mode, sessions):
    def applications_handler(*_):
        heard.append([session.ended_by for session in ibm.sessions])

    def hang_up(_request):
        os.kill(os.getpid(), signal.SIGHUP)
        ibm.wait_for(lambda: heard)

    def note(event):
        ours[event["event"]] = signal.getsignal(signal.SIGHUP) is not applications_handler

    heard = []
    ours = {}
    before = signal.signal(signal.SIGHUP, applications_handler)
    ibm.faults.after("status", hang_up)
    try:
        assert_right(fit(mode=mode, on_event=note).labels_)
    finally:
        assert signal.signal(signal.SIGHUP, before) is applications_handler
    assert not ours["device"]
    assert ours["job_submitted"] == (mode == "session")
    assert heard == [["close"] if mode == "session" else []]
    assert len(ibm.sessions) == sessions
    assert_paid_once(ibm)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("moment", "route", "jobs_by_then"),
    [
        ("before", "submit", 1),
        ("after", "submit", 2),
        ("after", "status", 2),
        ("after", "results", 2),
    ],
    ids=["before a submit", "after it was accepted", "while queued", "before the result is stored"],
)
def test_a_killed_run_finishes_and_pays_once(
    ibm, python, fit_command, run_dir, moment, route, jobs_by_then
):
    def kill(_request):
        child.kill()
        child.wait()

    # In the second iteration, so that the first must come from the journal.
    getattr(ibm.faults, moment)(route, kill, skip=1)
    if moment == "before":
        ibm.faults.drop(route, skip=1)
    if route == "status":
        ibm.faults.after("results", lambda _: ibm.hold())
    child = python("-m", "qkm_runtime", *fit_command, "--run-dir", run_dir, "--yes")
    assert child.wait(PATIENCE) == -signal.SIGKILL
    assert len(ibm.jobs) == jobs_by_then
    assert qkm_json("status", run_dir)["state"] == "stopped"

    ibm.release()
    ibm.search_lag = 2
    # Only the same call can shorten the wait for a job that never arrived.
    labels = fit(run_dir).labels_ if moment == "before" else qkm_json("resume", run_dir)["labels"]
    assert_right(labels)
    assert_paid_once(ibm)
    assert len(ibm.sessions) == 1


@pytest.mark.slow
def test_offline_a_killed_and_resumed_fit_equals_an_unbroken_one(python, run_dir):
    child = python("-c", KILLED_OFFLINE, run_dir)
    model = QKMeans(3, random_state=5, backend="fake_quito")
    unbroken = model.fit(load_iris().data).summary()
    assert child.wait(PATIENCE) == -signal.SIGKILL
    assert [job["state"] for job in qkm_json("status", run_dir)["jobs"]] == ["done", "running"]
    resumed = model.set_params(run_dir=run_dir).fit(load_iris().data).summary()
    assert resumed | {"run_dir": None} == unbroken


@pytest.mark.slow
@pytest.mark.parametrize("service", ["answers", "hangs"])
def test_ctrl_c_does_not_wait_for_ibm_and_prints_the_command_that_resumes(
    ibm, python, fit_command, tmp_path, service
):
    ibm.hold()
    if service == "hangs":
        ibm.faults.stall(("status", "session_close"), times=None)
    child = python("-m", "qkm_runtime", *fit_command, "--run-dir", tmp_path / "my run", "--yes")
    ibm.wait_for(lambda: ibm.count("status"))
    child.send_signal(signal.SIGINT)
    _, stderr = child.communicate(timeout=PATIENCE)
    assert child.returncode == 130
    assert "Traceback" not in stderr
    if service == "hangs":
        assert "may still be open" in stderr
        assert ibm.count("session_close") <= 1
    else:
        assert [session.ended_by for session in ibm.sessions] == ["close"]

    ibm.faults.clear()
    ibm.release()
    command = shlex.split(stderr.partition("To go on: qkm ")[2])
    assert qkm(*command).exit_code == 0
    assert_paid_once(ibm)


def test_a_call_that_hangs_for_ever_does_not_keep_the_process_alive(ibm, python):
    # The login has no read timeout, so its thread is still blocked when the script ends.
    stall = ibm.faults.stall("backends")
    child = python("-c", HUNG_LOGIN)
    ibm.wait_for(lambda: stall.fired)
    child.send_signal(signal.SIGUSR1)
    assert child.wait(PATIENCE) == 0
    assert ibm.completed


def test_a_killed_1_to_2_fit_pays_for_each_piece_once(ibm, python, run_dir):
    def kill(_request):
        child.kill()
        child.wait()

    ibm.faults.after("submit", kill, skip=1)
    command = ("fit", "iris", "--backend", "ibm_quito", "--seed", 0, "--max-iter", 2)
    child = python("-m", "qkm_runtime", *command, "--run-dir", run_dir, "--yes")
    assert child.wait(PATIENCE) == -signal.SIGKILL
    assert len(ibm.jobs) == 2
    summary = qkm_json("resume", run_dir)
    assert summary["settings"]["variant"] == "1:2"
    assert summary["nearest"] >= 0.97
    # The device has one tile, so each paid execution is one sample in the ledger.
    assert sum(job.executions for job in ibm.jobs) == summary["ledger"]["total"]
    assert not ibm.repeated_work()
    assert_nothing_open(ibm)
