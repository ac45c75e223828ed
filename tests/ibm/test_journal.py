"""The run folder: what it resumes, and what it refuses."""

from pathlib import Path

import pytest

from tests.ibm.helpers import (
    JOBS,
    RECORDS,
    EventLog,
    assert_paid_once,
    assert_right,
    fit,
    model,
    qkm,
    stop_with_a_job_queued,
    waiting_in_queue,
)
from tests.support import qkm_json, query


def test_a_jobs_tag_is_on_disk_before_the_job_is_sent(ibm, run_dir):
    seen = []
    intended = "SELECT tag FROM jobs WHERE id IS NULL"
    ibm.faults.before("submit", lambda _: seen.extend(query(run_dir, intended)), times=None)
    fit(run_dir)
    assert len(seen) == JOBS
    assert seen == [tuple(job.tags) for job in ibm.jobs]


@pytest.mark.parametrize("random_state", [None, 7])
def test_the_same_call_reattaches_to_a_queued_job(ibm, run_dir, random_state):
    settings = {"random_state": random_state}
    stop_with_a_job_queued(ibm, lambda: fit(run_dir, settings=settings))
    ibm.running_polls = 2
    events = EventLog()
    assert_right(fit(run_dir, settings=settings, on_event=events).labels_)
    assert [event["job"] for event in events.of("job_reattached")] == ["job-0001"]
    assert_paid_once(ibm)


def test_a_finished_run_needs_no_job_and_no_network(ibm, run_dir):
    first = fit(run_dir).summary()
    requests = len(ibm.requests)
    assert fit(run_dir).summary() == first
    assert qkm_json("resume", run_dir)["labels"] == first["labels"]
    assert qkm_json("status", run_dir)["state"] == "finished"
    assert len(ibm.requests) == requests


@pytest.mark.parametrize(
    ("records", "change", "message"),
    [
        (RECORDS[::-1], {}, "different data"),
        (RECORDS, {"settings": {"n_clusters": 3}}, "n_clusters=2, not 3"),
        (RECORDS, {"settings": {"random_state": 1}}, "random_state=None, not 1"),
        (RECORDS, {"backend": "ibm_manila"}, "backend='ibm_quito', not 'ibm_manila'"),
        (RECORDS, {"backend": "aer"}, "backend='ibm_quito', not 'aer'"),
        (RECORDS, {"tiling": False}, "tiling=True, not False"),
        (RECORDS, {"sampler_options": {"twirling": {"enable_gates": True}}}, "sampler_options"),
    ],
)
def test_another_run_is_refused_and_harms_nothing(ibm, run_dir, records, change, message):
    stop_with_a_job_queued(ibm, lambda: fit(run_dir))
    with pytest.raises(ValueError, match=f"holds another run.*{message}"):
        model(run_dir, **change).fit(records)
    assert_right(fit(run_dir).labels_)
    assert_paid_once(ibm)


def test_a_second_writer_is_refused(ibm, run_dir):
    with waiting_in_queue(ibm, lambda: fit(run_dir)) as first:
        with pytest.raises(ValueError, match="already writing"):
            fit(run_dir)
        assert qkm("resume", run_dir).exit_code == 2
    assert_right(first.result().labels_)
    assert_paid_once(ibm)


def test_a_newer_format_is_refused_and_left_as_it_is(ibm, run_dir):
    fit(run_dir)
    query(run_dir, "PRAGMA user_version = 999")
    before = (run_dir / "journal.sqlite").read_bytes()
    with pytest.raises(ValueError, match=r"format 999.*Upgrade"):
        fit(run_dir)
    for command in ("resume", "status", "cancel"):
        assert qkm(command, run_dir).exit_code == 2
    assert (run_dir / "journal.sqlite").read_bytes() == before


def test_with_no_run_dir_one_is_made_announced_and_found_again(ibm, caplog):
    stop_with_a_job_queued(ibm, fit)
    announced = caplog.text
    fitted = fit()
    assert fitted.run_dir_ in announced
    assert (Path(fitted.run_dir_) / "journal.sqlite").is_file()
    assert_paid_once(ibm)
    assert fit().run_dir_ != fitted.run_dir_
