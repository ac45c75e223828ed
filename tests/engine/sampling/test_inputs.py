"""Transpiled circuits that are relocated, and loaded states that become angles."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import StatePreparation
from qiskit.quantum_info import Statevector, random_statevector
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2
from qiskit_machine_learning.circuit.library import raw_feature_vector

from qkm_runtime import EngineOptions, Sampler
from tests.sampler.kernel import IRIS, swap_test
from tests.support import rotations, spelling


def test_relocated_circuits_share_the_tiles_wherever_they_were_put():
    backend = FakeGuadalupeV2()
    events = []
    circuit = rotations(2)
    circuit.data.insert(2, QuantumCircuit(2).cx(0, 1)[0].replace(qubits=circuit.qubits))
    placed = [transpile(circuit, backend, initial_layout=on) for on in ([0, 1], [14, 13])]
    pubs = [(each, spelling(np.arange(24) % 4, 2)) for each in placed]
    spent = []
    for relocate in (False, True):
        options = EngineOptions(on_event=events.append, noise_scale=0)
        with Sampler(backend, relocate=relocate, options=options) as sampler:
            results = sampler.run(pubs).result()
        for result in results:
            read = [result.data.meas.get_int_counts(row) for row in range(24)]
            assert read == [{n: 1024} for n in [0, 3, 2, 1] * 6]
        spent.append(sampler.usage["executions"] // 1024)
    tiles = {tuple(row[0]) for result in results for row in result.metadata["physical_qubits"]}
    assert spent == [48, 48 // len(tiles)]
    assert len(tiles) > 2
    assert tiles <= set(backend.coupling_map)
    assert len(sampler.plan(pubs)["circuits"]) == 1
    assert [event["event"] for event in events].count("could_relocate") == 1


def test_swap_tests_of_loaded_states_are_one_circuit():
    states = IRIS[::15] + 0.1
    circuits = list(map(swap_test, states[:5], states[5:]))
    (planned,) = Sampler("fake_guadalupe").plan(circuits)["circuits"]
    results = Sampler(seed=0).run(circuits, shots=4000).result()
    units = states / np.linalg.norm(states, axis=1, keepdims=True)
    expected = (1 - np.sum(units[:5] * units[5:], axis=1) ** 2) / 2
    assert [result.data.c.array.mean() for result in results] == pytest.approx(expected, abs=0.025)
    assert planned["rows"] == 5


def test_a_state_is_loaded_as_qiskit_does_on_qubits_that_are_in_use():
    circuit = QuantumCircuit(3)
    (a, b, c) = (random_statevector(n, seed=n) for n in (8, 4, 2))
    circuit.x(0)
    circuit.initialize(c, [0])
    circuit.prepare_state("+1", [1, 2])
    circuit.prepare_state(a)
    circuit.append(StatePreparation(b).inverse(), [2, 0])
    raw = raw_feature_vector(4).measure_all(inplace=False)
    pubs = [circuit.measure_all(inplace=False), (raw, [[0, 0, 3, 0], [0, 2, 0, 0]])]
    mixed, bound = Sampler(seed=0).run(pubs, shots=8000).result()
    shares = np.bincount(mixed.data.meas.array.ravel(), minlength=8) / 8000
    assert shares == pytest.approx(Statevector(circuit).probabilities(), abs=0.025)
    assert [bound.data.meas.get_int_counts(row) for row in (0, 1)] == [{2: 8000}, {1: 8000}]
