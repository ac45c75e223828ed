"""A budget holds whichever way the service reports usage, and where it does not."""

import pytest

from qkm_runtime import RunStoppedError
from tests.ibm.helpers import JOB_SECONDS, RECORDS, EventLog, echo, engine, fit, model


async def spend(budget, **options):
    """Job after job, until the budget stops it. Returns the events and the usage."""
    events = EventLog()
    async with engine(budget=budget, max_job_executions=100, on_event=events, **options) as shared:
        with pytest.raises(RunStoppedError, match="budget"):
            await echo(shared, 1, shots=3000)
    return events, shared.usage


@pytest.mark.anyio
@pytest.mark.parametrize(
    ("fields", "rate", "mode", "told"),
    [
        ({"units", "details"}, 7, "batch", 0),
        ({"units", "details"}, 7, "session", 0),
        ({"units"}, 60, "job", 1),
    ],
)
async def test_resource_units_alone_hold_a_budget_against_fivefold_bills(
    ibm, fields, rate, mode, told
):
    ibm.usage_fields, ibm.seconds_a_unit, ibm.bill_factor = fields, rate, 5
    events, usage = await spend(40, mode=mode)
    assert 20 < ibm.billed_seconds <= 40 + ibm.jobs[-1].max_execution_time
    assert usage["qpu_seconds"] == pytest.approx(ibm.billed_seconds)
    assert len(events.of("bill")) == told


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
