"""The inversion test: load the record, undo the loading of the centroid, and look for all zeros."""

from qiskit.circuit import ParameterVector

from qkm_runtime.circuits.comparator import BuiltIn, Comparator
from qkm_runtime.circuits.overlap import overlap, qubits_for, state, state_angles


def build(n_dims: int) -> Comparator:
    n = qubits_for(n_dims)
    angles = iter(ParameterVector("θ", 2 * (2**n - 1)))
    circuit = state(n, angles)
    circuit.barrier()
    circuit.compose(state(n, angles).inverse(), inplace=True)
    circuit.measure_all()
    return Comparator(circuit, state_angles)


COMPARATOR = BuiltIn(build, chance=lambda cosine: overlap(cosine) ** 2)
