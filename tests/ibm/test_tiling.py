"""Tiled fits on a large device, whose wide circuits the service checks and bills."""

import anyio
import numpy as np
import pytest
from sklearn.datasets import make_blobs

from qkm_runtime import QKMeans, QkmError
from tests.ibm.helpers import EventLog, assert_right, engine, model, stop_with_a_job_queued

LARGE = "ibm_kingston"
CENTRES = np.array([[0.0, 0.0], [6.0, 0.0], [0.0, 6.0]])
POINTS, BLOBS = make_blobs(45, centers=CENTRES, cluster_std=0.4, random_state=0)
START = {"n_clusters": 3, "init": CENTRES + 0.5, "shots": 512}


def tiled(run_dir=None, settings=(), **options):
    return model(run_dir, backend=LARGE, settings=START | dict(settings), **options)


@pytest.mark.parametrize(
    "settings", [{}, {"shots": "auto"}, {"variant": "1:k"}, {"variant": "M:k", "shots": 4096}]
)
def test_a_tiled_fit_passes_the_isa_check_and_finds_the_clusters(ibm, settings):
    fitted = tiled(settings=settings).fit(POINTS)
    assert_right(fitted.labels_, BLOBS)
    assert ibm.completed == ibm.jobs
    assert len(ibm.jobs[0].qubits) >= 4 * fitted.summary()["circuit"]["qubits"]


def test_without_tiling_one_patch_is_used(ibm):
    fitted = tiled(tiling=False).fit(POINTS)
    assert_right(fitted.labels_, BLOBS)
    assert len(ibm.jobs[0].qubits) == fitted.summary()["circuit"]["qubits"]


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({}, {}),
        ({}, {"max_job_executions": 2000}),
        ({"variant": "1:k"}, {}),
        ({"variant": "M:k"}, {}),
        ({"shots": 500}, {"sampler_options": {"twirling": {"enable_measure": True}}}),
    ],
)
def test_with_fixed_shots_the_plan_equals_the_bill(ibm, settings, options):
    estimator = tiled(settings={"max_iter": 1, **settings}, **options)
    plan = estimator.plan(POINTS)
    estimator.fit(POINTS)
    assert plan["jobs"] == len(ibm.jobs)
    assert plan["executions"] == sum(job.executions for job in ibm.jobs)
    assert plan["qpu_seconds"] == pytest.approx(ibm.billed_seconds, rel=0.05)


def test_a_queued_job_decodes_after_a_recalibration_has_moved_the_best_qubits(ibm, tmp_path):
    stop_with_a_job_queued(ibm, lambda: tiled(tmp_path / "run").fit(POINTS))
    ibm.devices[LARGE].recalibrate(shuffle=1)
    fitted = tiled(tmp_path / "run", cache_dir=tmp_path / "cache").fit(POINTS)
    assert_right(fitted.labels_, BLOBS)
    assert fitted.summary()["agreement"] == 1
    assert len(ibm.jobs) == 2


def test_a_resume_keeps_its_layout_while_those_qubits_work(ibm, tmp_path):
    stop_with_a_job_queued(ibm, lambda: tiled(tmp_path / "run").fit(POINTS))
    ibm.devices[LARGE].recalibrate()
    events = EventLog()
    tiled(tmp_path / "run", cache_dir=tmp_path / "cache", on_event=events).fit(POINTS)
    assert not events.of("transpiled")
    assert ibm.jobs[0].qubits == ibm.jobs[1].qubits


@pytest.mark.parametrize(
    ("dead_as", "ran_first", "states"),
    [
        ("error", False, ["Completed", "Completed"]),
        ("non-operational", True, ["Completed", "Completed"]),
        ("non-operational", False, ["Failed", "Completed", "Completed"]),
    ],
)
def test_a_resume_leaves_qubits_that_have_died(ibm, run_dir, dead_as, ran_first, states):
    stop_with_a_job_queued(ibm, lambda: tiled(run_dir).fit(POINTS))
    if ran_first:
        ibm.run_queued()
    dead = set(sorted(ibm.jobs[0].qubits)[::3])
    ibm.devices[LARGE].recalibrate(dead_qubits=dead, dead_as=dead_as, shuffle=1)
    fitted = tiled(run_dir).fit(POINTS)
    assert_right(fitted.labels_, BLOBS)
    assert fitted.summary()["agreement"] == 1
    assert [job.state for job in ibm.jobs] == states
    assert not any(job.qubits & dead for job in ibm.jobs[1:])


def test_a_qubit_that_dies_under_a_live_run_stops_it_and_a_resume_goes_round(ibm, run_dir):
    def kill_a_qubit(_request):
        ibm.devices[LARGE].recalibrate(dead_qubits=[min(ibm.jobs[0].qubits)])

    ibm.faults.after("results", kill_a_qubit)
    with pytest.raises(QkmError, match="not supported by the target"):
        tiled(run_dir).fit(POINTS)
    assert_right(tiled(run_dir).fit(POINTS).labels_, BLOBS)
    assert [job.state for job in ibm.jobs] == ["Completed", "Failed", "Completed"]


@pytest.mark.anyio
@pytest.mark.parametrize("wasted", [0, 1])
async def test_fits_with_different_shots_share_the_jobs_of_one_engine(ibm, wasted):
    ibm.fail_jobs(9701, times=wasted)
    models = [QKMeans(**START | {"shots": shots}) for shots in (256, 384, 1024)]
    async with engine(backend=LARGE) as shared, anyio.create_task_group() as tasks:
        for each in models:
            tasks.start_soon(lambda each=each: each.afit(POINTS, engine=shared))
    for each in models:
        assert_right(each.labels_, BLOBS)
        assert each.n_iter_ == 2
    assert len(ibm.jobs) == 2 + wasted
    assert len(ibm.sessions) == 1
    shares = [each.summary()["usage"]["executions"] for each in models]
    assert sum(shares) == sum(job.executions for job in ibm.completed)
    assert shares[2] == 4 * shares[0]
