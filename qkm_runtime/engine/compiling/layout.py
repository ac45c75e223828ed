"""A transpiled circuit, where it sits on the device, and what one execution of it costs."""

import json
import math
import statistics
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache, cached_property
from itertools import cycle, islice
from typing import Any, Self

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Operation
from qiskit.circuit.library import MCXGate

from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.expressions import GateAngles
from qkm_runtime.devices.placement import (
    NOISE_INSTRUCTIONS,
    Tile,
    active_qubits,
    final_measurements,
    narrowed,
    operations,
    rewritten,
)
from qkm_runtime.devices.prices import EXECUTION_OVERHEAD
from qkm_runtime.devices.protocol import Device, Pub
from qkm_runtime.devices.simulation.exact import ExactSimulation
from qkm_runtime.engine.compiling.canonical import Canonical, from_qpy, to_qpy, with_delays
from qkm_runtime.engine.compiling.noise_instructions import (
    check_noise_instructions,
    hide_noise,
    restore_noise,
)
from qkm_runtime.engine.compiling.tiling import find_tiles, tile_losses
from qkm_runtime.engine.compiling.transpile import transpile_narrow
from qkm_runtime.engine.options import EngineOptions
from qkm_runtime.utils.arrays import Floats, Ints

# On a sparse device, swaps and one-qubit gates about triple a multiplexer's two-qubit errors.
_ROUTING_FACTOR = 3
_WIDEST_IDEAL = 12


@dataclass(frozen=True)
class Profile:
    """A layout in figures. `fidelity` is a product of calibrated errors on the median tile."""

    qubits: int
    two_qubit_gates: int
    depth: int
    tiles: int
    fidelity: float
    seconds_per_execution: float


@dataclass(frozen=True, eq=False)
class Layout:
    """A transpiled circuit and its tiles: the patches of the device that can each run it."""

    circuit: QuantumCircuit
    circuit_key: str
    # The transpiler may drop a parameter, so these are the caller's columns that remain.
    columns: tuple[int, ...]
    tiles: tuple[Tile, ...]
    profile: Profile
    # What was transpiled, as `Canonical.stored`, to check a hit in a cache against.
    source: QuantumCircuit | None = None

    def is_of(self, circuit: Canonical) -> bool:
        return self.source is None or self.source is circuit.stored or self.source == circuit.stored

    @cached_property
    def dynamic(self) -> bool:
        return final_measurements(self.circuit) is None

    @cached_property
    def gate_angles(self) -> GateAngles:
        """Return the gates' angles as a function of the caller's parameter rows."""
        return GateAngles(self.circuit, self.columns)

    @property
    def survives_storing(self) -> bool:
        """Tell whether it can run after `from_bytes`. QPY drops the content of Aer's errors."""
        return all(op.name != "quantum_channel" for op, _ in operations(self.circuit))

    def runs_on(self, calibration: Calibration) -> bool:
        return all(map(math.isfinite, tile_losses(self.circuit, list(self.tiles), calibration)))

    def to_bytes(self) -> bytes:
        """A line of JSON, then the circuit and its source as QPY."""
        header = {
            "circuit_key": self.circuit_key,
            "columns": self.columns,
            "tiles": self.tiles,
            "profile": asdict(self.profile),
            # QPY loses a delay's unit.
            "delays": [
                (op.params[0], op.unit) for op, _ in operations(self.circuit) if op.name == "delay"
            ],
        }
        circuits = [self.circuit] if self.source is None else [self.circuit, self.source]
        return json.dumps(header).encode() + b"\n" + to_qpy(*circuits)

    @classmethod
    def from_bytes(cls, stored: bytes) -> "Layout":
        line, _, circuit = stored.partition(b"\n")
        header = json.loads(line)
        loaded, *source = from_qpy(circuit)
        return cls(
            with_delays(loaded, iter(header["delays"])) if header.get("delays") else loaded,
            header["circuit_key"],
            tuple(header["columns"]),
            tuple(map(tuple, header["tiles"])),
            Profile(**header["profile"]),
            *source,
        )


@dataclass(frozen=True, eq=False)
class Prepared:
    """A circuit that is ready to sample. Its `profile` is fixed for the run, unlike its layout.

    Attributes:
        rep_delay: The pause between its shots, or None for the device's `default_delay`.
        busy_seconds: What an execution costs beside that pause.
        sampler_options: For IBM's Sampler, if they are not the run's own.
    """

    key: str
    layout: Layout
    profile: Profile
    rep_delay: float | None
    default_delay: float
    busy_seconds: float
    sampler_options: Mapping[str, Any] | None = None

    @classmethod
    def of(
        cls, key: str, layout: Layout, calibration: Calibration, rep_delay: float | None
    ) -> Self:
        busy = _busy_seconds(layout.circuit, layout.tiles, calibration)
        return cls(key, layout, layout.profile, None, calibration.rep_delay, busy).at(rep_delay)

    def at(self, rep_delay: float | None) -> Self:
        """With another pause between its shots."""
        moved = replace(self, rep_delay=rep_delay)
        return replace(moved, profile=replace(self.profile, seconds_per_execution=moved.price))

    @property
    def price(self) -> float:
        """The seconds that one execution is billed."""
        return self.busy_seconds + (
            self.default_delay if self.rep_delay is None else self.rep_delay
        )

    def ideal_outcomes(self, rows: Floats) -> tuple[Ints, Floats] | None:
        """The outcomes as integers, and their chances in each row with no noise, if it is quick."""
        layout = self.layout
        angles, first = rows[:, list(layout.columns)], np.zeros(len(rows), dtype=np.int64)
        pub = Pub(layout.circuit, layout.circuit_key, layout.tiles, angles, first, 1, (), 0)
        exact = (
            ExactSimulation.of(pub, None) if layout.circuit.num_qubits <= _WIDEST_IDEAL else None
        )
        if exact is None:
            return None
        fused = exact.fuses(layout.tiles[0], len(rows))
        chances = exact.probabilities(pub, np.arange(len(rows)), fused=fused)
        return exact.template.outcome_values(np.arange(chances.shape[1])), chances

    def listed_losses(self, calibration: Calibration) -> list[float]:
        """Minus the log of the circuit's calibrated fidelity, for each tile of its profile."""
        tiles = list(islice(cycle(self.layout.tiles), self.profile.tiles))
        return tile_losses(self.layout.circuit, tiles, calibration)


def _as_simulated(operation: Operation) -> QuantumCircuit | None:
    """IBM's quicker mid-circuit measurements and resets, as the plain ones that Aer knows."""
    reads, resets = operation.name.startswith("measure_"), "reset" in operation.name.split("_")
    if operation.name == "reset" or not (reads or resets) or operation.num_qubits != 1:
        return None
    plain = QuantumCircuit(1, operation.num_clbits)
    if reads:
        plain.measure(0, 0)
    if resets:
        plain.reset(0)
    return plain


def build_layout(
    source: Canonical, device: Device, calibration: Calibration, options: EngineOptions
) -> Layout:
    """Transpile a circuit once, and find every good place for the result."""
    circuit = rewritten(source.circuit, _as_simulated) if device.simulated else source.circuit
    if source.pinned:
        check_noise_instructions(circuit, device)
        circuit = restore_noise(*hide_noise(circuit, calibration.target))
    if source.home:
        narrow, home = circuit, source.home
    elif source.pinned:
        narrow = narrowed(circuit, home := active_qubits(circuit))
    else:
        narrow, home = transpile_narrow(circuit, device, calibration)
    tiles = [home]
    # Branches would make the tiles wait for each other.
    if source.home or not (source.pinned or narrow.has_control_flow_op()):
        gap = int(not source.touching) if options.tile_gap == "auto" else options.tile_gap
        tiles = find_tiles(narrow, home, calibration, gap)
    if not options.tiling:
        tiles = tiles[:1]
    profile = Profile(
        qubits=narrow.num_qubits,
        two_qubit_gates=sum(
            _two_qubit_gates(len(qubits))
            for op, qubits in operations(narrow)
            if op.name not in NOISE_INSTRUCTIONS
        ),
        depth=narrow.depth(),
        tiles=len(tiles),
        fidelity=math.exp(-tile_losses(narrow, [tiles[len(tiles) // 2]], calibration)[0]),
        seconds_per_execution=calibration.rep_delay + _busy_seconds(narrow, tiles, calibration),
    )
    columns = tuple(parameter.index for parameter in narrow.parameters)
    return Layout(narrow, uuid.uuid4().hex, columns, tuple(tiles), profile, source.stored)


def guess_fidelity(cx_gates: int, calibration: Calibration) -> float:
    errors = [error for (_, qubits), error in calibration.errors.items() if len(qubits) == 2]
    return math.exp(-_ROUTING_FACTOR * cx_gates * statistics.median(errors or [0.0]))


@cache
def _two_qubit_gates(width: int) -> int:
    """Only simulators keep wider gates. Each counts as a controlled X of its width."""
    if width <= 2:
        return int(width == 2)
    alone = QuantumCircuit(width)
    alone.append(MCXGate(width - 1), range(width))
    return int(transpile(alone, basis_gates=["u", "cx"], optimization_level=0).count_ops()["cx"])


def _busy_seconds(
    circuit: QuantumCircuit, tiles: Sequence[Tile], calibration: Calibration
) -> float:
    """What one execution costs beside the pause: the circuit on its slowest tile, and a little."""
    busy_until, seconds = np.zeros((circuit.num_qubits, len(tiles))), {}
    for operation, qubits in operations(circuit):
        if (step := (operation.name, qubits)) not in seconds or operation.name == "delay":
            placed = (tuple(tile[q] for q in qubits) for tile in tiles)
            seconds[step] = np.array([calibration.seconds(operation, on) for on in placed])
        busy_until[list(qubits)] = busy_until[list(qubits)].max(axis=0, initial=0) + seconds[step]
    return float(busy_until.max()) + EXECUTION_OVERHEAD
