"""A calibrated gate's noise as one matrix: depolarising, then thermal relaxation.

Aer builds the same channel as a mixture of up to 144 circuits, and expanding those for every gate
of every tile took longer than the whole fit. The tests hold the two equal.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from qiskit.quantum_info import SuperOp
from qiskit.transpiler import QubitProperties

from qkm_runtime.utils.arrays import Floats


def gate_channel(error: float, duration: float, qubits: Sequence[QubitProperties]) -> Floats:
    """The superoperator whose average infidelity is `error`, or relaxation's if that is more."""
    relaxations = (SuperOp(_relaxation(qubit, duration)) for qubit in qubits)
    relaxation: Floats = reduce(SuperOp.expand, relaxations).data.real
    dim = 2 ** len(qubits)
    fidelity = (np.trace(relaxation) / dim + 1) / (dim + 1)
    if error <= 1 - fidelity:
        return relaxation
    excess = min(error, dim / (dim + 1)) - (1 - fidelity)
    strength = min(dim * excess / (dim * fidelity - 1), dim**2 / (dim**2 - 1))
    identity = np.eye(dim).ravel()
    mixing: Floats = (1 - strength) * np.eye(dim**2) + strength * np.outer(identity, identity) / dim
    return relaxation @ mixing


def _relaxation(qubit: QubitProperties, duration: float) -> Floats:
    excited, coherent = math.exp(-duration / qubit.t1), math.exp(-duration / qubit.t2)
    matrix = np.diag([1, coherent, coherent, excited])
    matrix[0, 3] = 1 - excited
    return matrix


def relaxation_kraus(qubit: QubitProperties, duration: float) -> list[Floats]:
    """The same relaxation as Kraus operators, which a circuit can hold."""
    excited, coherent = math.exp(-duration / qubit.t1), math.exp(-duration / qubit.t2)
    decay = np.array([[0, math.sqrt(1 - excited)], [0, 0]])
    return [np.diag([1, coherent]), np.diag([0, math.sqrt(max(excited - coherent**2, 0))]), decay]
