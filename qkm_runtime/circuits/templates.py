"""The paper's circuits, and the angles that load vectors into them.

A *template* is a circuit with a parameter for every angle that depends on the data. Each is a
Hadamard test: an ancilla in superposition has the records loaded where it is 0 and the centroids
where it is 1. After a second Hadamard gate it reads 1 with the probability d²/4, where d is the
distance of the two unit vectors that the index registers name.

`template` builds the gates and `angle_rows` computes their angles, so the two must take the
multiplexers in the same order.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter, ParameterVector, Qubit

from qkm_runtime.circuits.shape import Shape
from qkm_runtime.circuits.state_preparation import (
    append_multiplexer,
    append_state,
    multiplexer_angles,
    state_angles,
    tree_tables,
)
from qkm_runtime.utils.arrays import Floats


@dataclass(frozen=True)
class _Wires:
    """A template's qubits by role. `register` holds FF-QRAM's `r`, or is empty."""

    ancilla: Qubit
    features: list[Qubit]
    record: list[Qubit]
    label: list[Qubit]
    register: list[Qubit]


@lru_cache(maxsize=32)
def template(shape: Shape) -> QuantumCircuit:
    """Return the circuit of this shape. It is shared between callers, so copy it to change it."""
    qubits = QuantumRegister(shape.n_qubits, "q")
    unassigned = iter(qubits)
    wires = _Wires(
        ancilla=next(unassigned),
        features=list(islice(unassigned, shape.feature_bits)),
        record=list(islice(unassigned, shape.record_bits)),
        label=list(islice(unassigned, shape.label_bits)),
        register=list(unassigned),
    )
    measured = [wires.ancilla, *wires.label, *wires.record, *wires.register]
    circuit = QuantumCircuit(qubits, ClassicalRegister(len(measured), "c"))
    angles = iter(ParameterVector("θ", n_angles(shape)))

    circuit.h(wires.ancilla)
    if shape.encoding == "direct":
        _load_directly(circuit, wires, shape, angles)
    elif shape.encoding == "ffqram":
        _load_by_ffqram(circuit, wires, shape, angles)
    else:
        _load_by_literal_ffqram(circuit, wires, shape, angles)
    circuit.h(wires.ancilla)
    circuit.measure(measured, range(len(measured)))
    return circuit


def angle_rows(shape: Shape, records: Floats, centroids: Floats) -> Floats:
    """Return the values of the template's parameters, with the shape (n_rows, n_angles).

    Args:
        shape: The template's shape.
        records: Unit vectors, with the shape (n_rows, shape.n_records, shape.n_dims).
        centroids: Unit vectors, with the shape (n_rows, shape.n_centroids, shape.n_dims).
    """
    if shape.encoding == "ffqram-literal":
        values = np.concatenate([records, centroids], axis=1)
        return _register_angles(values).reshape(len(values), -1)
    records = _padded(records, shape.record_bits, shape.feature_bits)
    centroids = _padded(centroids, shape.label_bits, shape.feature_bits)
    if shape.encoding == "ffqram":
        return _rotation_angles(shape, _register_angles(records), _register_angles(centroids))
    levels = zip(tree_tables(records), tree_tables(centroids), strict=True)
    return np.hstack([_rotation_angles(shape, *tables) for tables in levels])


def n_angles(shape: Shape) -> int:
    """Return the number of the template's parameters, without building it."""
    if shape.encoding == "ffqram-literal":
        return (shape.n_records + shape.n_centroids) * shape.n_dims
    record_indices = 1 << shape.record_bits
    label_indices = 1 << shape.label_bits
    if _has_both_indices(shape):
        indices = record_indices + label_indices
    else:
        indices = record_indices * label_indices
    angles_per_vector = 1 << shape.feature_bits
    if shape.encoding == "direct":
        # A unit vector has one degree of freedom less than it has amplitudes.
        angles_per_vector -= 1
    return 2 * indices * angles_per_vector


def estimate_cx_count(shape: Shape) -> int:
    """Estimate the template's CX gates without building it, which can take minutes."""
    if shape.encoding != "ffqram-literal":
        return n_angles(shape)
    # Each angle takes one of Qiskit's multi-controlled RY gates, with no work qubits.
    n_controls = 1 + shape.feature_bits + max(shape.record_bits, shape.label_bits)
    return n_angles(shape) * max(12, 16 * n_controls - 40)


def _has_both_indices(shape: Shape) -> bool:
    """Return whether records and centroids each have an index register.

    A multiplexer for each register is then far smaller than one over both.
    """
    return shape.record_bits > 0 and shape.label_bits > 0


def _load_directly(
    circuit: QuantumCircuit, wires: _Wires, shape: Shape, angles: Iterator[Parameter]
) -> None:
    """Load the vectors into the feature qubits, with one level of the tree for each qubit."""
    _append_uniform_index(circuit, wires.record, shape.n_records)
    _append_uniform_index(circuit, wires.label, shape.n_centroids)
    for bit in reversed(range(shape.feature_bits)):
        higher_bits = wires.features[bit + 1 :]
        _append_rotation(circuit, wires, shape, angles, higher_bits, wires.features[bit])


def _load_by_ffqram(
    circuit: QuantumCircuit, wires: _Wires, shape: Shape, angles: Iterator[Parameter]
) -> None:
    """Put every address in superposition, and rotate `r` by the value at each address."""
    circuit.h([*wires.features, *wires.record, *wires.label])
    _append_rotation(circuit, wires, shape, angles, wires.features, wires.register[0])


def _load_by_literal_ffqram(
    circuit: QuantumCircuit, wires: _Wires, shape: Shape, angles: Iterator[Parameter]
) -> None:
    """Load the vectors gate by gate, as the paper does.

    For each value, flip its address to all ones, rotate `r`, and flip the address back.
    """

    def load(index: list[Qubit], n_vectors: int) -> None:
        address_qubits = [*wires.features, *index]
        for vector, dimension in np.ndindex(n_vectors, shape.n_dims):
            address = (vector << shape.feature_bits) | dimension
            zeros = [qubit for bit, qubit in enumerate(address_qubits) if not (address >> bit) & 1]
            for qubit in zeros:
                circuit.x(qubit)
            circuit.mcry(next(angles), [wires.ancilla, *address_qubits], wires.register[0])
            for qubit in zeros:
                circuit.x(qubit)

    circuit.h([*wires.features, *wires.record, *wires.label])
    load(wires.record, shape.n_records)
    circuit.x(wires.ancilla)
    load(wires.label, shape.n_centroids)


def _append_uniform_index(circuit: QuantumCircuit, qubits: Sequence[Qubit], count: int) -> None:
    """Prepare an equal superposition of exactly `count` indices, so that no shot is wasted."""
    if count == 2 ** len(qubits):
        for qubit in qubits:
            circuit.h(qubit)
        return
    amplitudes = np.zeros((1, 2 ** len(qubits)))
    amplitudes[0, :count] = 1
    append_state(circuit, iter(state_angles(amplitudes)[0].tolist()), qubits)


def _append_rotation(
    circuit: QuantumCircuit,
    wires: _Wires,
    shape: Shape,
    angles: Iterator[Parameter],
    address: Sequence[Qubit],
    target: Qubit,
) -> None:
    """Rotate `target` by the records' angles where the ancilla is 0, and the centroids' where 1."""
    if _has_both_indices(shape):
        append_multiplexer(circuit, angles, [*address, *wires.record, wires.ancilla], target)
        controls = [*address, *wires.label, wires.ancilla]
    else:
        controls = [*address, *wires.record, *wires.label, wires.ancilla]
    append_multiplexer(circuit, angles, controls, target, fresh_target=True)


def _rotation_angles(shape: Shape, record_table: Floats, centroid_table: Floats) -> Floats:
    """Return the angles for one `_append_rotation`, from tables (n_rows, indices, addresses)."""
    if not _has_both_indices(shape):
        return _branch_angles(record_table, centroid_table, fresh_target=True)
    for_records = _branch_angles(record_table, np.zeros_like(record_table), fresh_target=False)
    for_centroids = _branch_angles(np.zeros_like(centroid_table), centroid_table, fresh_target=True)
    return np.hstack([for_records, for_centroids])


def _branch_angles(at_zero: Floats, at_one: Floats, *, fresh_target: bool) -> Floats:
    """Return the angles of a multiplexer whose highest control, the ancilla, chooses a table."""
    table = np.stack(np.broadcast_arrays(at_zero, at_one), axis=1).reshape(len(at_zero), -1)
    return multiplexer_angles(table, fresh_target=fresh_target)


def _register_angles(values: Floats) -> Floats:
    """Return the rotations that give `r` each value as the amplitude of |1>."""
    return 2 * np.arcsin(np.clip(values, -1, 1))


def _padded(vectors: Floats, index_bits: int, feature_bits: int) -> Floats:
    """Pad the vectors, and their number, with zeros up to the sizes of their registers."""
    n_rows, n_vectors, n_dims = vectors.shape
    padded = np.zeros((n_rows, 1 << index_bits, 1 << feature_bits))
    padded[:, :n_vectors, :n_dims] = vectors
    return padded
