"""A circuit's identity: its structure, whatever its name or its parameters' names."""

from collections.abc import Iterator

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Clbit, Operation, ParameterVector
from qiskit.circuit.classical import expr

from qkm_runtime.engine.compiling.inlining import has_misleading_name, inlined
from qkm_runtime.errors import InputError
from qkm_runtime.utils.hashing import digest

_DESCRIBING = ("name", "label", "ctrl_state", "unit", "modifiers", "base_op", "condition", "target")


class Canonical:
    """A circuit in the form that is transpiled, with its key.

    A `pinned` one is already transpiled for the device, and runs on its own qubits.
    """

    def __init__(self, circuit: QuantumCircuit, *, pinned: bool = False) -> None:
        tidy = canonical(circuit)
        self.circuit, self.pinned, self.key = inlined(tidy), pinned, structure_key(tidy)
        # Release 0.1.0 took such a sub-circuit for its namesake, so its counts must not be reused.
        if pinned or (self.circuit is not tidy and has_misleading_name(tidy)):
            self.key = digest(self.key, pinned)


def check_circuit(circuit: object) -> None:
    if not isinstance(circuit, QuantumCircuit):
        raise InputError(f"circuit must be a QuantumCircuit; got {type(circuit).__name__}.")
    # Aer aborts the whole process on a variable.
    if circuit.num_vars or circuit.num_stretches:
        raise InputError(
            "The circuit declares classical variables or stretches, which the engine does not "
            "run. Branch on classical bits, and give delays a length."
        )


def canonical(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit with numbered parameters, and registers that hold its bits in order."""
    renamed = circuit.assign_parameters(list(ParameterVector("qkm_angle", circuit.num_parameters)))
    in_order = [bit for register in renamed.cregs for bit in register] == renamed.clbits
    if in_order and all(renamed.cregs):
        return renamed
    tidy = QuantumCircuit(renamed.qubits, ClassicalRegister(renamed.num_clbits, "c"))
    return tidy.compose(renamed)


def structure_key(circuit: QuantumCircuit) -> str:
    return digest(list(_describe(circuit)))


def _describe(circuit: QuantumCircuit) -> Iterator[object]:
    index = {bit: i for bits in (circuit.qubits, circuit.clbits) for i, bit in enumerate(bits)}
    yield circuit.num_qubits, [len(register) for register in circuit.cregs]
    for step in circuit.data:
        if step.is_standard_gate():
            what: object = (step.name, step.label, [str(value) for value in step.params])
        else:
            what = describe_value(step.operation, circuit)
        yield what, [index[bit] for bit in step.qubits], [index[bit] for bit in step.clbits]


def describe_value(value: object, circuit: QuantumCircuit) -> object:
    """An operation, or anything in one, as JSON values that are the same in every process."""
    if isinstance(value, QuantumCircuit):
        return list(_describe(value))
    if isinstance(value, Operation):
        return _describe_operation(value, circuit)
    if isinstance(value, np.ndarray):
        return digest(value)
    if isinstance(value, Clbit):
        return circuit.find_bit(value).index
    if isinstance(value, ClassicalRegister | list | tuple):
        return [describe_value(item, circuit) for item in value]
    if isinstance(value, expr.Expr):
        return [repr(value), [describe_value(v.var, circuit) for v in expr.iter_vars(value)]]
    return str(value)


def _describe_operation(operation: Operation, circuit: QuantumCircuit) -> object:
    facts = {name: getattr(operation, name, None) for name in (*_DESCRIBING, "params")}
    if hasattr(operation, "cases_specifier"):
        facts["cases"] = [values for values, _ in operation.cases_specifier()]
    # A standard gate's name says all, and a wide one is slow to expand.
    if ".standard_gates." not in getattr(operation, "base_class", type(operation)).__module__:
        facts["definition"] = getattr(operation, "definition", None)
        if facts["definition"] is not None:
            # Unnamed sub-circuits are numbered in the order that the process made them.
            facts["name"] = type(operation).__name__
        elif hasattr(operation, "to_dict"):
            facts["content"] = {k: v for k, v in operation.to_dict().items() if k != "id"}
    return {name: describe_value(value, circuit) for name, value in facts.items()}
