"""Sessions, batches and single jobs: which is taken, and when it opens and closes."""

import time

import anyio
import pytest
from qiskit_ibm_runtime import Batch, Session

from qkm_runtime import QkmError, RunStoppedError
from tests.ibm.helpers import (
    DEVICE,
    JOB_SECONDS,
    JOBS,
    RECORDS,
    EventLog,
    assert_paid_once,
    assert_right,
    echo,
    engine,
    fit,
    model,
    qkm,
    stop_with_a_job_queued,
    until,
)
from tests.support import qkm_json


@pytest.mark.parametrize(
    ("mode", "opened"),
    [("auto", ["dedicated"]), ("session", ["dedicated"]), ("batch", ["batch"]), ("job", [])],
)
def test_one_session_serves_the_whole_fit(ibm, mode, opened):
    fitted = fit(mode=mode)
    assert_right(fitted.labels_)
    assert_paid_once(ibm)
    assert [session.mode for session in ibm.sessions] == opened
    assert {job.session for job in ibm.jobs} == (set(ibm.sessions) or {None})
    usage = fitted.summary()["usage"]
    assert usage["billed"]
    assert usage["qpu_seconds"] == pytest.approx(ibm.billed_seconds)


def test_auto_takes_a_batch_on_the_open_plan_and_says_so(ibm, caplog):
    ibm.open_plan = True
    assert_right(fit().labels_)
    assert_paid_once(ibm)
    assert [session.mode for session in ibm.sessions] == ["batch"]
    assert caplog.text.count("uses a Batch") == 1


def test_auto_takes_a_batch_when_the_refusal_comes_with_the_first_job(ibm):
    ibm.faults.http("submit", 400, code=1352)
    assert_right(fit().labels_)
    assert [job.session.mode for job in ibm.jobs] == ["batch"] * JOBS


def test_a_session_that_was_asked_for_is_not_swapped_for_a_batch(ibm, run_dir):
    ibm.open_plan = True
    with pytest.raises(QkmError, match="Use mode 'auto', 'batch' or 'job'"):
        fit(run_dir, mode="session")
    assert not ibm.jobs
    assert_right(fit(run_dir, mode="batch").labels_)


def test_the_session_opens_after_transpiling_and_closes_before_the_last_bills(ibm, tmp_path):
    ibm.billing_lag = 1
    events = EventLog()
    fit(on_event=events, cache_dir=tmp_path)
    kinds = [event["event"] for event in events]
    assert kinds.index("transpiled") < kinds.index("session_opened")
    routes = [request.route for request in ibm.requests]
    assert routes[routes.index("session_close") :].count("metrics") == JOBS


def test_a_plan_opens_no_session(ibm):
    assert model().plan(RECORDS)["jobs"] == 1
    assert not ibm.sessions
    assert not ibm.jobs


def test_an_error_closes_the_session_even_if_that_is_slow(ibm):
    ibm.fail_jobs(1517)
    ibm.faults.http("session_close", 429, retry_after=3)
    with pytest.raises(QkmError, match="1517"):
        fit()
    assert [session.ended_by for session in ibm.sessions] == ["close"]


@pytest.mark.parametrize("status", [401, 500])
def test_a_session_that_would_not_close_is_reported_and_cancel_closes_it(ibm, run_dir, status):
    ibm.faults.http("session_close", status, times=None)
    events = EventLog()
    assert_right(fit(run_dir, on_event=events).labels_)
    assert "qkm cancel" in events.of("session_left_open")[0]["message"]
    refused = qkm("cancel", run_dir)
    assert refused.exit_code != 0
    assert "still be open" in refused.stderr

    ibm.faults.clear()
    assert "closed 1 session" in qkm("cancel", run_dir).stdout
    assert_paid_once(ibm)


@pytest.mark.anyio
async def test_an_idle_session_closes_and_more_work_opens_another(ibm):
    async with engine(session_idle_seconds=0.05) as shared:
        await echo(shared, 1)
        await until(lambda: ibm.sessions[0].ended_by == "close")
        await echo(shared, 2)
    assert [len(session.jobs) for session in ibm.sessions] == [1, 1]


@pytest.mark.anyio
async def test_idle_time_counts_from_the_end_of_the_last_job(ibm, skip_seconds):
    ibm.hold()
    async with engine(session_idle_seconds=1000, call_timeout=1000) as shared:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(echo, shared, 1)
            await until(lambda: ibm.jobs)
            skip_seconds(700)
            ibm.release()
        skip_seconds(500)
        await anyio.sleep(0.05)
        await echo(shared, 2)
    assert len(ibm.sessions) == 1


@pytest.mark.anyio
async def test_a_session_that_would_not_close_when_idle_is_not_forgotten(ibm):
    refusals = ibm.faults.http("session_close", 500, times=4)
    async with engine(session_idle_seconds=0.3) as shared:
        await echo(shared, 1)
        await until(lambda: refusals.fired == 4)
        await echo(shared, 2)
    assert [session.ended_by for session in ibm.sessions] == ["close"]


@pytest.mark.parametrize("kind", [Session, Batch])
def test_a_callers_session_is_used_and_stays_open(ibm, kind):
    session = kind(ibm.service().backend(DEVICE))
    assert_right(fit(backend=session, session_idle_seconds=0).labels_)
    (only,) = ibm.sessions
    assert len(only.jobs) == JOBS
    assert only.accepting_jobs


def test_a_callers_session_is_not_charged_to_the_run_after_its_last_job(ibm, run_dir, monkeypatch):
    fit(run_dir, backend=Session(ibm.service().backend(DEVICE)))
    ten_minutes_on = time.time() + 600
    monkeypatch.setattr("time.time", lambda: ten_minutes_on)
    assert qkm_json("status", run_dir)["usage"]["qpu_seconds"] < JOBS * JOB_SECONDS + 60


def test_a_callers_session_is_not_replaced_when_it_expires(ibm, run_dir):
    session = Session(ibm.service().backend(DEVICE))
    ibm.faults.after("results", lambda _: ibm.expire_sessions())
    with pytest.raises(RunStoppedError, match="session that you supplied"):
        fit(run_dir, backend=session)
    assert len(ibm.sessions) == 1
    assert_right(fit(run_dir).labels_)
    assert_paid_once(ibm)


def test_a_with_block_of_the_callers_does_not_capture_our_jobs(ibm):
    with Session(ibm.service().backend(DEVICE)):
        fit(mode="job")
    assert [job.session for job in ibm.jobs] == [None] * JOBS


def test_least_busy_is_decided_once_and_kept_on_resume(ibm, run_dir):
    ibm.devices["ibm_manila"].queue_length = 1
    stop_with_a_job_queued(ibm, lambda: fit(run_dir, backend="least-busy"))
    ibm.devices["ibm_manila"].queue_length = 99
    assert fit(run_dir, backend="least-busy").summary()["backend"] == "ibm_manila"
    assert [job.backend for job in ibm.jobs] == ["ibm_manila"] * JOBS
    assert fit(backend="least-busy").summary()["backend"] == DEVICE
