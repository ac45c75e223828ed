"""Circuit functions, written as tutorials write them, against Qiskit's own simulation of each."""

import pickle

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit.library import (
    Initialize,
    StatePreparation,
    UCRYGate,
    UnitaryGate,
    zz_feature_map,
)
from qiskit.quantum_info import Statevector

from qkm_runtime import Comparator, EngineOptions, QKMeans, QkmError
from qkm_runtime.runs.comparing import as_custom_comparator
from tests.support import same_partition

ORDINARY = np.random.default_rng(0).normal(size=(3, 4))
# Qiskit loads each of these with fewer gates.
SPECIAL = np.array([[1.0, 0, 0, 0], [0, 0, -1, 0], [1, 1, 1, 1], [1, 0, 0, 1]])
TRUTH = np.arange(30) % 3
BLOBS = np.eye(4)[TRUTH] + np.random.default_rng(1).normal(0, 0.05, (30, 4))


def unit(vector):
    return vector / np.linalg.norm(vector)


def swap_test(x, c):
    ancilla, left, right = QuantumRegister(1), QuantumRegister(2), QuantumRegister(2)
    circuit = QuantumCircuit(ancilla, left, right, ClassicalRegister(1))
    circuit.initialize(x, left, normalize=True)
    circuit.initialize(Statevector(unit(c)), right)
    circuit.barrier()
    circuit.h(ancilla)
    for pair in zip(left, right, strict=True):
        circuit.cswap(ancilla[0], *pair)
    circuit.h(ancilla)
    circuit.measure(ancilla, 0)
    return circuit


def inversion_test(x, c):
    circuit = QuantumCircuit(2)
    circuit.prepare_state(unit(x))
    circuit.append(StatePreparation(unit(c)).inverse(), [0, 1])
    return circuit.measure_all(inplace=False)


def hadamard_test(x, c, phases=1):
    circuit = QuantumCircuit(3, 1)
    circuit.h(0)
    circuit.append(StatePreparation(unit(x) * phases).control(1, ctrl_state=0), [0, 1, 2])
    load = QuantumCircuit(2)
    load.prepare_state(unit(c) * np.conj(phases))
    circuit.append(load.to_gate().control(), [0, 1, 2])
    circuit.h(0)
    circuit.measure(0, 0)
    return circuit


def controlled_inversion_test(x, c):
    both = inversion_test(x, c).remove_final_measurements(inplace=False)
    circuit = QuantumCircuit(3, 1)
    circuit.h(0)
    circuit.append(both.to_gate().control(), [0, 1, 2])
    circuit.h(0)
    circuit.measure(0, 0)
    return circuit


def uncomputing(x, c):
    circuit = QuantumCircuit(2)
    circuit.compose(Initialize(unit(x)).gates_to_uncompute().inverse(), inplace=True)
    circuit.append(Initialize(unit(c)).gates_to_uncompute(), [0, 1])
    return circuit.measure_all(inplace=False)


def complex_hadamard_test(x, c):
    return hadamard_test(x, c, np.exp(1j * x))


def complex_state(x, c):
    circuit = QuantumCircuit(2)
    circuit.initialize(unit(x + 1j * c))
    circuit.sx([0, 1])
    return circuit.measure_all(inplace=False)


def skipped_rotations(x, c):
    circuit = QuantumCircuit(4)
    for vector, sign in ((x, 1), (c, -1)):
        for qubit in np.flatnonzero(vector):
            circuit.ry(sign * vector[qubit], int(qubit))
    return circuit.measure_all(inplace=False)


def feature_map(x, c):
    load = zz_feature_map(4, reps=1)
    circuit = load.assign_parameters(x).compose(load.assign_parameters(c).inverse())
    return circuit.measure_all(inplace=False)


def basis_states(x, c):
    circuit = QuantumCircuit(4)
    circuit.initialize("".join("1" if value > 0 else "0" for value in x[:2]), [0, 1])
    circuit.initialize(int(c[0] > 0) + 2 * int(c[1] > 0), [2, 3])
    circuit.cx([2, 3], [0, 1])
    circuit.h([2, 3])
    return circuit.measure_all(inplace=False)


def library_gates(x, c):
    circuit = QuantumCircuit(3)
    circuit.h([1, 2])
    circuit.append(UCRYGate(list(x - c)), [0, 1, 2])
    cos, sin = np.cos(x[0]), np.sin(x[0])
    circuit.append(UnitaryGate([[cos, -sin], [sin, cos]]), [1])
    circuit.mcry(c[1], [1, 2], 0)
    return circuit.measure_all(inplace=False)


def probabilities(circuit):
    measured = [circuit.find_bit(s.qubits[0]).index for s in circuit.data if s.name == "measure"]
    return Statevector(circuit.remove_final_measurements(inplace=False)).probabilities(measured)


def assert_scores_as_written(comparator, function, records):
    for x, c in zip(records, np.roll(records, 2, axis=0), strict=True):
        (angles,) = comparator.angle_rows(x[None, None], c[None, None])
        found = probabilities(comparator.circuit.assign_parameters(angles))
        matches = comparator.outcome_shares(np.arange(len(found)))[:, 0]
        assert found @ matches == pytest.approx(probabilities(function(x, c)) @ matches, abs=1e-9)


@pytest.mark.parametrize(
    "function",
    [
        swap_test,
        inversion_test,
        hadamard_test,
        controlled_inversion_test,
        uncomputing,
        complex_hadamard_test,
        complex_state,
        skipped_rotations,
        feature_map,
        basis_states,
        library_gates,
    ],
)
def test_one_template_serves_ordinary_pairs_and_those_that_need_fewer_gates(function):
    comparator = as_custom_comparator(Comparator(function), ORDINARY[:2])
    assert_scores_as_written(comparator, function, np.vstack([ORDINARY, SPECIAL]))


@pytest.mark.parametrize("function", [swap_test, skipped_rotations])
def test_a_template_from_basis_states_serves_ordinary_pairs(function):
    comparator = as_custom_comparator(Comparator(function), np.eye(4))
    assert_scores_as_written(comparator, function, ORDINARY)


def test_a_reading_that_depends_on_qiskits_whole_gate_gets_that_gate():
    comparator = as_custom_comparator(Comparator(inversion_test, alike={"10"}), ORDINARY)
    assert_scores_as_written(comparator, inversion_test, ORDINARY)


@pytest.mark.slow
def test_thirty_records_are_transpiled_once_and_the_model_can_be_pickled():
    events = []
    model = QKMeans(comparator=Comparator(swap_test), init=np.eye(4)[:3], random_state=0)
    model.set_params(engine_options=EngineOptions(on_event=events.append)).fit(BLOBS)
    assert [event["event"] for event in events].count("transpiled") == 1
    assert model.labels_.tolist() == TRUTH.tolist()
    assert same_partition(pickle.loads(pickle.dumps(model)).predict(BLOBS), TRUTH)


def turn(x, c, then=lambda circuit, x: None):
    circuit = QuantumCircuit(2, 2)
    circuit.ry(x[0] - c[0], 0)
    circuit.measure(0, 0)
    then(circuit, x)
    circuit.measure(1, 1)
    return circuit


def branch(circuit, angle):
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.ry(angle, 1)


def test_a_branch_that_is_the_same_for_all_pairs_is_kept():
    function = Comparator(lambda x, c: turn(x, c, lambda circuit, x: branch(circuit, 1.0)))
    assert "if_else" in as_custom_comparator(function, ORDINARY).circuit.count_ops()


@pytest.mark.parametrize(
    ("then", "message"),
    [
        (lambda circuit, x: x[0] > 0.5 and circuit.cx(0, 1), "differ in structure.*cx"),
        (lambda circuit, x: x[0] == BLOBS[7, 0] and circuit.h(1), "differ in structure"),
        (lambda circuit, x: circuit.x(int(x[0] > 0.5)), "differ in structure"),
        (lambda circuit, x: branch(circuit, x[0]), "outside control flow"),
        (lambda circuit, x: x[0] > 0.5 and circuit.add_register(QuantumRegister(1)), "3 qubit"),
        (lambda circuit, x: circuit.initialize(x[:2], 1), "failed for the record"),
        (lambda circuit, x: circuit.ry(np.nan, 1), "NaN"),
    ],
)
def test_a_function_that_cannot_have_a_template_is_refused_before_any_job(then, message):
    events = []
    comparator = Comparator(lambda x, c: turn(x, c, then))
    with pytest.raises(QkmError, match=message):
        QKMeans(comparator=comparator, engine_options=EngineOptions(on_event=events.append)).fit(
            BLOBS
        )
    assert "job_submitted" not in [event["event"] for event in events]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, c: None, "must return a QuantumCircuit"),
        (lambda x, c: QuantumCircuit(1, 1), "must measure"),
        (lambda x, c: zz_feature_map(2).measure_all(inplace=False), "left the parameter"),
    ],
)
def test_a_function_must_return_a_measured_circuit_with_no_parameters(function, message):
    with pytest.raises(QkmError, match=message):
        QKMeans(comparator=Comparator(function)).fit(BLOBS)
