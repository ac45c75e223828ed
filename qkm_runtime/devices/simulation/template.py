"""A circuit that measures only at its end, as gates and the noise between them."""

from collections.abc import Iterator, Sequence
from typing import Any
from uuid import UUID

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import Operation, ParameterVector

from qkm_runtime.devices.expressions import Expressions, is_free
from qkm_runtime.devices.placement import Tile, operations
from qkm_runtime.devices.simulation.noise import Noise, noise_name
from qkm_runtime.utils.arrays import Floats, Ints

Step = tuple[Operation | NDArray[Any], tuple[int, ...]]
"""An operation, or a noise channel as a superoperator, with the qubits that it acts on."""


class Template:
    """A circuit's gates alone, with a plain parameter for each angle expression.

    `bit_of` gives the classical bit of each measured qubit. Their order in it is the order of the
    bits, lowest first, in the position of an outcome in a distribution.
    """

    def __init__(self, circuit: QuantumCircuit, bit_of: dict[int, int]) -> None:
        self.bit_of = bit_of
        self.expressions = Expressions.of(circuit)
        # Programs that were built from an earlier template of this circuit may still be in use.
        self.angles = ParameterVector("angle", len(self.expressions), uuid=UUID(int=2 << 64))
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

    def steps(self, noise: Noise | None, tile: Tile) -> Iterator[Step]:
        """All that happens to the qubits on `tile`, up to the moment that they are read."""
        if noise is None:
            yield from operations(self.circuit)
            return

        def error(name: str, qubits: tuple[int, ...]) -> list[Step]:
            channel = noise.channel(name, tuple(tile[qubit] for qubit in qubits))
            return [] if channel is None else [(channel, qubits)]

        for operation, qubits in operations(noise.with_passes(self.circuit, tile)):
            yield operation, qubits
            yield from error(noise_name(operation), qubits)
        for qubit in self.bit_of:
            yield from error("measure", (qubit,))

    def outcome_values(self, indices: Ints) -> Ints:
        """From positions in a distribution to the integers that the classical bits spell."""
        values = np.zeros_like(indices)
        for position, bit in enumerate(self.bit_of.values()):
            values |= ((indices >> position) & 1) << bit
        return values


def misread(probabilities: Floats, readouts: Sequence[Floats | None]) -> Floats:
    """The chances of what is read, from those of the qubits' states, as (rows, outcomes)."""
    for position, readout in enumerate(readouts):
        if readout is not None:
            by_bit = probabilities.reshape(len(probabilities), -1, 2, 2**position)
            read = by_bit[:, :, :1] * readout[0, :, None] + by_bit[:, :, 1:] * readout[1, :, None]
            probabilities = read.reshape(len(by_bit), -1)
    return probabilities
