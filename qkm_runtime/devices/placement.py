"""Inspect and rewrite circuits, and move them between their own qubits and a device's."""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from typing import Any

from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import Barrier, ControlFlowOp, Gate, Operation

Tile = tuple[int, ...]
"""A patch of the device: its qubit for each qubit of a narrow circuit."""

NOISE_INSTRUCTIONS = ("kraus", "quantum_channel")
"""The names of the noise that a circuit itself may hold, which only a simulator runs."""

# These do not count as using a qubit. Scheduling puts delays on every idle qubit.
_PASSIVE = ("barrier", "delay")
# An exact simulation holds each outcome in a signed 64-bit integer.
_MAX_EXACT_BITS = 63


def operations(circuit: QuantumCircuit) -> Iterator[tuple[Operation, tuple[int, ...]]]:
    """Yield every operation except barriers, with its qubits' indices, inside control flow too."""
    index = {qubit: i for i, qubit in enumerate(circuit.qubits)}
    for instruction in circuit.data:
        qubits = tuple(index[qubit] for qubit in instruction.qubits)
        if instruction.is_control_flow():
            for block in instruction.operation.blocks:
                for operation, block_qubits in operations(block):
                    yield operation, tuple(qubits[i] for i in block_qubits)
        elif instruction.name != "barrier":
            yield instruction.operation, qubits


def rewritten(
    circuit: QuantumCircuit, replace: Callable[[Operation], Operation | QuantumCircuit | None]
) -> QuantumCircuit:
    """Return a copy of the circuit with each operation replaced, inside control flow too.

    `replace` returns an operation or a circuit to put in its place, or None to leave it as it is.
    """
    result = circuit.copy_empty_like()
    for step in circuit.data:
        replacement = replace(step.operation)
        if replacement is None and step.is_control_flow():
            blocks = [rewritten(block, replace) for block in step.operation.blocks]
            replacement = step.operation.replace_blocks(blocks)
        if replacement is None:
            result.append(step, copy=False)
        elif isinstance(replacement, QuantumCircuit):
            result.compose(replacement, step.qubits, step.clbits, inplace=True)
        else:
            result.append(step.replace(operation=replacement), copy=False)
    return result


def with_parameters(circuit: QuantumCircuit, values: Any) -> QuantumCircuit:
    """Return `circuit.assign_parameters(values)`, skipping any that the circuit does not have.

    Inside control flow, Qiskit's method also binds the definitions of the original's gates, so
    that a second call would get the first call's values. Those gates are copied first.
    """
    if circuit.has_control_flow_op():
        circuit = rewritten(
            circuit, lambda op: None if isinstance(op, ControlFlowOp) else deepcopy(op)
        )
    return circuit.assign_parameters(values, strict=False)


def active_qubits(circuit: QuantumCircuit) -> Tile:
    """Return the indices of the qubits that have any operation other than a barrier or a delay."""
    used = {qubit for step in circuit.data if step.name not in _PASSIVE for qubit in step.qubits}
    return tuple(i for i, qubit in enumerate(circuit.qubits) if qubit in used)


def final_measurements(circuit: QuantumCircuit) -> dict[int, int] | None:
    """Return the classical bit of each measured qubit, if the circuit measures only at its end.

    Return None for a circuit whose shots must be simulated one by one. That is one that resets,
    branches, holds noise, uses a qubit after measuring it, writes a bit twice, or has 64 classical
    bits or more.
    """
    bit_of: dict[int, int] = {}
    for step in circuit.data:
        if step.name == "barrier":
            continue
        if step.name not in ("measure", "delay") and not isinstance(step.operation, Gate):
            return None
        qubits = [circuit.find_bit(qubit).index for qubit in step.qubits]
        if not bit_of.keys().isdisjoint(qubits):
            return None
        if step.name == "measure":
            bit_of[qubits[0]] = circuit.find_bit(step.clbits[0]).index
    writes_a_bit_twice = len(set(bit_of.values())) < len(bit_of)
    if writes_a_bit_twice or circuit.num_clbits > _MAX_EXACT_BITS:
        return None
    return bit_of


def qubit_behind_each_bit(circuit: QuantumCircuit) -> list[int | None]:
    """Return, for each classical bit, the last qubit that any branch measures into it, or None."""
    qubit_of: list[int | None] = [None] * circuit.num_clbits
    for step in circuit.data:
        if not step.clbits:
            continue
        # For each branch, and each of the step's bits, a position among the step's qubits.
        branches: list[list[int | None]] = [[0]]
        if step.is_control_flow():
            branches = [qubit_behind_each_bit(block) for block in step.operation.blocks]
        for positions in branches:
            for bit, position in zip(step.clbits, positions, strict=False):
                if position is not None:
                    qubit = step.qubits[position]
                    qubit_of[circuit.find_bit(bit).index] = circuit.find_bit(qubit).index
    return qubit_of


def narrowed(wide: QuantumCircuit, qubits: Sequence[int]) -> QuantumCircuit:
    """Return the circuit on the given qubits alone, renumbered from 0 in that order."""
    narrow = _blank_like(wide, len(qubits))
    new_qubit = {wide.qubits[qubit]: narrow.qubits[i] for i, qubit in enumerate(qubits)}
    for step in wide.data:
        step_qubits = [new_qubit[qubit] for qubit in step.qubits if qubit in new_qubit]
        if step.name in _PASSIVE and not step_qubits:
            continue
        operation = Barrier(len(step_qubits)) if step.name == "barrier" else step.operation
        narrow.append(operation, step_qubits, step.clbits)
    return narrow


def widened(narrow: QuantumCircuit, tile: Tile, n_qubits: int) -> QuantumCircuit:
    """Return the circuit placed on a tile of a device that has `n_qubits`."""
    return _blank_like(narrow, n_qubits).compose(narrow, tile, narrow.clbits)


def _blank_like(circuit: QuantumCircuit, n_qubits: int) -> QuantumCircuit:
    """Return an empty circuit with the same classical bits, and `n_qubits` new qubits."""
    taken = {register.name for register in circuit.cregs}
    name = next(name for name in ("q", "qubit", "qkm_qubit") if name not in taken)
    return QuantumCircuit(QuantumRegister(n_qubits, name), circuit.clbits, *circuit.cregs)
