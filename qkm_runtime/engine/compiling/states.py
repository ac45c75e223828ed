"""`prepare_state` and `initialize` written as rotations, so that their data become angles."""

from collections.abc import Callable

from qiskit import QuantumCircuit
from qiskit.circuit import Operation, Qubit
from qiskit.circuit.library import Initialize, StatePreparation, UGate
from qiskit.synthesis import OneQubitEulerDecomposer

from qkm_runtime.devices.placement import rewritten

_EULER = OneQubitEulerDecomposer("U")


def loads_states(circuit: QuantumCircuit) -> bool:
    return any(name.startswith(("initialize", "state_prep")) for name in circuit.count_ops())


def with_states_written_out(
    circuit: QuantumCircuit, native: Callable[[Operation], bool], *, starts_at_zero: bool
) -> QuantumCircuit:
    """In Qiskit's own synthesis, so that each is the same unitary, also on qubits that are in use.

    Its gates depend on the amplitudes only where some of them are not needed.
    """
    plain, used = circuit.copy_empty_like(), set[Qubit]()
    for step in circuit.data:
        operation = step.operation
        if not isinstance(operation, Initialize | StatePreparation) or native(operation):
            plain.append(step)
        else:
            if isinstance(operation, Initialize):
                # A needless reset would rule out checking the tiles, and correcting the counts.
                for qubit in (q for q in step.qubits if q in used or not starts_at_zero):
                    plain.reset(qubit)
                operation = operation.definition.data[-1].operation
            plain.compose(rewritten(operation.definition, _as_rotations), step.qubits, inplace=True)
        if step.name != "barrier":
            used.update(step.qubits)
    return plain


def _as_rotations(operation: Operation) -> Operation | QuantumCircuit | None:
    if operation.num_qubits == 1 and hasattr(operation, "__array__"):
        return UGate(*_EULER.angles(operation.to_matrix()))
    return None if operation.name == "cx" else rewritten(operation.definition, _as_rotations)
