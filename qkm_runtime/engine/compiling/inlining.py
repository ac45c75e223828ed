"""Sub-circuits written out as their gates. The transpiler would go by their names."""

import copy
from numbers import Integral

from qiskit import QuantumCircuit
from qiskit.circuit import AnnotatedOperation, ControlFlowOp, ForLoopOp, Gate, Operation, Parameter
from qiskit.circuit.library import PauliEvolutionGate, UnitaryGate, get_standard_gate_name_mapping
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
    return operation.name in _PLAIN and _definition(operation) is None


def is_users(operation: Operation) -> bool:
    """Tell whether an operation is a sub-circuit, or a custom gate with a definition."""
    return not _is_from_a_library(operation) and _definition(operation) is not None


def undefined_until_bound(circuit: QuantumCircuit) -> set[Parameter]:
    """Return the parameters that need a value before the circuit can be transpiled.

    These are a `HamiltonianGate`'s time, the angles of `rv` or of a gate to a fractional power,
    a state's amplitudes, and the like.
    """
    parameters: set[Parameter] = set()
    for step in circuit.data:
        if not step.is_standard_gate():
            parameters |= _needed_to_define(step.operation)
    return parameters


def _needed_to_define(operation: Operation) -> set[Parameter]:
    if isinstance(operation, ControlFlowOp):
        return set().union(*map(undefined_until_bound, operation.blocks))
    free = [value for value in getattr(operation, "params", ()) if is_free(value)]
    parameters = {parameter for value in free for parameter in value.parameters}
    if not parameters or is_plain(operation):
        return set()
    if isinstance(operation, AnnotatedOperation):
        powers = [getattr(modifier, "power", 1) for modifier in operation.modifiers]
        # A fractional power is taken of the gate's matrix.
        only_repeats = all(isinstance(power, Integral) for power in powers)
        return _needed_to_define(operation.base_op) if only_repeats else parameters
    if ".standard_gates." in operation.base_class.__module__:
        return set()
    definition = _definition(operation)
    return parameters if definition is None else undefined_until_bound(definition)


def _is_from_a_library(operation: Operation) -> bool:
    module = getattr(operation, "base_class", type(operation)).__module__
    return module.startswith(("qiskit.circuit.library", "qiskit.quantum_info", "qiskit_aer"))


def _definition(operation: Operation) -> QuantumCircuit | None:
    """Return an operation's definition, or None if it has none until its parameters are bound."""
    if not any(map(is_free, getattr(operation, "params", ()))):
        return getattr(operation, "definition", None)
    if not _is_from_a_library(operation):
        # A failed attempt may leave half a definition cached on the caller's gate.
        operation = copy.copy(operation)
    try:
        return getattr(operation, "definition", None)
    except Exception:
        # A gate's own code builds it, and may raise anything for a parameter that has no value.
        return None


def _is_only_a_matrix(operation: Operation) -> bool:
    """Tell whether it is a custom gate that gives its matrix, but no definition."""
    if not isinstance(operation, Gate) or _is_from_a_library(operation):
        return False
    return hasattr(operation, "__array__") and not operation.is_parameterized()


def _written_out(operation: Operation) -> Operation | QuantumCircuit | None:
    if isinstance(operation, ForLoopOp):
        return _unrolled(operation)
    if isinstance(operation, AnnotatedOperation) and is_users(operation.base_op):
        base = Gate("sub_circuit", operation.base_op.num_qubits, operation.base_op.params)
        base.definition = inlined(operation.base_op.definition)
        return AnnotatedOperation(base, operation.modifiers)
    if is_users(operation) or _hides_angles(operation):
        return inlined(operation.definition)
    if _is_only_a_matrix(operation):
        return UnitaryGate(operation.to_matrix(), label=operation.label)
    return None


def _hides_angles(operation: Operation) -> bool:
    """A library's gate whose angles show only in its definition."""
    if operation.name in _STANDARD or getattr(operation, "params", None) is None:
        return False
    varies = isinstance(operation, PauliEvolutionGate) or any(map(is_free, operation.params))
    return varies and _definition(operation) is not None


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
