"""Describe a device's gates, their errors and their timing, as of one calibration."""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction, Operation
from qiskit.circuit.controlflow import get_control_flow_name_mapping
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2
from qiskit.transpiler import InstructionProperties, QubitProperties, Target

from qkm_runtime.devices.placement import NOISE_INSTRUCTIONS, operations
from qkm_runtime.devices.prices import HERON_REP_DELAY

_SECONDS_PER_UNIT = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
# A gate or a qubit with an error this large counts as dead.
_DEAD_GATE_ERROR = 0.5
_DEAD_READOUT_ERROR = 0.4
_SHORT_DELAY = 50e-6
# Heron's configuration says 0, but IBM's changelog says this, and jobs at 0 hang.
_MIN_DELAY_ON_HERON = 20e-6

Qubits = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Calibration:
    """The figures that a device reports about itself. Two are equal if their `exact_key`s are.

    Attributes:
        target: Qiskit's description of the device's instructions.
        rep_delay: The default pause between shots, in seconds.
        date: When the device was calibrated, in ISO format.
        family: The kind of processor, such as "Heron".
        delays: The minimum and the maximum pause between shots, in seconds.
        noisy_labels: The labels by which a custom noise model puts noise on gates.
    """

    target: Target
    rep_delay: float = HERON_REP_DELAY
    date: str | None = None
    family: str | None = None
    delays: tuple[float, float] = (0.0, 1.0)
    noisy_labels: tuple[str, ...] = ()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Calibration) and other.exact_key == self.exact_key

    def __hash__(self) -> int:
        return hash(self.exact_key)

    def to_dict(self) -> dict[str, Any]:
        """Return a real device's figures as JSON values, for a run that outlives the device."""
        instructions: dict[str, list[Any]] = {name: [] for name in self.target.operation_names}
        for name, qubits, properties in self._instructions():
            figures = properties and (properties.duration, properties.error)
            instructions[name].append((qubits, figures))
        return {
            "qubits": self.target.num_qubits,
            "dt": self.target.dt,
            "lifetimes": [qubit and (qubit.t1, qubit.t2) for qubit in self._qubit_properties],
            "instructions": instructions,
            "rep_delay": self.rep_delay,
            "date": self.date,
            "family": self.family,
            "delays": self.delays,
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        """Rebuild the calibration that `to_dict` described."""
        lifetimes = [QubitProperties(*times or ()) for times in stored["lifetimes"]] or None
        target = Target(num_qubits=stored["qubits"], dt=stored["dt"], qubit_properties=lifetimes)
        gates = get_standard_gate_name_mapping()
        control_flow = get_control_flow_name_mapping()
        for name, placements in stored["instructions"].items():
            properties = {
                tuple(qubits): figures and InstructionProperties(*figures)
                for qubits, figures in placements
            }
            if name in control_flow:
                target.add_instruction(control_flow[name], name=name)
            elif properties:
                operation = gates.get(name) or Instruction(name, len(placements[0][0]), 0, [])
                target.add_instruction(operation, properties)
        minimum, maximum = stored["delays"]
        return cls(
            target, stored["rep_delay"], stored["date"], stored["family"], (minimum, maximum)
        )

    @property
    def short_delay(self) -> float:
        """Return the shortest pause between shots that public evidence supports, in seconds."""
        return min(max(_SHORT_DELAY, self.delays[0]), self.rep_delay)

    @property
    def has_quiet_neighbours(self) -> bool:
        """Tell whether the couplers are tunable, and so nearly off between tiles that touch."""
        return self.family in ("Heron", "Nighthawk")

    @cached_property
    def errors(self) -> dict[tuple[str, Qubits], float]:
        """Return the error rates by instruction name and qubits, with 0 where none is listed."""
        return {
            (name, qubits): (properties and properties.error) or 0.0
            for name, qubits, properties in self._instructions()
        }

    @cached_property
    def couplers(self) -> list[Qubits]:
        """Return every coupled pair, dead or alive. An all-to-all simulator lists none."""
        return sorted({tuple(sorted(qubits)) for _, qubits in self.errors if len(qubits) == 2})

    @cached_property
    def dead_qubits(self) -> frozenset[int]:
        """Return the qubits that cannot be measured, or whose errors make them useless."""
        # The client leaves the instructions of a faulty qubit out of the target.
        return frozenset(
            qubit
            for qubit in range(self.target.num_qubits)
            if not self.target.instruction_supported("measure", (qubit,))
            or self.errors.get(("measure", (qubit,)), 0) >= _DEAD_READOUT_ERROR
            or self.errors.get(("sx", (qubit,)), 0) >= _DEAD_GATE_ERROR
        )

    @cached_property
    def live_graph(self) -> "rx.PyGraph[int, None]":
        """Return the graph of the working qubits, joined by the working couplers."""
        graph: rx.PyGraph[int, None] = rx.PyGraph(multigraph=False)
        graph.add_nodes_from(range(self.target.num_qubits))
        for name, qubits in sorted(self.errors):
            if len(qubits) == 2 and self.works(name, qubits):
                graph.add_edge(qubits[0], qubits[1], None)
        graph.remove_nodes_from(sorted(self.dead_qubits))
        return graph

    @cached_property
    def structure_key(self) -> str:
        """Return a hash of the gate set and the working parts, which most recalibrations keep."""
        working = sorted(entry for entry in self.errors if self.works(*entry))
        return _digest((self.target.num_qubits, sorted(self.target.operation_names), working))

    @cached_property
    def exact_key(self) -> str:
        """Return a hash of every figure that a noise model is built from."""
        figures = sorted(
            (name, qubits, properties.error, properties.duration)
            for name, qubits, properties in self._instructions()
            if properties
        )
        lifetimes = [qubit and (qubit.t1, qubit.t2) for qubit in self._qubit_properties]
        return _digest((self.structure_key, figures, lifetimes, self.rep_delay))

    def works(self, name: str, qubits: Qubits) -> bool:
        """Tell whether the device has this instruction, and neither it nor its qubits are dead."""
        return (
            self.target.instruction_supported(name, qubits)
            and self.errors.get((name, qubits), 0) < _DEAD_GATE_ERROR
            and self.dead_qubits.isdisjoint(qubits)
        )

    def runs_as_given(self, circuit: QuantumCircuit) -> bool:
        """Tell whether a circuit is already transpiled for this device.

        It must be as wide as the device, and hold only the device's instructions and noise.
        """
        if not self.couplers or circuit.num_qubits != self.target.num_qubits:
            return False
        steps = {(operation.name, qubits) for operation, qubits in operations(circuit)}
        return all(
            name in NOISE_INSTRUCTIONS or self.target.instruction_supported(name, qubits)
            for name, qubits in steps
        )

    def loss(self, name: str, qubits: Qubits) -> float:
        """Return minus the log of an instruction's fidelity, or infinity if it does not work.

        Unlike fidelities, these losses add up along a circuit.
        """
        if name in NOISE_INSTRUCTIONS:
            return 0.0
        if not self.works(name, qubits):
            return math.inf
        error = self.errors.get((name, qubits), 0.0)
        if name != "measure":
            # A qubit's lifetime may have dropped since its gates were measured.
            decay = sum(map(self._decay_rate, qubits)) * self.duration(name, qubits)
            error = max(error, min(decay, _DEAD_GATE_ERROR))
        return -math.log1p(-error)

    def duration(self, name: str, qubits: Qubits) -> float:
        """Return an instruction's listed duration in seconds, or 0 if it has none."""
        properties = self.target[name].get(qubits) if name in self.target else None
        return (properties and properties.duration) or 0.0

    def seconds(self, operation: Operation, qubits: Qubits) -> float:
        """Return how long an operation takes. A delay whose length is a parameter counts as 0."""
        if operation.name != "delay":
            return self.duration(operation.name, qubits)
        length = operation.params[0]
        if not isinstance(length, int | float):
            return 0.0
        return float(length * _SECONDS_PER_UNIT.get(operation.unit, self.target.dt or 0))

    def sub_target(self, qubits: Sequence[int], keep: Callable[[str, Qubits], bool]) -> Target:
        """Return a target of the given qubits alone, renumbered from 0.

        It has the instructions for which `keep(name, qubits)` is true. One that is not tied to
        particular qubits is asked about with an empty tuple.
        """
        index = {qubit: i for i, qubit in enumerate(qubits)}
        properties = self._qubit_properties
        target = Target(
            num_qubits=len(qubits),
            dt=self.target.dt,
            qubit_properties=[properties[qubit] for qubit in qubits] if properties else None,
        )
        for name, placements in self.target.items():
            operation = self.target.operation_from_name(name)
            if None in placements:
                if keep(name, ()):
                    target.add_instruction(operation, name=name)
                continue
            renumbered = {
                tuple(index[qubit] for qubit in placement): figures
                for placement, figures in placements.items()
                if all(qubit in index for qubit in placement) and keep(name, placement)
            }
            if renumbered:
                target.add_instruction(operation, renumbered, name=name)
        return target

    def _decay_rate(self, qubit: int) -> float:
        """Return a qubit's average infidelity per second from relaxation alone."""
        properties = self._qubit_properties[qubit] if self._qubit_properties else None
        if not (properties and properties.t1 and properties.t2):
            return 0.0
        return float(1 / properties.t1 + 2 / properties.t2) / 6

    @cached_property
    def _qubit_properties(self) -> list[QubitProperties]:
        return self.target.qubit_properties or []

    def _instructions(self) -> Iterator[tuple[str, Qubits, InstructionProperties | None]]:
        """Yield each instruction that is tied to particular qubits."""
        for name, placements in self.target.items():
            for qubits, properties in placements.items():
                if qubits is not None:
                    yield name, qubits, properties


def read_calibration(backend: BackendV2) -> Calibration:
    """Return a backend's calibration. One that states no delay between shots gets Heron's."""
    configuration = backend.configuration() if hasattr(backend, "configuration") else None
    family = (getattr(configuration, "processor_type", None) or {}).get("family")
    default_delay = getattr(configuration, "default_rep_delay", None) or HERON_REP_DELAY
    min_delay, max_delay = getattr(configuration, "rep_delay_range", None) or (0.0, 1.0)
    if not getattr(configuration, "dynamic_reprate_enabled", True):
        min_delay = max_delay = default_delay
    if family == "Heron":
        min_delay = max(min_delay, _MIN_DELAY_ON_HERON)
    properties = backend.properties() if hasattr(backend, "properties") else None
    updated = getattr(properties, "last_update_date", None)
    date = updated.isoformat() if updated else None
    return Calibration(backend.target, default_delay, date, family, (min_delay, max_delay))


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()
