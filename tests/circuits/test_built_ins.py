"""The built-in comparators: their circuits read what they say, and give k-means' labels."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from qkm_runtime import (
    Comparator,
    QKMeans,
)
from qkm_runtime.circuits.catalogue import BUILT_IN, comparator_for
from qkm_runtime.circuits.comparator import BuiltIn
from qkm_runtime.circuits.shape import Shape
from qkm_runtime.clustering.distances.correction import MismatchCurve
from tests.circuits.helpers import CENTRES, RECORDS, TRUTH
from tests.support import qkm_json, same_partition, standardised

IRIS = standardised("iris")[0]


@pytest.mark.parametrize("name", BUILT_IN)
@settings(max_examples=8)
@given(st.integers(2, 5), st.integers(0, 999), st.booleans())
def test_a_built_in_circuit_reads_what_it_says(name, n_dims, seed, opposite):
    built_in = BUILT_IN[name]
    n_dims = min(n_dims, 3 if name == "one-qubit" else 5)
    x, c = (v / np.linalg.norm(v) for v in np.random.default_rng(seed).normal(size=(2, n_dims)))
    c = -x if opposite else c
    comparator = comparator_for(built_in, Shape("direct", n_dims))
    circuit = comparator.circuit
    bound = circuit.assign_parameters(comparator.angle_rows(x[None, None], c[None, None])[0])
    measured = [circuit.find_bit(step.qubits[0]).index for step in circuit.data if step.clbits]
    probabilities = Statevector(bound.remove_final_measurements(inplace=False)).probabilities(
        measured
    )
    alike = probabilities @ comparator.outcome_shares(np.arange(len(probabilities)))[:, 0]
    assert alike == pytest.approx(built_in.match_probability(x @ c), abs=1e-9)
    curve = MismatchCurve.for_comparator(built_in)
    p, _ = curve.to_p(np.array([(1 - alike - curve.floor) / curve.span]), np.array([1e-6]))
    assert p[0] == pytest.approx((1 - x @ c) / 2, abs=1e-3)


@given(st.sampled_from([2, 4]), st.integers(0, 999))
def test_the_default_circuit_reads_the_cosine_on_two_qubits(width, seed):
    x, c = np.random.default_rng(seed).integers(-2, 3, (2, width)) + np.eye(2, width) / 2
    comparator = comparator_for(BUILT_IN["hadamard"], Shape("direct", width), sliced=True)
    x, c = x / np.linalg.norm(x), c / np.linalg.norm(c)
    bound = comparator.circuit.assign_parameters(comparator.angles(x[None], c[None])[0])
    state = Statevector(bound.remove_final_measurements(inplace=False))
    assert state.probabilities([0])[0] == pytest.approx((1 + x @ c) / 2)
    assert bound.num_qubits == 2
    assert bound.count_ops()["cx"] == width - 1
    badly_started = Statevector.from_label("10").evolve(bound.remove_final_measurements(False))
    assert badly_started.probabilities([0])[0] == pytest.approx((1 + x @ c * (width - 3)) / 2)


@pytest.mark.parametrize(
    ("name", "variant"), [("swap", "1:1"), ("inversion", "1:1"), ("one-qubit", "1:2")]
)
def test_with_no_noise_each_built_in_gives_k_means_labels(name, variant):
    summary = qkm_json("fit", "iris", "--comparator", name, "--seed", 0)
    assert summary["settings"]["variant"] == variant
    assert summary["comparator"]["name"] == name
    assert summary["nearest"] >= 0.98
    assert summary["sse"] <= 1.01 * summary["classical"]["sse"]


def test_one_qubit_fills_the_device_with_no_two_qubit_gate():
    plan = QKMeans(comparator="one-qubit", backend="fake_kingston").plan(IRIS[::5])
    assert plan["qubits"] == 1
    assert plan["two_qubit_gates"] == 0
    assert plan["tiles"] >= 135
    assert "does not go with" in plan["variants"]["1:k"]["error"]


def test_a_fifth_built_in_needs_only_its_circuit_and_its_chance(monkeypatch):
    def build(n_dims):
        inner = BUILT_IN["hadamard"].build(n_dims)
        n = inner.circuit.num_qubits
        twice = QuantumCircuit(2 * n, 2)
        for copy in range(2):
            twice.compose(inner.circuit, range(copy * n, copy * n + n), [copy], inplace=True)
        return Comparator(twice, inner.angles)

    monkeypatch.setitem(BUILT_IN, "twice", BuiltIn(build, lambda cosine: (1 + cosine) ** 2 / 4))
    assert same_partition(QKMeans(comparator="twice", init=CENTRES).fit(RECORDS).labels_, TRUTH)
