"""A circuit in the form that is transpiled, whatever its name or its parameters' names."""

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
    """A circuit and its name. Two are equal only if Qiskit finds the circuits equal too.

    A `pinned` one is already transpiled for the device, and runs on its own qubits, unless it has
    a `home`: then it is narrow, came from those qubits, and may run on any that fit. A `touching`
    one has no idle qubits between its tiles.
    """

    circuit: QuantumCircuit
    key: str
    pinned: bool = False
    touching: bool = False
    home: Tile | None = None

    @classmethod
    def of(cls, circuit: QuantumCircuit, *, exact: bool = False) -> "Canonical":
        """With numbered parameters, no sub-circuits, and registers that hold the bits in order."""
        angles = ParameterVector("qkm_angle", circuit.num_parameters, uuid=uuid.UUID(int=1 << 64))
        tidy = with_parameters(circuit, list(angles))
        if [bit for bits in tidy.cregs for bit in bits] != tidy.clbits or not all(tidy.cregs):
            tidy = QuantumCircuit(tidy.qubits, ClassicalRegister(tidy.num_clbits, "c")).compose(
                tidy
            )
        flat = inlined(tidy)
        if undefined_until_bound(flat):
            raise InputError(
                "The circuit has a gate that cannot be transpiled while its angle is a parameter, "
                "such as a HamiltonianGate or rv, and here one circuit must serve every value. "
                "Write that gate with rotations or a PauliEvolutionGate."
            )
        return cls(flat, circuit_name(tidy, exact=exact))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Canonical) and (self.key, self._bare) == (other.key, other._bare)

    @cached_property
    def as_pinned(self) -> "Canonical":
        return replace(self, key=digest(self.key, True), pinned=True)

    @cached_property
    def gate_angles(self) -> GateAngles:
        """Return the gates' angles as a function of the parameter rows."""
        return GateAngles(self.circuit)

    def movable_from(self, home: Tile) -> "Canonical":
        return replace(self, key=digest(self.key, "movable"), pinned=True, home=home)

    def bound(self, fixed: Bools, angles: Floats) -> "Canonical":
        """With the `angles` that are `fixed` written in. The others stay parameters."""
        free = iter(ParameterVector("qkm_slot", len(angles)))
        values = [a if is_fixed else next(free) for a, is_fixed in zip(angles, fixed, strict=True)]
        circuit = Canonical.of(with_parameters(self.circuit, values)).circuit
        return Canonical(circuit, digest(self.key, fixed, rounded(angles[fixed])))

    @cached_property
    def stored(self) -> QuantumCircuit | None:
        """The circuit as it comes back from a file, or None if it would not be recognised then."""
        try:
            (once,) = from_qpy(to_qpy(self._bare))
            return once if from_qpy(to_qpy(once)) == [once] else None
        except Exception:
            # QPY has no one error for an operation that it cannot hold.
            return None

    @cached_property
    def _bare(self) -> QuantumCircuit:
        """Without its registers' names, which Qiskit compares and may have numbered itself."""
        given = self.circuit
        bare = QuantumCircuit(given.num_qubits, given.num_clbits)
        for number, register in enumerate(given.cregs):
            bits = [bare.clbits[given.find_bit(bit).index] for bit in register]
            bare.add_register(ClassicalRegister(name=f"c{number}", bits=bits))
        return bare.compose(given)


def to_qpy(*circuits: QuantumCircuit) -> bytes:
    """Without the lengths of delays, since QPY loses their unit."""
    stored = io.BytesIO()
    qpy.dump([with_delays(circuit, repeat((0, "dt"))) for circuit in circuits], stored)
    return stored.getvalue()


def from_qpy(stored: bytes) -> list[QuantumCircuit]:
    return list(qpy.load(io.BytesIO(stored)))


def with_delays(circuit: QuantumCircuit, lengths: Iterator[Sequence[Any]]) -> QuantumCircuit:
    # Making each gate's object is slow, and only a branch can hide a delay from the count.
    inner = operations(circuit) if circuit.has_control_flow_op() else ()
    if "delay" not in circuit.count_ops() and all(op.name != "delay" for op, _ in inner):
        return circuit
    return rewritten(circuit, lambda op: Delay(*next(lengths)) if op.name == "delay" else None)
