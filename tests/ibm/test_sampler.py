"""The Qiskit Sampler against the stand-in."""

import pickle
import signal
import sys

import numpy as np
import pytest
from qiskit import transpile
from qiskit_ibm_runtime import Batch, QiskitRuntimeService, Session

from qkm_runtime import QkmError, QkmWarning, Sampler
from qkm_runtime.engine.sampling import tile_check
from tests.ibm.helpers import DEVICE, PATIENCE, EventLog, assert_nothing_open, fast
from tests.sampler.kernel import IRIS, exact_kernel, kernel_on
from tests.sampler.test_scripts import as_ibms_guides_do
from tests.support import rotations, spelling

NEVER_CLOSED = """
import sys
from qiskit import QuantumCircuit
from qkm_runtime import EngineOptions, Sampler

sampler = Sampler("ibm_quito", run_dir=sys.argv[1], options=EngineOptions(retry_delay=0.001))
angle = 1.0
for _ in range(3):
    circuit = QuantumCircuit(1)
    circuit.ry(angle, 0)
    circuit.measure_all()
    angle += sampler.run([circuit]).result()[0].data.meas.array[:500].mean()
print(angle)
"""


def test_the_kernel_runs_in_one_job(ibm):
    with Sampler("ibm_kingston", options=fast()) as sampler:
        kernel = kernel_on(sampler, IRIS[::20])
    assert np.abs(kernel - exact_kernel(IRIS[::20])).max() < 0.07
    assert len(ibm.jobs) == 1
    assert sampler.usage["executions"] == ibm.jobs[0].executions
    assert_nothing_open(ibm)


def test_calls_that_share_a_pub_get_their_own_rows_after_a_resume(ibm, run_dir):
    def read():
        with Sampler("ibm_kingston", run_dir=run_dir, options=fast()) as sampler:
            jobs = [
                sampler.run([(rotations(3), spelling([n, 7 - n], 3))], shots=64) for n in range(5)
            ]
            return [[job.result()[0].data.meas.get_int_counts(i) for i in (0, 1)] for job in jobs]

    ibm.faults.after("submit", lambda _: setattr(ibm, "usage_limit_reached", True))
    with pytest.raises(QkmError, match="usage limit"):
        read()
    ibm.usage_limit_reached = False
    assert read() == [[{n: 64}, {7 - n: 64}] for n in range(5)]
    # One pass for all ten rows, and the check of the tiles.
    assert [job.executions for job in ibm.jobs] == [64 + 256]


@pytest.mark.slow
def test_a_killed_loop_gets_its_results_back_and_leaves_no_session_open(ibm, python, run_dir):
    def kill(_request):
        child.kill()
        child.wait()

    ibm.faults.after("submit", kill, skip=1)
    child = python("-c", NEVER_CLOSED, run_dir)
    assert child.wait(PATIENCE) == -signal.SIGKILL
    again = python("-c", NEVER_CLOSED, run_dir)
    assert "Traceback" not in again.communicate(timeout=PATIENCE)[1]
    assert again.returncode == 0
    assert len(ibm.jobs) == 3
    assert len(ibm.sessions) == 1
    assert_nothing_open(ibm)


def test_cancelling_a_job_cancels_it_at_ibm(ibm):
    ibm.hold()
    with Sampler(DEVICE, options=fast()) as sampler:
        job = sampler.run([(rotations(1), [0])])
        ibm.wait_for(lambda: ibm.count("status"))
        assert job.cancel()
        ibm.wait_for(lambda: not ibm.jobs[0].pending)
        ibm.release()
        (result,) = sampler.run([(rotations(1), [np.pi])], shots=3).result()
        assert result.data.meas.get_counts() == {"1": 3}
    assert ibm.jobs[0].state == "Cancelled"


@pytest.mark.parametrize("moment", ["submit", "status"])
def test_a_cancel_reaches_ibm_before_with_ends(ibm, moment):
    def cancel(_request):
        jobs[0].cancel()

    ibm.hold()
    jobs = []
    ibm.faults.after(moment, cancel)
    # The next poll would come a while after the block has ended.
    with Sampler(mode=DEVICE, options=fast(retry_delay=0.3)) as sampler:
        jobs.append(sampler.run([(rotations(1), [0])]))
    assert [job.state for job in ibm.jobs] == ["Cancelled"]
    assert jobs[0].cancelled() is True
    assert sampler.usage["qpu_seconds"] == 0


def test_a_script_from_ibms_guides_runs_and_each_call_has_the_options_of_its_moment(ibm):
    backend = QiskitRuntimeService().backend(DEVICE)
    sampler, first = as_ibms_guides_do(backend, options=fast())
    sampler.options.environment.job_tags = ["mine"]
    sampler.options.execution.rep_delay = 400e-6
    tagged = sampler.run([(rotations(1), [0])], shots=1000)
    sampler.options = {}
    plain = sampler.run([(rotations(1), [0])], shots=1000)
    sampler.close()
    bills = {job.id: job for job in ibm.jobs}
    sent = [bills[each.metrics()["job_ids"][0]] for each in (first, tagged, plain)]
    assert ["mine" in job.tags for job in sent] == [False, True, False]
    assert [job.usage() for job in (first, tagged, plain)] == pytest.approx(
        [j.seconds for j in sent]
    )
    assert len(ibm.jobs) == 3
    assert len(ibm.sessions) == 0


def test_a_pickle_holds_no_token_and_a_backend_joins_its_open_batch(ibm):
    backend = QiskitRuntimeService().backend(DEVICE)
    with Batch(backend) as batch:
        sampler = Sampler(mode=backend, max_qpu_seconds=9, options=fast())
    assert sampler.mode is batch
    with pytest.warns(QkmWarning, match="may spend"):
        stored = pickle.dumps(sampler)
    assert ibm.environment["QISKIT_IBM_TOKEN"].encode() not in stored
    with pytest.warns(QkmWarning, match="may spend"), pickle.loads(stored) as loaded:
        assert loaded.backend().name == DEVICE


def test_relocated_and_corrected_rows_are_paid_for_once(ibm, run_dir):
    def read():
        settings = {"run_dir": run_dir, "options": fast(), "relocate": True, "mitigate": True}
        with Sampler("ibm_kingston", **settings) as sampler:
            (result,) = sampler.run([(placed, spelling(range(4), 2))], shots=256).result()
        return [result.data.meas.get_int_counts(row) for row in range(4)]

    placed = transpile(rotations(2), QiskitRuntimeService().backend("ibm_kingston"))
    ibm.faults.after("submit", lambda _: setattr(ibm, "usage_limit_reached", True))
    with pytest.raises(QkmError, match="usage limit"):
        read()
    ibm.usage_limit_reached = False
    assert read() == [{n: 256} for n in range(4)]
    assert len(ibm.jobs) == 1


def counts_of(job):
    return job.result(PATIENCE)[0].data.meas.get_int_counts(0)


def pubs_that_read(number):
    return [(rotations(2), spelling([number], 2), 8)]


@pytest.mark.parametrize(("kind", "calls"), [(Batch, 4), (Session, 1)])
def test_results_are_read_after_the_callers_block_has_closed(ibm, kind, calls):
    ibm.hold()
    with kind(QiskitRuntimeService().backend(DEVICE)) as mode:
        sampler = Sampler(mode=mode)
        jobs = [sampler.run(pubs_that_read(number)) for number in range(calls)]
        assert [job.pending for job in ibm.jobs] == [True] * calls
    ibm.release()
    assert list(map(counts_of, jobs)) == [{number: 8} for number in range(calls)]
    sampler.close()


def test_in_a_callers_batch_a_call_waits_for_a_slot_or_fails_on_the_budget(ibm):
    ibm.faults.http("submit", 503, skip=1)
    with Batch(QiskitRuntimeService().backend(DEVICE)) as batch:
        sampler = Sampler(mode=batch, max_qpu_seconds=6, options=fast(max_jobs_in_flight=1))
        *jobs, refused = [sampler.run(pubs_that_read(number)) for number in range(3)]
    assert list(map(counts_of, jobs)) == [{0: 8}, {1: 8}]
    with pytest.raises(QkmError, match="max_qpu_seconds"):
        refused.result()
    sampler.close()


def test_calls_in_the_samplers_own_block_share_a_job_in_a_callers_batch(ibm):
    backend = QiskitRuntimeService().backend(DEVICE)
    with Batch(backend) as batch, Sampler(batch, options=fast()) as sampler:
        jobs = [sampler.run(pubs_that_read(number)) for number in range(2)]
    assert list(map(counts_of, jobs)) == [{0: 8}, {1: 8}]
    assert len(ibm.jobs) == 1


def test_rows_of_a_bad_tile_are_kept_if_the_callers_batch_has_closed(ibm, monkeypatch):
    monkeypatch.setattr(tile_check, "find_bad_tiles", lambda seen, *_: np.arange(len(seen)) == 0)
    ibm.hold()
    with Batch(QiskitRuntimeService().backend(DEVICE)) as batch:
        sampler = Sampler(mode=batch, options=fast(tile_gap=0))
        job = sampler.run([(rotations(1), [[np.pi]], 8)])
    ibm.release()
    with pytest.warns(QkmWarning, match="session closed before"):
        assert counts_of(job) == {1: 8}
    assert len(ibm.jobs) == 1
    sampler.close()


@pytest.mark.parametrize("crashed", [False, True])
def test_an_unread_call_is_sent_at_a_clean_exit_and_fetched_later(
    ibm, run_dir, monkeypatch, crashed
):
    monkeypatch.setattr("atexit.register", (exits := []).append)
    monkeypatch.setattr(sys, "last_value", KeyError(), raising=False)
    if not crashed:
        monkeypatch.delattr(sys, "last_value")
    ibm.hold()
    sampler = Sampler(DEVICE, run_dir=run_dir, options=fast(on_event=(events := EventLog())))
    sampler.run(pubs_that_read(2))
    exits[-1]()
    (notice,) = events.of("unread")
    assert f"{int(crashed)} not sent" in notice["message"]
    assert [job.pending for job in ibm.jobs] == [True] * (not crashed)
    assert not [session for session in ibm.sessions if session.accepting_jobs]
    ibm.release()
    with Sampler(DEVICE, run_dir=run_dir, options=fast()) as again:
        assert counts_of(again.run(pubs_that_read(2))) == {2: 8}
        assert len(ibm.jobs) == 1


def test_an_unread_call_that_fails_at_exit_says_why(ibm, monkeypatch):
    monkeypatch.setattr("atexit.register", (exits := []).append)
    monkeypatch.delattr(sys, "last_value", raising=False)
    sampler = Sampler(DEVICE, max_qpu_seconds=0, options=fast(on_event=(events := EventLog())))
    sampler.run(pubs_that_read(0))
    exits[-1]()
    assert "max_qpu_seconds" in events.of("unread")[0]["message"]


@pytest.mark.parametrize(("as_ibms", "shots"), [(True, 400), (False, 1000)])
def test_twirling_with_both_numbers_returns_the_shots_that_it_pays_for(ibm, as_ibms, shots):
    twirling = {"enable_gates": True, "num_randomizations": 8, "shots_per_randomization": 50}
    options = fast(sampler_options={} if as_ibms else {"twirling": twirling})
    with Sampler(mode=DEVICE, options=options, mitigate=True) as sampler:
        sampler.options = {"twirling": twirling}
        job = sampler.run([(rotations(2), spelling([1], 2))], shots=1000)
    assert counts_of(job) == {1: shots}
    assert [sent.executions for sent in ibm.jobs] == [sampler.usage["executions"]]
