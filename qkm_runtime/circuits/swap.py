"""The textbook swap test: each vector has a register, and one qubit swaps them in superposition."""

from qiskit import QuantumCircuit

from qkm_runtime.circuits.comparator import BuiltIn, Comparator
from qkm_runtime.circuits.state_preparation import (
    extended_overlap,
    extended_state_angles,
    extended_state_circuits,
)
from qkm_runtime.utils.arrays import Floats


def build(n_dims: int) -> Comparator:
    """Build the swap test for unit vectors of `n_dims` dimensions. Qubit 0 is the ancilla."""
    load_record, load_centroid = extended_state_circuits(n_dims)
    width = load_record.num_qubits
    record_qubits = range(1, 1 + width)
    centroid_qubits = range(1 + width, 1 + 2 * width)

    circuit = QuantumCircuit(1 + 2 * width, 1)
    circuit.compose(load_record, record_qubits, inplace=True)
    circuit.compose(load_centroid, centroid_qubits, inplace=True)
    circuit.h(0)
    for record_qubit, centroid_qubit in zip(record_qubits, centroid_qubits, strict=True):
        circuit.cswap(0, record_qubit, centroid_qubit)
    circuit.h(0)
    circuit.measure(0, 0)
    return Comparator(circuit, extended_state_angles)


def match_probability(cosine: Floats) -> Floats:
    """Return the noiseless probability that the ancilla reads 0."""
    return (1 + extended_overlap(cosine) ** 2) / 2


COMPARATOR = BuiltIn(build, match_probability)
