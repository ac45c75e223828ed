"""`max_qpu_seconds`, held against the service's own bill."""

import anyio
import numpy as np
import pytest

from qkm_runtime import QKMeans, RunStoppedError
from tests.ibm.helpers import (
    DEVICE,
    JOB_SECONDS,
    JOBS,
    RECORDS,
    assert_nothing_open,
    assert_paid_once,
    assert_right,
    echo,
    engine,
    fast,
    fit,
    model,
    qkm,
    until,
)
from tests.support import qkm_json

ONE_JOB, BOTH_JOBS = 1.5 * JOB_SECONDS, 2.2 * JOB_SECONDS


def stops(run_dir, budget, **options):
    with pytest.raises(RunStoppedError, match="within the budget"):
        fit(run_dir, budget=budget, **options)


@pytest.mark.parametrize("mode", ["session", "batch", "job"])
def test_it_stops_before_the_job_that_would_pass_it_and_a_higher_one_goes_on(ibm, run_dir, mode):
    for _attempt in range(2):
        stops(run_dir, ONE_JOB, mode=mode)
        assert len(ibm.jobs) == 1
        assert_nothing_open(ibm)
    assert_right(fit(run_dir, budget=BOTH_JOBS, mode=mode).labels_)
    assert_paid_once(ibm)


@pytest.mark.parametrize("budget", [0, 1])
def test_one_too_small_for_a_job_opens_no_session(ibm, run_dir, budget):
    stops(run_dir, budget)
    assert not ibm.sessions
    assert not ibm.jobs


def test_failed_jobs_count(ibm, run_dir):
    ibm.fail_jobs(9701, times=None, seconds=3)
    stops(run_dir, 10, mode="job")
    assert ibm.billed_seconds == 9


def test_the_forecast_counts_while_a_bill_is_late(ibm, run_dir):
    ibm.billing_lag = 99
    stops(run_dir, ONE_JOB)
    assert len(ibm.jobs) == 1
    usage = fit(run_dir).summary()["usage"]
    assert not usage["billed"]
    assert usage["qpu_seconds"] == pytest.approx(ibm.billed_seconds, rel=0.05)


@pytest.mark.anyio
async def test_bills_that_never_come_are_not_asked_for_before_every_job(ibm):
    ibm.usage_fields = set()
    async with engine(budget=1000) as shared:
        for number in range(24):
            await echo(shared, number)
    assert ibm.count("metrics") < 24 * 7


@pytest.mark.parametrize(("mode", "passes"), [("session", False), ("batch", True)])
def test_wall_clock_counts_in_a_session_only(ibm, run_dir, mode, passes):
    ibm.faults.after("results", lambda _: ibm.advance(18))
    if passes:
        fit(run_dir, budget=22, mode=mode)
    else:
        stops(run_dir, 22, mode=mode)
    assert len(ibm.jobs) == (JOBS if passes else 1)
    assert ibm.billed_seconds <= 22
    assert qkm_json("status", run_dir)["usage"]["qpu_seconds"] == pytest.approx(ibm.billed_seconds)


def test_one_failed_reading_of_the_sessions_clock_does_not_hide_it(ibm, run_dir):
    ibm.faults.after("results", lambda _: ibm.advance(18))
    ibm.faults.http("session_details", 500)
    stops(run_dir, 22)
    assert ibm.billed_seconds <= 22


def test_ibm_is_told_to_end_the_session_at_the_budget(ibm):
    fit(budget=49.5)
    assert ibm.sessions[0].max_ttl == 50


@pytest.mark.anyio
async def test_queued_jobs_count_on_top_of_a_sessions_idle_time(ibm):
    async with engine(budget=27) as shared:
        await echo(shared, 1)
        ibm.advance(20)
        ibm.hold()
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(echo, shared, 2)
            await until(lambda: len(ibm.jobs) == 2)
            ibm.faults.after("session_details", lambda _: ibm.release())
            with pytest.raises(RunStoppedError, match="within the budget"):
                await echo(shared, 3)
    assert len(ibm.completed) == len(ibm.jobs) == 2
    assert ibm.billed_seconds <= 27


@pytest.mark.anyio
async def test_jobs_in_flight_cannot_pass_it_together_and_are_collected_first(ibm, run_dir):
    ibm.running_polls = 5
    async with engine(run_dir, budget=6, max_job_executions=100) as shared:
        with pytest.raises(RunStoppedError, match="within the budget"):
            await echo(shared, 1, shots=300)
    assert len(ibm.completed) == len(ibm.jobs) == 2
    async with engine(run_dir, budget=9, max_job_executions=100) as shared:
        await echo(shared, 1, shots=300)
    assert len(ibm.jobs) == 3


def test_predictions_join_the_fits_budget(ibm, run_dir):
    fitted = fit(run_dir, budget=BOTH_JOBS)
    with pytest.raises(RunStoppedError, match="within the budget"):
        fitted.predict(RECORDS)
    assert list(fitted.set_params(max_qpu_seconds=20).predict(RECORDS)) == list(fitted.labels_)
    assert len(ibm.jobs) == JOBS + 1
    assert_nothing_open(ibm)


def test_a_refused_call_does_not_lift_the_runs_budget(ibm, run_dir):
    stops(run_dir, ONE_JOB)
    with pytest.raises(ValueError, match="another run"):
        model(run_dir).fit(RECORDS + 1)
    assert qkm("resume", run_dir).exit_code == 3
    assert len(ibm.jobs) == 1


def test_the_command_line_exits_with_3_and_says_how_to_go_on(ibm, run_dir, fit_command):
    stopped = qkm(*fit_command, "--run-dir", run_dir, "--max-qpu-seconds", ONE_JOB)
    assert stopped.exit_code == 3
    assert f"qkm resume {run_dir} --max-qpu-seconds" in stopped.stderr
    assert qkm("resume", run_dir).exit_code == 3
    assert_right(qkm_json("resume", run_dir, "--max-qpu-seconds", BOTH_JOBS)["labels"])
    assert_paid_once(ibm)


@pytest.mark.parametrize("named", [True, False], ids=["run_dir", "default folder"])
def test_paid_predictions_of_a_simulated_fit_share_a_journal_and_a_budget(ibm, tmp_path, named):
    fitted = fit(backend="aer")
    fitted.set_params(backend="ibm_quito", max_qpu_seconds=5, run_dir=tmp_path if named else None)
    for _ in range(2):
        assert_right(fitted.predict(RECORDS))
    with pytest.raises(RunStoppedError, match="budget"):
        fitted.predict(RECORDS + 1)
    assert len(ibm.jobs) == 1


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0, 1e9])
def test_one_records_paid_counts_never_answer_for_another(offset, ibm, run_dir):
    records = np.vstack([RECORDS, [[9, 0], [9.2, 0.3], [8.7, 0.1]]]) + offset
    fitted = QKMeans(3, backend=DEVICE, random_state=0, run_dir=run_dir, engine_options=fast())
    fitted.fit(records)
    for i in (0, 3, 6, 1, 7):
        assert fitted.predict(records[[i]]) == fitted.labels_[i]
        assert fitted.transform(records[[i]]).argmin() == fitted.labels_[i]
    jobs = len(ibm.jobs)
    assert fitted.predict(records[[3]]) == fitted.labels_[3]
    assert len(ibm.jobs) == jobs
