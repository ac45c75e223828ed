import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkm_runtime.devices.prices import session_seconds
from qkm_runtime.engine.journal.database import Database
from qkm_runtime.engine.journal.journal import Journal
from qkm_runtime.engine.journal.prices import Prices
from qkm_runtime.engine.journal.records import Job, SessionRecord
from qkm_runtime.engine.journal.totals import Totals
from qkm_runtime.engine.journal.usage import charges


def test_a_sessions_clock_has_five_seconds_a_job_and_five_jobs_a_minute():
    assert session_seconds(3, 9) == 3 * (3 + 5)
    assert session_seconds(11, 33) == 2 * 60 + 8
    assert session_seconds(11, 110) == 11 * 15


@pytest.mark.parametrize("billed", [2, 4.4, 5])
def test_a_low_bill_or_a_rounded_one_changes_no_price(billed):
    assert Prices().after(4.4, billed).seconds(100) == 100


def test_bills_of_two_sizes_tell_dear_shots_from_dear_jobs():
    dear_shots = Prices().after(3.6, 2.6 + 5 * 1).after(12.6, 2.6 + 5 * 10)
    assert (dear_shots.job, dear_shots.execution) == pytest.approx((1, 5), abs=0.5)
    all_dear = Prices().after(3, 9).after(12, 36)
    assert (all_dear.job, all_dear.execution) == pytest.approx((3, 3), abs=0.25)
    for _ in range(30):
        all_dear = all_dear.after(12, 12)
    assert all_dear.seconds(12) == pytest.approx(12, rel=0.01)


changes = st.tuples(
    st.integers(0, 5),
    st.sampled_from(["queued", "running", "done", "failed", "unsent"]),
    st.none() | st.integers(0, 9),
)


@given(st.lists(changes, max_size=25))
def test_the_running_total_is_the_sum_of_the_jobs_charges(history):
    journal = Journal(Database(None, writer=True))
    journal.put_session(SessionRecord("s", "session", True, 1.0, seconds=20))
    for number, state, bill in history:
        job = Job(str(number), 1, 3.0 + number, "s" if number % 2 else None, 1.0, state, id="j")
        job.seconds = None if state in ("queued", "running") else bill
        journal.put_job(job)
    afresh = Totals(journal.jobs()).spent(journal.prices, journal.sessions())
    assert journal.spent() == pytest.approx(sum(charge for _, charge in charges(journal)))
    assert journal.spent() == pytest.approx(afresh)
