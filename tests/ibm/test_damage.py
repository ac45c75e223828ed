"""A damaged journal gives the right result or a clear error, and no job is paid for twice."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from qkm_runtime import QKMeans, QkmError, RunStoppedError
from tests.ibm.helpers import DEVICE, RECORDS, fast, fit, qkm, stop_with_a_job_queued
from tests.support import qkm_json, query

SECTOR = 512
RELEASED = Path(__file__).parents[1] / "formats"
# Enough records that they fill whole sectors, as the lists of a job's rows then do.
MANY = np.repeat(RECORDS, 25, axis=0) + np.random.default_rng(0).normal(0, 0.1, (150, 2))


def fit_many(folder, backend, budget=None):
    options = {"backend": backend, "max_qpu_seconds": budget, "engine_options": fast()}
    return QKMeans(2, variant="1:1", shots=64, random_state=0, run_dir=folder, **options).fit(MANY)


def make_run(folder, state):
    """Leave a simulated run that is finished, has paid for one job, or is from a release."""
    if state.startswith("run-"):
        shutil.copytree(RELEASED / state, folder)
        return
    if state == "finished":
        fit_many(folder, "fake_manila")
        return
    with pytest.raises(RunStoppedError):
        fit_many(folder, "fake_manila", budget=12)
    assert query(folder, "SELECT state FROM jobs") == [("done",)]


def zeroed(content, start, size=SECTOR):
    return content[:start] + bytes(size) + content[start + size :]


def write_journal(folder, content):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    (folder / "journal.sqlite").write_bytes(content)
    return folder


def zero_inside(folder, select):
    """Zero a part of one stored value in the file, as a bad sector would."""
    value = query(folder, select)[0][0]
    value = value.encode() if isinstance(value, str) else value
    content = (folder / "journal.sqlite").read_bytes()
    parts = (value[start : start + 32] for start in range(len(value) // 2, len(value) - 32))
    part = next(part for part in parts if any(part) and part in content)
    write_journal(folder, content.replace(part, bytes(32)))


def job_tags(content):
    return set(re.findall(rb"qkm-[0-9a-f]{32}", content))


def resume(folder, *, has_checksums=True):
    """Return what the resumed run found and paid, or None if it was refused as damaged."""
    before = (folder / "journal.sqlite").read_bytes()
    result = qkm("resume", folder, "--max-qpu-seconds", 99)
    if result.exit_code:
        assert "is damaged" in " ".join(result.output.split())
        if has_checksums:
            assert (folder / "journal.sqlite").read_bytes() == before
        else:
            # Such a journal's circuit is found to be damaged only once the run has been opened.
            assert job_tags((folder / "journal.sqlite").read_bytes()) == job_tags(before)
        return None
    summary = QKMeans.load(folder).summary()
    return [summary[name] for name in ("labels", "centroids", "sse", "usage")]


def read_only_answers(folder):
    """Return what each way of reading the run gives, or None where it is refused as damaged."""

    def answer(*command):
        result = qkm(*command, "--json")
        if result.exit_code:
            assert "is damaged" in " ".join(result.output.split())
        return None if result.exit_code else result.stdout

    (listed,) = qkm_json("runs", folder.parent)
    answers = {"status": answer("status", folder)}
    answers["runs"] = None if listed["state"] == "unreadable" else listed
    try:
        answers["load"] = QKMeans.load(folder).summary()
    except QkmError as error:
        answers["load"] = None if "is damaged" in str(error) else str(error)
    return answers


@pytest.mark.parametrize(
    "state", ["finished", "half-paid", "run-1-stopped", "run-2-finished", "run-3-margins-stopped"]
)
@pytest.mark.parametrize("step", [13, pytest.param(1, marks=pytest.mark.slow)])
def test_any_zeroed_sector_gives_the_right_result_or_names_the_damage(run_dir, state, step):
    make_run(run_dir, state)
    whole = (run_dir / "journal.sqlite").read_bytes()
    right_answers = read_only_answers(run_dir)
    right_result = resume(run_dir)
    assert right_result is not None
    starts = [start for start in range(0, len(whole), SECTOR) if any(whole[start : start + SECTOR])]
    for start in starts[::step]:
        write_journal(run_dir, zeroed(whole, start))
        for way, answer in read_only_answers(run_dir).items():
            assert answer in (None, right_answers[way]), f"{way}, with the sector at {start}"
        if step == 1 and state == "finished" and start % (4 * SECTOR) == 3 * SECTOR:
            # A report is slow to draw, so it is tried on every fourth sector.
            report = qkm("report", run_dir)
            assert report.exit_code == 0 or "is damaged" in " ".join(report.output.split())
        result = resume(run_dir, has_checksums=not state.startswith("run-"))
        assert result in (None, right_result), f"the sector at {start}"


@pytest.mark.parametrize(
    ("select", "damage"),
    [
        ("SELECT data FROM tasks", "stored records"),
        ("SELECT settings FROM tasks", "fit's settings"),
        ("SELECT layout FROM layouts", "transpiled circuit"),
        ("SELECT counts FROM pieces", "counts of a job"),
        ("SELECT tiles FROM pieces", "list of a job's rows"),
    ],
)
def test_the_error_names_the_damaged_value_and_the_jobs_that_were_paid(run_dir, select, damage):
    options = {"run_dir": run_dir, "backend": "fake_guadalupe", "random_state": 0}
    model = QKMeans(2, variant="1:1", shots=16, max_iter=2, **options).fit(MANY)
    job_id = query(run_dir, "SELECT id FROM jobs")[0][0]
    zero_inside(run_dir, select)
    with pytest.raises(QkmError, match=f"is damaged.*{damage}.*can be saved.*{job_id}"):
        model.fit(MANY)


def test_a_result_is_still_read_beside_damaged_counts(run_dir):
    labels = fit_many(run_dir, "fake_manila").labels_
    zero_inside(run_dir, "SELECT counts FROM pieces")
    with pytest.raises(QkmError, match=r"results can be saved.*QKMeans\.load"):
        fit_many(run_dir, "fake_manila")
    assert QKMeans.load(run_dir).labels_.tolist() == labels.tolist()


@pytest.mark.parametrize("lost", [1, 500, 4096, 20_000])
def test_every_command_refuses_a_journal_that_is_cut_short(run_dir, lost):
    make_run(run_dir, "finished")
    write_journal(run_dir, (run_dir / "journal.sqlite").read_bytes()[:-lost])
    for command in ("resume", "status", "report", "cancel"):
        result = qkm(command, run_dir)
        assert result.exit_code == 1
        assert "is damaged" in " ".join(result.output.split())
    with pytest.raises(QkmError, match=r"cut off.*can be saved"):
        QKMeans.load(run_dir)


def test_a_damaged_index_does_not_hide_a_queued_job(ibm, run_dir):
    stop_with_a_job_queued(ibm, lambda: fit(run_dir, backend=DEVICE))
    ((page,),) = query(run_dir, "SELECT rootpage FROM sqlite_master WHERE name='pieces_by_request'")
    ((page_size,),) = query(run_dir, "PRAGMA page_size")
    content = (run_dir / "journal.sqlite").read_bytes()
    write_journal(run_dir, zeroed(content, page * page_size - SECTOR))
    with pytest.raises(QkmError, match=f"indexes are broken.*still queued: {ibm.jobs[0].id}"):
        fit(run_dir)
    assert len(ibm.jobs) == 1
