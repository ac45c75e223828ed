"""Make a fake backend as rough as its device, by adding what a calibration leaves out.

`docs/explanations/simulation.md` gives the source of each figure, or says that it is assumed.
"""

import math
from collections import Counter, defaultdict
from functools import lru_cache, partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Instruction
from qiskit.circuit.library import CPhaseGate, RXGate, UnitaryGate
from qiskit_aer.noise import QuantumError, coherent_unitary_error

from qkm_runtime.devices.calibration import Calibration, Qubits
from qkm_runtime.devices.placement import Tile
from qkm_runtime.devices.simulation.noise import CalibratedNoise, relaxation_kraus
from qkm_runtime.utils.arrays import Bools, Floats
from qkm_runtime.utils.hashing import digest

# Gate and readout errors are this many times the listed ones.
_ERROR_FACTOR = 2.0
_PREPARATION_ERROR = 0.002
# As the delay between shots falls below T1, up to this share more of the shots start in 1.
_SHORT_DELAY_ERROR = 0.01
# This share of the qubits is slow to reset, and has so many times that error.
_SLOW_RESET_SHARE = 0.05
_SLOW_RESET_FACTOR = 4
# The range of the factor on a two-qubit gate's error while a neighbouring tile runs too.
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


class _TimedStep(NamedTuple):
    """An instruction, its qubits' indices, and its start and stop in nanoseconds."""

    start: int
    stop: int
    instruction: CircuitInstruction
    qubits: Qubits


class RoughNoise(CalibratedNoise):
    """Calibrated noise, with idling, crosstalk, coherent errors, stale qubits and drift.

    Args:
        calibration: The listed errors.
        scale: Multiplies all error rates.
        name: The device's name. It seeds the faults, so every run meets the same device.
        rep_delay: The seconds between shots, or None for the default.
        tiles: The tiles that run at once, and so disturb each other where they touch.
    """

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
        n_qubits = calibration.target.num_qubits
        # Seeded results depend on the order of these draws.
        rng = np.random.default_rng(self._seed)
        is_stale = rng.permutation(n_qubits) < round(_STALE_SHARE * n_qubits)
        self._stale_gate = is_stale * rng.uniform(*_STALE_GATE_ERROR, n_qubits) * scale
        self._stale_readout = is_stale * rng.uniform(*_STALE_READOUT_ERROR, n_qubits) * scale
        # An error rate grows with the square of an angle.
        angle_scale = math.sqrt(scale)
        self._over_rotation = rng.normal(0, _OVER_ROTATION * angle_scale, n_qubits)
        zz_range = _TUNABLE_ZZ if "cz" in calibration.target else _FIXED_ZZ
        self._zz = {pair: rng.uniform(*zz_range) * angle_scale for pair in calibration.couplers}
        self._phase = {pair: rng.normal(0, _TWO_QUBIT_PHASE * angle_scale) for pair in self._zz}
        self._crowding = rng.uniform(*_CROWDING, n_qubits)
        is_slow = rng.permutation(n_qubits) < round(_SLOW_RESET_SHARE * n_qubits)

        self._preparation_error = self._preparation_errors(is_slow, rep_delay)
        self._zz_with_other_tiles = self._zz_between(tiles)
        self._cached_variant = lru_cache(maxsize=16)(partial(RoughNoise, calibration, scale, name))

    def during(self, rep_delay: float | None, tiles: tuple[Tile, ...]) -> "RoughNoise":
        """Return the same device's noise while these tiles run, with this pause between shots."""
        return self._cached_variant(rep_delay, tiles)

    def describe(self) -> object:
        """Return the calibration's hash and the scale, marked as rough."""
        return f"{super().describe()}*rough"

    def readout(self, qubit: int, moment: int) -> Floats:
        """Return a readout matrix that favours 0, and that drifts from moment to moment."""
        drift = np.random.default_rng([self._seed, moment, qubit]).lognormal(0, _DRIFT)
        error = drift * (self._error_rate("measure", (qubit,)) + self._stale_readout[qubit])
        up = min(2 * error * (1 - _READOUT_DECAY_SHARE), 0.5)
        down = min(2 * error * _READOUT_DECAY_SHARE, 0.5)
        return np.array([[1 - up, up], [down, 1 - down]])

    def with_passes(self, circuit: QuantumCircuit, tile: Tile) -> QuantumCircuit:
        """Return the circuit with faulty preparation, and relaxation and ZZ wherever it idles."""
        rough = circuit.copy_empty_like()
        for qubit, probability in enumerate(self._preparation_error[list(tile)]):
            rough.append(
                _unitary_with_probability(probability, np.eye(2)[::-1]), [qubit], copy=False
            )
        all_qubits = tuple(range(len(tile)))
        coupled = [pair for pair in combinations(all_qubits, 2) if self._zz_rate(tile, pair)]
        idle_times = _IdleTimes(len(tile), coupled)
        schedule = self._schedule(circuit, tile)
        crosstalk = self._crosstalk(schedule, tile)
        for position, (start, stop, instruction, qubits) in enumerate(schedule):
            for qubit, channel in crosstalk.get(position, ()):
                rough.append(channel, [qubit], copy=False)
            idle_times.advance(start)
            self._append_idle_noise(rough, tile, idle_times.take(qubits))
            # A delay is idle time, and does not keep its qubit busy.
            idle_times.occupy(qubits, start if instruction.name == "delay" else stop)
            rough.append(instruction, copy=False)
        idle_times.advance(0)
        self._append_idle_noise(rough, tile, idle_times.take(all_qubits))
        return rough

    def _preparation_errors(self, is_slow: Bools, rep_delay: float | None) -> Floats:
        """Return each qubit's probability of starting a shot in 1."""
        extra = np.zeros(len(is_slow))
        if rep_delay is not None:
            t1 = [self._lifetimes(qubit).t1 * self._scale for qubit in range(len(is_slow))]
            # The default delay is taken to be long enough, as it is where a device resets actively.
            needed_delay = np.minimum(t1, self._calibration.rep_delay)
            shortfall = np.maximum(1 - rep_delay / needed_delay, 0)
            extra = np.where(is_slow, _SLOW_RESET_FACTOR, 1) * _SHORT_DELAY_ERROR * shortfall
        return np.minimum((_PREPARATION_ERROR + extra) * self._scale, 0.5)

    def _zz_between(self, tiles: tuple[Tile, ...]) -> dict[int, list[float]]:
        """Return, for each qubit that touches another tile, its ZZ rates with that tile."""
        rates = defaultdict(list)
        tile_of = {qubit: tile for tile in tiles for qubit in tile}
        for (a, b), rate in self._zz.items():
            if a in tile_of and b in tile_of and tile_of[a] != tile_of[b]:
                rates[a].append(rate)
                rates[b].append(rate)
        return dict(rates)

    def _zz_rate(self, tile: Tile, pair: Qubits) -> float:
        """Return the ZZ rate in hertz between two qubits of a narrow circuit."""
        return self._zz.get(tuple(sorted(tile[qubit] for qubit in pair)), 0.0)

    def _schedule(self, circuit: QuantumCircuit, tile: Tile) -> list[_TimedStep]:
        """Schedule each step as late as possible, and sort by start. The circuit ends at 0."""
        next_use = dict.fromkeys([*circuit.qubits, *circuit.clbits], 0)
        schedule = []
        for step in reversed(circuit.data):
            qubits = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
            seconds = self._calibration.seconds(step.operation, tuple(tile[q] for q in qubits))
            wires = [*step.qubits, *(circuit.clbits if step.is_control_flow() else step.clbits)]
            stop = min((next_use[wire] for wire in wires), default=0)
            start = stop - round(seconds * 1e9)
            next_use |= dict.fromkeys(wires, start)
            schedule.append(_TimedStep(start, stop, step, qubits))
        # Steps that start together keep the circuit's order.
        schedule.reverse()
        return sorted(schedule, key=lambda step: step.start)

    def _crosstalk(
        self, schedule: list[_TimedStep], tile: Tile
    ) -> dict[int, list[tuple[int, Instruction]]]:
        """Return the ZZ from other tiles, as qubits and channels by their place in the schedule.

        A neighbour is 1 half the time, and then turns the qubit for as long as that is in use. The
        whole turn is applied before the qubit's middle step.
        """
        channels = defaultdict(list)
        for qubit, physical_qubit in enumerate(tile):
            positions = [
                position
                for position, step in enumerate(schedule)
                if qubit in step.qubits and step.instruction.name != "measure"
            ]
            if not positions:
                continue
            seconds = (schedule[positions[-1]].stop - schedule[positions[0]].start) * 1e-9
            middle = positions[len(positions) // 2]
            for rate in self._zz_with_other_tiles.get(physical_qubit, []):
                turn = np.diag([1, np.exp(2j * math.pi * rate * seconds)])
                channels[middle].append((qubit, _unitary_with_probability(0.5, turn)))
        return channels

    def _append_idle_noise(
        self, circuit: QuantumCircuit, tile: Tile, idle_times: dict[Qubits, int]
    ) -> None:
        """Append relaxation for each single qubit's idle time, and a ZZ phase for each pair's."""
        for qubits, nanoseconds in idle_times.items():
            seconds = nanoseconds * 1e-9
            if len(qubits) == 1:
                kraus = relaxation_kraus(self._lifetimes(tile[qubits[0]]), seconds)
                circuit.append(Instruction("kraus", 1, 0, kraus), qubits, copy=False)
            else:
                phase = CPhaseGate(2 * math.pi * self._zz_rate(tile, qubits) * seconds)
                circuit.append(UnitaryGate(phase, check_input=False), qubits, copy=False)

    def _error_rate(self, name: str, qubits: Qubits) -> float:
        listed_rate = super()._error_rate(name, qubits)
        if len(qubits) != 2:
            return _ERROR_FACTOR * listed_rate
        crowding = [self._crowding[qubit] for qubit in qubits if qubit in self._zz_with_other_tiles]
        rate = _ERROR_FACTOR * float(max(crowding, default=1)) * listed_rate
        if (name, qubits) in self._calibration.errors:
            rate += float(self._stale_gate[list(qubits)].sum())
        return rate

    def _coherent_error(self, name: str, qubits: Qubits) -> NDArray[Any] | None:
        """Return the unitary by which a gate is miscalibrated, if it is."""
        if name in ("sx", "x"):
            quarter_turns = 2 if name == "x" else 1
            return np.asarray(RXGate(self._over_rotation[qubits[0]] * quarter_turns))
        if len(qubits) == 2:
            return np.asarray(CPhaseGate(self._phase.get(tuple(sorted(qubits)), 0.0)))
        return None

    def _build_channel(self, name: str, qubits: Qubits) -> NDArray[Any] | None:
        channel = super()._build_channel(name, qubits)
        unitary = self._coherent_error(name, qubits)
        if channel is None or unitary is None:
            return channel
        return np.asarray(channel @ np.kron(unitary.conj(), unitary))

    def _build_error(self, name: str, qubits: Qubits) -> QuantumError | None:
        error = super()._build_error(name, qubits)
        unitary = self._coherent_error(name, qubits)
        if error is None or unitary is None:
            return error
        return coherent_unitary_error(unitary).compose(error)


def _unitary_with_probability(probability: float, unitary: NDArray[Any]) -> Instruction:
    """Return a one-qubit channel that applies the unitary with this probability."""
    kraus = [math.sqrt(1 - probability) * np.eye(2), math.sqrt(probability) * unitary]
    return Instruction("kraus", 1, 0, kraus)


class _IdleTimes:
    """The nanoseconds that each qubit has idled, and that each pair has had an idle member."""

    def __init__(self, n_qubits: int, pairs: list[tuple[int, int]]) -> None:
        self._groups: list[Qubits] = [*((qubit,) for qubit in range(n_qubits)), *pairs]
        # A qubit that has not been used yet is in its ground state, and nothing happens to it.
        self._busy_until: dict[int, int] = {}
        self._idle: Counter[Qubits] = Counter()
        self._now: float = -math.inf

    def advance(self, moment: int) -> None:
        """Move the clock on to `moment`, and add up the idle time on the way."""
        for group in self._groups:
            if all(qubit in self._busy_until for qubit in group):
                idle_from = max(self._now, min(self._busy_until[qubit] for qubit in group))
                self._idle[group] += int(max(moment - idle_from, 0))
        self._now = moment

    def occupy(self, qubits: Qubits, until: int) -> None:
        """Mark the qubits as busy until this moment."""
        self._busy_until |= dict.fromkeys(qubits, until)

    def take(self, qubits: Qubits) -> dict[Qubits, int]:
        """Return and reset the idle time of each group that holds any of the qubits."""
        groups = [
            group
            for group, nanoseconds in self._idle.items()
            if nanoseconds and not set(group).isdisjoint(qubits)
        ]
        return {group: self._idle.pop(group) for group in groups}
