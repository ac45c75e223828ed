"""The example scripts, run as a user would run them."""

import re

import pytest

from tests.ibm.helpers import assert_nothing_open


def best_k(printed):
    rows = [line.split() for line in printed.splitlines()[1:-1]]
    assert [int(row[0]) for row in rows] == list(range(2, 9))
    return int(max(rows, key=lambda row: float(row[2]))[0])


def test_the_device_script_stops_at_its_budget_and_goes_on_with_more(ibm, run_example, run_dir):
    command = ("device_run.py", "ibm_kingston", "--run-dir", run_dir)
    status, printed = run_example(*command, "--budget", 4)
    assert status == 3
    assert printed == ""
    assert 0 < ibm.billed_seconds <= 4
    status, printed = run_example(*command)
    assert status == 0
    assert float(re.search(r"([\d.]+)% of the records", printed)[1]) > 95
    assert f"{len(ibm.jobs)} jobs, {ibm.billed_seconds:.1f} QPU seconds" in printed
    assert not ibm.repeated_jobs()
    assert_nothing_open(ibm)


def test_the_device_script_has_no_default_device(run_example):
    status, printed = run_example("device_run.py")
    assert status == 2
    assert printed == ""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["swap_test", "bell_test", "distance_estimate", "cosine_kmeans"])
def test_noise_changes_few_labels_of_a_researchers_method(run_example, name):
    status, printed = run_example(f"{name}.py")
    assert status == 0
    assert float(re.search(r"'changed_by_noise': ([\d.]+)", printed)[1]) < 0.1


def test_the_elbow_sweep_finds_four_clusters_offline(run_example):
    status, printed = run_example("elbow_sweep.py")
    assert status == 0
    assert best_k(printed) == 4


@pytest.mark.slow
def test_the_elbow_sweep_shares_jobs_on_a_device_and_resumes(ibm, run_example, run_dir):
    command = ("elbow_sweep.py", "--backend", "ibm_kingston", "--run-dir", run_dir)
    status, _ = run_example(*command, "--budget", 10)
    assert "within the budget" in status
    assert 0 < ibm.billed_seconds <= 10
    status, printed = run_example(*command)
    assert status == 0
    assert best_k(printed) == 4
    shared, alone = map(int, re.search(r"(\d+) shared jobs in place of (\d+)", printed).groups())
    assert shared == len(ibm.jobs)
    assert shared < alone / 2
    assert not ibm.repeated_jobs()
    assert_nothing_open(ibm)
