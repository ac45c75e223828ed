"""The paper's Hadamard test: one qubit chooses which vector is loaded, and is then measured."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from qkm_runtime.circuits.comparator import BuiltIn, Comparator
from qkm_runtime.circuits.shape import Shape
from qkm_runtime.circuits.state_preparation import multiplexer_angles
from qkm_runtime.circuits.templates import angle_rows, template
from qkm_runtime.utils.arrays import Floats


def build(n_dims: int) -> Comparator:
    """Build the Hadamard test for unit vectors of `n_dims` dimensions, as 1:1 runs it."""
    shape = Shape("direct", n_dims)

    def angles(records: Floats, centroids: Floats) -> Floats:
        return angle_rows(shape, records[:, None], centroids[:, None])

    return Comparator(template(shape), angles)


def build_slice(width: int) -> Comparator:
    """Build the same test on two qubits, for a slice of two or four features, as 1:2 runs it.

    Qubit 0 is the ancilla. Qubit 1 holds two features as real amplitudes, or four as complex ones.
    The test reads the real part of the states' overlap, which is the cosine either way. Gates that
    could not change what is measured are left out.
    """
    return _real_slice() if width == 2 else _complex_slice()


def match_probability(cosine: Floats) -> Floats:
    """Return the noiseless probability that the ancilla reads 0."""
    return (1 + cosine) / 2


def _real_slice() -> Comparator:
    angles = ParameterVector("θ", 1)
    circuit = QuantumCircuit(2, 1)
    circuit.h(0)
    circuit.ry(angles[0], 1)
    circuit.cx(0, 1)
    circuit.h(0)
    circuit.measure(0, 0)
    return Comparator(circuit, _real_angles)


def _complex_slice() -> Comparator:
    angles = ParameterVector("θ", 4)
    circuit = QuantumCircuit(2, 1)
    circuit.h(0)
    # The amplitudes' mean phase. It changes sign if qubit 1 wrongly starts in |1>, and the reading
    # is then the same, so such starts do not bend the line that the probes measure.
    circuit.rz(angles[2] - np.pi / 2, 0)
    circuit.cx(1, 0)
    circuit.s(0)
    # The amplitudes' magnitudes.
    circuit.ry(angles[0], 1)
    circuit.cx(0, 1)
    circuit.ry(angles[1], 1)
    # The difference of their phases.
    circuit.cx(1, 0)
    circuit.rz(angles[3], 0)
    circuit.h(0)
    circuit.measure(0, 0)
    return Comparator(circuit, _complex_angles)


def _real_angles(records: Floats, centroids: Floats) -> Floats:
    # The second RY would act on qubit 1 after its last CX, so it could not change the reading.
    return _ry_angles(np.stack([records, centroids], axis=1))[:, :1]


def _complex_angles(records: Floats, centroids: Floats) -> Floats:
    amplitudes = np.stack([records, centroids], axis=1).view(np.complex128)
    phases = np.angle(amplitudes[:, 1]) - np.angle(amplitudes[:, 0])
    return np.hstack([_ry_angles(np.abs(amplitudes)), multiplexer_angles(phases)])


def _ry_angles(amplitudes: Floats) -> Floats:
    """Return the two RY angles that load real amplitudes of the shape (n_rows, 2 branches, 2)."""
    table = 2 * np.arctan2(amplitudes[..., 1], amplitudes[..., 0])
    return multiplexer_angles(table, fresh_target=True)


COMPARATOR = BuiltIn(build, match_probability, build_slice=build_slice, indexed=True)
