"""Circuits that are easy to get wrong, through `Engine.sample`."""

import math

import anyio
import numpy as np
import pandas as pd
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, Parameter
from qiskit.providers.basic_provider import BasicSimulator
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.circuit import MidCircuitMeasure
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

from qkm_runtime import Engine, EngineOptions, QkmError
from qkm_runtime.devices.simulation.exact import ExactSimulation
from tests.support import rotations, sample


def most_frequent(backend, circuit, rows=None, **options):
    return [
        max(counts, key=counts.get)
        for counts in sample(backend, circuit, rows, shots=100, **options)
    ]


def flipping(name):
    inner = QuantumCircuit(2, name=name)
    inner.x(0)
    inner.s(0)
    return inner.to_gate()


@pytest.mark.parametrize("backend", ["aer", "fake_manila"])
@pytest.mark.parametrize("name", ["swap", "cz", "permutation", "measure", "barrier", "mine"])
@pytest.mark.parametrize("where", ["plain", "nested", "inverted", "in a branch"])
def test_a_sub_circuit_runs_its_gates_whatever_its_name(backend, name, where):
    circuit, gate = QuantumCircuit(2, 2), flipping(name)
    if where == "nested":
        outer = QuantumCircuit(2)
        outer.append(gate, [0, 1])
        gate = Gate("outer", 2, [])
        gate.definition = outer
    if where == "in a branch":
        with circuit.if_test((circuit.clbits[0], 0)):
            circuit.append(gate, [0, 1])
    else:
        circuit.append(gate.inverse(annotated=True) if where == "inverted" else gate, [0, 1])
    circuit.measure([0, 1], [0, 1])
    backend = "fake_kingston" if (where, backend) == ("in a branch", "fake_manila") else backend
    assert most_frequent(backend, circuit) == ["01"]


def waiting(length):
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.delay(length, 0, unit="us")
    circuit.measure_all()
    return circuit


def test_a_delay_keeps_its_unit_in_the_cache(tmp_path):
    for _ in range(2):
        assert most_frequent("aer", waiting(50.5), cache_dir=tmp_path) == ["1"]


def test_a_delays_length_may_be_a_parameter():
    assert most_frequent("fake_manila", waiting(Parameter("t")), [1, 3000, 1]) == ["1", "0", "1"]
    with pytest.raises(ValueError, match="delay cannot last"):
        most_frequent("fake_manila", waiting(Parameter("t")), [-1])


@pytest.mark.parametrize("breaks", [False, True])
def test_a_loops_counter_may_be_an_angle(breaks):
    circuit = QuantumCircuit(1, 1)
    with circuit.for_loop(range(3)) as i:
        circuit.rx(i * np.pi / 3, 0)
        if breaks:
            with circuit.if_test((circuit.clbits[0], 1)):
                circuit.break_loop()
    circuit.measure(0, 0)
    assert sample("aer", circuit, shots=20) == [{"1": 20}]


def test_a_sub_circuit_may_hold_the_measurement():
    inner, circuit = QuantumCircuit(1, 1), QuantumCircuit(1, 1)
    inner.x(0)
    inner.measure(0, 0)
    circuit.append(inner.to_instruction(), [0], [0])
    assert most_frequent("aer", circuit) == ["1"]


def test_the_delays_of_a_scheduled_circuit_are_not_use():
    wide = transpile(rotations(1), FakeGuadalupeV2(), scheduling_method="alap", seed_transpiler=0)
    assert most_frequent("fake_quito", wide, [np.pi]) == ["1"]


@pytest.mark.parametrize("backend", ["aer", "fake_kingston"])
def test_ibms_mid_circuit_measurement_is_simulated(backend):
    circuit = QuantumCircuit(1, 1)
    circuit.x(0)
    circuit.append(MidCircuitMeasure(), [0], [0])
    assert most_frequent(backend, circuit) == ["1"]


def test_a_backend_with_no_number_of_qubits_is_an_ideal_one():
    assert most_frequent(BasicSimulator(), rotations(2), [np.pi, 0]) == ["01"]


def test_the_stabilizer_method_still_runs_fixed_clifford_angles():
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.rz(np.pi, 0)
    circuit.h(0)
    circuit.measure_all()
    assert most_frequent(AerSimulator(method="stabilizer"), circuit) == ["1"]


def test_named_columns_are_bound_by_name():
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("a"), 0)
    circuit.ry(Parameter("b"), 1)
    circuit.measure_all()
    rows = {"b": [np.pi], "a": [0]}
    assert most_frequent("aer", circuit, pd.DataFrame(rows)) == ["10"]
    assert most_frequent("aer", circuit, rows) == ["10"]
    assert most_frequent("aer", circuit, pd.DataFrame([[np.pi, 0]], columns=["x", "y"])) == ["01"]
    with pytest.warns(UserWarning, match="but not 'b'"):
        assert most_frequent("aer", circuit, pd.DataFrame([[np.pi, 0]], columns=["a", "x"])) == [
            "01"
        ]
    with pytest.raises(ValueError, match="parameter 'a'"):
        most_frequent("aer", circuit, {"b": [0]})


@pytest.mark.anyio
async def test_one_callers_bad_circuit_fails_nobody_else(monkeypatch):
    probabilities = ExactSimulation.probabilities
    outcomes = {}

    def fail_on_two_qubits(self, pub, rows, *, fused):
        if pub.circuit.num_qubits == 2:
            raise ZeroDivisionError
        return probabilities(self, pub, rows, fused=fused)

    monkeypatch.setattr(ExactSimulation, "probabilities", fail_on_two_qubits)

    async def ask(width):
        try:
            outcomes[width] = (
                await engine.sample(rotations(width), [[np.pi] * width], shots=8)
            ).get_counts()
        except QkmError as error:
            outcomes[width] = str(error)

    async with (
        Engine(options=EngineOptions(retry_delay=0.001)) as engine,
        anyio.create_task_group() as tasks,
    ):
        for width in (1, 2, 3):
            tasks.start_soon(ask, width)
    assert outcomes[1] == {"1": 8}
    assert outcomes[3] == {"111": 8}
    assert "could not simulate" in outcomes[2]


@pytest.mark.anyio
async def test_concurrent_bound_circuits_share_a_transpilation_and_the_tiles(tmp_path):
    events = []
    found = {}

    async def ask(number):
        bound = rotations(2).assign_parameters([np.pi * (number & 1), np.pi * (number >> 1 & 1)])
        counts = (await engine.sample(bound, shots=100)).get_counts()
        found[number] = int(max(counts, key=counts.get), 2)

    options = EngineOptions(on_event=events.append, cache_dir=tmp_path)
    async with (
        Engine("fake_kingston", options=options) as engine,
        anyio.create_task_group() as tasks,
    ):
        for number in range(60):
            tasks.start_soon(ask, number)
    assert found == {number: number % 4 for number in range(60)}
    (transpiled,) = (event for event in events if event["event"] == "transpiled")
    assert engine.usage["executions"] == 100 * math.ceil(60 / transpiled["tiles"])
    assert engine.usage["executions"] <= 200


@pytest.mark.anyio
@pytest.mark.parametrize(("shots", "maximum"), [(500, 500), (100_000, 4000), (100_003, 4000)])
async def test_a_lone_row_is_spread_over_tiles_where_that_saves_seconds(shots, maximum):
    async with Engine("fake_kingston", seed=0) as engine:
        counts = (await engine.sample(rotations(2), [np.pi, 0], shots=shots)).get_counts()
    assert sum(counts.values()) == shots
    assert shots < 1.1 * counts["01"]
    assert maximum / 2 < engine.usage["executions"] <= maximum
