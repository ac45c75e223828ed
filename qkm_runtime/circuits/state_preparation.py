"""Gates that load a real vector into the amplitudes of qubits, and the angles of those gates.

The building block is the *multiplexer*, or uniformly controlled RY gate (Möttönen et al.,
quant-ph/0407010). It rotates its target by `table[x]` when its controls spell x, with control 0 as
the lowest bit. Its gates do not depend on the table, so it is transpiled once for all tables.

A vector is loaded by a tree of multiplexers. Each splits the weight between the two values of one
qubit, given the values of the qubits above it.

A test that reads a squared overlap cannot tell a vector from its opposite. For such tests a unit
vector u is loaded as the *extended state* (u, 1) / √2. Two of those overlap by (1 + cosine) / 2,
which is never negative, so squaring it loses nothing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector, Qubit

from qkm_runtime.utils.arrays import Floats


def append_multiplexer(
    circuit: QuantumCircuit,
    angles: Iterator[Parameter | float],
    controls: Sequence[Qubit],
    target: Qubit,
    *,
    fresh_target: bool = False,
) -> None:
    """Append a multiplexer with c controls, as 2^c RY and 2^c CX gates in Gray-code order.

    Args:
        circuit: The circuit to extend.
        angles: The next 2^c are taken. `multiplexer_angles` gives their values.
        controls: The qubits that choose the rotation, lowest bit first.
        target: The qubit that is rotated.
        fresh_target: Whether the target starts in |0>, which saves the last CX.
    """
    for step in range(1, 2 ** len(controls)):
        circuit.ry(next(angles), target)
        # The bit that changes in a Gray code is the lowest set bit of the step's number.
        changed_bit = (step & -step).bit_length() - 1
        circuit.cx(controls[changed_bit], target)
    circuit.ry(next(angles), target)
    if controls and not fresh_target:
        circuit.cx(controls[-1], target)


def multiplexer_angles(table: Floats, *, fresh_target: bool = False) -> Floats:
    """Return the angles of a multiplexer's RY gates, given the rotation for each control value.

    They are the table's Walsh-Hadamard transform, in Gray-code order. The table and the result
    both have the shape (n_rows, 2^c). `fresh_target` is as for `append_multiplexer`.
    """
    n_rows, size = table.shape
    transformed = table.copy()
    if fresh_target and size > 1:
        # The CX that is left out would swap |0> and |1> where the last control is set.
        transformed[:, size // 2 :] = np.pi - transformed[:, size // 2 :]
    for bit in range(size.bit_length() - 1):
        pairs = transformed.reshape(n_rows, -1, 2, 2**bit)
        low = pairs[:, :, 0].copy()
        high = pairs[:, :, 1].copy()
        pairs[:, :, 0] = low + high
        pairs[:, :, 1] = low - high
    steps = np.arange(size)
    gray_code = steps ^ (steps >> 1)
    return np.asarray(transformed[:, gray_code] / size)


def tree_tables(amplitudes: Floats) -> list[Floats]:
    """Return the table of each multiplexer that loads real vectors, highest qubit first.

    The vectors have the shape (..., 2^n), and table l has the shape (..., 2^l). Only the last table
    carries the amplitudes' signs.
    """
    tables = []
    while amplitudes.shape[-1] > 1:
        at_zero = amplitudes[..., 0::2]
        at_one = amplitudes[..., 1::2]
        tables.append(2 * np.arctan2(at_one, at_zero))
        amplitudes = np.hypot(at_zero, at_one)
    return tables[::-1]


def append_state(
    circuit: QuantumCircuit, angles: Iterator[Parameter | float], qubits: Sequence[Qubit]
) -> None:
    """Append gates that load a real vector on n qubits in |0>, with the next 2^n − 1 `angles`."""
    for bit in reversed(range(len(qubits))):
        append_multiplexer(circuit, angles, qubits[bit + 1 :], qubits[bit], fresh_target=True)


def state_angles(amplitudes: Floats) -> Floats:
    """Return the angles for `append_state`, with the shape (n_rows, 2^n − 1).

    The vectors have the shape (n_rows, 2^n), and need not be normalised.
    """
    tables = tree_tables(amplitudes)
    return np.hstack([multiplexer_angles(table, fresh_target=True) for table in tables])


@dataclass(frozen=True)
class StateLoader:
    """Gates that load any state on qubits in |0>, and that are the same for every state.

    The state's qubits come first, and any controls after them.

    Attributes:
        n_qubits: The state's qubits.
        has_phases: Whether the amplitudes may be complex, which takes more gates.
        control_values: What each control must be for the state to be loaded.
    """

    n_qubits: int
    has_phases: bool = False
    control_values: tuple[int, ...] = ()

    @property
    def n_angles(self) -> int:
        """Return the number of angles that the gates take."""
        return int(self.angles(np.ones((1, 2**self.n_qubits))).shape[1])

    def circuit(self, angles: Sequence[Parameter]) -> QuantumCircuit:
        """Return the gates, with these `n_angles` parameters."""
        remaining = iter(angles)
        circuit = QuantumCircuit(self.n_qubits + len(self.control_values))
        qubits = circuit.qubits
        # Where a control is off, the gates must cancel, so no CX can be left out.
        fresh = not self.control_values
        for bit in reversed(range(self.n_qubits)):
            controls = qubits[bit + 1 :]
            append_multiplexer(circuit, remaining, controls, qubits[bit], fresh_target=fresh)
        if self.has_phases:
            for bit, qubit in enumerate(qubits):
                # These two turn the multiplexer's RY gates into RZ, and leave its CX gates alone.
                circuit.sxdg(qubit)
                append_multiplexer(circuit, remaining, qubits[bit + 1 :], qubit)
                circuit.sx(qubit)
        return circuit

    def angles(self, amplitudes: NDArray[np.inexact]) -> Floats:
        """Return the angles, as (n_rows, n_angles), for states of the shape (n_rows, 2^n)."""
        # Adding 0 turns −0 into 0, which would otherwise have another angle.
        amplitudes = amplitudes + 0
        real = np.abs(amplitudes) if self.has_phases else amplitudes.real
        columns = [
            multiplexer_angles(self._controlled(table), fresh_target=not self.control_values)
            for table in tree_tables(real.astype(np.float64))
        ]
        if self.has_phases:
            phases = self._controlled(np.angle(amplitudes).astype(np.float64))
            while phases.shape[1] > 1:
                columns.append(multiplexer_angles(phases[:, 1::2] - phases[:, 0::2]))
                phases = (phases[:, 0::2] + phases[:, 1::2]) / 2
        return np.hstack(columns)

    def _controlled(self, table: Floats) -> Floats:
        """Extend a table to the controls, with zeros for all their other values."""
        extended = np.zeros((len(table), 2 ** len(self.control_values), table.shape[1]))
        extended[:, sum(value << bit for bit, value in enumerate(self.control_values))] = table
        return extended.reshape(len(table), -1)


def extended_overlap(cosine: Floats) -> Floats:
    """Return the overlap of the extended states of two unit vectors with this cosine."""
    return (1 + cosine) / 2


def extended_state_circuits(n_dims: int) -> tuple[QuantumCircuit, QuantumCircuit]:
    """Return two circuits, which load the extended states of a record and of a centroid.

    `extended_state_angles` gives the values for the parameters of both.
    """
    n_qubits = _extended_state_qubits(n_dims)
    angles = iter(ParameterVector("θ", 2 * (2**n_qubits - 1)))
    load_record = QuantumCircuit(n_qubits)
    append_state(load_record, angles, load_record.qubits)
    load_centroid = QuantumCircuit(n_qubits)
    append_state(load_centroid, angles, load_centroid.qubits)
    return load_record, load_centroid


def extended_state_angles(records: Floats, centroids: Floats) -> Floats:
    """Return the angles of each record's extended state, followed by those of its centroid's.

    Both arguments hold unit vectors, with the shape (n_rows, n_dims).
    """
    return np.hstack([state_angles(_extended(records)), state_angles(_extended(centroids))])


def _extended(vectors: Floats) -> Floats:
    """Append a 1 to each vector, and pad it with zeros to fill its qubits."""
    n_rows, n_dims = vectors.shape
    amplitudes = np.zeros((n_rows, 2 ** _extended_state_qubits(n_dims)))
    amplitudes[:, :n_dims] = vectors
    amplitudes[:, n_dims] = 1
    return amplitudes


def _extended_state_qubits(n_dims: int) -> int:
    """Return the number of qubits that hold `n_dims` + 1 amplitudes."""
    return n_dims.bit_length()
