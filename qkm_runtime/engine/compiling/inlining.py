"""Write sub-circuits, loops and loaded states out as plain gates.

The transpiler goes by an operation's name, so it would take a sub-circuit named "swap" for a swap.
Writing gates out also exposes their angles, which can then be lifted.
"""

import copy
from collections.abc import Callable
from numbers import Integral

from qiskit import QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    ControlFlowOp,
    ForLoopOp,
    Gate,
    Operation,
    Parameter,
    Qubit,
)
from qiskit.circuit.library import (
    Initialize,
    PauliEvolutionGate,
    StatePreparation,
    UGate,
    UnitaryGate,
    get_standard_gate_name_mapping,
)
from qiskit.synthesis import OneQubitEulerDecomposer

from qkm_runtime.devices.expressions import free_arguments
from qkm_runtime.devices.placement import operations, rewritten

_STANDARD_GATES = get_standard_gate_name_mapping()
_LIBRARY_MODULES = ("qiskit.circuit.library", "qiskit.quantum_info", "qiskit_aer")
_EULER = OneQubitEulerDecomposer("U")
# A longer loop stays a loop.
_MAX_UNROLLED_GATES = 10_000


def inlined(circuit: QuantumCircuit) -> QuantumCircuit:
    """Return the circuit without sub-circuits or simple loops. This may be `circuit` itself."""
    if all(step.is_standard_gate() or is_basic(step.operation) for step in circuit.data):
        return circuit
    return rewritten(circuit, _inline_operation)


def is_basic(operation: Operation) -> bool:
    """Tell whether an operation is Qiskit's own measurement, barrier, delay or reset."""
    names = ("measure", "barrier", "delay", "reset")
    return operation.name in names and _definition(operation) is None


def is_custom(operation: Operation) -> bool:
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


def loads_states(circuit: QuantumCircuit) -> bool:
    """Tell whether the circuit uses `initialize` or `prepare_state`."""
    return any(name.startswith(("initialize", "state_prep")) for name in circuit.count_ops())


def with_states_written_out(
    circuit: QuantumCircuit, native: Callable[[Operation], bool], *, starts_at_zero: bool
) -> QuantumCircuit:
    """Return the circuit with each loaded state written as rotations and CX gates.

    The amplitudes become angles, so circuits that load different states can share a template. This
    follows Qiskit's synthesis, so each is the same unitary, even on qubits that are in use. The
    gates differ between states only where the synthesis leaves out some that are not needed.

    Args:
        circuit: A circuit without sub-circuits.
        native: Tells whether the device runs an operation as it is. Such a one is left alone.
        starts_at_zero: Whether the device resets its qubits before each shot.
    """
    result = circuit.copy_empty_like()
    used: set[Qubit] = set()
    for step in circuit.data:
        operation = step.operation
        if not isinstance(operation, Initialize | StatePreparation) or native(operation):
            result.append(step)
        else:
            if isinstance(operation, Initialize):
                # A needless reset would rule out checking the tiles, and correcting the counts.
                for qubit in step.qubits:
                    if qubit in used or not starts_at_zero:
                        result.reset(qubit)
                # Its definition is those resets, and then a `StatePreparation`.
                operation = operation.definition.data[-1].operation
            rotations = rewritten(operation.definition, _as_u_and_cx)
            result.compose(rotations, step.qubits, inplace=True)
        if step.name != "barrier":
            used.update(step.qubits)
    return result


def _as_u_and_cx(operation: Operation) -> Operation | QuantumCircuit | None:
    if operation.num_qubits == 1 and hasattr(operation, "__array__"):
        return UGate(*_EULER.angles(operation.to_matrix()))
    if operation.name == "cx":
        return None
    return rewritten(operation.definition, _as_u_and_cx)


def _inline_operation(operation: Operation) -> Operation | QuantumCircuit | None:
    """Return what replaces an operation in an inlined circuit, or None if it stays."""
    if isinstance(operation, ForLoopOp):
        return _unroll(operation)
    if isinstance(operation, AnnotatedOperation) and is_custom(operation.base_op):
        # It must stay one gate for its modifiers, so it gets a name that cannot mislead.
        base = Gate("sub_circuit", operation.base_op.num_qubits, operation.base_op.params)
        base.definition = inlined(operation.base_op.definition)
        return AnnotatedOperation(base, operation.modifiers)
    if is_custom(operation) or _hides_angles(operation):
        return inlined(operation.definition)
    if _is_only_a_matrix(operation):
        return UnitaryGate(operation.to_matrix(), label=operation.label)
    return None


def _unroll(loop: ForLoopOp) -> QuantumCircuit | None:
    """Return a loop's turns one after another, or None if it must stay a loop."""
    indices, counter, body = loop.params
    jumps = any(op.name in ("break_loop", "continue_loop") for op, _ in operations(body))
    # A branch on a register would lose that register on the way out of the body.
    if jumps or body.has_control_flow_op() or len(indices) * len(body) > _MAX_UNROLLED_GATES:
        return None
    unrolled = body.copy_empty_like()
    for index in indices:
        turn = body.assign_parameters({counter: index}, strict=False) if counter else body
        unrolled.compose(inlined(turn), inplace=True)
    return unrolled


def _needed_to_define(operation: Operation) -> set[Parameter]:
    if isinstance(operation, ControlFlowOp):
        return set().union(*map(undefined_until_bound, operation.blocks))
    parameters = {p for argument in free_arguments(operation) for p in argument.parameters}
    if not parameters or is_basic(operation):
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


def _hides_angles(operation: Operation) -> bool:
    """Tell whether it is a library's gate whose angles show only in its definition."""
    if operation.name in _STANDARD_GATES or getattr(operation, "params", None) is None:
        return False
    has_angles = isinstance(operation, PauliEvolutionGate) or bool(free_arguments(operation))
    return has_angles and _definition(operation) is not None


def _is_only_a_matrix(operation: Operation) -> bool:
    """Tell whether a custom gate, which is known to have no definition, gives its matrix."""
    if not isinstance(operation, Gate) or _is_from_a_library(operation):
        return False
    return hasattr(operation, "__array__") and not free_arguments(operation)


def _is_from_a_library(operation: Operation) -> bool:
    module = getattr(operation, "base_class", type(operation)).__module__
    return module.startswith(_LIBRARY_MODULES)


def _definition(operation: Operation) -> QuantumCircuit | None:
    """Return an operation's definition, or None if it has none, or none until it is bound."""
    if not free_arguments(operation):
        return getattr(operation, "definition", None)
    if not _is_from_a_library(operation):
        # A failed attempt may leave half a definition cached on the caller's gate.
        operation = copy.copy(operation)
    try:
        return getattr(operation, "definition", None)
    except Exception:
        # A gate's own code builds it, and may raise anything for a parameter that has no value.
        return None
