"""The engine as a Qiskit Sampler."""

import threading
from concurrent.futures import ThreadPoolExecutor

import anyio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Clbit
from qiskit.primitives import BaseSamplerV2, StatevectorSampler
from qiskit.providers import JobStatus
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_algorithms import QAOA
from qiskit_algorithms.optimizers import COBYLA
from scipy.stats import chi2_contingency

from qkm_runtime import EngineOptions, QkmError, RunStoppedError, Sampler
from qkm_runtime.engine import Runtime
from tests.sampler.kernel import IRIS, exact_kernel, kernel_on
from tests.support import rotations, spelling

COIN = (rotations(1), [np.pi / 2])


def test_results_have_qiskits_shapes_registers_and_metadata():
    low = ClassicalRegister(9, "low")
    high = ClassicalRegister(2, "high")
    wide = QuantumCircuit(QuantumRegister(3), low, high, metadata={"mine": 1})
    wide.x([0, 2])
    wide.measure([0, 1, 2], [low[8], high[0], high[1]])
    unread = QuantumCircuit(1, 2)
    grid = spelling(np.arange(6), 3).reshape(2, 1, 3, 3)
    swapped = rotations(2)
    named = {tuple(swapped.parameters)[::-1]: [np.pi, 0]}
    pubs = [
        wide,
        (rotations(3), grid, 7),
        unread,
        (swapped, named),
        (rotations(1), np.zeros((0, 1))),
    ]
    with Sampler(default_shots=5) as sampler:
        assert isinstance(sampler, BaseSamplerV2)
        ours = sampler.run(pubs).result()
        assert sampler.run([wide], shots=3).result()[0].data.low.num_shots == 3
    theirs = StatevectorSampler(default_shots=5).run(pubs).result()
    assert ours.metadata == theirs.metadata
    for mine, reference in zip(ours, theirs, strict=True):
        assert mine.metadata == reference.metadata
        assert mine.data.shape == reference.data.shape
        assert list(mine.data.items()) == list(reference.data.items())


def test_a_circuit_with_no_register_gives_an_empty_result_and_no_job():
    with Sampler() as sampler, pytest.warns(UserWarning, match="no classical register"):
        (result,) = sampler.run([QuantumCircuit(1)]).result()
    assert len(result.data) == 0
    assert sampler.usage["jobs"] == 0


def test_shots_come_in_a_random_order_that_a_seed_repeats():
    def bits(seed):
        return Sampler(seed=seed).run([COIN], shots=2000).result()[0].data.meas.array.ravel()

    assert bits(1).tolist() == bits(1).tolist()
    assert bits(1).tolist() != bits(2).tolist()
    assert bits(1)[:1000].mean() == pytest.approx(0.5, abs=0.06)


def test_a_job_returns_at_once_and_reports_its_state():
    go = threading.Event()
    options = EngineOptions(on_event=lambda event: event["event"] == "device" and go.wait())
    with Sampler(options=options, max_qpu_seconds=3) as sampler:
        job = sampler.run([COIN])
        dropped = sampler.run([COIN])
        assert job.status() == JobStatus.RUNNING
        assert job.running() is True
        assert job.done() is False
        with pytest.raises(TimeoutError):
            job.result(timeout=0)
        threading.Timer(0.05, go.set).start()
        assert dropped.cancel()
        job.result()
        over_budget = sampler.run([COIN])
    assert job.status() == JobStatus.DONE
    assert job.in_final_state() is True
    assert job.cancel() is False
    assert dropped.status() == JobStatus.CANCELLED
    assert over_budget.status() == JobStatus.ERROR
    with pytest.raises(QkmError, match="cancelled"):
        dropped.result()
    with pytest.raises(RunStoppedError):
        over_budget.result()
    with pytest.raises(QkmError, match="closed"):
        sampler.run([COIN])


@pytest.mark.anyio
async def test_it_works_from_threads_and_inside_a_running_loop():
    def read(number):
        pub = (rotations(3), spelling([number], 3)[0])
        return sampler.run([pub], shots=4).result()[0].data.meas.get_int_counts()

    with Sampler() as sampler, ThreadPoolExecutor(4) as pool:
        assert read(5) == {5: 4}
        assert list(pool.map(read, range(8))) == [{number: 4} for number in range(8)]


def test_separate_calls_and_bound_circuits_fill_the_tiles_as_the_plan_says():
    circuit = rotations(2)
    rows = spelling(np.arange(70) % 4, 2)
    bound = [circuit.assign_parameters(row) for row in rows[:35]]
    pubs = [*bound, *((circuit, row) for row in rows[35:])]
    with Sampler("fake_kingston", seed=0) as sampler:
        plan = sampler.plan(pubs)
        assert sampler.usage["jobs"] == 0
        results = sampler.run(pubs).result()
        usage = sampler.usage
        jobs = [sampler.run([pub]) for pub in pubs]
        results = [*results, *(job.result()[0] for job in jobs)]
    read = [result.data.meas.get_int_counts() for result in results]
    assert [max(counts, key=counts.get) for counts in read] == 2 * [n % 4 for n in range(70)]
    assert [circuit["rows"] for circuit in plan["circuits"]] == [70]
    passes = -(-70 // plan["circuits"][0]["tiles"])
    assert usage["jobs"] == plan["jobs"]
    assert usage["executions"] == plan["executions"]
    assert usage["jobs"] == 1
    assert passes == 3
    assert usage["executions"] > 1024 * passes
    assert usage["executions"] <= 1024 * (passes + 1)
    # Each job that they travel in may end on a pass that is not full.
    more = {name: sampler.usage[name] - usage[name] for name in ("jobs", "executions")}
    assert more["executions"] <= 1024 * (passes + more["jobs"] - 1)


def test_usage_can_be_read_while_another_thread_closes_the_sampler(monkeypatch):
    closing = threading.Event()
    read = threading.Event()
    close = Runtime.__aexit__

    async def slow_close(*arguments):
        closing.set()
        await anyio.to_thread.run_sync(read.wait, 120)
        await close(*arguments)

    monkeypatch.setattr(Runtime, "__aexit__", slow_close)
    sampler = Sampler()
    job = sampler.run([COIN])
    job.result()
    before = sampler.usage
    with ThreadPoolExecutor(1) as pool:
        closed = pool.submit(sampler.close)
        assert closing.wait(120)
        try:
            during = sampler.usage
            share = job.usage()
        finally:
            read.set()
        while not closed.done():
            assert sampler.usage == before
    assert during == before
    assert share == pytest.approx(before["qpu_seconds"], abs=1e-3)
    assert sampler.usage == before


def random_circuit(rng):
    registers = [ClassicalRegister(2, "a"), ClassicalRegister(1, "b")]
    circuit = QuantumCircuit(QuantumRegister(3), *registers, [Clbit()] * int(rng.integers(2)))
    for kind in rng.integers(7, size=9):
        p, q, _ = rng.permutation(3).tolist()
        if kind == 0:
            circuit.reset(p)
        elif kind == 1:
            circuit.delay(float(rng.integers(1, 9)) / 2, p, unit="us")
        elif kind == 2:
            circuit.measure(p, q)
            with circuit.if_test((registers[0], int(rng.integers(4)))):
                circuit.rx(rng.uniform(0, 3), q)
        elif kind == 3:
            inner = QuantumCircuit(2, name=str(rng.choice(["cx", "swap", "rzz", "reset", "mine"])))
            inner.ry(rng.uniform(0, 3), 0)
            inner.cx(0, 1)
            yield inner, (p, q), circuit
        else:
            circuit.u(*rng.uniform(0, 3, 3), p)
            circuit.cx(p, q)
    circuit.measure(rng.permutation(3).tolist(), range(3))
    yield None, None, circuit


def built(seed, *, named):
    """Return a random circuit with named sub-circuits, or with those written out for Aer."""
    for inner, qubits, circuit in random_circuit(np.random.default_rng(seed)):
        if inner is not None and named:
            circuit.append(inner.to_gate(), qubits)
        elif inner is not None:
            circuit.compose(inner, qubits, inplace=True)
    return circuit


@pytest.mark.slow
@settings(max_examples=20)
@given(st.integers(0, 9999))
def test_random_circuits_agree_with_plain_aer_on_a_cold_and_a_warm_cache(tmp_path_factory, seed):
    options = EngineOptions(cache_dir=tmp_path_factory.mktemp("cache"))
    cold, warm = (
        Sampler(seed=0, options=options).run([built(seed, named=True)], shots=1000).result()[0]
        for _ in "12"
    )
    assert list(cold.data.items()) == list(warm.data.items())
    plain = AerSimulator().run(built(seed, named=False), shots=1000, seed_simulator=1).result()
    theirs = np.zeros(8)
    for outcome, count in plain.data()["counts"].items():
        theirs[int(outcome, 16)] += count
    ours = np.bincount(cold.data.a.array[:, 0] + 4 * cold.data.b.array[:, 0], minlength=8)
    table = np.array([ours, theirs])
    assert chi2_contingency(table[:, table.sum(axis=0) > 0]).pvalue > 1e-4


def test_qiskit_machine_learnings_kernel_runs_on_it():
    with Sampler("fake_kingston", seed=0) as sampler:
        kernel = kernel_on(sampler, IRIS[::10])
    assert np.sqrt(np.mean((kernel - exact_kernel(IRIS[::10])) ** 2)) < 0.04
    assert sampler.usage["qpu_seconds"] < 6


def test_qaoa_runs_on_it_and_its_loop_resumes_with_no_job(tmp_path):
    def cut(budget):
        ring = SparsePauliOp(["ZZII", "IZZI", "IIZZ", "ZIIZ"])
        with Sampler(run_dir=tmp_path, seed=0, max_qpu_seconds=budget, options=options) as sampler:
            qaoa = QAOA(sampler, COBYLA(maxiter=12), initial_point=np.array([1.0, 0.5]))
            result = qaoa.compute_minimum_eigenvalue(ring)
        return result.best_measurement["bitstring"], result.eigenvalue, sampler.usage["jobs"]

    events = []
    options = EngineOptions(on_event=events.append, cache_dir=tmp_path / "cache")
    with pytest.raises(Exception, match=r"budget|failed"):
        cut(10)
    best, energy, jobs = cut(None)
    assert best in ("0101", "1010")
    assert energy < -1.5
    assert jobs == 13
    assert cut(0) == (best, energy, jobs)
    # The loop's circuit, and the one that is sampled at the end.
    assert [event["event"] for event in events].count("transpiled") == 2
