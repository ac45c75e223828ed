"""The one-qubit comparator, which uses no entanglement and holds three dimensions.

The qubit points along the record on the Bloch sphere, and is measured along the centroid.
"""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from qkm_runtime.circuits.comparator import BuiltIn, Comparator
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Floats


def build(n_dims: int) -> Comparator:
    """Build the comparator for unit vectors of up to three dimensions."""
    if n_dims > 3:
        raise InputError(f"One qubit holds three dimensions, and 1:1 would load {n_dims}.")
    record_polar, record_azimuth, centroid_polar, centroid_azimuth = ParameterVector("θ", 4)
    circuit = QuantumCircuit(1, 1)
    circuit.ry(record_polar, 0)
    circuit.rz(record_azimuth, 0)
    # Keeps the transpiler from merging the record's gates with the centroid's.
    circuit.barrier()
    circuit.rz(-centroid_azimuth, 0)
    circuit.ry(-centroid_polar, 0)
    circuit.measure(0, 0)
    return Comparator(circuit, _angles)


def match_probability(cosine: Floats) -> Floats:
    """Return the noiseless probability that the qubit reads 0."""
    return (1 + cosine) / 2


def _angles(records: Floats, centroids: Floats) -> Floats:
    return np.column_stack([*_bloch_angles(records), *_bloch_angles(centroids)])


def _bloch_angles(vectors: Floats) -> tuple[Floats, Floats]:
    """Return the polar angle and the azimuth of each vector. Missing dimensions count as 0."""
    x, y, z = np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1]))).T
    return np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)


COMPARATOR = BuiltIn(build, match_probability, widths=(3,))
