"""Sub-circuits written out as their gates. The transpiler would go by their names."""

from qiskit import QuantumCircuit
from qiskit.circuit import AnnotatedOperation, ForLoopOp, Gate, Operation, Parameter
from qiskit.circuit.library import PauliEvolutionGate, get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.transpiler import Target

from qkm_runtime.devices.expressions import is_free
from qkm_runtime.devices.placement import operations, rewritten

_STANDARD = get_standard_gate_name_mapping()
_PLAIN = {"measure", "barrier", "delay", "reset"}
# A longer loop stays a loop.
_MOST_UNROLLED_GATES = 10_000


def inlined(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit without sub-circuits or simple loops. It may be `circuit` itself."""
    if all(step.is_standard_gate() or is_plain(step.operation) for step in circuit.data):
        return circuit
    return rewritten(circuit, _written_out)


def is_plain(operation: Operation) -> bool:
    """Whether it is Qiskit's own measurement, barrier, delay or reset."""
    return operation.name in _PLAIN and operation.definition is None


def is_users(operation: Operation) -> bool:
    home = getattr(operation, "base_class", type(operation)).__module__
    library = home.startswith(("qiskit.circuit.library", "qiskit.quantum_info", "qiskit_aer"))
    return not library and getattr(operation, "definition", None) is not None


def undefined_until_bound(circuit: QuantumCircuit) -> set[Parameter]:
    """The parameters without which an operation has no gates, such as a state's amplitudes."""
    found: set[Parameter] = set()
    for step in circuit.data if circuit.num_parameters else ():
        if step.is_standard_gate() or not step.is_parameterized():
            continue
        try:
            if is_users(step.operation):
                found |= undefined_until_bound(step.operation.definition)
        except QiskitError:
            found.update(p for value in step.params if is_free(value) for p in value.parameters)
    return found


def _written_out(operation: Operation) -> Operation | QuantumCircuit | None:
    if isinstance(operation, ForLoopOp):
        return _unrolled(operation)
    if isinstance(operation, AnnotatedOperation) and is_users(operation.base_op):
        base = Gate("sub_circuit", operation.base_op.num_qubits, operation.base_op.params)
        base.definition = inlined(operation.base_op.definition)
        return AnnotatedOperation(base, operation.modifiers)
    if is_users(operation) or _hides_angles(operation):
        return inlined(operation.definition)
    return None


def _hides_angles(operation: Operation) -> bool:
    """A library's gate whose angles show only in its definition."""
    if operation.name in _STANDARD or getattr(operation, "params", None) is None:
        return False
    varies = isinstance(operation, PauliEvolutionGate) or any(map(is_free, operation.params))
    return varies and getattr(operation, "definition", None) is not None


def _unrolled(loop: ForLoopOp) -> QuantumCircuit | None:
    indices, counter, body = loop.params
    jumps = any(
        operation.name in ("break_loop", "continue_loop") for operation, _ in operations(body)
    )
    # A branch on a register would lose it on the way out of the body.
    if jumps or body.has_control_flow_op() or len(indices) * len(body) > _MOST_UNROLLED_GATES:
        return None
    flat = body.copy_empty_like()
    for index in indices:
        turn = body.assign_parameters({counter: index}, strict=False) if counter else body
        flat.compose(inlined(turn), inplace=True)
    return flat


def without_phases(circuit: QuantumCircuit, target: Target) -> QuantumCircuit:
    """With each gate of free angles that the target lacks written as rotations, up to a phase.

    Qiskit would add those phases up as symbols, which takes time exponential in their number.
    """

    def as_rotations(operation: Operation) -> QuantumCircuit | None:
        name, angles = operation.name, getattr(operation, "params", [])
        kept = name in target or name in ("rx", "ry", "rz") or name not in _STANDARD
        if kept or not any(map(is_free, angles)):
            return None
        parts = QuantumCircuit(operation.num_qubits)
        if name == "u":
            parts.rz(angles[2], 0)
            parts.ry(angles[0], 0)
        if name in ("u", "p"):
            parts.rz(angles[name == "u"], 0)
        elif operation.definition is not None:
            parts = without_phases(operation.definition, target)
        return parts

    plain = rewritten(circuit, as_rotations)
    plain.global_phase = 0
    return plain
