"""A feature map as a comparator: the fidelity of the record's state and the centroid's."""

import numpy as np
from qiskit import ClassicalRegister, QiskitError, QuantumCircuit
from qiskit.circuit import ParameterVector

from qkm_runtime.circuits.comparator import Comparator
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Floats


def fidelity_comparator(feature_map: QuantumCircuit, n_features: int) -> Comparator:
    """Build a comparator that runs the map for the record, then its inverse for the centroid.

    All zeros is a match, and its probability is the fidelity of the two states.

    Raises:
        InputError: The map has classical bits, cannot be inverted, or does not have one parameter
            for each feature.
    """
    if feature_map.num_clbits:
        raise InputError(
            "A feature map has no classical bits. For a circuit that measures, give "
            "comparator=Comparator(circuit, angles, alike)."
        )
    if feature_map.num_parameters != n_features:
        raise InputError(
            f"The feature map has {feature_map.num_parameters} parameter(s), and X has "
            f"{n_features} feature(s). It needs one for each."
        )
    angles = ParameterVector("θ", 2 * n_features)
    circuit = QuantumCircuit(feature_map.num_qubits, name=feature_map.name)
    try:
        circuit.compose(feature_map.assign_parameters(angles[:n_features]), inplace=True)
        circuit.compose(feature_map.assign_parameters(angles[n_features:]).inverse(), inplace=True)
    except QiskitError as error:
        raise InputError(f"The feature map cannot be inverted: {error.message}") from error

    # A transpiled map is as wide as its device, so only the qubits that it acts on are measured.
    gates = [step for step in circuit.data if step.name not in ("barrier", "delay")]
    active_qubits = {qubit for gate in gates for qubit in gate.qubits}
    bits = ClassicalRegister(len(active_qubits), "meas")
    circuit.add_register(bits)
    circuit.measure([qubit for qubit in circuit.qubits if qubit in active_qubits], bits)
    return Comparator(circuit, _side_by_side)


# The pickle of a model that was fitted with a feature map names this function and its module.
def _side_by_side(records: Floats, centroids: Floats) -> Floats:
    return np.hstack([records, centroids])
