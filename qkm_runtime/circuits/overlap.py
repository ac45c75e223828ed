"""States for tests that read a squared overlap, which cannot tell a vector from its opposite.

A unit vector u is loaded as (u, 1) / √2. Two such states overlap by (1 + cosine) / 2, which is
never negative, so squaring it loses nothing.
"""

from collections.abc import Iterator

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qkm_runtime.circuits.multiplexer import append_state, tree_angles
from qkm_runtime.utils.arrays import Floats


def overlap(cosine: Floats) -> Floats:
    return (1 + cosine) / 2


def qubits_for(n_dims: int) -> int:
    return n_dims.bit_length()


def state(n_qubits: int, angles: Iterator[Parameter]) -> QuantumCircuit:
    """Loads one vector, with the next 2^n − 1 of the `angles`."""
    circuit = QuantumCircuit(n_qubits)
    append_state(circuit, angles, circuit.qubits)
    return circuit


def state_angles(records: Floats, centroids: Floats) -> Floats:
    """The angles of each record's `state`, and then those of its centroid's."""
    n_dims = records.shape[1]
    amplitudes = np.zeros((2, len(records), 2 ** qubits_for(n_dims)))
    amplitudes[..., :n_dims], amplitudes[..., n_dims] = (records, centroids), 1
    return np.hstack([tree_angles(each) for each in amplitudes])
