"""Three small blobs, and a custom comparator that tells them apart."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from qkm_runtime import (
    Comparator,
)

CENTRES = np.array([[100.0, 200], [101, 200], [100, 201]])
TRUTH = np.arange(45) % 3
RECORDS = CENTRES[TRUTH] + np.random.default_rng(0).normal(0, 0.08, (45, 2))


def turning(*, coin=False):
    """Qubit i turns by parameter i. A `coin` is a third bit that falls at random."""
    circuit = QuantumCircuit(2 + coin)
    for qubit, angle in enumerate(ParameterVector("t", 2)):
        circuit.ry(angle, qubit)
    if coin:
        circuit.h(2)
    return circuit.measure_all(inplace=False)


def custom(scale=1.0):
    return Comparator(turning(), lambda x, c: scale * (x - c), alike={"00"})
