"""The uniformly controlled RY gate (Möttönen et al., quant-ph/0407010).

It turns its target by `table[x]` when its controls spell x, with control 0 as the lowest bit.
Its gates do not depend on the table, so it transpiles once.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, Qubit

from qkm_runtime.utils.arrays import Floats


def append_multiplexer(
    circuit: QuantumCircuit,
    angles: Iterator[Parameter | float],
    controls: Sequence[Qubit],
    target: Qubit,
    *,
    fresh_target: bool = False,
) -> None:
    """2^c RY and 2^c CX gates in Gray-code order. A `fresh_target` starts in |0> and saves a CX."""
    steps = 2 ** len(controls)
    for step in range(1, steps):
        circuit.ry(next(angles), target)
        circuit.cx(controls[(step & -step).bit_length() - 1], target)
    circuit.ry(next(angles), target)
    if controls and not fresh_target:
        circuit.cx(controls[-1], target)


def multiplexer_angles(table: Floats, *, fresh_target: bool = False) -> Floats:
    """The gates' angles, (rows, 2^c), for tables of the same shape."""
    rows, size = table.shape
    work = table.copy()
    if fresh_target and size > 1:
        # The CX that is left out would swap |0> and |1> where the last control is set.
        work[:, size // 2 :] = np.pi - work[:, size // 2 :]
    for bit in range(size.bit_length() - 1):
        pairs = work.reshape(rows, -1, 2, 2**bit)
        low, high = pairs[:, :, 0].copy(), pairs[:, :, 1].copy()
        pairs[:, :, 0], pairs[:, :, 1] = low + high, low - high
    steps = np.arange(size)
    return np.asarray(work[:, steps ^ (steps >> 1)] / size)


def tree_tables(amplitudes: Floats) -> list[Floats]:
    """The rotations that prepare real vectors (..., 2^n), highest qubit first.

    Table l has the shape (..., 2^l). Only the last one carries signs.
    """
    tables = []
    while amplitudes.shape[-1] > 1:
        zero, one = amplitudes[..., 0::2], amplitudes[..., 1::2]
        tables.append(2 * np.arctan2(one, zero))
        amplitudes = np.hypot(zero, one)
    return tables[::-1]


def append_state(
    circuit: QuantumCircuit, angles: Iterator[Parameter | float], qubits: Sequence[Qubit]
) -> None:
    """Prepares a real vector on qubits that start in |0>, from its `tree_angles`."""
    for bit in reversed(range(len(qubits))):
        append_multiplexer(circuit, angles, qubits[bit + 1 :], qubits[bit], fresh_target=True)


def tree_angles(amplitudes: Floats) -> Floats:
    """Shape (rows, 2^n − 1), for vectors (rows, 2^n) of any length."""
    return np.hstack([multiplexer_angles(t, fresh_target=True) for t in tree_tables(amplitudes)])
