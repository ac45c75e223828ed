"""The textbook swap test: each vector has a register, and one qubit swaps them in superposition."""

from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from qkm_runtime.circuits.comparator import BuiltIn, Comparator
from qkm_runtime.circuits.overlap import overlap, qubits_for, state, state_angles


def build(n_dims: int) -> Comparator:
    n = qubits_for(n_dims)
    angles, circuit = iter(ParameterVector("θ", 2 * (2**n - 1))), QuantumCircuit(1 + 2 * n, 1)
    record, centroid = range(1, 1 + n), range(1 + n, 1 + 2 * n)
    circuit.compose(state(n, angles), record, inplace=True)
    circuit.compose(state(n, angles), centroid, inplace=True)
    circuit.h(0)
    for pair in zip(record, centroid, strict=True):
        circuit.cswap(0, *pair)
    circuit.h(0)
    circuit.measure(0, 0)
    return Comparator(circuit, state_angles)


COMPARATOR = BuiltIn(build, chance=lambda cosine: (1 + overlap(cosine) ** 2) / 2)
