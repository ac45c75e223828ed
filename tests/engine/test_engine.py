"""`Engine.sample`: its arguments, its counts, and the jobs that concurrent calls share."""

import logging
import threading

import anyio
import numpy as np
import pytest
import structlog
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Parameter
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeKingston

from qkm_runtime import Engine, EngineOptions, QkmError, RunStoppedError
from qkm_runtime.devices.simulation.device import SimulatedDevice
from tests.support import rotations, sample, spelling

pytestmark = pytest.mark.anyio
COIN = [[np.pi / 2] * 3]


async def gather(engine, requests):
    counts = {}

    async def one(index, rows, shots):
        samples = await engine.sample(rotations(len(rows[0])), rows, shots=shots)
        counts[index] = [samples.get_counts(row) for row in range(len(rows))]

    async with anyio.create_task_group() as tasks:
        for index, request in enumerate(requests):
            tasks.start_soon(one, index, *request)
    return [counts[index] for index in range(len(requests))]


@pytest.mark.parametrize(
    ("backend", "max_executions", "jobs"), [("aer", 10**7, 1), ("aer", 960, 4)]
)
async def test_concurrent_callers_share_jobs_and_get_their_own_rows(backend, max_executions, jobs):
    numbers = np.random.default_rng(0).integers(0, 16, (12, 10))
    async with Engine(backend, options=EngineOptions(max_job_executions=max_executions)) as engine:
        counts = await gather(engine, [(spelling(row, 4), 32) for row in numbers])
    assert counts == [[{f"{n:04b}": 32} for n in row] for row in numbers]
    assert engine.usage["jobs"] == jobs
    assert engine.usage["executions"] == 120 * 32


async def test_seeded_counts_do_not_depend_on_packing():
    requests = [(np.random.default_rng(i).uniform(0, 3, (30, 2)), 64) for i in range(3)]
    async with Engine("fake_guadalupe", seed=5) as engine:
        together = await gather(engine, requests)
    small = EngineOptions(max_job_executions=200)
    async with Engine("fake_guadalupe", seed=5, options=small) as engine:
        apart = [(await gather(engine, [request]))[0] for request in reversed(requests)]
    assert engine.usage["jobs"] > 3
    assert together == apart[::-1]


async def test_equal_rows_and_equal_requests_get_independent_noise():
    async with Engine(seed=0) as engine:
        first, second = await gather(engine, [(COIN * 2, 4000)] * 2)
    assert len({str(counts) for counts in first + second}) == 4


async def test_jobs_in_flight_are_bounded(monkeypatch):
    flying = 0
    peak = 0
    two_fly = threading.Event()
    result = SimulatedDevice.result

    def count(event):
        nonlocal flying, peak
        flying += {"job_submitted": 1, "job_done": -1}.get(event["event"], 0)
        peak = max(peak, flying)
        if peak > 1:
            two_fly.set()

    def held_result(*arguments):
        assert two_fly.wait(120)
        return result(*arguments)

    monkeypatch.setattr(SimulatedDevice, "result", held_result)

    options = EngineOptions(max_job_executions=10_000, max_jobs_in_flight=2, on_event=count)
    async with Engine(options=options) as engine:
        await engine.sample(rotations(3), COIN * 4000, shots=20)
    assert engine.usage["jobs"] == 8
    assert peak == 2


async def test_the_callers_error_comes_out_unwrapped():
    with pytest.raises(KeyError):
        async with Engine():
            raise KeyError


async def test_a_folder_resumes_plain_requests_within_a_budget(tmp_path):
    async def two_requests(budget):
        async with Engine(run_dir=tmp_path, max_qpu_seconds=budget) as engine:
            counts = [(await engine.sample(rotations(3), COIN)).get_counts(0) for _ in range(2)]
        return counts, engine.usage["jobs"]

    with pytest.raises(RunStoppedError, match="max_qpu_seconds"):
        await two_requests(3)
    counts, jobs = await two_requests(6)
    assert jobs == 2
    resumed_counts, jobs = await two_requests(0)
    assert resumed_counts == counts
    assert jobs == 2


async def test_an_engine_must_be_open():
    with pytest.raises(QkmError, match="async with"):
        await Engine().sample(rotations(1), [0])


def test_one_row_with_more_shots_than_a_job_holds_is_split():
    (counts,) = sample("aer", rotations(3), COIN, shots=1000, max_job_executions=300)
    assert sum(counts.values()) == 1000


def test_registers_join_in_qiskits_bit_order():
    low = ClassicalRegister(1, "z")
    high = ClassicalRegister(2, "a")
    circuit = QuantumCircuit(QuantumRegister(3), low, high)
    circuit.x(0)
    circuit.measure([0, 1], [high[1], low[0]])
    assert sample("aer", circuit, shots=3) == [{"100": 3}]


@pytest.mark.parametrize("backend", ["aer", "fake_kingston"])
def test_a_circuit_may_branch_on_a_measurement(backend):
    circuit = QuantumCircuit(2, 2)
    circuit.ry(Parameter("t"), 0)
    circuit.measure(0, 0)
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.x(1)
    circuit.measure(1, 1)
    zero, one = sample(backend, circuit, [0, np.pi], shots=100)
    assert zero["00"] > 85
    assert one["11"] > 85


def test_a_parameter_that_the_transpiler_drops_does_not_shift_the_others():
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("b"), 0)
    circuit.rz(Parameter("a"), 0)
    circuit.measure_all()
    counts = sample("fake_manila", circuit, [[np.pi, 0], [0, np.pi]], shots=5, noise_scale=0)
    assert counts == [{"0": 5}, {"1": 5}]


def test_a_users_compact_method_runs_a_wide_circuit():
    circuit = QuantumCircuit(70)
    circuit.x(69)
    circuit.measure_all()
    assert sample(AerSimulator(method="stabilizer"), circuit, shots=2) == [{"1" + "0" * 69: 2}]


@pytest.mark.parametrize(
    ("backend", "circuit", "rows", "message"),
    [
        ("aer", QuantumCircuit(1), None, "measures nothing"),
        ("aer", "text", None, "must be a QuantumCircuit"),
        ("aer", rotations(2), [[0, 1, 2]], r"shape \(rows, 2\)"),
        ("aer", rotations(2), None, r"shape \(rows, 2\)"),
        ("aer", rotations(2), [[0, 1], [0, np.nan]], "row 1 has nan in column 1"),
        ("aer", rotations(40), np.zeros((1, 40)), "too costly to simulate"),
        ("fake_quito", rotations(6), np.zeros((1, 6)), "needs 6 qubits and fake_quito has 5"),
        ("fake_kingstn", rotations(1), [0], "Did you mean 'fake_kingston'"),
    ],
)
def test_bad_requests_name_their_cause(backend, circuit, rows, message):
    with pytest.raises(QkmError, match=message) as caught:
        sample(backend, circuit, rows)
    assert isinstance(caught.value, ValueError)


def test_events_reach_logging_and_structlog_but_not_the_screen(caplog, capsys):
    with caplog.at_level(logging.INFO, "qkm_runtime"):
        sample("aer", rotations(1), [0])
    assert "event=job_done" in caplog.text
    assert not structlog.is_configured()
    with structlog.testing.capture_logs() as events:
        sample("aer", rotations(1), [0])
    structlog.reset_defaults()
    assert "job_submitted" in [event["event"] for event in events]
    assert capsys.readouterr() == ("", "")


async def test_a_request_that_was_cancelled_picks_its_job_up_when_repeated(tmp_path):
    first = anyio.CancelScope()
    options = EngineOptions(on_event=lambda e: e["event"] == "job_submitted" and first.cancel())
    async with Engine(run_dir=tmp_path, options=options) as engine:
        with first:
            await engine.sample(rotations(3), COIN)
        assert first.cancelled_caught
        assert sum((await engine.sample(rotations(3), COIN)).get_counts(0).values()) == 1024
    assert engine.usage["jobs"] == 1


@pytest.mark.parametrize("backend", ["aer", "fake_kingston"])
def test_a_circuit_that_is_already_transpiled_runs(backend):
    wide = transpile(rotations(2), FakeKingston(), seed_transpiler=0)
    (counts,) = sample(backend, wide, [np.pi, 0], shots=100)
    assert counts["01"] > 90


def test_classical_variables_are_refused():
    circuit = rotations(1)
    circuit.add_var("flag", True)
    with pytest.raises(QkmError, match="classical variables"):
        sample("aer", circuit, [0])


def test_an_angle_with_no_real_value_is_refused():
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("a").arcsin(), 0)
    circuit.measure_all()
    with pytest.raises(QkmError, match="row 1 gives one of the circuit's angles no real value"):
        sample("aer", circuit, [0.5, 2])


def test_the_cost_of_a_circuit_that_runs_shot_by_shot_counts_its_shots():
    circuit = rotations(20)
    circuit.x(0)
    circuit.measure(0, 0)
    with pytest.raises(QkmError, match="too costly"):
        sample("aer", circuit, np.ones(20), shots=10**6)
