"""Prices follow the bills, and the running totals agree with the jobs."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkm_runtime.devices.prices import session_seconds
from qkm_runtime.engine.accounting.costs import Costs
from qkm_runtime.engine.accounting.forecasts import Prices
from qkm_runtime.engine.journal.database import Database
from qkm_runtime.engine.journal.journal import Journal
from qkm_runtime.engine.journal.records import Job, SessionRecord


def test_a_sessions_clock_has_five_seconds_a_job_and_five_jobs_a_minute():
    assert session_seconds(3, 9) == 3 * (3 + 5)
    assert session_seconds(11, 33) == 2 * 60 + 8
    assert session_seconds(11, 110) == 11 * 15


@pytest.mark.parametrize("billed", [2, 4.4, 5])
def test_a_low_bill_or_a_rounded_one_changes_no_price(billed):
    assert Prices().with_bill(4.4, billed).seconds(100) == 100


def test_bills_of_two_sizes_tell_expensive_shots_from_expensive_jobs():
    expensive_shots = Prices().with_bill(3.6, 2.6 + 5 * 1).with_bill(12.6, 2.6 + 5 * 10)
    assert expensive_shots.job == pytest.approx(1, abs=0.5)
    assert expensive_shots.execution == pytest.approx(5, abs=0.5)
    all_expensive = Prices().with_bill(3, 9).with_bill(12, 36)
    assert all_expensive.job == pytest.approx(3, abs=0.25)
    assert all_expensive.execution == pytest.approx(3, abs=0.25)
    for _ in range(30):
        all_expensive = all_expensive.with_bill(12, 12)
    assert all_expensive.seconds(12) == pytest.approx(12, rel=0.01)


changes = st.tuples(
    st.integers(0, 5),
    st.sampled_from(["queued", "running", "done", "failed", "unsent"]),
    st.none() | st.integers(0, 9),
)


@given(st.lists(changes, max_size=25))
def test_the_running_total_is_the_sum_of_the_jobs_charges(history):
    journal = Journal(Database(None, writer=True))
    costs = Costs(journal)
    journal.put_session(SessionRecord("s", "session", True, 1.0, seconds=20))
    for number, state, bill in history:
        job = Job(str(number), 1, 3.0 + number, "s" if number % 2 else None, 1.0, state, id="j")
        job.seconds = None if state in ("queued", "running") else bill
        journal.put_job(job)
    afresh = Costs(journal).spent()
    assert costs.spent() == pytest.approx(sum(charge for _, charge in costs.charges()))
    assert costs.spent() == pytest.approx(afresh)
