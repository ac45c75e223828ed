"""Faults that a run rides out: it ends in the right clusters, with no needless job."""

import math
import time
from concurrent.futures import ThreadPoolExecutor

import anyio
import numpy as np
import pytest
from tenacity import RetryCallState

from qkm_runtime import EngineOptions, RunStoppedError
from qkm_runtime.devices.backends import real_device
from qkm_runtime.devices.errors import TransientError
from qkm_runtime.devices.ibm.transport import Transport
from qkm_runtime.engine.events import Events
from qkm_runtime.engine.retries import DeviceCaller
from tests.ibm.helpers import (
    DEVICE,
    JOB_EXECUTIONS,
    JOB_SECONDS,
    JOBS,
    PAST_ANY_DEADLINE,
    PATIENCE,
    assert_nothing_open,
    assert_paid_once,
    assert_right,
    echo,
    engine,
    fit,
    qkm,
    stop_with_a_job_queued,
    until,
)
from tests.support import qkm_json, query, rotations

FAULTS = {
    "accept then 502": lambda faults: faults.accept_then_http("submit", 502),
    "accept then 503": lambda faults: faults.accept_then_http("submit", 503),
    "dropped reply": lambda faults: faults.accept_then_drop("submit"),
    "empty reply to a submit": lambda faults: faults.empty("submit"),
    "dropped submit": lambda faults: faults.drop("submit", times=2),
    "429": lambda faults: faults.http("submit", 429, times=12),
    "temporary refusal": lambda faults: faults.http("submit", 400, code=1004, times=2),
    "twenty failed polls": lambda faults: faults.http("status", 500, times=20),
    "twenty dropped polls": lambda faults: faults.drop("status", times=20),
    "a job that is not known at first": lambda faults: faults.http("status", 404, times=2),
    "empty result": lambda faults: faults.empty("results", times=3),
    "no usage figure": lambda faults: faults.http("usage", 500, times=8, skip=1),
    "no session at first": lambda faults: faults.http("session_create", 502, times=3),
    "no search": lambda faults: faults.http("search", 500, times=None),
    "no bills": lambda faults: faults.http(("metrics", "session_details"), 500, times=None),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_failed_call_costs_no_job(ibm, name):
    fault = FAULTS[name](ibm.faults)
    assert_right(fit().labels_)
    assert fault.fired >= (fault.times if math.isfinite(fault.times) else 1)
    assert_paid_once(ibm)


def test_a_lagging_index_is_searched_again_before_a_resubmission(ibm):
    ibm.search_lag = 2
    ibm.faults.accept_then_drop("submit", times=None)
    assert_right(fit().labels_)
    assert_paid_once(ibm)


def test_a_resume_gives_the_index_time_however_long_ago_the_upload_began(ibm, run_dir):
    ibm.faults.accept_then_drop("submit")
    ibm.faults.http("search", 500, times=None)
    with pytest.raises(RunStoppedError, match="search for a job"):
        fit(run_dir, max_outage_seconds=0.1)
    query(run_dir, "UPDATE jobs SET sent = sent - 60")
    ibm.faults.clear()
    ibm.search_lag = 4
    assert_right(fit(run_dir, retry_delay=0.05).labels_)
    assert_paid_once(ibm)


def test_a_job_in_doubt_is_not_taken_for_a_copy_when_the_run_stops(ibm, run_dir):
    ibm.faults.http("submit", 429)
    ibm.faults.accept_then_drop("submit")
    ibm.faults.http("search", 500, times=None)
    ibm.faults.after("session_close", lambda _: ibm.faults.clear())
    with pytest.raises(RunStoppedError, match="search for a job"):
        fit(run_dir, max_outage_seconds=0.3)
    assert_right(fit(run_dir).labels_)
    assert_paid_once(ibm)


def test_a_429_is_waited_out_for_as_long_as_it_asks(ibm):
    moments = []
    ibm.faults.before("submit", lambda _: moments.append(time.monotonic()), times=2)
    ibm.faults.http("submit", 429, retry_after=1)
    fit()
    assert moments[1] - moments[0] >= 1
    assert_paid_once(ibm)


def test_a_429_that_asks_for_longer_than_we_wait_stops_the_run(ibm, run_dir):
    ibm.faults.http("submit", 429, retry_after=2000)
    with pytest.raises(RunStoppedError, match="429"):
        fit(run_dir, max_outage_seconds=1000)
    assert ibm.count("submit") == 1
    assert_right(fit(run_dir).labels_)
    assert_paid_once(ibm)


def test_waits_grow_to_a_bound_and_are_jittered():
    backoff = DeviceCaller(EngineOptions(), Events(), simulated=False).backoff(growth=2)

    def waits(attempt):
        state = RetryCallState(None, None, (), {})
        state.attempt_number = attempt
        return {backoff(state) for _ in range(20)}

    assert len(waits(1)) == 20
    assert max(waits(1)) < min(waits(5)) < min(waits(500))
    assert max(waits(500)) < 31


@pytest.mark.parametrize("route", ["status", "results", "submit"])
def test_a_stalled_call_is_given_up(ibm, route, skip_seconds):
    stall = ibm.faults.accept_then_stall(route)
    with ThreadPoolExecutor(1) as pool:
        fitting = pool.submit(fit)
        ibm.wait_for(lambda: stall.fired and ibm.jobs)
        skip_seconds(PAST_ANY_DEADLINE)
        assert_right(fitting.result().labels_)
    assert_paid_once(ibm)


def test_a_silent_reply_frees_its_thread_too(ibm):
    device = real_device(DEVICE, {}, timeout=0.05)
    ibm.faults.stall("usage")
    with pytest.raises(TransientError, match="timed out"):
        device.usage()


@pytest.mark.anyio
async def test_a_hung_call_does_not_stall_other_jobs(ibm):
    stall = ibm.faults.stall("status")
    async with engine(call_timeout=600) as shared, anyio.create_task_group() as tasks:
        tasks.start_soon(echo, shared, 1)
        await until(lambda: stall.fired)
        with anyio.fail_after(PATIENCE):
            await echo(shared, 2)
        assert [job.state for job in ibm.jobs] == ["Queued", "Completed"]
        ibm.faults.release_stalls()


@pytest.mark.anyio
async def test_an_outage_of_the_usage_figure_does_not_hold_back_a_result(ibm):
    ibm.hold()
    ibm.faults.after("submit", lambda _: ibm.faults.http("usage", 500, times=None))
    ibm.faults.after("status", lambda _: ibm.release())
    async with engine() as shared:
        with anyio.fail_after(10):
            await echo(shared, 1)


@pytest.mark.anyio
@pytest.mark.parametrize("queued_end_as", ["failed", "cancelled"])
async def test_a_session_that_expires_with_jobs_queued_is_replaced(ibm, queued_end_as):
    ibm.hold()
    async with engine(max_job_executions=100) as shared, anyio.create_task_group() as tasks:
        for number in range(3):
            tasks.start_soon(echo, shared, number)
        await until(lambda: len(ibm.jobs) == 3)
        ibm.expire_sessions(queued_end_as)
        ibm.release()
    assert [session.ended_by for session in ibm.sessions] == ["expiry", "close"]
    assert ibm.completed == ibm.jobs[3:]
    assert len(ibm.completed) == 3


@pytest.mark.parametrize("queued_end_as", ["failed", "cancelled"])
def test_a_fit_outlives_its_session(ibm, queued_end_as):
    ibm.faults.after("submit", lambda _: ibm.expire_sessions(queued_end_as), skip=1)
    assert_right(fit().labels_)
    assert_paid_once(ibm, wasted=1)
    assert len(ibm.sessions) == 2


def test_a_session_that_expired_between_jobs_is_replaced(ibm):
    ibm.faults.after("results", lambda _: ibm.expire_sessions())
    assert_right(fit().labels_)
    assert_paid_once(ibm)
    assert len(ibm.sessions) == 2


def test_a_session_that_the_service_has_forgotten_counts_as_expired(ibm):
    ibm.faults.after("submit", lambda _: ibm.expire_sessions("cancelled"))
    ibm.faults.http("session_details", 404, times=None)
    assert_right(fit().labels_)
    assert_paid_once(ibm, wasted=1)


@pytest.mark.parametrize("code", [9701, 9707, 1500, 4242])
def test_a_job_that_fails_for_a_while_is_tried_again(ibm, code):
    ibm.fail_jobs(code, times=2)
    fitted = fit()
    assert_right(fitted.labels_)
    assert_paid_once(ibm, wasted=2)
    assert fitted.summary()["usage"]["qpu_seconds"] == pytest.approx(ibm.billed_seconds)


@pytest.mark.anyio
async def test_failures_far_apart_in_a_long_request_do_not_add_up(ibm):
    for earlier in (0, 2, 4, 6):
        ibm.faults.after("submit", lambda _: ibm.fail_jobs(9999), skip=earlier)
    async with engine(max_job_executions=100, max_jobs_in_flight=1) as shared:
        await echo(shared, 5, shots=400)
    assert [job.state for job in ibm.jobs] == ["Failed", "Completed"] * 4


@pytest.mark.parametrize(("oversize", "wasted"), [("fail", 1), ("refuse", 0)])
def test_a_job_over_the_size_limit_is_split_and_the_limit_is_learnt(ibm, oversize, wasted):
    ibm.max_executions, ibm.oversize = int(0.7 * JOB_EXECUTIONS), oversize
    assert_right(fit().labels_)
    assert len(ibm.completed) == 2 * JOBS
    assert ibm.count("submit") == 2 * JOBS + 1
    assert len(ibm.jobs) == 2 * JOBS + wasted
    assert sum(job.executions for job in ibm.completed) == JOBS * JOB_EXECUTIONS
    assert not ibm.repeated_jobs()


def test_a_job_that_ran_too_long_is_split_and_never_sent_unchanged(ibm):
    ibm.max_job_seconds = JOB_SECONDS - 0.1
    assert_right(fit().labels_)
    assert [job.code for job in ibm.jobs] == [1305] + [None] * 2 * JOBS
    assert sum(job.executions for job in ibm.completed) == JOBS * JOB_EXECUTIONS


@pytest.mark.anyio
async def test_work_over_ibms_limit_is_split_before_it_is_sent(ibm):
    ibm.hold()
    async with engine() as shared, anyio.create_task_group() as tasks:
        rows = np.zeros((15, 3))
        tasks.start_soon(lambda: shared.sample(rotations(3), rows, shots=1_000_000))
        await until(lambda: len(ibm.jobs) == 2)
        tasks.cancel_scope.cancel()
    assert sorted(job.executions for job in ibm.jobs) == [5_000_000, 10_000_000]


class TestCopies:
    """With the client left to re-send its POSTs, as it would be if its insides moved."""

    @pytest.fixture(autouse=True)
    def _client_resends(self, monkeypatch):
        monkeypatch.setattr(Transport, "adopt", lambda *_: None)

    def test_they_are_found_by_tag_and_cancelled(self, ibm, run_dir):
        ibm.faults.accept_then_http("submit", times=2)
        fitted = fit(run_dir)
        assert_right(fitted.labels_)
        assert len({tuple(job.tags) for job in ibm.jobs[:3]}) == 1
        assert_paid_once(ibm, wasted=2)
        assert fitted.summary()["usage"]["jobs"] == JOBS + 2

    def test_one_that_has_already_run_is_used_and_ours_is_cancelled(self, ibm):
        ibm.faults.accept_then_http("submit")
        ibm.faults.after("submit", lambda _: ibm.run_queued())
        assert_right(fit().labels_)
        assert_paid_once(ibm, wasted=1)

    def test_one_that_has_failed_does_not_displace_ours(self, ibm):
        ibm.fail_jobs(9701)
        ibm.faults.accept_then_http("submit")
        ibm.faults.after("submit", lambda _: ibm.run_queued())
        assert_right(fit().labels_)
        assert_paid_once(ibm, wasted=1)

    def test_one_that_shows_late_is_cancelled_though_our_job_failed(self, ibm):
        ibm.search_lag = 1
        ibm.fail_jobs(9701)
        ibm.faults.accept_then_http("submit")
        assert_right(fit().labels_)
        assert_paid_once(ibm, wasted=2)

    def test_those_that_ran_count_against_the_budget(self, ibm, run_dir):
        ibm.faults.accept_then_http("submit")
        ibm.faults.after("submit", lambda _: ibm.run_queued(), skip=1)
        with pytest.raises(RunStoppedError, match="budget"):
            fit(run_dir, budget=2.5 * JOB_SECONDS, mode="job")
        assert len(ibm.repeated_jobs()) == 1
        spent = qkm_json("status", run_dir)["usage"]["qpu_seconds"]
        assert spent == pytest.approx(ibm.billed_seconds)

    def test_a_resume_keeps_one_of_those_that_it_finds(self, ibm, run_dir):
        ibm.faults.accept_then_http("submit", times=6)
        ibm.faults.http("search", 500, times=None)
        with pytest.raises(RunStoppedError, match="search for a job"):
            fit(run_dir, max_outage_seconds=0.1)
        ibm.faults.clear()
        assert_right(fit(run_dir).labels_)
        assert_paid_once(ibm, wasted=5)

    def test_cancel_reaches_those_that_the_run_never_saw(self, ibm, run_dir):
        ibm.search_lag = 1
        ibm.faults.accept_then_http("submit")
        ibm.hold()
        stop_with_a_job_queued(ibm, lambda: fit(run_dir))
        qkm("cancel", run_dir)
        assert [job.state for job in ibm.jobs] == ["Cancelled"] * 2


def test_a_submit_that_arrives_after_its_replacement_is_cancelled(ibm, skip_seconds):
    def let_the_first_arrive(_request):
        ibm.faults.release_stalls()
        ibm.wait_for(lambda: len(ibm.jobs) == 2)

    ibm.faults.before("submit", lambda _: skip_seconds(PAST_ANY_DEADLINE))
    ibm.faults.stall("submit")
    ibm.faults.after("submit", let_the_first_arrive, skip=1)
    assert_right(fit().labels_)
    assert_paid_once(ibm, wasted=1)


@pytest.mark.slow
@pytest.mark.anyio
async def test_a_soak_of_200_jobs_with_random_faults_loses_and_doubles_nothing(ibm, run_dir):
    async def work_through(numbers):
        for number in numbers:
            await echo(shared, number)

    ibm.faults.random(0.2, seed=0)
    async with (
        engine(run_dir, max_job_executions=100) as shared,
        anyio.create_task_group() as tasks,
    ):
        for first in range(4):
            tasks.start_soon(work_through, range(first, 200, 4))

    faulted = [request for request in ibm.requests if request.fault]
    print(f"{len(faulted)} faults in {len(ibm.requests)} requests")
    assert len(faulted) / len(ibm.requests) == pytest.approx(0.2, abs=0.03)
    assert len({request.fault for request in faulted if request.route == "submit"}) == 8
    assert len(ibm.jobs) == len(ibm.completed) == 200
    assert not ibm.repeated_work()
    assert shared.usage["jobs"] == 200
    assert shared.usage["qpu_seconds"] == pytest.approx(ibm.billed_seconds, rel=0.01)
    # A session whose id was lost on the way has no job, and so costs nothing.
    ibm.sessions[:] = [session for session in ibm.sessions if session.jobs]
    assert len(ibm.sessions) == 1
    assert_nothing_open(ibm)
