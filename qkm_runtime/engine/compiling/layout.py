"""Hold a transpiled circuit, where it sits on the device, and what one execution of it costs.

An *execution* is one shot of all the tiles at once, which is what a device bills.
"""

import json
import math
import statistics
import uuid
from collections import Counter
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
from qkm_runtime.engine.compiling.tiling import find_tiles, tile_losses
from qkm_runtime.engine.compiling.transpile import adopt_transpiled, transpile_narrow
from qkm_runtime.engine.options import EngineOptions
from qkm_runtime.utils.arrays import Floats, Ints

# On a sparse device, swaps and one-qubit gates about triple a multiplexer's two-qubit errors.
_ROUTING_FACTOR = 3
_MAX_IDEAL_QUBITS = 12
# The control instructions of each operation, by IBM's guide to job limits. Any other counts as 5,
# as a two-qubit gate does, and each circuit begins with 50 on every qubit.
_CONTROL_INSTRUCTIONS = {
    "barrier": 0,
    "rz": 1,
    "delay": 1,
    "sx": 2,
    "x": 2,
    "measure": 10,
    "reset": 17,
}
_OTHER_CONTROL_INSTRUCTIONS = 5
_INITIAL_CONTROL_INSTRUCTIONS = 50


@dataclass(frozen=True)
class Profile:
    """A layout in figures, as plans and summaries show it. The field names are stored.

    Attributes:
        qubits: The qubits of one tile.
        two_qubit_gates: Those of the transpiled circuit.
        depth: The transpiled circuit's depth.
        tiles: The number of tiles.
        fidelity: The product of the calibrated fidelities of the gates, on the median tile.
        seconds_per_execution: What one execution is billed, with the pause after it.
    """

    qubits: int
    two_qubit_gates: int
    depth: int
    tiles: int
    fidelity: float
    seconds_per_execution: float


@dataclass(frozen=True, eq=False)
class Layout:
    """A transpiled circuit and its tiles: the patches of the device that can each run it.

    Attributes:
        circuit: The transpiled circuit, on only the qubits that it uses.
        circuit_key: Identifies this transpilation, for a simulator's caches.
        columns: The caller's column for each of its parameters. The transpiler may drop some.
        tiles: The best comes first.
        profile: The layout in figures.
        source: What was transpiled, as `Canonical.as_stored`, to check a cache hit against.
    """

    circuit: QuantumCircuit
    circuit_key: str
    columns: tuple[int, ...]
    tiles: tuple[Tile, ...]
    profile: Profile
    source: QuantumCircuit | None = None

    def matches(self, circuit: Canonical) -> bool:
        """Tell whether this was built from `circuit`. With no `source`, the name is trusted."""
        if self.source is None or self.source is circuit.as_stored:
            return True
        return bool(self.source == circuit.as_stored)

    @cached_property
    def dynamic(self) -> bool:
        """Tell whether a simulator must run the circuit shot by shot."""
        return final_measurements(self.circuit) is None

    @cached_property
    def gate_angles(self) -> GateAngles:
        """Return the gates' angles as a function of the caller's parameter rows."""
        return GateAngles(self.circuit, self.columns)

    @cached_property
    def control_instructions(self) -> int:
        """Return the instructions that one row takes in the control system of its busiest qubit."""
        by_qubit: Counter[int] = Counter()
        for operation, qubits in operations(self.circuit):
            for qubit in qubits:
                by_qubit[qubit] += _CONTROL_INSTRUCTIONS.get(
                    operation.name, _OTHER_CONTROL_INSTRUCTIONS
                )
        return _INITIAL_CONTROL_INSTRUCTIONS + max(by_qubit.values(), default=0)

    @property
    def survives_storing(self) -> bool:
        """Tell whether it can run after `from_bytes`. QPY drops the content of Aer's errors."""
        return all(op.name != "quantum_channel" for op, _ in operations(self.circuit))

    def runs_on(self, calibration: Calibration) -> bool:
        """Tell whether every gate still works on every tile."""
        return all(map(math.isfinite, tile_losses(self.circuit, list(self.tiles), calibration)))

    def to_bytes(self) -> bytes:
        """Serialise the layout as a line of JSON, and then the circuit and its source as QPY."""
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
        """Read a layout that `to_bytes` wrote, in this release or an earlier one."""
        first_line, _, qpy_bytes = stored.partition(b"\n")
        header = json.loads(first_line)
        circuit, *sources = from_qpy(qpy_bytes)
        if header.get("delays"):
            circuit = with_delays(circuit, iter(header["delays"]))
        return cls(
            circuit=circuit,
            circuit_key=header["circuit_key"],
            columns=tuple(header["columns"]),
            tiles=tuple(map(tuple, header["tiles"])),
            profile=Profile(**header["profile"]),
            source=sources[0] if sources else None,
        )


@dataclass(frozen=True, eq=False)
class Prepared:
    """A circuit that is ready to sample: its layout, and the settings that it runs with.

    Attributes:
        key: The circuit's name in this run.
        layout: Where it runs now. A resume places it again if one of its qubits has died.
        profile: The figures that the run plans by. Unlike the layout's, they never change.
        rep_delay: The seconds between its shots, or None for the device's `default_delay`.
        default_delay: The device's default for that pause.
        busy_seconds: What an execution costs beside that pause.
        sampler_options: Options for IBM's Sampler, or None for the run's.
    """

    key: str
    layout: Layout
    profile: Profile
    rep_delay: float | None
    default_delay: float
    busy_seconds: float
    sampler_options: Mapping[str, Any] | None = None

    @classmethod
    def from_layout(
        cls, key: str, layout: Layout, calibration: Calibration, rep_delay: float | None
    ) -> Self:
        """Prepare a layout to run under this name, with `rep_delay` seconds between shots."""
        busy_seconds = _busy_seconds(layout.circuit, layout.tiles, calibration)
        prepared = cls(key, layout, layout.profile, None, calibration.rep_delay, busy_seconds)
        return prepared.with_delay(rep_delay)

    def with_delay(self, rep_delay: float | None) -> Self:
        """Return the same circuit with another pause between its shots, and the price of that."""
        delayed = replace(self, rep_delay=rep_delay)
        return replace(delayed, profile=replace(self.profile, seconds_per_execution=delayed.price))

    @property
    def price(self) -> float:
        """Return the seconds that one execution is billed."""
        delay = self.default_delay if self.rep_delay is None else self.rep_delay
        return self.busy_seconds + delay

    def ideal_outcomes(self, rows: Floats) -> tuple[Ints, Floats] | None:
        """Simulate parameter rows without noise, or return None if that would be slow.

        Returns:
            The outcomes as integers, and their probabilities with the shape (rows, outcomes).
        """
        layout = self.layout
        if layout.circuit.num_qubits > _MAX_IDEAL_QUBITS:
            return None
        pub = Pub(
            circuit=layout.circuit,
            circuit_key=layout.circuit_key,
            tiles=layout.tiles,
            rows=rows[:, list(layout.columns)],
            tile_of_row=np.zeros(len(rows), dtype=np.int64),
            shots=1,
            seed=(),
            first_row=0,
        )
        simulation = ExactSimulation.for_pub(pub, noise=None)
        if simulation is None:
            return None
        fused = simulation.should_fuse(layout.tiles[0], len(rows))
        probabilities = simulation.probabilities(pub, np.arange(len(rows)), fused=fused)
        outcomes = simulation.template.outcome_values(np.arange(probabilities.shape[1]))
        return outcomes, probabilities

    def listed_losses(self, calibration: Calibration) -> list[float]:
        """Return minus the log of the calibrated fidelity, for each tile of the `profile`."""
        # A layout that was placed again may have fewer tiles, which then take turns.
        tiles = list(islice(cycle(self.layout.tiles), self.profile.tiles))
        return tile_losses(self.layout.circuit, tiles, calibration)


def build_layout(
    source: Canonical, device: Device, calibration: Calibration, options: EngineOptions
) -> Layout:
    """Transpile a circuit once, unless the caller has, and find every good tile for the result."""
    circuit = source.circuit
    if device.simulated:
        circuit = rewritten(circuit, _as_plain_measure_and_reset)
    if source.pinned:
        circuit = adopt_transpiled(circuit, device, calibration)

    if source.home:
        home = source.home
        narrow = circuit
        is_tiled = True
    elif source.pinned:
        home = active_qubits(circuit)
        narrow = narrowed(circuit, home)
        is_tiled = False
    else:
        narrow, home = transpile_narrow(circuit, device, calibration)
        # Branches would make the tiles wait for each other.
        is_tiled = not narrow.has_control_flow_op()

    tiles = [home]
    if is_tiled:
        automatic_gap = 0 if source.touching else 1
        gap = automatic_gap if options.tile_gap == "auto" else options.tile_gap
        tiles = find_tiles(narrow, home, calibration, gap)
    if not options.tiling:
        tiles = tiles[:1]
    columns = tuple(parameter.index for parameter in narrow.parameters)
    profile = _build_profile(narrow, tiles, calibration)
    return Layout(narrow, uuid.uuid4().hex, columns, tuple(tiles), profile, source.as_stored)


def guess_fidelity(cx_gates: int, calibration: Calibration) -> float:
    """Estimate a circuit's fidelity from its number of CX gates, before it is built or routed."""
    errors = [error for (_, qubits), error in calibration.errors.items() if len(qubits) == 2]
    return math.exp(-_ROUTING_FACTOR * cx_gates * statistics.median(errors or [0.0]))


def _as_plain_measure_and_reset(operation: Operation) -> QuantumCircuit | None:
    """Return IBM's quicker mid-circuit measurements and resets as the plain ones that Aer knows."""
    measures = operation.name.startswith("measure_")
    resets = "reset" in operation.name.split("_")
    if operation.name == "reset" or not (measures or resets) or operation.num_qubits != 1:
        return None
    plain = QuantumCircuit(1, operation.num_clbits)
    if measures:
        plain.measure(0, 0)
    if resets:
        plain.reset(0)
    return plain


def _build_profile(
    circuit: QuantumCircuit, tiles: Sequence[Tile], calibration: Calibration
) -> Profile:
    widths = [len(on) for op, on in operations(circuit) if op.name not in NOISE_INSTRUCTIONS]
    (median_loss,) = tile_losses(circuit, [tiles[len(tiles) // 2]], calibration)
    return Profile(
        qubits=circuit.num_qubits,
        two_qubit_gates=sum(map(_two_qubit_gates, widths)),
        depth=circuit.depth(),
        tiles=len(tiles),
        fidelity=math.exp(-median_loss),
        seconds_per_execution=calibration.rep_delay + _busy_seconds(circuit, tiles, calibration),
    )


@cache
def _two_qubit_gates(width: int) -> int:
    """Return the two-qubit gates that a gate on `width` qubits counts as.

    Only simulators keep gates on more than two. Each counts as a controlled X of its width.
    """
    if width <= 2:
        return int(width == 2)
    circuit = QuantumCircuit(width)
    circuit.append(MCXGate(width - 1), range(width))
    return int(transpile(circuit, basis_gates=["u", "cx"], optimization_level=0).count_ops()["cx"])


def _busy_seconds(
    circuit: QuantumCircuit, tiles: Sequence[Tile], calibration: Calibration
) -> float:
    """Return the circuit's duration on its slowest tile, plus the overhead of an execution."""
    busy_until = np.zeros((circuit.num_qubits, len(tiles)))
    durations: dict[object, Floats] = {}
    for operation, qubits in operations(circuit):
        step = (operation.name, qubits)
        # Two delays on one qubit may differ in length.
        if step not in durations or operation.name == "delay":
            durations[step] = np.array(
                [calibration.seconds(operation, tuple(tile[q] for q in qubits)) for tile in tiles]
            )
        start = busy_until[list(qubits)].max(axis=0, initial=0)
        busy_until[list(qubits)] = start + durations[step]
    return float(busy_until.max()) + EXECUTION_OVERHEAD
