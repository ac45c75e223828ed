"""A small fit whose right answer and right bill are known, and ways to run and stop it."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import anyio
import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score
from typer.testing import CliRunner

from qkm_runtime import Engine, EngineOptions, QKMeans, RunStoppedError
from qkm_runtime.cli.app import app
from tests.support import rotations

DEVICE = "ibm_quito"
RECORDS = np.array([[0, 0], [0.3, 0.1], [0.1, 0.4], [5, 5], [5.2, 4.9], [4.8, 5.3]])
TRUTH = [0, 0, 0, 1, 1, 1]
SHOTS = 256
# From any k-means++ start, one iteration finds the clusters and a second confirms them.
JOBS = 2
# Twelve pairs and two probes.
JOB_EXECUTIONS = 14 * SHOTS
JOB_SECONDS = 2.6 + 14 * 0.1e-3 + 266e-6 * JOB_EXECUTIONS
# Only a test that has already failed waits this long.
PATIENCE = 240
# Past the deadline of any call, at the default `call_timeout`.
PAST_ANY_DEADLINE = 700


class EventLog(list):
    def __call__(self, event):
        self.append(event)

    def of(self, kind):
        return [event for event in self if event["event"] == kind]


def fast(**options):
    return EngineOptions(**{"retry_delay": 0.001, **options})


def model(run_dir=None, *, backend=DEVICE, budget=None, settings=(), **options):
    return QKMeans(
        **{"n_clusters": 2, "shots": SHOTS, **dict(settings)},
        backend=backend,
        run_dir=run_dir,
        max_qpu_seconds=budget,
        engine_options=fast(**options),
    )


def fit(run_dir=None, **arguments):
    return model(run_dir, **arguments).fit(RECORDS)


def engine(run_dir=None, *, backend=DEVICE, budget=None, **options):
    return Engine(backend, run_dir=run_dir, max_qpu_seconds=budget, options=fast(**options))


def assert_right(labels, truth=TRUTH):
    assert adjusted_rand_score(truth, labels) == 1


def assert_paid_once(ibm, *, wasted=0):
    """The bill holds the fit's work once, `wasted` jobs with no counts, and nothing left open."""
    assert sum(job.executions for job in ibm.completed) == JOBS * JOB_EXECUTIONS
    assert not ibm.repeated_work()
    assert len(ibm.jobs) == JOBS + wasted
    assert_nothing_open(ibm)


def assert_nothing_open(ibm):
    assert not [job for job in ibm.jobs if job.pending]
    assert not [session for session in ibm.sessions if session.accepting_jobs]


def stop_with_a_job_queued(ibm, start):
    """Stop `start()` with its first job in the queue, by exhausting the instance for a while."""
    ibm.faults.after("submit", lambda _: setattr(ibm, "usage_limit_reached", True))
    with pytest.raises(RunStoppedError, match="usage limit"):
        start()
    ibm.usage_limit_reached = False
    assert ibm.jobs[-1].pending


@contextmanager
def waiting_in_queue(ibm, start):
    """Yield the future of `start()` once it polls a job, which stays queued until the exit."""
    ibm.hold()
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(start)
        try:
            ibm.wait_for(lambda: ibm.count("status") or future.done())
            yield future
        finally:
            ibm.release()


def qkm(*arguments, answer=None):
    return CliRunner().invoke(app, list(map(str, arguments)), answer, catch_exceptions=False)


async def echo(on, number, shots=100):
    """Sample a row that can only read `number` mod 8, and that no other number shares."""
    bits = np.array([number >> place & 1 for place in range(3)])
    angles = np.pi * bits + 2 * np.pi * (number // 8)
    samples = await on.sample(rotations(3), [angles], shots=shots)
    assert samples.get_counts(0) == {f"{number % 8:03b}": shots}


async def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        await anyio.sleep(0.005)
