"""Gates that have no definition until they are bound, and Aer's noise instructions."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import AnnotatedOperation, Gate, Parameter, PowerModifier
from qiskit.circuit.library import HamiltonianGate, RVGate, RXGate
from qiskit.quantum_info import Kraus
from qiskit_aer import AerSimulator
from qiskit_aer.noise import PauliError, ReadoutError, pauli_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qkm_runtime import EngineOptions, Sampler
from qkm_runtime.engine import Canonical
from qkm_runtime.errors import InputError

ANGLE = Parameter("angle")
X = np.array([[0.0, 1], [1, 0]])


class OnlyAMatrix(Gate):
    def __init__(self, angle):
        super().__init__("only_a_matrix", 1, [angle])

    def __array__(self, dtype=None, copy=None):
        return RXGate(float(self.params[0])).to_matrix()


class DefinedByNumbers(Gate):
    def __init__(self, angle):
        super().__init__("defined_by_numbers", 1, [angle])

    def _define(self):
        self.definition = QuantumCircuit(1)
        self.definition.rx(float(self.params[0]), 0)


def wrapped(gate):
    inner = QuantumCircuit(1)
    inner.append(gate, [0])
    return inner.to_gate()


# Each is rx(ANGLE) on its last qubit.
ROTATIONS = {
    "hamiltonian": HamiltonianGate(X, ANGLE / 2),
    "rv": RVGate(ANGLE, 0, 0),
    "nested": wrapped(RVGate(ANGLE, 0, 0)),
    "controlled": RVGate(ANGLE, 0, 0).control(1, ctrl_state=0, annotated=True),
    "root": AnnotatedOperation(RXGate(ANGLE / 1.5), PowerModifier(1.5)),
    "inverse power": AnnotatedOperation(RXGate(-ANGLE), PowerModifier(-1)),
    "matrix": OnlyAMatrix(ANGLE),
    "custom": DefinedByNumbers(ANGLE),
}


def shares(backend, circuit, outcome, values=None, **options):
    """Return the share of the outcome in each row."""
    with Sampler(backend, seed=0, options=EngineOptions(**options)) as sampler:
        (result,) = sampler.run([(circuit, values)], shots=1000).result()
    bits = result.data.c.reshape(result.data.c.size)
    return [bits.get_counts(row).get(outcome, 0) / 1000 for row in range(bits.size)]


@pytest.mark.parametrize("in_a_branch", [False, True])
@pytest.mark.parametrize("name", ROTATIONS)
def test_a_gate_that_needs_numbers_runs_for_each_value(name, in_a_branch):
    gate = ROTATIONS[name]
    circuit = QuantumCircuit(gate.num_qubits, 1)
    if in_a_branch:
        with circuit.if_test((0, 0)):
            circuit.append(gate, circuit.qubits)
    else:
        circuit.append(gate, circuit.qubits)
    circuit.measure(-1, 0)
    angles = np.array([2.5, 0, 1, 2.5])
    expected = np.sin(angles / 2) ** 2
    assert shares("aer", circuit, "1", angles[:, None]) == pytest.approx(expected, abs=0.06)


def test_a_circuit_that_must_serve_every_value_refuses_such_a_gate():
    circuit = QuantumCircuit(1)
    circuit.append(ROTATIONS["hamiltonian"], [0])
    with pytest.raises(InputError, match="HamiltonianGate"):
        Canonical.from_circuit(circuit)


def noisy(channel, qubits):
    """Return a circuit in which qubit 2 is 1, with the channel on some of its three qubits."""
    circuit = QuantumCircuit(3, 3)
    circuit.x(2)
    circuit.append(channel, qubits)
    circuit.measure(range(3), range(3))
    return circuit


FLIP = pauli_error([("X", 0.3), ("I", 0.7)])


@pytest.mark.parametrize("backend", ["aer", "fake_manila"])
@pytest.mark.parametrize(
    ("channel", "qubits", "flipped"),
    [
        (FLIP, [0], "101"),
        (Kraus([0.3**0.5 * X, 0.7**0.5 * np.eye(2)]), [2], "000"),
        (PauliError(["XI", "II"], [0.3, 0.7]), [2, 0], "101"),
        (pauli_error([("IXX", 0.3), ("III", 0.7)]), [2, 1, 0], "010"),
    ],
)
def test_a_noise_instruction_flips_its_share(backend, channel, qubits, flipped):
    assert shares(backend, noisy(channel, qubits), flipped) == pytest.approx([0.3], abs=0.06)


def test_noise_in_a_branch_and_twice_in_a_row_is_kept():
    circuit = QuantumCircuit(1, 1)
    with circuit.if_test((0, 0)):
        circuit.append(FLIP, [0])
    circuit.append(FLIP, [0])
    circuit.append(FLIP, [0])
    circuit.measure(0, 0)
    assert shares("aer", circuit, "1") == pytest.approx([(1 - 0.4**3) / 2], abs=0.05)


def test_a_transpiled_circuit_with_noise_keeps_its_qubits():
    circuit = transpile(QuantumCircuit(1, 1), FakeManilaV2())
    circuit.append(FLIP, [3])
    circuit.measure(3, 0)
    with Sampler("fake_manila", seed=0) as sampler:
        (result,) = sampler.run([circuit], shots=1000).result()
    assert result.metadata["physical_qubits"] == [[[3]]]
    assert result.data.c.get_counts()["1"] == pytest.approx(300, abs=60)


@pytest.mark.parametrize("method", ["automatic", "stabilizer"])
def test_noise_survives_the_cache(tmp_path, method):
    for _ in range(2):
        found = shares(AerSimulator(method=method), noisy(FLIP, [0]), "101", cache_dir=tmp_path)
        assert found == pytest.approx([0.3], abs=0.06)


def test_an_appended_readout_error_is_refused_with_advice():
    circuit = QuantumCircuit(1, 1)
    circuit.measure(0, 0)
    circuit.append(ReadoutError([[0.7, 0.3], [0, 1]]), [], [0])
    with pytest.raises(InputError, match="NoiseModel"):
        shares("aer", circuit, "1")


@pytest.mark.parametrize("width", [3, 5], ids=["abstract", "transpiled"])
def test_a_real_device_refuses_noise_before_any_job(ibm, tmp_path, width):
    clean = QuantumCircuit(1)
    clean.measure_all()
    circuit = QuantumCircuit(width, 3).compose(noisy(FLIP, [0]))
    with (
        Sampler("ibm_quito", run_dir=tmp_path) as sampler,
        pytest.raises(InputError, match="only a simulator"),
    ):
        sampler.run([clean, circuit]).result()
    assert not ibm.jobs


def test_naming_a_circuit_leaves_a_sub_circuit_in_its_branch_unbound():
    circuit = QuantumCircuit(1, 1)
    with circuit.if_test((0, 0)):
        circuit.append(wrapped(RXGate(ANGLE)), [0])
    circuit.measure(0, 0)
    Canonical.from_circuit(circuit)
    assert shares("aer", circuit, "1", [[0], [np.pi]]) == [0, 1]
