"""The real client against the stand-in: both behave as the engine assumes."""

import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter
from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit_ibm_runtime import Batch, QiskitRuntimeService, Sampler, Session
from qiskit_ibm_runtime.accounts import AccountNotFoundError, InvalidAccountError
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import (
    IBMNotAuthorizedError,
    IBMRuntimeError,
    RuntimeInvalidStateError,
    RuntimeJobFailureError,
    RuntimeJobMaxTimeoutError,
    RuntimeJobNotFound,
)

from tests.standin import guard

# Two rows of 100 shots on ibm_quito: the delay, 9 µs, and two SX, a CX and the readout.
JOB_SECONDS = 2.6 + 2 * 0.1e-3 + 200 * (250 + 9 + 2 * 0.03556 + 0.23467 + 5.35111) * 1e-6


def tiled(pairs, width=5, entangler="cx"):
    """Each tile rotates its first qubit by its own angle, and measures it and its partner."""
    circuit = QuantumCircuit(QuantumRegister(width, "q"))
    for tile, (first, second) in enumerate(pairs):
        bits = ClassicalRegister(2, f"tile{tile}")
        circuit.add_register(bits)
        circuit.sx(first)
        circuit.rz(Parameter(f"angle{tile:02}") + np.pi, first)
        circuit.sx(first)
        getattr(circuit, entangler)(first, second)
    circuit.barrier()
    for pair, bits in zip(pairs, circuit.cregs, strict=True):
        circuit.measure(pair, bits)
    return circuit


def submit(mode, circuit=None, rows=((0.0,), (np.pi,)), shots=100, **options):
    return Sampler(mode, options).run([(circuit or tiled([(0, 1)]), np.array(rows))], shots=shots)


def states(ibm):
    return [job.state for job in ibm.jobs]


@pytest.fixture
def quito(ibm):
    return ibm.service().backend("ibm_quito")


def test_a_job_runs_and_is_billed(ibm, quito):
    job = submit(quito, environment={"job_tags": ["mine"]})
    assert states(ibm) == ["Queued"]
    bits = ibm.service().job(job.job_id()).result()[0].data.tile0
    assert [bits.get_counts(row) for row in (0, 1)] == [{"00": 100}, {"11": 100}]
    assert ibm.jobs[0].tags == ["mine"]
    assert ibm.jobs[0].executions == 200
    assert job.usage() == ibm.billed_seconds == pytest.approx(JOB_SECONDS)


def test_a_short_delay_can_start_shots_wrongly(ibm, quito):
    ibm.short_delay_bad_starts = 0.1
    short, usual = (
        submit(quito, rows=[[0]], shots=4000, execution={"rep_delay": delay}).result()[0].data.tile0
        for delay in (50e-6, 250e-6)
    )
    assert short.get_counts()["00"] / 4000 == pytest.approx(0.9**2, abs=0.03)
    assert usual.get_counts() == {"00": 4000}


def test_a_delay_of_0_hangs_on_heron_and_an_execution_is_quick_on_nighthawk_r2(ibm):
    ibm.add_device("ibm_phoenix")
    heron, nighthawk = map(ibm.service().backend, ("ibm_kingston", "ibm_phoenix"))
    circuit = tiled([(0, 1)], entangler="cz")
    with pytest.raises(RuntimeJobMaxTimeoutError):
        submit(heron, circuit, execution={"rep_delay": 0}, max_execution_time=99).result()
    submit(nighthawk, circuit, shots=50_000).status()
    assert [job.seconds for job in ibm.jobs] == [99, pytest.approx(2.6 + 1.25, abs=0.05)]


def test_tiles_of_a_wide_circuit_get_their_own_angles(ibm):
    circuit = tiled([(0, 1), (20, 21), (154, 155)], width=156, entangler="cz")
    rows = np.random.default_rng(0).uniform(0, np.pi, (4, 3))
    data = submit(ibm.service().backend("ibm_kingston"), circuit, rows, 4000).result()[0].data
    ones = np.transpose([bits.array.mean(axis=(1, 2)) for bits in data.values()])
    assert ones == pytest.approx(np.sin(rows / 2) ** 2, abs=0.03)


def test_twirling_and_decoupling_keep_the_answer(ibm, quito):
    options = {
        "twirling": {"enable_gates": True, "enable_measure": True, "num_randomizations": 3},
        "dynamical_decoupling": {"enable": True},
    }
    data = submit(quito, tiled([(0, 1), (3, 4)]), [(0, np.pi)], **options).result()[0].data
    assert data.tile0.get_counts() == {"00": 102}
    assert data.tile1.get_counts() == {"11": 102}
    assert ibm.jobs[0].executions == 102
    assert ibm.jobs[0].options["dynamical_decoupling"]["enable"]


def test_mid_circuit_measurement_and_control_flow(ibm):
    circuit = tiled([(0, 1)])
    with circuit.if_test((circuit.cregs[0], 3)):
        circuit.x(0)
    circuit.measure(0, 0)
    bits = submit(ibm.service().backend("ibm_manila"), circuit).result()[0].data.tile0
    assert [bits.get_counts(row) for row in (0, 1)] == [{"00": 100}, {"10": 100}]


def test_repeated_work_is_noticed_and_sampled_afresh(ibm, quito):
    first, again = (submit(quito, rows=[(1.5,)]).result()[0].data.tile0 for _ in range(2))
    submit(quito, rows=[(1.5,), (2.0,)]).result()
    assert first != again
    assert list(ibm.repeated_work().values()) == [3]
    assert ibm.repeated_jobs() == [ibm.jobs[1]]


def test_invalid_and_oversize_jobs_fail(ibm, quito):
    assert "1517" in submit(quito, tiled([(0, 4)])).error_message()
    assert "1517" in submit(quito, rows=[(np.nan,)]).error_message()
    assert "1520" in submit(quito, shots=20_000_000).error_message()
    ibm.oversize, ibm.max_executions = "refuse", 199
    with pytest.raises(IBMRuntimeError, match='"code":1520'):
        submit(quito)
    assert ibm.billed_seconds == 0


def test_a_recalibration_shows_after_refresh(ibm, quito):
    before = quito.properties()
    ibm.devices["ibm_quito"].recalibrate(dead_qubits=[4], dead_couplers=[(1, 0)], shuffle=1)
    ibm.devices["ibm_quito"].recalibrate(dead_couplers=[(1, 2)], dead_as="error")
    assert (0, 1) in quito.target["cx"]
    assert "1517" in submit(quito).error_message()
    quito.refresh()
    assert set(quito.target["cx"]) == {(1, 2), (2, 1), (1, 3), (3, 1)}
    assert quito.target["cx"][1, 2].error == 1
    assert quito.properties().readout_error(0) != before.readout_error(0)
    assert quito.properties().last_update_date > before.last_update_date


def test_least_busy_follows_the_queues(ibm):
    ibm.devices["ibm_manila"].queue_length = 0
    assert ibm.service().least_busy().name == "ibm_manila"


def test_close_lets_jobs_finish_and_cancel_drops_them(ibm, quito):
    session, batch = Session(quito), Batch(quito)
    submit(session).result()
    ibm.advance(30)
    kept, dropped = submit(session), submit(batch)
    session.close()
    batch.cancel()
    assert kept.status() == "DONE"
    assert dropped.status() == "CANCELLED"
    assert session.status() == "Closed"
    assert session.usage() == ibm.billed_seconds == pytest.approx(30 + 2 * JOB_SECONDS)


@pytest.mark.parametrize(("ending", "status"), [("failed", "ERROR"), ("cancelled", "CANCELLED")])
def test_an_expired_session_refuses_the_next_submit(ibm, quito, ending, status):
    session = Session(quito)
    job = submit(session)
    ibm.expire_sessions(queued_end_as=ending)
    assert job.status() == status
    with pytest.raises(IBMRuntimeError, match='"code":1217'):
        submit(session)


def test_the_open_plan_has_batches_only(ibm, quito):
    ibm.open_plan = True
    with pytest.raises(RequestsApiError, match='"code":1352'):
        Session(quito)
    assert Batch(quito).details()["max_time"] == 600


@pytest.mark.filterwarnings("ignore:There is currently no more time")
def test_an_exhausted_instance_keeps_jobs_queued_or_refuses(ibm, quito):
    ibm.usage_limit_reached = True
    assert submit(quito).status() == "QUEUED"
    assert quito.service.usage()["usage_limit_reached"]
    ibm.over_limit = "refuse"
    with pytest.raises(IBMRuntimeError, match="409"):
        submit(quito)


def test_a_revoked_token(ibm, quito):
    ibm.token_revoked = True
    with pytest.raises(IBMNotAuthorizedError):
        quito.status()
    # Outside a session each submit lists the backends, and the client swallows that call's error.
    with pytest.raises(QiskitBackendNotFoundError):
        submit(quito)
    with pytest.raises(InvalidAccountError):
        ibm.service()


def test_held_cancelled_and_forgotten_jobs(ibm, quito):
    ibm.hold()
    ibm.running_polls = 1
    held, cancelled, forgotten = (submit(quito) for _ in range(3))
    ibm.cancel(cancelled.job_id())
    ibm.forget(forgotten.job_id())
    assert held.status() == "QUEUED"
    assert cancelled.status() == "CANCELLED"
    ibm.release()
    assert held.status() == "RUNNING"
    assert held.status() == "DONE"
    with pytest.raises(RuntimeInvalidStateError):
        held.cancel()
    with pytest.raises(RuntimeJobNotFound):
        quito.service.job(forgotten.job_id())


def test_failed_jobs_are_billed(ibm, quito):
    ibm.fail_jobs(9701, "Temporary error.", seconds=1.5)
    with pytest.raises(RuntimeJobFailureError, match="9701; Temporary"):
        submit(quito).result()
    with pytest.raises(RuntimeJobMaxTimeoutError):
        submit(quito, shots=10_000, max_execution_time=3).result()
    assert [job.seconds for job in ibm.jobs] == [1.5, 3]


def test_billing_and_search_can_lag(ibm, quito):
    ibm.billing_lag = ibm.search_lag = 1
    job = submit(quito, environment={"job_tags": ["mine"]})
    submit(quito)
    assert [len(quito.service.jobs(job_tags=["mine"])) for _ in range(2)] == [0, 1]
    job.result()
    assert [job.usage(), job.usage()] == [0, pytest.approx(JOB_SECONDS)]
    ibm.usage_fields = {"units"}
    assert job.usage() is None
    assert job.usage(resource_units=True) == pytest.approx(JOB_SECONDS / 60)


def test_accept_then_502_silently_makes_two_jobs(ibm, quito):
    ibm.faults.accept_then_http("submit")
    submit(quito).result()
    assert states(ibm) == ["Queued", "Completed"]


def test_a_refused_or_dropped_submit_is_not_resent(ibm, quito):
    ibm.faults.http("submit", 429, retry_after=1)
    ibm.faults.drop("submit")
    ibm.faults.accept_then_drop("submit")
    for status, jobs in [(429, 0), (-1, 0), (-1, 1)]:
        with pytest.raises(IBMRuntimeError) as refusal:
            submit(quito)
        assert refusal.value.__context__.status_code == status
        assert len(ibm.jobs) == jobs


def test_failed_stalled_and_empty_replies(ibm, quito):
    job = submit(quito)
    ibm.faults.http("status", 503, times=6)
    with pytest.raises(RequestsApiError):
        job.status()
    stall = ibm.faults.stall("status")
    with ThreadPoolExecutor() as pool:
        status = pool.submit(job.status)
        ibm.wait_for(lambda: stall.fired)
        stalled = not status.done()
        ibm.faults.release_stalls()
    assert stalled is True
    assert status.result() == "DONE"
    ibm.faults.empty("results")
    assert job.result() is None
    assert job.result() is not None


def test_random_faults_hit_their_share(ibm, quito):
    ibm.faults.random(0.2, seed=1)
    for _ in range(100):
        with suppress(RequestsApiError, ValueError):
            quito.status()
    assert 10 < sum(request.fault is not None for request in ibm.requests) < 35


CHILD = """
import socket
from qiskit_ibm_runtime import QiskitRuntimeService, Session
assert socket.getaddrinfo.__wrapped__
assert socket.socket.connect.__wrapped__
Session(QiskitRuntimeService().backend("ibm_quito"))
"""


def test_a_guarded_child_reaches_the_service_and_a_hook_can_kill_it(ibm):
    ibm.faults.http("session_create", 500, times=5)
    ibm.faults.after("session_create", lambda _request: child.kill(), skip=5)
    child = subprocess.Popen([sys.executable, "-c", CHILD])
    assert child.wait(60) == -signal.SIGKILL
    assert len(ibm.sessions) == 1


@pytest.mark.parametrize("host", ["example.invalid", b"example.invalid", "192.0.2.1"])
def test_the_guard_allows_only_loopback(host):
    for allowed in ("127.0.0.1", "::1", "localhost"):
        guard.check_host(allowed)
    with pytest.raises(guard.NetworkBlocked):
        guard.check_host(host)
    assert guard.blocked_hosts.pop() == host
    assert not issubclass(guard.NetworkBlocked, Exception)
    assert socket.getaddrinfo.__wrapped__


def test_no_saved_account_is_found():
    with pytest.raises(AccountNotFoundError):
        QiskitRuntimeService()
