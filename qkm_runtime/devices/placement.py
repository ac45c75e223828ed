"""Which qubits a circuit uses, and moving it between its own qubits and a device's."""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from typing import Any

from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import Barrier, ControlFlowOp, Gate, Operation

Tile = tuple[int, ...]
"""The device's qubit for each qubit of a narrow circuit."""

NOISE_INSTRUCTIONS = ("kraus", "quantum_channel")
"""The names of the noise that a circuit itself may hold, which only a simulator runs."""

_PASSIVE = ("barrier", "delay")


def operations(circuit: QuantumCircuit) -> Iterator[tuple[Operation, tuple[int, ...]]]:
    """Every operation but barriers, with its qubits' indices, inside control flow too."""
    index = {qubit: i for i, qubit in enumerate(circuit.qubits)}
    for instruction in circuit.data:
        qubits = tuple(index[qubit] for qubit in instruction.qubits)
        if instruction.is_control_flow():
            for block in instruction.operation.blocks:
                for operation, inner in operations(block):
                    yield operation, tuple(qubits[i] for i in inner)
        elif instruction.name != "barrier":
            yield instruction.operation, qubits


def rewritten(
    circuit: QuantumCircuit, replace: Callable[[Operation], Operation | QuantumCircuit | None]
) -> QuantumCircuit:
    """A copy with each operation replaced, inside control flow too. None leaves one as it is."""
    copy = circuit.copy_empty_like()
    for step in circuit.data:
        new = replace(step.operation)
        if new is None and step.is_control_flow():
            blocks = [rewritten(block, replace) for block in step.operation.blocks]
            new = step.operation.replace_blocks(blocks)
        if isinstance(new, QuantumCircuit):
            copy.compose(new, step.qubits, step.clbits, inplace=True)
        else:
            copy.append(step if new is None else step.replace(operation=new), copy=False)
    return copy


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
    """Those that something is done to. Scheduling puts delays on all the others too."""
    used = {qubit for step in circuit.data if step.name not in _PASSIVE for qubit in step.qubits}
    return tuple(i for i, qubit in enumerate(circuit.qubits) if qubit in used)


def final_measurements(circuit: QuantumCircuit) -> dict[int, int] | None:
    """The bit that each measured qubit goes to, or None if shots must be run one by one."""
    bit_of: dict[int, int] = {}
    for step in circuit.data:
        if step.name == "barrier":
            continue
        qubits = [circuit.find_bit(qubit).index for qubit in step.qubits]
        plain = step.name in ("measure", "delay") or isinstance(step.operation, Gate)
        if not plain or not bit_of.keys().isdisjoint(qubits):
            return None
        if step.name == "measure":
            bit_of[qubits[0]] = circuit.find_bit(step.clbits[0]).index
    distinct = len(set(bit_of.values())) == len(bit_of)
    return bit_of if distinct and circuit.num_clbits < 64 else None


def qubit_behind_each_bit(circuit: QuantumCircuit) -> list[int | None]:
    """The last that is measured into it, in any branch. None for a bit that nothing writes to."""
    found: list[int | None] = [None] * circuit.num_clbits
    for step in (step for step in circuit.data if step.clbits):
        blocks = step.operation.blocks if step.is_control_flow() else None
        for inner in [[0]] if blocks is None else map(qubit_behind_each_bit, blocks):
            for bit, qubit in zip(step.clbits, inner, strict=False):
                if qubit is not None:
                    found[circuit.find_bit(bit).index] = circuit.find_bit(step.qubits[qubit]).index
    return found


def narrowed(wide: QuantumCircuit, qubits: Sequence[int]) -> QuantumCircuit:
    """`wide` on `qubits` alone, in that order."""
    narrow = _blank_like(wide, len(qubits))
    moved = {wide.qubits[qubit]: narrow.qubits[i] for i, qubit in enumerate(qubits)}
    for step in wide.data:
        on = [moved[qubit] for qubit in step.qubits if qubit in moved]
        if on or step.name not in _PASSIVE:
            narrow.append(
                Barrier(len(on)) if step.name == "barrier" else step.operation, on, step.clbits
            )
    return narrow


def widened(narrow: QuantumCircuit, tile: Tile, n_qubits: int) -> QuantumCircuit:
    return _blank_like(narrow, n_qubits).compose(narrow, tile, narrow.clbits)


def _blank_like(circuit: QuantumCircuit, n_qubits: int) -> QuantumCircuit:
    taken = {register.name for register in circuit.cregs}
    name = next(name for name in ("q", "qubit", "qkm_qubit") if name not in taken)
    return QuantumCircuit(QuantumRegister(n_qubits, name), circuit.clbits, *circuit.cregs)
