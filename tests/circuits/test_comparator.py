"""Arguments that a `Comparator` must refuse, and not misread."""

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister

from qkm_runtime import Comparator, QkmError
from tests.support import rotations


@pytest.mark.parametrize("weight", [-1, 0, 0.5, 2, False, None, "1", np.nan])
def test_a_discarded_outcome_with_a_weight_is_refused(weight):
    with pytest.raises(QkmError, match="cannot have weights"):
        Comparator(rotations(2), np.subtract, discard={"01": 1, "11": weight})


@pytest.mark.parametrize("weight", [None, "1", np.nan, np.inf, 1j])
def test_a_weight_that_is_no_finite_number_is_refused(weight):
    with pytest.raises(QkmError, match="finite real number"):
        Comparator(rotations(2), np.subtract, {"01": 1, "11": weight})


@pytest.mark.parametrize("one", [1, 1.0, True, np.int64(1), np.True_])
def test_a_dict_of_ones_is_a_set(one):
    assert Comparator(rotations(2), np.subtract, {"00": one, "11": one}).alike == {"00", "11"}


@pytest.mark.parametrize(
    ("alike", "message"),
    [
        (lambda bits: bits[0] == 0, "same weight"),
        (lambda bits: bits & 1, "failed for the outcome"),
        (lambda bits: None, "finite real number"),
        ({"00": 0}, "same weight"),
    ],
)
def test_a_reading_that_cannot_work_is_refused(alike, message):
    with pytest.raises(QkmError, match=message):
        Comparator(rotations(2), np.subtract, alike)


def test_registers_in_the_wrong_order_are_refused():
    circuit = QuantumCircuit(QuantumRegister(3), ClassicalRegister(1), ClassicalRegister(2))
    circuit.measure(range(3), range(3))
    assert Comparator(circuit, np.subtract, {"00 1"}).alike == {"001"}
    with pytest.raises(QkmError, match="wrong order"):
        Comparator(circuit, np.subtract, {"1 00"})


def test_masked_angles_are_refused():
    comparator = Comparator(rotations(2), lambda x, c: np.ma.log(x - c))
    with pytest.raises(QkmError, match="masked"):
        comparator.angle_rows(np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
