"""Aer's noise, looked up one instruction at a time, so that idle qubits cost nothing."""

import copy
import math
from functools import cache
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
from qkm_runtime.devices.simulation.channels import gate_channel
from qkm_runtime.utils.arrays import Floats


class Noise(Protocol):
    """A device's noise, by instruction and physical qubits."""

    def describe(self) -> object:
        """All that tells this noise from another, as lists, dicts and arrays."""

    def during(self, rep_delay: float | None, tiles: tuple[Tile, ...]) -> "Noise":
        """The noise while these tiles run at once, with this pause between shots."""
        return self

    def error(self, name: str, qubits: Qubits) -> QuantumError | None:
        """The channel that follows a gate, or that precedes a measurement."""

    def channel(self, name: str, qubits: Qubits) -> NDArray[Any] | None:
        """The same as `error`, as a superoperator."""

    def readout(self, qubit: int, moment: int) -> Floats | None:
        """Row i has the chances of reading 0 and 1 when the qubit is i.

        Noise that drifts differs with the `moment`, which is a request's seed.
        """

    def with_passes(self, circuit: QuantumCircuit, tile: Tile) -> QuantumCircuit:
        """The circuit with the noise that depends on more than a name, such as a delay's."""


class CalibratedNoise(Noise):
    """What `NoiseModel.from_backend` builds, with every error rate times `scale`."""

    def __init__(self, calibration: Calibration, scale: float) -> None:
        self._calibration = calibration
        self._scale = scale
        self._errors = cache(self._build_error)
        self._channels = cache(self._build_channel)

    def describe(self) -> object:
        return f"{self._calibration.exact_key}*{self._scale}"

    def error(self, name: str, qubits: Qubits) -> QuantumError | None:
        return self._errors(name, qubits)

    def channel(self, name: str, qubits: Qubits) -> NDArray[Any] | None:
        return self._channels(name, qubits)

    def readout(self, qubit: int, moment: int) -> Floats | None:
        error = self._calibration.errors.get(("measure", (qubit,)), 0.0)
        flip = min(error * self._scale, max(error, 0.5))
        return np.array([[1 - flip, flip], [flip, 1 - flip]]) if flip else None

    def with_passes(self, circuit: QuantumCircuit, tile: Tile) -> QuantumCircuit:
        if "delay" not in circuit.count_ops():
            return circuit
        qubits = [self._qubit(qubit) for qubit in tile]
        relax = RelaxationNoisePass(
            [qubit.t1 for qubit in qubits],
            [qubit.t2 for qubit in qubits],
            dt=self._calibration.target.dt,
            op_types=Delay,
        )
        return relax(circuit)

    def _error_rate(self, name: str, qubits: Qubits) -> float:
        return self._calibration.errors.get((name, qubits), 0.0) * self._scale

    def _scaled(self, name: str, qubits: Qubits) -> InstructionProperties | None:
        error = min(1.0, self._error_rate(name, qubits))
        duration = self._calibration.duration(name, qubits)
        if name == "measure" or not (error or duration):
            return None
        # Aer gives other instructions, such as a reset, only their relaxation.
        is_gate = isinstance(self._calibration.target.operation_from_name(name), Gate)
        error *= is_gate
        return InstructionProperties(duration=duration, error=error)

    def _build_channel(self, name: str, qubits: Qubits) -> NDArray[Any] | None:
        if (scaled := self._scaled(name, qubits)) is None:
            return None
        return gate_channel(scaled.error, scaled.duration, [self._qubit(q) for q in qubits])

    def _build_error(self, name: str, qubits: Qubits) -> QuantumError | None:
        if (scaled := self._scaled(name, qubits)) is None:
            return None
        alone = Target(qubit_properties=[self._qubit(qubit) for qubit in qubits])
        operation = self._calibration.target.operation_from_name(name)
        alone.add_instruction(operation, {tuple(range(len(qubits))): scaled}, name=name)
        return next((error for _, _, error in basic_device_gate_errors(target=alone)), None)

    def _qubit(self, qubit: int) -> QubitProperties:
        # Relaxation is part of a gate's error, so lifetimes shrink as the scale grows.
        known = self._calibration.target.qubit_properties
        t1, t2 = (known[qubit].t1, known[qubit].t2) if known and known[qubit] else (None, None)
        t1, t2 = t1 or math.inf, t2 or math.inf
        return QubitProperties(t1=t1 / self._scale, t2=min(t2, 2 * t1) / self._scale)


class ModelNoise(Noise):
    """A user's own `NoiseModel`. Aer has no public look-up, so this reads its tables."""

    def __init__(self, model: NoiseModel, n_qubits: int) -> None:
        # Errors do not change, so copies of the tables keep the caller's later edits out.
        self.model = copy.copy(model)
        vars(self.model).update({name: copy.copy(table) for name, table in vars(model).items()})
        self.model._local_quantum_errors = {
            k: dict(v) for k, v in model._local_quantum_errors.items()
        }
        self._n_qubits = n_qubits
        self._channels: dict[str, NDArray[Any]] = {}

    def describe(self) -> object:
        errors = sorted(
            self.model.to_dict()["errors"],
            key=lambda e: str((e["operations"], e.get("gate_qubits"))),
        )
        passes = [
            (type(each).__name__, _settings(each)) for each in self.model._custom_noise_passes
        ]
        return [error | {"id": None} for error in errors], passes, self.model.basis_gates

    def error(self, name: str, qubits: Qubits) -> QuantumError | None:
        local = self.model._local_quantum_errors.get(name, {}).get(qubits)
        return self.model._default_quantum_errors.get(name) if local is None else local

    def channel(self, name: str, qubits: Qubits) -> NDArray[Any] | None:
        if (error := self.error(name, qubits)) is None:
            return None
        if error.id not in self._channels:
            self._channels[error.id] = SuperOp(error).data
        return self._channels[error.id]

    def readout(self, qubit: int, moment: int) -> Floats | None:
        error = self.model._local_readout_errors.get((qubit,), self.model._default_readout_error)
        return None if error is None else np.asarray(error.probabilities, dtype=float)

    def with_passes(self, circuit: QuantumCircuit, tile: Tile) -> QuantumCircuit:
        if not self.model._custom_noise_passes:
            return circuit
        passes = PassManager(self.model._custom_noise_passes)
        return narrowed(passes.run(widened(circuit, tile, self._n_qubits)), tile)


def _settings(noise_pass: object) -> list[object]:
    """What a pass holds. A function counts by its code and by the values that it closes over."""
    found: list[object] = []
    for name, value in sorted(vars(noise_pass).items()):
        if code := getattr(value, "__code__", None):
            closure = [cell.cell_contents for cell in value.__closure__ or ()]
            value = [code.co_code, code.co_consts, value.__defaults__, closure]
        found += [name, value] if name.startswith("_") and name != "_hash" else []
    return found


def noise_name(operation: object) -> str:
    """Aer finds a gate's noise by its label, if it has one."""
    return str(getattr(operation, "label", None) or getattr(operation, "name", ""))


def cut_down_model(noise: Noise, circuit: QuantumCircuit, tile: Tile, moment: int) -> NoiseModel:
    """A noise model of only what `circuit` does on `tile`, numbered as the circuit is."""
    model = NoiseModel()
    for name, qubits in {(noise_name(op), qubits) for op, qubits in operations(circuit)}:
        error = noise.error(name, tuple(tile[qubit] for qubit in qubits))
        if error is not None:
            model.add_quantum_error(error, name, qubits, warnings=False)
    for index, qubit in enumerate(tile):
        readout = noise.readout(qubit, moment)
        if readout is not None:
            model.add_readout_error(ReadoutError(readout), [index], warnings=False)
    return model
