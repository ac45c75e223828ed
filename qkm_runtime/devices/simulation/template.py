"""Describe a circuit that measures only at its end, and get its exact probabilities from Aer.

Aer is the reference against which the faster simulation in `blocks` is tested.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any
from uuid import UUID

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import ControlledGate, Gate, Instruction, Operation, ParameterVector
from qiskit_aer import AerSimulator

from qkm_runtime.devices.errors import InvalidJobError
from qkm_runtime.devices.expressions import Expressions, free_arguments, is_free
from qkm_runtime.devices.placement import Tile, operations
from qkm_runtime.devices.simulation.noise import Noise, noise_label
from qkm_runtime.utils.arrays import Floats, Ints

Step = tuple[Operation | NDArray[Any], tuple[int, ...]]
"""An operation, or a noise channel as a superoperator, with the qubits that it acts on."""

# For a state of fewer values than this, threads cost more than they save.
_SMALL_STATE = 2**10
# Likewise for Aer's gate fusion, on a density matrix of up to this many qubits.
_AER_FUSION_THRESHOLD = 5


class Template:
    """A circuit's gates without its measurements, with a plain parameter for each expression.

    Args:
        circuit: A transpiled circuit that measures only at its end.
        bit_of: The classical bit of each measured qubit. The first qubit in it gives the lowest
            bit of an outcome's index in a distribution, and so on.

    Attributes:
        circuit: The gates alone.
        angles: Their parameters.
        expressions: Gives the values of `angles` from rows for the original circuit.
    """

    def __init__(self, circuit: QuantumCircuit, bit_of: dict[int, int]) -> None:
        self.bit_of = bit_of
        free = [value for step in circuit.data for value in step.params if is_free(value)]
        self.expressions = Expressions(free, circuit.parameters)
        # With a fixed UUID, programs built from an earlier template of this circuit still bind.
        self.angles = ParameterVector("angle", len(free), uuid=UUID(int=2 << 64))
        unused_angles = iter(self.angles)
        self.circuit = circuit.copy_empty_like()
        self.circuit.global_phase = 0
        for step in circuit.data:
            operation = step.operation
            if step.is_parameterized():
                operation = operation.copy()
                operation.params = [next(unused_angles) if is_free(p) else p for p in step.params]
            if step.name not in ("measure", "barrier"):
                self.circuit.append(operation, step.qubits, copy=False)

    def steps(self, noise: Noise | None, tile: Tile) -> Iterator[Step]:
        """Yield each gate and noise channel that acts on a tile before its qubits are read."""
        if noise is None:
            yield from operations(self.circuit)
            return

        def noise_steps(name: str, qubits: tuple[int, ...]) -> list[Step]:
            channel = noise.channel(name, tuple(tile[qubit] for qubit in qubits))
            return [] if channel is None else [(channel, qubits)]

        for operation, qubits in operations(noise.with_passes(self.circuit, tile)):
            yield operation, qubits
            yield from noise_steps(noise_label(operation), qubits)
        for qubit in self.bit_of:
            yield from noise_steps("measure", (qubit,))

    def outcome_values(self, indices: Ints) -> Ints:
        """Convert indices in a distribution to the integers that the classical bits spell."""
        values = np.zeros_like(indices)
        for position, bit in enumerate(self.bit_of.values()):
            values |= ((indices >> position) & 1) << bit
        return values


def apply_readout_errors(probabilities: Floats, readouts: Sequence[Floats | None]) -> Floats:
    """Apply readout errors to outcome probabilities with the shape (rows, outcomes).

    `readouts` has a 2 × 2 matrix for each bit, lowest first, or None for a perfect one. Its entry
    (i, j) is the probability of reading j when the qubit is i.
    """
    for position, readout in enumerate(readouts):
        if readout is not None:
            by_bit = probabilities.reshape(len(probabilities), -1, 2, 2**position)
            read = by_bit[:, :, :1] * readout[0, :, None] + by_bit[:, :, 1:] * readout[1, :, None]
            probabilities = read.reshape(len(by_bit), -1)
    return probabilities


def aer_program(template: Template, noise: Noise | None, tile: Tile) -> QuantumCircuit:
    """Return a circuit for Aer that holds one tile's noise, and saves the probabilities."""
    program = template.circuit.copy_empty_like()
    native_gates = _native_gates(noisy=noise is not None)
    for step, qubits in template.steps(noise, tile):
        if isinstance(step, np.ndarray):
            step = Instruction("superop", len(qubits), 0, [step.astype(complex)])
        _append_as_native(program, step, qubits, native_gates)
    program.save_probabilities(list(template.bit_of))
    return program


def run_programs(
    template: Template, work: Sequence[tuple[QuantumCircuit, Floats]], *, noisy: bool
) -> list[Floats]:
    """Run programs on Aer, and return each one's probabilities with the shape (rows, outcomes).

    Args:
        template: What the programs were built from.
        work: Each program, with its values of `template.angles` in the shape (angles, rows).
        noisy: Whether the programs hold noise, and so need density matrices.
    """
    programs = [program for program, _ in work]
    n_rows = [values.shape[1] for _, values in work]
    bindings = None
    if template.angles:
        bindings = [dict(zip(template.angles, values.tolist(), strict=True)) for _, values in work]
    state_size = (4 if noisy else 2) ** template.circuit.num_qubits
    simulator = _simulator(noisy=noisy, small=state_size < _SMALL_STATE)
    result = simulator.run(programs, parameter_binds=bindings, shots=1).result()
    if not result.success:
        raise InvalidJobError(f"Aer could not simulate the circuit: {result.status}")
    probabilities = np.array([experiment.data.probabilities for experiment in result.results])
    if bindings is None:
        # A program with no parameters ran once, for all of its rows.
        probabilities = np.repeat(probabilities, n_rows, axis=0)
    return np.split(probabilities, np.cumsum(n_rows)[:-1])


def _append_as_native(
    program: QuantumCircuit, step: Operation, qubits: tuple[int, ...], native_gates: set[str]
) -> None:
    """Append a step, decomposing any gate that Aer's method lacks, such as a noisy `cry`."""
    # A controlled gate denies having parameters, so Aer would not bind them and would run it at 0.
    is_unbindable = isinstance(step, ControlledGate) and bool(free_arguments(step))
    is_native = step.name in native_gates and not is_unbindable
    if is_native or not isinstance(step, Gate) or step.definition is None:
        program.append(step, qubits, copy=False)
        return
    for part, positions in operations(step.definition):
        _append_as_native(program, part, tuple(qubits[i] for i in positions), native_gates)


@cache
def _native_gates(*, noisy: bool) -> set[str]:
    return set(_simulator(noisy=noisy, small=True).configuration().basis_gates)


@cache
def _simulator(*, noisy: bool, small: bool) -> AerSimulator:
    options: dict[str, object] = {"max_parallel_experiments": 0}
    if small:
        options = {"max_parallel_threads": 1, "runtime_parameter_bind_enable": True}
    elif noisy:
        options["fusion_threshold"] = _AER_FUSION_THRESHOLD
    return AerSimulator(method="density_matrix" if noisy else "statevector", **options)
