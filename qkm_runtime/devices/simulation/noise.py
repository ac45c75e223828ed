"""Look up Aer's noise one instruction at a time, so that a device's unused qubits cost nothing."""

import copy
import math
from collections.abc import Sequence
from functools import cache, reduce
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Gate
from qiskit.quantum_info import SuperOp
from qiskit.transpiler import InstructionProperties, PassManager, QubitProperties, Target
from qiskit_aer.noise import NoiseModel, QuantumError, ReadoutError, RelaxationNoisePass
from qiskit_aer.noise.device import basic_device_gate_errors

from qkm_runtime.devices.calibration import Calibration, Qubits
from qkm_runtime.devices.placement import Tile, narrowed, operations, widened
from qkm_runtime.utils.arrays import Floats


class Noise(Protocol):
    """A device's noise, by instruction and physical qubits."""

    def describe(self) -> object:
        """Return all that tells this noise from another, as lists, dicts and arrays."""

    def during(self, rep_delay: float | None, tiles: tuple[Tile, ...]) -> "Noise":
        """Return the noise while these tiles run at once, with this pause between shots."""
        return self

    def error(self, name: str, qubits: Qubits) -> QuantumError | None:
        """Return the error that follows a gate or precedes a measurement, if there is one."""

    def channel(self, name: str, qubits: Qubits) -> NDArray[Any] | None:
        """Return the same as `error`, as a superoperator."""

    def readout(self, qubit: int, moment: int) -> Floats | None:
        """Return a qubit's readout matrix, or None if it is read perfectly.

        Entry (i, j) is the probability of reading j when the qubit is i. Noise that drifts differs
        with the `moment`, which is a request's seed.
        """

    def with_passes(self, circuit: QuantumCircuit, tile: Tile) -> QuantumCircuit:
        """Return a narrow circuit with the noise that needs a transpiler pass written into it.

        That is noise which depends on more than an instruction's name, such as a delay's.
        """


class CalibratedNoise(Noise):
    """The noise that `NoiseModel.from_backend` builds, with every error rate times `scale`."""

    def __init__(self, calibration: Calibration, scale: float) -> None:
        self._calibration = calibration
        self._scale = scale
        self._cached_error = cache(self._build_error)
        self._cached_channel = cache(self._build_channel)

    def describe(self) -> object:
        """Return the calibration's hash and the scale."""
        return f"{self._calibration.exact_key}*{self._scale}"

    def error(self, name: str, qubits: Qubits) -> QuantumError | None:
        """Return the depolarising and relaxation that follow an instruction."""
        return self._cached_error(name, qubits)

    def channel(self, name: str, qubits: Qubits) -> NDArray[Any] | None:
        """Return the same as `error`, as a superoperator."""
        return self._cached_channel(name, qubits)

    def readout(self, qubit: int, moment: int) -> Floats | None:
        """Return a symmetric readout matrix. Scaling takes no error past one half."""
        error = self._calibration.errors.get(("measure", (qubit,)), 0.0)
        flip = min(error * self._scale, max(error, 0.5))
        return np.array([[1 - flip, flip], [flip, 1 - flip]]) if flip else None

    def with_passes(self, circuit: QuantumCircuit, tile: Tile) -> QuantumCircuit:
        """Return the circuit with relaxation during each of its delays."""
        if "delay" not in circuit.count_ops():
            return circuit
        lifetimes = [self._lifetimes(qubit) for qubit in tile]
        add_relaxation = RelaxationNoisePass(
            [qubit.t1 for qubit in lifetimes],
            [qubit.t2 for qubit in lifetimes],
            dt=self._calibration.target.dt,
            op_types=Delay,
        )
        return add_relaxation(circuit)

    def _error_rate(self, name: str, qubits: Qubits) -> float:
        return self._calibration.errors.get((name, qubits), 0.0) * self._scale

    def _scaled_properties(self, name: str, qubits: Qubits) -> InstructionProperties | None:
        """Return an instruction's duration and scaled error, or None if it has no channel."""
        error = min(1.0, self._error_rate(name, qubits))
        duration = self._calibration.duration(name, qubits)
        if name == "measure" or not (error or duration):
            return None
        if not isinstance(self._calibration.target.operation_from_name(name), Gate):
            # Aer gives other instructions, such as a reset, only their relaxation.
            error = 0.0
        return InstructionProperties(duration=duration, error=error)

    def _build_channel(self, name: str, qubits: Qubits) -> NDArray[Any] | None:
        properties = self._scaled_properties(name, qubits)
        if properties is None:
            return None
        lifetimes = [self._lifetimes(qubit) for qubit in qubits]
        return _gate_channel(properties.error, properties.duration, lifetimes)

    def _build_error(self, name: str, qubits: Qubits) -> QuantumError | None:
        properties = self._scaled_properties(name, qubits)
        if properties is None:
            return None
        # Aer builds a whole target's errors, so it gets a target of this one instruction.
        target = Target(qubit_properties=[self._lifetimes(qubit) for qubit in qubits])
        operation = self._calibration.target.operation_from_name(name)
        target.add_instruction(operation, {tuple(range(len(qubits))): properties}, name=name)
        return next((error for _, _, error in basic_device_gate_errors(target=target)), None)

    def _lifetimes(self, qubit: int) -> QubitProperties:
        """Return a qubit's T1 and T2, which shrink as the scale grows. Unlisted is infinite."""
        listed = self._calibration.target.qubit_properties
        t1 = t2 = math.inf
        if listed and listed[qubit]:
            t1 = listed[qubit].t1 or math.inf
            t2 = listed[qubit].t2 or math.inf
        return QubitProperties(t1=t1 / self._scale, t2=min(t2, 2 * t1) / self._scale)


class SingleSourceNoise(CalibratedNoise):
    """One source of a calibration's errors, as `NoiseModel.from_backend` has it with the rest off.

    Args:
        calibration: The listed errors.
        scale: Multiplies the source's error rates.
        source: "readout"; "gate", which is depolarising at each gate's whole listed error; or
            "relaxation", which is the decay by T1 and T2 during gates and delays.
    """

    def __init__(self, calibration: Calibration, scale: float, source: str) -> None:
        super().__init__(calibration, scale)
        self._source = source

    def describe(self) -> object:
        """Return the calibration's hash, the scale and the source."""
        return f"{super().describe()}*{self._source}"

    def readout(self, qubit: int, moment: int) -> Floats | None:
        """Return the calibrated readout matrix, if readout is the source."""
        return super().readout(qubit, moment) if self._source == "readout" else None

    def with_passes(self, circuit: QuantumCircuit, tile: Tile) -> QuantumCircuit:
        """Return the circuit with relaxation during its delays, if relaxation is the source."""
        return super().with_passes(circuit, tile) if self._source == "relaxation" else circuit

    def _scaled_properties(self, name: str, qubits: Qubits) -> InstructionProperties | None:
        properties = super()._scaled_properties(name, qubits)
        if properties is None:
            return None
        if self._source == "gate" and properties.error:
            # A gate that takes no time does not relax.
            return InstructionProperties(duration=0.0, error=properties.error)
        if self._source == "relaxation" and properties.duration:
            return InstructionProperties(duration=properties.duration, error=0.0)
        return None


class ModelNoise(Noise):
    """A custom `NoiseModel`. Aer has no public look-up, so this reads its private tables."""

    def __init__(self, model: NoiseModel, n_qubits: int) -> None:
        # The errors are immutable, so copies of the tables keep the caller's later edits out.
        self.model = copy.copy(model)
        vars(self.model).update({name: copy.copy(table) for name, table in vars(model).items()})
        self.model._local_quantum_errors = {
            name: dict(by_qubits) for name, by_qubits in model._local_quantum_errors.items()
        }
        self._n_qubits = n_qubits
        self._channels: dict[str, NDArray[Any]] = {}

    def describe(self) -> object:
        """Return the model's errors in a fixed order, its passes and its basis gates."""
        errors = sorted(
            self.model.to_dict()["errors"],
            key=lambda error: str((error["operations"], error.get("gate_qubits"))),
        )
        passes = [
            (type(noise_pass).__name__, _pass_settings(noise_pass))
            for noise_pass in self.model._custom_noise_passes
        ]
        # Aer gives each error a random id.
        return [error | {"id": None} for error in errors], passes, self.model.basis_gates

    def error(self, name: str, qubits: Qubits) -> QuantumError | None:
        """Return the model's error for these qubits, or else its error for all qubits."""
        local = self.model._local_quantum_errors.get(name, {}).get(qubits)
        return self.model._default_quantum_errors.get(name) if local is None else local

    def channel(self, name: str, qubits: Qubits) -> NDArray[Any] | None:
        """Return the same as `error`, as a superoperator."""
        error = self.error(name, qubits)
        if error is None:
            return None
        if error.id not in self._channels:
            self._channels[error.id] = SuperOp(error).data
        return self._channels[error.id]

    def readout(self, qubit: int, moment: int) -> Floats | None:
        """Return the model's readout matrix for this qubit, or else its default one."""
        error = self.model._local_readout_errors.get((qubit,), self.model._default_readout_error)
        return None if error is None else np.asarray(error.probabilities, dtype=float)

    def with_passes(self, circuit: QuantumCircuit, tile: Tile) -> QuantumCircuit:
        """Return the circuit after the model's custom passes, which see the device's qubits."""
        if not self.model._custom_noise_passes:
            return circuit
        passes = PassManager(self.model._custom_noise_passes)
        return narrowed(passes.run(widened(circuit, tile, self._n_qubits)), tile)


def _pass_settings(noise_pass: object) -> list[object]:
    """Return the names and values of a pass's private attributes, which hold its settings.

    A function counts by its code and by the values that it closes over.
    """
    settings: list[object] = []
    for name, value in sorted(vars(noise_pass).items()):
        if not name.startswith("_") or name == "_hash":
            continue
        if code := getattr(value, "__code__", None):
            closure = [cell.cell_contents for cell in value.__closure__ or ()]
            value = [code.co_code, code.co_consts, value.__defaults__, closure]
        settings += [name, value]
    return settings


def noise_label(operation: object) -> str:
    """Return the key under which Aer finds an operation's noise: its label, or else its name."""
    return str(getattr(operation, "label", None) or getattr(operation, "name", ""))


def tile_noise_model(noise: Noise, circuit: QuantumCircuit, tile: Tile, moment: int) -> NoiseModel:
    """Return a noise model of only what a narrow circuit does on a tile, with its numbering."""
    model = NoiseModel()
    for name, qubits in {(noise_label(op), qubits) for op, qubits in operations(circuit)}:
        error = noise.error(name, tuple(tile[qubit] for qubit in qubits))
        if error is not None:
            model.add_quantum_error(error, name, qubits, warnings=False)
    for index, qubit in enumerate(tile):
        readout = noise.readout(qubit, moment)
        if readout is not None:
            model.add_readout_error(ReadoutError(readout), [index], warnings=False)
    return model


def relaxation_kraus(qubit: QubitProperties, duration: float) -> list[Floats]:
    """Return the Kraus operators of a qubit's thermal relaxation over `duration` seconds."""
    stays_excited = math.exp(-duration / qubit.t1)
    coherence = math.exp(-duration / qubit.t2)
    dephasing = np.diag([0, math.sqrt(max(stays_excited - coherence**2, 0))])
    decay = np.array([[0, math.sqrt(1 - stays_excited)], [0, 0]])
    return [np.diag([1, coherence]), dephasing, decay]


def _relaxation_superop(qubit: QubitProperties, duration: float) -> Floats:
    """Return the same relaxation as a superoperator."""
    stays_excited = math.exp(-duration / qubit.t1)
    coherence = math.exp(-duration / qubit.t2)
    matrix = np.diag([1, coherence, coherence, stays_excited])
    matrix[0, 3] = 1 - stays_excited
    return matrix


def _gate_channel(error: float, duration: float, qubits: Sequence[QubitProperties]) -> Floats:
    """Return a calibrated gate's noise as a superoperator: depolarising, and then relaxation.

    Its average infidelity is `error`, or that of the relaxation alone if that is more. Aer builds
    the same channel as a mixture of up to 144 circuits, and expanding those for every gate of every
    tile takes longer than a whole fit. The tests hold the two equal.
    """
    relaxations = (SuperOp(_relaxation_superop(qubit, duration)) for qubit in qubits)
    relaxation: Floats = reduce(SuperOp.expand, relaxations).data.real
    dim = 2 ** len(qubits)
    fidelity = (np.trace(relaxation) / dim + 1) / (dim + 1)
    if error <= 1 - fidelity:
        return relaxation
    excess = min(error, dim / (dim + 1)) - (1 - fidelity)
    strength = min(dim * excess / (dim * fidelity - 1), dim**2 / (dim**2 - 1))
    identity = np.eye(dim).ravel()
    mixing: Floats = (1 - strength) * np.eye(dim**2) + strength * np.outer(identity, identity) / dim
    return relaxation @ mixing
