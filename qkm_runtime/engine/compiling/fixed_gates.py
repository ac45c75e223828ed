"""Keeping the transpiler from writing other gates with a simulator's H, S, T and the like.

A target has those when a noise model puts noise on them, so a rotation that was written with
them would gain noise that it never had. The circuit's own go through under other names.
"""

from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Operation
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import Target

from qkm_runtime.devices.placement import rewritten

_GATES = {
    f"qkm_{name}": get_standard_gate_name_mapping()[name]
    for name in ("h", "y", "z", "s", "sdg", "t", "tdg", "sxdg")
}
_ALIASES = {gate.name: alias for alias, gate in _GATES.items()}


def can_do_without(target: Target) -> bool:
    """Whether it has such gates, and others that can write any rotation."""
    return "rz" in target and "sx" in target and any(name in target for name in _ALIASES)


def hidden(circuit: QuantumCircuit, target: Target) -> tuple[QuantumCircuit, Target]:
    def renamed(operation: Operation) -> Gate | None:
        if operation.name in _ALIASES and operation.name in target:
            return Gate(_ALIASES[operation.name], 1, [], label=operation.label)
        return None

    plain = Target(
        num_qubits=target.num_qubits, dt=target.dt, qubit_properties=target.qubit_properties
    )
    for name, placements in target.items():
        operation = Gate(_ALIASES[name], 1, []) if name in _ALIASES else None
        plain.add_instruction(
            operation or target.operation_from_name(name),
            None if None in placements else dict(placements),
            name=_ALIASES.get(name, name),
        )
    return rewritten(circuit, renamed), plain


def restored(circuit: QuantumCircuit) -> QuantumCircuit:
    return rewritten(
        circuit,
        lambda op: _GATES[op.name].base_class(label=op.label) if op.name in _GATES else None,
    )
