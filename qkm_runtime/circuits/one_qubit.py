"""One qubit points along the record on the Bloch sphere, and is measured along the centroid.

It uses no entanglement, and holds three dimensions.
"""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from qkm_runtime.circuits.comparator import BuiltIn, Comparator
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Floats


def build(n_dims: int) -> Comparator:
    if n_dims > 3:
        raise InputError(f"One qubit holds three dimensions, and 1:1 would load {n_dims}.")
    angles, circuit = ParameterVector("θ", 4), QuantumCircuit(1, 1)
    circuit.ry(angles[0], 0)
    circuit.rz(angles[1], 0)
    # Keeps the transpiler from merging the record's gates with the centroid's.
    circuit.barrier()
    circuit.rz(-angles[3], 0)
    circuit.ry(-angles[2], 0)
    circuit.measure(0, 0)
    return Comparator(circuit, lambda x, c: np.column_stack([*_on_sphere(x), *_on_sphere(c)]))


def _on_sphere(vectors: Floats) -> tuple[Floats, Floats]:
    """The polar angle and the azimuth."""
    x, y, z = np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1]))).T
    return np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)


COMPARATOR = BuiltIn(build, chance=lambda cosine: (1 + cosine) / 2, widths=(3,))
