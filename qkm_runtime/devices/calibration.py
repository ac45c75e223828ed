"""A device's gates, their errors and their timing, as of one calibration."""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.circuit import Operation
from qiskit.providers import BackendV2
from qiskit.transpiler import InstructionProperties, QubitProperties, Target

from qkm_runtime.devices.placement import NOISE_INSTRUCTIONS, operations
from qkm_runtime.devices.prices import HERON_REP_DELAY

_SECONDS_PER_UNIT = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
_DEAD_GATE_ERROR = 0.5
_DEAD_READOUT_ERROR = 0.4
_SHORT_DELAY = 50e-6
# Its configuration says 0, but IBM's changelog says this, and jobs at 0 hang.
_LEAST_ON_HERON = 20e-6

Qubits = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Calibration:
    """What a device says of itself.

    Attributes:
        rep_delay: Its default pause between shots, in seconds, and `delays` the least and the most.
        family: Such as "Heron".
        noisy_labels: The labels by which a user's noise model puts noise on gates.
    """

    target: Target
    rep_delay: float = HERON_REP_DELAY
    date: str | None = None
    family: str | None = None
    delays: tuple[float, float] = (0.0, 1.0)
    noisy_labels: tuple[str, ...] = ()

    @property
    def short_delay(self) -> float:
        """The shortest pause that there is public evidence for."""
        return min(max(_SHORT_DELAY, self.delays[0]), self.rep_delay)

    @property
    def has_quiet_neighbours(self) -> bool:
        """Whether its couplers are tunable, and so nearly off between tiles that touch."""
        return self.family in ("Heron", "Nighthawk")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Calibration) and other.exact_key == self.exact_key

    def __hash__(self) -> int:
        return hash(self.exact_key)

    @cached_property
    def errors(self) -> dict[tuple[str, Qubits], float]:
        """The error of each instruction that is tied to certain qubits."""
        return {
            (name, qubits): (properties and properties.error) or 0.0
            for name, qubits, properties in self._instructions()
        }

    @cached_property
    def couplers(self) -> list[Qubits]:
        """Every coupler, dead or alive. None on a simulator where all qubits meet."""
        return sorted({tuple(sorted(qubits)) for _, qubits in self.errors if len(qubits) == 2})

    @cached_property
    def dead_qubits(self) -> frozenset[int]:
        # The client leaves the instructions of a faulty qubit out of the target.
        qubits = range(self.target.num_qubits)
        return frozenset(
            qubit
            for qubit in qubits
            if not self.target.instruction_supported("measure", (qubit,))
            or self.errors.get(("measure", (qubit,)), 0) >= _DEAD_READOUT_ERROR
            or self.errors.get(("sx", (qubit,)), 0) >= _DEAD_GATE_ERROR
        )

    def works(self, name: str, qubits: Qubits) -> bool:
        return (
            self.target.instruction_supported(name, qubits)
            and self.errors.get((name, qubits), 0) < _DEAD_GATE_ERROR
            and self.dead_qubits.isdisjoint(qubits)
        )

    def runs_as_given(self, circuit: QuantumCircuit) -> bool:
        """Whether a circuit is transpiled for this device: as wide, and of its instructions."""
        if not self.couplers or circuit.num_qubits != self.target.num_qubits:
            return False
        steps = {(operation.name, qubits) for operation, qubits in operations(circuit)}
        return all(
            name in NOISE_INSTRUCTIONS or self.target.instruction_supported(name, qubits)
            for name, qubits in steps
        )

    @cached_property
    def live_graph(self) -> "rx.PyGraph[int, None]":
        """The qubits, joined by the couplers that work."""
        graph: rx.PyGraph[int, None] = rx.PyGraph(multigraph=False)
        graph.add_nodes_from(range(self.target.num_qubits))
        for name, qubits in sorted(self.errors):
            if len(qubits) == 2 and self.works(name, qubits):
                graph.add_edge(qubits[0], qubits[1], None)
        graph.remove_nodes_from(sorted(self.dead_qubits))
        return graph

    @cached_property
    def structure_key(self) -> str:
        """Changes with the gate set and the dead parts, and not with each calibration."""
        working = sorted(entry for entry in self.errors if self.works(*entry))
        return _digest((self.target.num_qubits, sorted(self.target.operation_names), working))

    @cached_property
    def exact_key(self) -> str:
        """Changes with any figure that a noise model is built from."""
        figures = sorted(
            (name, qubits, properties.error, properties.duration)
            for name, qubits, properties in self._instructions()
            if properties
        )
        lifetimes = [qubit and (qubit.t1, qubit.t2) for qubit in self.target.qubit_properties or []]
        return _digest((self.structure_key, figures, lifetimes, self.rep_delay))

    def loss(self, name: str, qubits: Qubits) -> float:
        """Minus the log of an instruction's fidelity, so that losses add up along a circuit."""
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
        properties = self.target[name].get(qubits) if name in self.target else None
        return (properties and properties.duration) or 0.0

    def seconds(self, operation: Operation, qubits: Qubits) -> float:
        """How long an operation takes. A delay whose length is still a parameter counts as none."""
        if operation.name != "delay":
            return self.duration(operation.name, qubits)
        length, unit = (
            operation.params[0],
            _SECONDS_PER_UNIT.get(operation.unit, self.target.dt or 0),
        )
        return float(length * unit) if isinstance(length, int | float) else 0.0

    def part(self, qubits: Sequence[int], keep: Callable[[str, Qubits], bool]) -> Target:
        """A target of `qubits` alone, renumbered from 0, with the instructions that are kept."""
        index = {qubit: i for i, qubit in enumerate(qubits)}
        known = self.target.qubit_properties
        part = Target(
            num_qubits=len(qubits),
            dt=self.target.dt,
            qubit_properties=[known[qubit] for qubit in qubits] if known else None,
        )
        for name, placements in self.target.items():
            operation = self.target.operation_from_name(name)
            if None in placements:
                if keep(name, ()):
                    part.add_instruction(operation, name=name)
                continue
            kept = {
                tuple(index[qubit] for qubit in place): properties
                for place, properties in placements.items()
                if all(qubit in index for qubit in place) and keep(name, place)
            }
            if kept:
                part.add_instruction(operation, kept, name=name)
        return part

    def _decay_rate(self, qubit: int) -> float:
        """Average infidelity a second, from relaxation alone."""
        known = self._qubit_properties[qubit] if self._qubit_properties else None
        if not (known and known.t1 and known.t2):
            return 0.0
        return float(1 / known.t1 + 2 / known.t2) / 6

    @cached_property
    def _qubit_properties(self) -> list[QubitProperties] | None:
        return self.target.qubit_properties  # type: ignore[no-any-return]

    def _instructions(self) -> Iterator[tuple[str, Qubits, InstructionProperties | None]]:
        for name, placements in self.target.items():
            for qubits, properties in placements.items():
                if qubits is not None:
                    yield name, qubits, properties


def calibration_of(backend: BackendV2) -> Calibration:
    stated = backend.configuration() if hasattr(backend, "configuration") else None
    default = getattr(stated, "default_rep_delay", None) or HERON_REP_DELAY
    family = (getattr(stated, "processor_type", None) or {}).get("family")
    least, most = getattr(stated, "rep_delay_range", None) or (0.0, 1.0)
    if not getattr(stated, "dynamic_reprate_enabled", True):
        least = most = default
    delays = (max(least, _LEAST_ON_HERON * (family == "Heron")), most)
    properties = backend.properties() if hasattr(backend, "properties") else None
    date = getattr(properties, "last_update_date", None)
    return Calibration(backend.target, default, date and date.isoformat(), family, delays)


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()
