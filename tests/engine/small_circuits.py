"""Small circuits and noise models whose right counts are known, and ways to read those."""

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    pauli_error,
)

FLIP = pauli_error([("X", 0.25), ("I", 0.75)])


def shares(result, n_bits=1):
    values = result.data.meas.array.ravel()
    return np.bincount(values, minlength=2**n_bits) / len(values)


def ones(sampler, pub, shots=4000):
    return shares(sampler.run([pub], shots=shots).result()[0])[1]


def noisy(error, *names):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(error, names)
    return AerSimulator(noise_model=model)


def measured(*gates):
    circuit = QuantumCircuit(max(gate.num_qubits for gate in gates))
    for gate in gates:
        circuit.append(gate, range(gate.num_qubits))
    return circuit.measure_all(inplace=False)


def plain_aer(circuit, model):
    simulator = AerSimulator(noise_model=model)
    circuit = transpile(circuit, simulator, optimization_level=0)
    counts = simulator.run(circuit, shots=20_000, seed_simulator=0).result().get_counts()
    return [counts.get(f"{value:02b}", 0) / 20_000 for value in range(4)]
