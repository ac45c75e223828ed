"""The paper's circuits, with a parameter for every angle that depends on the data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter, ParameterVector, Qubit

from qkm_runtime.circuits.angles import loads_apart, n_angles
from qkm_runtime.circuits.multiplexer import append_multiplexer, append_state, tree_angles
from qkm_runtime.circuits.shape import Shape


@dataclass(frozen=True)
class _Wires:
    """A template's qubits by role. `register` is FF-QRAM's `r`, if there is one."""

    ancilla: Qubit
    features: list[Qubit]
    record: list[Qubit]
    label: list[Qubit]
    register: list[Qubit]


def rough_cx_count(shape: Shape) -> int:
    """Without building the circuit, which for a huge one would take minutes."""
    if shape.encoding != "ffqram-literal":
        return n_angles(shape)
    # Qiskit's multi-controlled RY with no work qubits.
    controls = 1 + shape.feature_bits + max(shape.record_bits, shape.label_bits)
    return n_angles(shape) * max(12, 16 * controls - 40)


@lru_cache(maxsize=32)
def template(shape: Shape) -> QuantumCircuit:
    """Shared between callers, so not to be changed. `angle_rows` gives its parameters' values."""
    qubits = QuantumRegister(shape.n_qubits, "q")
    free = iter(qubits)
    widths = (1, shape.feature_bits, shape.record_bits, shape.label_bits, shape.post_selects)
    (ancilla,), *others = ([next(free) for _ in range(width)] for width in widths)
    wires = _Wires(ancilla, *others)
    measured = [ancilla, *wires.label, *wires.record, *wires.register]
    circuit = QuantumCircuit(qubits, ClassicalRegister(len(measured), "c"))

    circuit.h(ancilla)
    load = {"direct": _direct, "ffqram": _multiplexed, "ffqram-literal": _literal}[shape.encoding]
    load(circuit, wires, shape, iter(ParameterVector("θ", n_angles(shape))))
    circuit.h(ancilla)
    circuit.measure(measured, range(len(measured)))
    return circuit


def _direct(
    circuit: QuantumCircuit, wires: _Wires, shape: Shape, angles: Iterator[Parameter]
) -> None:
    _uniform(circuit, wires.record, shape.n_records)
    _uniform(circuit, wires.label, shape.n_centroids)
    for bit in reversed(range(shape.feature_bits)):
        _load(circuit, wires, shape, angles, wires.features[bit + 1 :], wires.features[bit])


def _multiplexed(
    circuit: QuantumCircuit, wires: _Wires, shape: Shape, angles: Iterator[Parameter]
) -> None:
    circuit.h([*wires.features, *wires.record, *wires.label])
    _load(circuit, wires, shape, angles, wires.features, wires.register[0])


def _load(
    circuit: QuantumCircuit,
    wires: _Wires,
    shape: Shape,
    angles: Iterator[Parameter],
    address: Sequence[Qubit],
    target: Qubit,
) -> None:
    """Turn `target` by the records' angles where the ancilla is 0, and the centroids' where 1."""
    last_index = [*wires.record, *wires.label]
    if loads_apart(shape):
        append_multiplexer(circuit, angles, [*address, *wires.record, wires.ancilla], target)
        last_index = wires.label
    controls = [*address, *last_index, wires.ancilla]
    append_multiplexer(circuit, angles, controls, target, fresh_target=True)


def _uniform(circuit: QuantumCircuit, qubits: Sequence[Qubit], count: int) -> None:
    """An equal superposition of exactly `count` indices, so that no shot falls on padding."""
    if count == 2 ** len(qubits):
        for qubit in qubits:
            circuit.h(qubit)
        return
    amplitudes = (np.arange(2 ** len(qubits)) < count)[None, :].astype(float)
    append_state(circuit, iter(tree_angles(amplitudes)[0].tolist()), qubits)


def _literal(
    circuit: QuantumCircuit, wires: _Wires, shape: Shape, angles: Iterator[Parameter]
) -> None:
    """The paper's flip-flop: for each value, flip its address to ones, rotate, and flip back."""
    circuit.h([*wires.features, *wires.record, *wires.label])
    target = wires.register[0]
    for index, count in ((wires.record, shape.n_records), (wires.label, shape.n_centroids)):
        address = [*wires.features, *index]
        for vector, dim in np.ndindex(count, shape.n_dims):
            slot = vector << shape.feature_bits | dim
            zeros = [qubit for bit, qubit in enumerate(address) if not slot >> bit & 1]
            for qubit in zeros:
                circuit.x(qubit)
            circuit.mcry(next(angles), [wires.ancilla, *address], target)
            for qubit in zeros:
                circuit.x(qubit)
        if index is wires.record:
            circuit.x(wires.ancilla)
