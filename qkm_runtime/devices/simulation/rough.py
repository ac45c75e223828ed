"""A fake backend made as rough as its device: calibrated noise, and what calibration leaves out.

`docs/simulation.md` gives each size's source, or says that it is assumed.
"""

import math
from collections import Counter, defaultdict
from functools import lru_cache, partial
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Instruction
from qiskit.circuit.library import CPhaseGate, RXGate, UnitaryGate
from qiskit_aer.noise import QuantumError, coherent_unitary_error

from qkm_runtime.devices.calibration import Calibration, Qubits
from qkm_runtime.devices.placement import Tile
from qkm_runtime.devices.simulation.channels import relaxation_kraus
from qkm_runtime.devices.simulation.noise import CalibratedNoise
from qkm_runtime.utils.arrays import Floats
from qkm_runtime.utils.hashing import digest

_ERROR_FACTOR = 2.0
_PREPARATION_ERROR = 0.002
# Bad starts grow as the delay falls below T1, by up to this share. Some qubits have more.
_HASTY_START_ERROR, _HASTY_SHARE, _HASTY_FACTOR = 0.01, 0.05, 4
# A two-qubit gate's error, over the listed one, while a neighbouring tile runs too.
_CROWDING = (1.25, 1.6)
# Static ZZ between neighbours, in hertz: with Heron's tunable couplers, and with fixed ones.
_TUNABLE_ZZ = (4e3, 7e3)
_FIXED_ZZ = (45e3, 75e3)
# Standard deviations over a device's gates, in radians.
_TWO_QUBIT_PHASE = 0.05
_OVER_ROTATION = 0.01
# The share of readout errors that read a 1 as 0.
_READOUT_DECAY_SHARE = 0.7
# The standard deviation of the logarithm of a readout error, from request to request.
_DRIFT = 0.25
# The share of qubits that are far worse than listed, and what each adds to its errors.
_STALE_SHARE = 0.04
_STALE_GATE_ERROR = (0.01, 0.06)
_STALE_READOUT_ERROR = (0.03, 0.15)

_Timed = tuple[int, int, CircuitInstruction, Qubits]


class RoughNoise(CalibratedNoise):
    """The faults are drawn once from the device's `name`, so every run meets the same device."""

    def __init__(
        self,
        calibration: Calibration,
        scale: float,
        name: str,
        rep_delay: float | None = None,
        tiles: tuple[Tile, ...] = (),
    ) -> None:
        super().__init__(calibration, scale)
        self._seed = int(digest(name), 16)
        n, rng = calibration.target.num_qubits, np.random.default_rng(self._seed)
        stale = rng.permutation(n) < round(_STALE_SHARE * n)
        self._stale_gate = stale * rng.uniform(*_STALE_GATE_ERROR, n) * scale
        self._stale_readout = stale * rng.uniform(*_STALE_READOUT_ERROR, n) * scale
        # An error rate grows with the square of an angle.
        self._over_rotation = rng.normal(0, _OVER_ROTATION * math.sqrt(scale), n)
        zz = _TUNABLE_ZZ if "cz" in calibration.target else _FIXED_ZZ
        self._zz = {pair: rng.uniform(*zz) * math.sqrt(scale) for pair in calibration.couplers}
        self._phase = {
            pair: rng.normal(0, _TWO_QUBIT_PHASE * math.sqrt(scale)) for pair in self._zz
        }
        self._crowding = rng.uniform(*_CROWDING, n)
        haste = (
            np.where(rng.permutation(n) < round(_HASTY_SHARE * n), _HASTY_FACTOR, 1)
            * _HASTY_START_ERROR
        )
        # The default delay is taken to be long enough, as it is where a device resets actively.
        needed = np.minimum([self._qubit(q).t1 * scale for q in range(n)], calibration.rep_delay)
        haste *= 0 if rep_delay is None else np.maximum(1 - rep_delay / needed, 0)
        self._bad_start = np.minimum((_PREPARATION_ERROR + haste) * scale, 0.5)
        # For each qubit, its rates of ZZ with those of other tiles.
        self._touching: dict[int, list[float]] = defaultdict(list)
        tile_of = {qubit: tile for tile in tiles for qubit in tile}
        for (a, b), rate in self._zz.items():
            if a in tile_of and b in tile_of and tile_of[a] != tile_of[b]:
                self._touching[a].append(rate)
                self._touching[b].append(rate)
        self._during = lru_cache(maxsize=16)(partial(RoughNoise, calibration, scale, name))

    def during(self, rep_delay: float | None, tiles: tuple[Tile, ...]) -> "RoughNoise":
        return self._during(rep_delay, tiles)

    def describe(self) -> object:
        return f"{super().describe()}*rough"

    def readout(self, qubit: int, moment: int) -> Floats:
        drift = np.random.default_rng([self._seed, moment, qubit]).lognormal(0, _DRIFT)
        error = drift * (self._error_rate("measure", (qubit,)) + self._stale_readout[qubit])
        up, down = np.minimum(
            2 * error * np.array([1 - _READOUT_DECAY_SHARE, _READOUT_DECAY_SHARE]), 0.5
        )
        return np.array([[1 - up, up], [down, 1 - down]])

    def with_passes(self, circuit: QuantumCircuit, tile: Tile) -> QuantumCircuit:
        """The circuit with faulty preparation, and relaxation and ZZ wherever a qubit waits."""
        rough = circuit.copy_empty_like()
        for qubit, flip in enumerate(self._bad_start[list(tile)]):
            rough.append(_by_chance(flip, np.eye(2)[::-1]), [qubit], copy=False)
        waits = _Waits(
            len(tile), [p for p in combinations(range(len(tile)), 2) if self._rate(tile, p)]
        )
        timed = self._as_late_as_possible(circuit, tile)
        touches = self._touches(timed, tile)
        for number, (start, stop, step, qubits) in enumerate(timed):
            for qubit, channel in touches.get(number, ()):
                rough.append(channel, [qubit], copy=False)
            waits.advance(start)
            self._settle(rough, tile, waits.collect(qubits))
            waits.occupy(qubits, start if step.name == "delay" else stop)
            rough.append(step, copy=False)
        waits.advance(0)
        self._settle(rough, tile, waits.collect(tuple(range(len(tile)))))
        return rough

    def _touches(self, timed: list[_Timed], tile: Tile) -> dict[int, list[tuple[int, Instruction]]]:
        """ZZ with other tiles, by the step that it comes before: the middle one of its qubit.

        A neighbour is 1 half the time, and then turns the qubit for as long as that is in use.
        """
        found = defaultdict(list)
        for qubit, physical in enumerate(tile):
            own = [
                n
                for n, (*_, step, on) in enumerate(timed)
                if qubit in on and step.name != "measure"
            ]
            for rate in self._touching.get(physical, []) if own else ():
                seconds = (timed[own[-1]][1] - timed[own[0]][0]) * 1e-9
                turn = np.diag([1, np.exp(2j * math.pi * rate * seconds)])
                found[own[len(own) // 2]].append((qubit, _by_chance(0.5, turn)))
        return found

    def _rate(self, tile: Tile, pair: Qubits) -> float:
        return self._zz.get(tuple(sorted(tile[qubit] for qubit in pair)), 0.0)

    def _settle(self, circuit: QuantumCircuit, tile: Tile, owed: dict[Qubits, int]) -> None:
        for qubits, nanoseconds in owed.items():
            seconds = nanoseconds * 1e-9
            if len(qubits) == 1:
                kraus = relaxation_kraus(self._qubit(tile[qubits[0]]), seconds)
                circuit.append(Instruction("kraus", 1, 0, kraus), qubits, copy=False)
            else:
                phase = CPhaseGate(2 * math.pi * self._rate(tile, qubits) * seconds)
                circuit.append(UnitaryGate(phase, check_input=False), qubits, copy=False)

    def _as_late_as_possible(self, circuit: QuantumCircuit, tile: Tile) -> list[_Timed]:
        """Each step with its start and stop in nanoseconds, in order. The circuit ends at 0."""
        needed_from = dict.fromkeys([*circuit.qubits, *circuit.clbits], 0)
        timed = []
        for step in reversed(circuit.data):
            qubits = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
            seconds = self._calibration.seconds(step.operation, tuple(tile[q] for q in qubits))
            wires = [*step.qubits, *(circuit.clbits if step.is_control_flow() else step.clbits)]
            stop = min(map(needed_from.__getitem__, wires), default=0)
            start = stop - round(seconds * 1e9)
            needed_from |= dict.fromkeys(wires, start)
            timed.append((start, stop, step, qubits))
        # Steps that start together keep the circuit's order.
        timed.reverse()
        return sorted(timed, key=lambda entry: entry[0])

    def _error_rate(self, name: str, qubits: Qubits) -> float:
        stale = float(self._stale_gate[list(qubits)].sum()) if len(qubits) == 2 else 0.0
        listed = (name, qubits) in self._calibration.errors
        crowded = [self._crowding[q] for q in qubits if q in self._touching and len(qubits) == 2]
        return (
            _ERROR_FACTOR * float(max(crowded, default=1)) * super()._error_rate(name, qubits)
            + stale * listed
        )

    def _miscalibration(self, name: str, qubits: Qubits) -> NDArray[Any] | None:
        if name in ("sx", "x"):
            return np.asarray(RXGate(self._over_rotation[qubits[0]] * (1 + (name == "x"))))
        if len(qubits) == 2:
            return np.asarray(CPhaseGate(self._phase.get(tuple(sorted(qubits)), 0.0)))
        return None

    def _build_channel(self, name: str, qubits: Qubits) -> NDArray[Any] | None:
        channel = super()._build_channel(name, qubits)
        if channel is None or (turn := self._miscalibration(name, qubits)) is None:
            return channel
        return np.asarray(channel @ np.kron(turn.conj(), turn))

    def _build_error(self, name: str, qubits: Qubits) -> QuantumError | None:
        error = super()._build_error(name, qubits)
        if error is None or (turn := self._miscalibration(name, qubits)) is None:
            return error
        return coherent_unitary_error(turn).compose(error)


def _by_chance(chance: float, unitary: NDArray[Any]) -> Instruction:
    return Instruction(
        "kraus", 1, 0, [math.sqrt(1 - chance) * np.eye(2), math.sqrt(chance) * unitary]
    )


class _Waits:
    """Counts the nanoseconds that each qubit has idled, and each pair has had an idle member."""

    def __init__(self, n_qubits: int, pairs: list[tuple[int, int]]) -> None:
        self._groups: list[Qubits] = [*((qubit,) for qubit in range(n_qubits)), *pairs]
        # A qubit that has not been used yet is in its ground state, and nothing happens to it.
        self._busy_until: dict[int, int] = {}
        self._owed: Counter[Qubits] = Counter()
        self._now: float = -math.inf

    def advance(self, moment: int) -> None:
        for group in self._groups:
            if all(qubit in self._busy_until for qubit in group):
                idle_from = max(self._now, min(self._busy_until[qubit] for qubit in group))
                self._owed[group] += int(max(moment - idle_from, 0))
        self._now = moment

    def occupy(self, qubits: Qubits, until: int) -> None:
        self._busy_until |= dict.fromkeys(qubits, until)

    def collect(self, qubits: Qubits) -> dict[Qubits, int]:
        """What is owed by the groups that hold any of `qubits`. They then owe nothing."""
        due = [
            group
            for group, owed in self._owed.items()
            if owed and not set(group).isdisjoint(qubits)
        ]
        return {group: self._owed.pop(group) for group in due}
