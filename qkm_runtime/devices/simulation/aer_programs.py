"""Exact outcome probabilities from Aer. The reference that `blocks` is tested against."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Instruction, Operation
from qiskit_aer import AerSimulator

from qkm_runtime.devices.errors import InvalidJobError
from qkm_runtime.devices.placement import Tile, operations
from qkm_runtime.devices.simulation.noise import Noise
from qkm_runtime.devices.simulation.template import Template
from qkm_runtime.utils.arrays import Floats

# Below these sizes, threads and gate fusion cost more than they save.
_SMALL_STATE = 2**10
_FUSE_ABOVE_QUBITS = 5


def aer_program(template: Template, noise: Noise | None, tile: Tile) -> QuantumCircuit:
    """The template with one tile's noise written into it, ending in Aer's probabilities."""
    circuit = template.circuit.copy_empty_like()
    for step, qubits in template.steps(noise, tile):
        if isinstance(step, np.ndarray):
            step = Instruction("superop", len(qubits), 0, [step.astype(complex)])
        _append(circuit, step, qubits, _native_gates(mixed=noise is not None))
    circuit.save_probabilities(list(template.bit_of))
    return circuit


def _append(circuit: QuantumCircuit, step: Operation, qubits: Tile, native: set[str]) -> None:
    """A user's noise model may have gates, such as `cry`, that Aer's density matrices lack."""
    if step.name in native or not isinstance(step, Gate) or step.definition is None:
        circuit.append(step, qubits, copy=False)
        return
    for part, inner in operations(step.definition):
        _append(circuit, part, tuple(qubits[i] for i in inner), native)


@cache
def _native_gates(*, mixed: bool) -> set[str]:
    return set(_simulator(mixed, True).configuration().basis_gates)


def run_programs(
    template: Template, work: Sequence[tuple[QuantumCircuit, Floats]], *, noisy: bool
) -> list[Floats]:
    """For each program and its angles, (angles, rows), the probabilities as (rows, outcomes)."""
    names, sizes = template.angles, [angles.shape[1] for _, angles in work]
    binds = [dict(zip(names, angles.tolist(), strict=True)) for _, angles in work]
    simulator = _simulator(noisy, (4 if noisy else 2) ** template.circuit.num_qubits < _SMALL_STATE)
    circuits = [program for program, _ in work]
    result = simulator.run(circuits, parameter_binds=binds if names else None, shots=1).result()
    if not result.success:
        raise InvalidJobError(f"Aer could not simulate the circuit: {result.status}")
    saved = np.array([experiment.data.probabilities for experiment in result.results])
    return np.split(saved if names else np.repeat(saved, sizes, axis=0), np.cumsum(sizes)[:-1])


@cache
def _simulator(mixed: bool, small: bool) -> AerSimulator:
    options: dict[str, object] = {"max_parallel_experiments": 0}
    if small:
        options = {"max_parallel_threads": 1, "runtime_parameter_bind_enable": True}
    elif mixed:
        options["fusion_threshold"] = _FUSE_ABOVE_QUBITS
    return AerSimulator(method="density_matrix" if mixed else "statevector", **options)
