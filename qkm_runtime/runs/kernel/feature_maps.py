"""A feature map outside the device: its simulated states, and the copy that a run's folder holds.

The states serve plans and the summary's comparison. No label comes from them.
"""

import base64
import io

import numpy as np
from qiskit import QiskitError, QuantumCircuit, qpy, transpile

from qkm_runtime.clustering.kernel.exact import States
from qkm_runtime.devices.expressions import Expressions, free_arguments, is_free
from qkm_runtime.devices.placement import active_qubits, narrowed, operations
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Floats

_MAX_QUBITS = 16
# The amplitudes of all the states that are held at once. These take 270 MB.
_MAX_AMPLITUDES = 2**24
# Amplitudes times gates, for all those states. That takes about a minute.
_MAX_WORK = 1e10
# A map is simulated only if these limits allow this many states.
_MIN_RECORDS = 200


class StateSimulator:
    """Computes the states that a feature map makes of many records at once.

    Attributes:
        n_amplitudes: The length of a state.
        max_records: How many states may be asked for at once, for reasons of memory and time.
    """

    def __init__(self, circuit: QuantumCircuit, feature_map: QuantumCircuit) -> None:
        self.n_amplitudes: int = 2**circuit.num_qubits
        max_amplitudes = min(_MAX_AMPLITUDES, _MAX_WORK / max(circuit.size(), 1))
        self.max_records = int(max_amplitudes / self.n_amplitudes)
        self._n_qubits = circuit.num_qubits
        self._gates = [step for step in operations(circuit) if step[0].name != "delay"]
        free = [angle for gate, _ in self._gates for angle in free_arguments(gate)]
        self._angles = Expressions(free, feature_map.parameters)

    @classmethod
    def for_map(cls, feature_map: QuantumCircuit) -> "StateSimulator | None":
        """Return the map's simulator, or None if it is too large or has a gate with no matrix."""
        qubits = active_qubits(feature_map)
        if len(qubits) > _MAX_QUBITS:
            return None
        try:
            circuit = transpile(
                narrowed(feature_map, qubits), basis_gates=["rz", "sx", "cx"], optimization_level=0
            )
        except QiskitError:
            return None
        simulator = cls(circuit, feature_map)
        return simulator if simulator.max_records >= _MIN_RECORDS else None

    def states(self, records: Floats) -> States:
        """Return each record's state, with the shape (n_records, n_amplitudes).

        The amplitudes' order and the global phase, which change no fidelity, are not Qiskit's.
        """
        unused_angles = iter(self._angles.values(records))
        # There is an axis for each qubit, and a last one for the records.
        state = np.zeros((*[2] * self._n_qubits, len(records)), dtype=np.complex128)
        state[(0,) * self._n_qubits] = 1
        for gate, qubits in self._gates:
            view = np.moveaxis(state, qubits, range(len(qubits)))
            if gate.name == "rz":
                angle = next(unused_angles) if is_free(gate.params[0]) else float(gate.params[0])
                view[1] *= np.exp(1j * angle)
            elif gate.name == "sx":
                change = (view[1] - view[0]) * (1 - 1j) / 2
                view[0] += change
                view[1] -= change
            else:
                view[1] = view[1, ::-1].copy()
        return np.ascontiguousarray(state.reshape(self.n_amplitudes, -1).T)


def check_angles(feature_map: QuantumCircuit, records: Floats) -> None:
    """Raise `InputError` if a record gives a gate no real angle, as `arccos` of 2 would."""
    free = [angle for gate, _ in operations(feature_map) for angle in free_arguments(gate)]
    angles = Expressions(free, feature_map.parameters).values(records)
    bad_rows = np.flatnonzero(~np.isfinite(angles).all(axis=0))
    if len(bad_rows):
        raise InputError(
            f"The feature map has no real angle for row {bad_rows[0]} of X, "
            f"{records[bad_rows[0]].tolist()}. Rescale the data to the range that the map takes."
        )


def map_to_text(feature_map: QuantumCircuit) -> str | None:
    """Return a feature map as QPY in base64, or None if QPY cannot hold it."""
    buffer = io.BytesIO()
    bare = feature_map.copy()
    # The user's metadata need not be JSON, and changes no state.
    bare.metadata = {}
    try:
        qpy.dump(bare, buffer)
    except (QiskitError, TypeError, ValueError):
        return None
    return base64.b64encode(buffer.getvalue()).decode()


def map_from_text(text: str | None) -> QuantumCircuit | None:
    """Read what `map_to_text` wrote. Return None if this version of Qiskit cannot."""
    if text is None:
        return None
    try:
        return qpy.load(io.BytesIO(base64.b64decode(text)))[0]
    except (QiskitError, TypeError, ValueError):
        return None
