"""Put a circuit in the form that is transpiled, whatever its name or its parameters' names."""

import io
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from typing import Any

from qiskit import ClassicalRegister, QuantumCircuit, qpy
from qiskit.circuit import Delay, ParameterVector

from qkm_runtime.devices.expressions import GateAngles
from qkm_runtime.devices.placement import Tile, operations, rewritten, with_parameters
from qkm_runtime.engine.compiling.inlining import inlined, undefined_until_bound
from qkm_runtime.engine.naming import circuit_name
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Bools, Floats
from qkm_runtime.utils.hashing import digest, rounded


@dataclass(frozen=True, eq=False)
class Canonical:
    """A circuit in standard form, and its name. Two are equal only if their circuits are too.

    Attributes:
        circuit: It has numbered parameters, no sub-circuits, and its bits in register order.
        key: The hash by which it is cached and journalled.
        pinned: Whether the caller has transpiled it for the device. It then keeps its gates, and
            unless it has a `home`, its qubits too.
        touching: Whether its tiles may lie side by side, with no idle qubits between them.
        home: For a pinned circuit that may run on any tile that fits, the qubits that it came
            from. The circuit then has only the qubits that it uses.
    """

    circuit: QuantumCircuit
    key: str
    pinned: bool = False
    touching: bool = False
    home: Tile | None = None

    @classmethod
    def from_circuit(cls, circuit: QuantumCircuit, *, exact: bool = False) -> "Canonical":
        """Put a circuit in standard form and name it. With `exact`, matrices are not rounded.

        Raises:
            InputError: A gate cannot be transpiled until its parameters have values.
        """
        # With a fixed UUID, equal circuits get equal parameters in every process.
        angles = ParameterVector("qkm_angle", circuit.num_parameters, uuid=uuid.UUID(int=1 << 64))
        numbered = with_parameters(circuit, list(angles))
        register_bits = [bit for register in numbered.cregs for bit in register]
        if register_bits != numbered.clbits or not all(numbered.cregs):
            one_register = ClassicalRegister(numbered.num_clbits, "c")
            numbered = QuantumCircuit(numbered.qubits, one_register).compose(numbered)
        flat = inlined(numbered)
        if undefined_until_bound(flat):
            raise InputError(
                "The circuit has a gate that cannot be transpiled while its angle is a parameter, "
                "such as a HamiltonianGate or rv, and here one circuit must serve every value. "
                "Write that gate with rotations or a PauliEvolutionGate."
            )
        return cls(flat, circuit_name(numbered, exact=exact))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Canonical) or self.key != other.key:
            return False
        return self is other or bool(self._anonymous == other._anonymous)

    @cached_property
    def gate_angles(self) -> GateAngles:
        """Return the gates' angles as a function of the parameter rows."""
        return GateAngles(self.circuit)

    @cached_property
    def as_pinned(self) -> "Canonical":
        """Return the same circuit, marked to keep its gates and its qubits."""
        return replace(self, key=digest(self.key, True), pinned=True)

    def movable_from(self, home: Tile) -> "Canonical":
        """Return the same circuit, marked to keep its gates but to run on any tile like `home`."""
        return replace(self, key=digest(self.key, "movable"), pinned=True, home=home)

    def with_fixed_angles(self, fixed: Bools, angles: Floats) -> "Canonical":
        """Return the circuit with the `angles` that are `fixed` written in as numbers.

        Both arrays have an entry for each parameter. The others stay parameters.
        """
        new_parameters = iter(ParameterVector("qkm_slot", len(angles)))
        values = [
            angle if is_fixed else next(new_parameters)
            for angle, is_fixed in zip(angles, fixed, strict=True)
        ]
        circuit = Canonical.from_circuit(with_parameters(self.circuit, values)).circuit
        return Canonical(circuit, digest(self.key, fixed, rounded(angles[fixed])))

    @cached_property
    def as_stored(self) -> QuantumCircuit | None:
        """Return the circuit as it comes back from QPY, to compare with a stored one.

        Return None if QPY cannot hold it, or if two stored copies would not be equal.
        """
        try:
            (loaded,) = from_qpy(to_qpy(self._anonymous))
            return loaded if from_qpy(to_qpy(loaded)) == [loaded] else None
        except Exception:
            # QPY has no one error for an operation that it cannot hold.
            return None

    @cached_property
    def _anonymous(self) -> QuantumCircuit:
        """Return the circuit without its registers' names, which Qiskit's equality compares."""
        anonymous = QuantumCircuit(self.circuit.num_qubits, self.circuit.num_clbits)
        for number, register in enumerate(self.circuit.cregs):
            bits = [anonymous.clbits[self.circuit.find_bit(bit).index] for bit in register]
            anonymous.add_register(ClassicalRegister(name=f"c{number}", bits=bits))
        return anonymous.compose(self.circuit)


def to_qpy(*circuits: QuantumCircuit) -> bytes:
    """Serialise circuits as QPY, with every delay set to 0 because QPY loses a delay's unit."""
    buffer = io.BytesIO()
    qpy.dump([with_delays(circuit, repeat((0, "dt"))) for circuit in circuits], buffer)
    return buffer.getvalue()


def from_qpy(stored: bytes) -> list[QuantumCircuit]:
    """Read the circuits that `to_qpy` wrote."""
    return list(qpy.load(io.BytesIO(stored)))


def with_delays(circuit: QuantumCircuit, lengths: Iterator[Sequence[Any]]) -> QuantumCircuit:
    """Return the circuit with each delay in turn given the next (length, unit)."""
    # Counting is much faster than visiting each gate, but does not look inside control flow.
    if circuit.has_control_flow_op():
        has_delay = any(operation.name == "delay" for operation, _ in operations(circuit))
    else:
        has_delay = "delay" in circuit.count_ops()
    if not has_delay:
        return circuit
    return rewritten(circuit, lambda op: Delay(*next(lengths)) if op.name == "delay" else None)
