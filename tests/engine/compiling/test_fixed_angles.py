"""Turning fixed angles into parameters neither hangs nor makes a circuit deeper."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit_aer.noise import (
    depolarizing_error,
)
from qiskit_algorithms import AmplitudeEstimation, EstimationProblem
from qiskit_ibm_runtime.fake_provider import FakeKingston

from qkm_runtime import Sampler
from qkm_runtime.devices.backends import simulated_device
from qkm_runtime.engine.compiling.lifting import is_worth_lifting, lift
from tests.engine.small_circuits import noisy, plain_aer, shares


def amplitude_estimation(n_qubits):
    prepare = QuantumCircuit(1)
    prepare.ry(0.9, 0)
    problem = EstimationProblem(prepare, objective_qubits=[0])
    return AmplitudeEstimation(n_qubits).construct_circuit(problem, measurement=True)


def controlled_turns(first=0.3):
    circuit = QuantumCircuit(2)
    for n in range(14):
        circuit.cu(first + n, 0.2 * n, 0.5, 0.1 * n, 0, 1)
        circuit.h([0, 1])
    return circuit.measure_all(inplace=False)


def test_fixed_angles_neither_hang_nor_add_two_qubit_gates():
    circuits = [controlled_turns(), amplitude_estimation(2), amplitude_estimation(3)]
    backend, planned = FakeKingston(), Sampler("fake_kingston").plan(circuits)["circuits"]
    for circuit, figures in zip(circuits, planned, strict=True):
        theirs = transpile(circuit, backend, seed_transpiler=0).count_ops()["cz"]
        assert figures["two_qubit_gates"] <= theirs


def test_no_number_of_circuits_makes_many_more_gates_pay():
    (part,) = lift(controlled_turns(), np.zeros((1, 0)))
    device = simulated_device("fake_manila", 1)
    variants = [(part.fixed, part.angles[0])]
    assert not is_worth_lifting(part.template, variants, 10_000, device, device.calibration())


@pytest.mark.parametrize("backend", ["aer", noisy(depolarizing_error(1e-9, 2), "cx")], ids=str)
def test_free_angles_in_controlled_gates_do_not_hang(backend):
    angle = Parameter("t")
    ours = Sampler(backend, seed=0).run([(controlled_turns(angle), [1.0])], shots=4000).result()
    assert shares(ours[0], 2) == pytest.approx(plain_aer(controlled_turns(1.0), None), abs=0.04)
