"""The paper's Hadamard test: one qubit chooses which vector is loaded, and is then measured."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from qkm_runtime.circuits.angles import angle_rows
from qkm_runtime.circuits.comparator import BuiltIn, Comparator
from qkm_runtime.circuits.multiplexer import multiplexer_angles
from qkm_runtime.circuits.shape import Shape
from qkm_runtime.circuits.templates import template
from qkm_runtime.utils.arrays import Floats


def build(n_dims: int) -> Comparator:
    shape = Shape("direct", n_dims)
    return Comparator(template(shape), lambda x, c: angle_rows(shape, x[:, None], c[:, None]))


def build_slice(width: int) -> Comparator:
    """The same test on two qubits, without the gates that could not change what is measured.

    Qubit 1 holds two features as real amplitudes, or four as complex ones. The test reads the real
    part of the states' overlap, which is the cosine either way.
    """
    angles, circuit = ParameterVector("θ", 1 if width == 2 else 4), QuantumCircuit(2, 1)
    circuit.h(0)
    if width == 4:
        # The amplitudes' mean phase. It changes sign where qubit 1 starts wrongly, and the reading
        # is then the same, so such starts do not bend the line that the probes measure.
        circuit.rz(angles[2] - np.pi / 2, 0)
        circuit.cx(1, 0)
        circuit.s(0)
    circuit.ry(angles[0], 1)
    circuit.cx(0, 1)
    if width == 4:
        circuit.ry(angles[1], 1)
        circuit.cx(1, 0)
        circuit.rz(angles[3], 0)
    circuit.h(0)
    circuit.measure(0, 0)
    return Comparator(circuit, _real_angles if width == 2 else _complex_angles)


def _real_angles(records: Floats, centroids: Floats) -> Floats:
    return _turns(np.stack([records, centroids], axis=1))[:, :1]


def _complex_angles(records: Floats, centroids: Floats) -> Floats:
    amplitudes = np.stack([records, centroids], axis=1).view(np.complex128)
    phases = np.angle(amplitudes[:, 1]) - np.angle(amplitudes[:, 0])
    return np.hstack([_turns(np.abs(amplitudes)), multiplexer_angles(phases)])


def _turns(amplitudes: Floats) -> Floats:
    """The two RY angles that load real amplitudes of the shape (rows, branches, 2)."""
    table = 2 * np.arctan2(amplitudes[..., 1], amplitudes[..., 0])
    return multiplexer_angles(table, fresh_target=True)


COMPARATOR = BuiltIn(build, lambda cosine: (1 + cosine) / 2, build_slice=build_slice, indexed=True)
