"""A budget holds whichever way the service reports usage, and where it does not."""

import pytest

from qkm_runtime import QkmError, RunStoppedError
from tests.ibm.helpers import (
    JOB_SECONDS,
    RECORDS,
    EventLog,
    assert_paid_once,
    echo,
    engine,
    fit,
    model,
    stop_with_a_job_queued,
)


async def spend(budget, **options):
    """Job after job, until the budget stops it. Returns the events and the usage."""
    events = EventLog()
    async with engine(budget=budget, max_job_executions=100, on_event=events, **options) as shared:
        with pytest.raises(RunStoppedError, match="budget"):
            await echo(shared, 1, shots=3000)
    return events, shared.usage


@pytest.mark.anyio
@pytest.mark.parametrize(
    ("fields", "rate", "mode", "n_notices"),
    [
        ({"units", "details"}, 7, "batch", 0),
        ({"units", "details"}, 7, "session", 0),
        ({"units"}, 60, "job", 1),
    ],
)
async def test_resource_units_alone_hold_a_budget_against_fivefold_bills(
    ibm, fields, rate, mode, n_notices
):
    ibm.usage_fields, ibm.seconds_a_unit, ibm.bill_factor = fields, rate, 5
    events, usage = await spend(40, mode=mode)
    assert 20 < ibm.billed_seconds <= 40 + ibm.jobs[-1].max_execution_time
    assert usage["qpu_seconds"] == pytest.approx(ibm.billed_seconds)
    assert len(events.of("bill")) == n_notices


@pytest.mark.anyio
@pytest.mark.parametrize("bills", ["have no figure", "cannot be fetched", "stay pending"])
async def test_a_bill_that_cannot_be_read_is_told_and_allowed_for(ibm, bills):
    ibm.bill_factor = 5
    if bills == "have no figure":
        ibm.usage_fields = set()
    elif bills == "cannot be fetched":
        ibm.faults.http("metrics", 404, times=None)
    else:
        ibm.billing_lag = 999
    events, usage = await spend(40, mode="job")
    assert 20 < ibm.billed_seconds <= 40 + ibm.jobs[-1].max_execution_time
    assert events.of("bill")
    assert not usage["billed"]


@pytest.mark.anyio
async def test_late_bills_hold_a_budget_over_resumes_whatever_the_counter_does(ibm, run_dir):
    ibm.bill_factor, ibm.billing_lag, ibm.used_by_others = 5, 999, 500
    await spend(40, run_dir=run_dir, mode="job", retry_delay=1e-4)
    paid = ibm.billed_seconds
    for used_by_others in (500, -paid):
        ibm.used_by_others = used_by_others
        await spend(40, run_dir=run_dir, mode="job", retry_delay=1e-4)
        assert ibm.billed_seconds == paid
        assert paid <= 40 + ibm.jobs[-1].max_execution_time


@pytest.mark.anyio
async def test_a_counter_that_is_reset_rules_out_nothing_of_a_late_bill(ibm):
    ibm.bill_factor, ibm.billing_lag, ibm.used_by_others = 5, 999, 500
    ibm.faults.after("results", lambda _: setattr(ibm, "used_by_others", 0))
    await spend(20, mode="job", max_jobs_in_flight=1, retry_delay=1e-4)
    assert len(ibm.jobs) == 1


def test_a_job_that_outlives_its_attempt_counts_at_its_cap_until_its_bill_comes(ibm, run_dir):
    ibm.billing_lag = 999
    stop_with_a_job_queued(ibm, lambda: fit(run_dir, mode="job"))
    ibm.run_queued()
    with pytest.raises(RunStoppedError, match=r"may bring the QPU seconds to 25\.0"):
        fit(run_dir, budget=10, mode="job", retry_delay=1e-4)
    # The bill comes while the next attempt waits for it, and others' use is not laid to the run.
    ibm.billing_lag, ibm.used_by_others = ibm.jobs[0].usage_reads + 4, 1000
    fit(run_dir, budget=10, mode="job")
    assert_paid_once(ibm)


def test_a_failed_jobs_0_is_not_kept_without_a_reading_of_the_counter(ibm, run_dir):
    ibm.hide_failed_usage = True
    ibm.fail_jobs(9701, seconds=20)
    ibm.faults.after("metrics", lambda _: ibm.faults.http("usage", 403, times=None))
    with pytest.raises(QkmError):
        fit(run_dir, budget=22, mode="job")
    ibm.faults.clear()
    with pytest.raises(RunStoppedError, match="bills are missing"):
        fit(run_dir, budget=22, mode="job")
    assert len(ibm.jobs) == 1


def test_an_allowance_in_resource_units_is_read(ibm):
    ibm.usage_fields, ibm.usage_limit_seconds = {"units", "details"}, JOB_SECONDS + 2
    with pytest.raises(RunStoppedError, match="has 2 seconds left"):
        fit()
    assert len(ibm.jobs) == 1


def test_an_allocation_is_no_limit(ibm):
    ibm.usage_allocation_seconds, ibm.used_by_others = 100, 200
    assert model().plan(RECORDS)["billing"]["allowance"] is None
    fit()
    assert len(ibm.completed) == 2


@pytest.mark.parametrize("fields", [{"seconds"}, {"units", "details"}], ids=["seconds", "units"])
def test_a_failed_job_that_shows_no_usage_counts_as_the_instances_counter_rose(ibm, fields):
    ibm.usage_fields, ibm.hide_failed_usage, ibm.used_by_others = fields, True, 1000
    ibm.fail_jobs(9701, times=None, seconds=300)
    events = EventLog()
    with pytest.raises(RunStoppedError, match=r"300\.0 QPU seconds are used"):
        fit(budget=40, mode="job", on_event=events)
    assert len(ibm.jobs) == 1
    assert "rose by 300" in events.of("bill")[0]["message"]


def test_what_others_use_during_its_wait_is_not_laid_to_a_failed_job(ibm):
    ibm.hold()
    ibm.fail_jobs(9701, seconds=0)
    ibm.faults.after("submit", lambda _: setattr(ibm, "used_by_others", 500))
    ibm.faults.after("status", lambda _: ibm.release(), skip=12)
    usage = fit(budget=40, mode="job").summary()["usage"]
    assert usage["qpu_seconds"] == pytest.approx(ibm.billed_seconds)
