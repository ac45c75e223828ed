"""Exact outcome probabilities from Aer, for circuits that measure only at their end.

One simulation then serves any number of shots, and each row's shots can be drawn with a seed of
its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction, ParameterVector
from qiskit_aer import AerSimulator

from qkm_runtime._arrays import Floats, Ints
from qkm_runtime.devices.errors import DeviceError
from qkm_runtime.devices.expressions import Expressions, is_free
from qkm_runtime.devices.protocol import Tile
from qkm_runtime.devices.simulation.noise import Noise, noise_name

# Below these sizes, threads and gate fusion cost more than they save.
_SMALL_STATE = 2**10
_FUSE_ABOVE_QUBITS = 5


class Template:
    """A circuit's gates alone, with a plain parameter for each angle expression."""

    def __init__(self, circuit: QuantumCircuit, bit_of: dict[int, int]) -> None:
        self.bit_of = bit_of
        self.expressions = Expressions(circuit)
        self.angles = ParameterVector("angle", len(self.expressions))
        fresh = iter(self.angles)
        self.circuit = circuit.copy_empty_like()
        self.circuit.global_phase = 0
        for step in circuit.data:
            operation = step.operation
            if step.is_parameterized():
                operation = operation.copy()
                operation.params = [next(fresh) if is_free(p) else p for p in step.params]
            if step.name not in ("measure", "barrier"):
                self.circuit.append(operation, step.qubits, copy=False)

    def outcome_values(self, indices: Ints) -> Ints:
        """From positions in a distribution to the integers that the classical bits spell."""
        values = np.zeros_like(indices)
        for position, bit in enumerate(self.bit_of.values()):
            values |= ((indices >> position) & 1) << bit
        return values


@dataclass(frozen=True, eq=False)
class Program:
    """A template with one tile's noise written into it."""

    template: Template
    circuit: QuantumCircuit
    readouts: tuple[Floats | None, ...]
    mixed: bool

    @property
    def state_size(self) -> int:
        return int((4 if self.mixed else 2) ** self.circuit.num_qubits)


def program_for(template: Template, noise: Noise | None, tile: Tile) -> Program:
    measured = list(template.bit_of)
    if noise is None:
        circuit = template.circuit.copy()
        circuit.save_probabilities(measured)
        return Program(template, circuit, (), mixed=False)

    circuit = template.circuit.copy_empty_like()

    def add_error(name: str, qubits: Sequence[int]) -> None:
        channel = noise.channel(name, tuple(tile[qubit] for qubit in qubits))
        if channel is not None:
            step = Instruction("superop", len(qubits), 0, [channel.astype(complex)])
            circuit.append(step, qubits, copy=False)

    for step in noise.with_passes(template.circuit, tile).data:
        qubits = [template.circuit.find_bit(qubit).index for qubit in step.qubits]
        circuit.append(step.operation, qubits, copy=False)
        add_error(noise_name(step), qubits)
    for qubit in measured:
        add_error("measure", [qubit])
    circuit.save_probabilities(measured)
    readouts = tuple(noise.readout(tile[qubit]) for qubit in measured)
    return Program(template, circuit, readouts, mixed=True)


def distributions(work: Sequence[tuple[Program, Floats]]) -> list[Floats]:
    """For each program of one template and its rows, the probabilities as (rows, outcomes)."""
    first = work[0][0]
    angles = first.template.angles
    binds = [
        dict(zip(angles, program.template.expressions.values(rows).tolist(), strict=True))
        for program, rows in work
    ]
    simulator = _simulator(first.mixed, first.state_size < _SMALL_STATE)
    circuits = [program.circuit for program, _ in work]
    result = simulator.run(circuits, parameter_binds=binds if angles else None, shots=1).result()
    if not result.success:
        raise DeviceError(f"Aer could not simulate the circuit: {result.status}")
    saved = np.array([experiment.data.probabilities for experiment in result.results])
    if not angles:
        saved = np.repeat(saved, [len(rows) for _, rows in work], axis=0)
    parts = np.split(saved, np.cumsum([len(rows) for _, rows in work])[:-1])
    return [
        _misread(part, program.readouts) for part, (program, _) in zip(parts, work, strict=True)
    ]


def _misread(probabilities: Floats, readouts: Sequence[Floats | None]) -> Floats:
    for position, readout in enumerate(readouts):
        if readout is not None:
            by_bit = probabilities.reshape(len(probabilities), -1, 2, 2**position)
            probabilities = np.einsum("rhil,ij->rhjl", by_bit, readout).reshape(len(by_bit), -1)
    return probabilities


@cache
def _simulator(mixed: bool, small: bool) -> AerSimulator:
    options: dict[str, object] = {"max_parallel_experiments": 0}
    if small:
        options = {"max_parallel_threads": 1, "runtime_parameter_bind_enable": True}
    elif mixed:
        options["fusion_threshold"] = _FUSE_ABOVE_QUBITS
    return AerSimulator(method="density_matrix" if mixed else "statevector", **options)
