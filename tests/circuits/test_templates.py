"""The paper's circuits against their closed forms, and the ledger of their outcomes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import Statevector

from qkm_runtime.circuits.shape import Shape
from qkm_runtime.circuits.tallies import Ledger, expected_ledger, tally
from qkm_runtime.circuits.templates import angle_rows, n_angles, template

ENCODINGS = ["direct", "ffqram", "ffqram-literal"]


def unit_vectors(rng, count, dims):
    # Zeros and axis vectors are where the angles are singular.
    vectors = rng.normal(size=(1, count, dims)) * (rng.random((1, count, dims)) < 0.8)
    vectors[..., 0] -= ~vectors.any(axis=2)
    return vectors / np.linalg.norm(vectors, axis=2, keepdims=True)


def exact_outcomes(shape, records, centroids):
    circuit = template(shape).assign_parameters(angle_rows(shape, records, centroids)[0])
    measured = [circuit.find_bit(s.qubits[0]).index for s in circuit.data if s.name == "measure"]
    return Statevector(circuit.remove_final_measurements(inplace=False)).probabilities(measured)


def bits(count):
    return int(np.ceil(np.log2(count)))


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("variant", ["1:1", "1:k", "M:k"])
@given(dims=st.integers(1, 5), m=st.integers(2, 5), k=st.integers(1, 5), seed=st.integers(0, 999))
def test_outcomes_match_the_closed_forms(encoding, variant, dims, m, k, seed):
    m = m if variant == "M:k" else 1
    k = 1 if variant == "1:1" else k
    rng = np.random.default_rng(seed)
    records, centroids = unit_vectors(rng, m, dims), unit_vectors(rng, k, dims)
    outcomes = exact_outcomes(Shape(encoding, dims, m, k), records, centroids)

    by_field = outcomes.reshape(-1, 2 ** bits(m), 2 ** bits(k), 2)
    passed = by_field[-1]
    quarter_squares = np.sum((records[0][:, None] - centroids[0][None]) ** 2, axis=2) / 4
    n = max(1, bits(dims))
    slots = m * k if encoding == "direct" else 2 ** (n + bits(m) + bits(k))
    np.testing.assert_allclose(passed[:m, :k, 1], quarter_squares / slots, rtol=0, atol=1e-9)
    np.testing.assert_allclose(passed[:m, :k, 0], (1 - quarter_squares) / slots, rtol=0, atol=1e-9)
    if encoding == "direct":
        assert passed[:m, :k].sum() == pytest.approx(1, abs=1e-9)
    else:
        law = (m / 2 ** bits(m) + k / 2 ** bits(k)) / 2 ** (n + 1)
        assert passed.sum() == pytest.approx(law, abs=1e-9)


@given(dims=st.integers(1, 4), m=st.integers(1, 3), k=st.integers(1, 3), seed=st.integers(0, 999))
def test_both_ffqram_forms_agree_on_every_outcome(dims, m, k, seed):
    rng = np.random.default_rng(seed)
    vectors = unit_vectors(rng, m, dims), unit_vectors(rng, k, dims)
    multiplexed, literal = (exact_outcomes(Shape(e, dims, m, k), *vectors) for e in ENCODINGS[1:])
    np.testing.assert_allclose(multiplexed, literal, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("m", "k", "max_cx"), [(1, 1, 8), (1, 3, 32), (150, 3, 2100)])
def test_iris_circuits_stay_within_their_cx_budget(m, k, max_cx):
    shape = Shape("ffqram", 4, m, k)
    circuit = template(shape)
    assert set(circuit.count_ops()) == {"h", "ry", "cx", "measure"}
    assert circuit.count_ops()["cx"] <= max_cx
    assert circuit.num_parameters == n_angles(shape)


@given(
    encoding=st.sampled_from(ENCODINGS[:2]),
    m=st.integers(1, 5),
    k=st.integers(1, 5),
    both=st.booleans(),
)
def test_the_expected_ledger_is_the_ledger_of_exact_outcomes(encoding, m, k, both):
    shape = Shape(encoding, 3, m, k)
    rng = np.random.default_rng(m * k)
    vectors = unit_vectors(rng, m, 3), unit_vectors(rng, k, 3)
    counts = np.round(exact_outcomes(shape, *vectors) * 1e9).astype(int)
    outcomes = np.arange(len(counts))
    seen = tally(shape, 1, 0 * outcomes, outcomes, counts).ledger(1, both_branches=both)
    expected = expected_ledger(shape, *vectors, 1e9, both_branches=both)
    assert seen.rates() == pytest.approx(expected.rates(), abs=1e-6)


def test_each_sample_has_one_place_in_the_ledger():
    # The bits are r, two of label, and the ancilla. Row 1 is a probe.
    entries = [(0, 0b0_01_0, 5), (0, 0b1_11_1, 4), (0, 0b1_10_1, 3), (0, 0b1_00_0, 2), (1, 0, 7)]
    tallies = tally(Shape("ffqram", 2, 1, 3), 2, *np.array(entries).T)
    assert tallies.ledger(1, both_branches=False) == Ledger(21, 2, 5, 3, 4, 7)
    assert tallies.ledger(1, both_branches=True) == Ledger(21, 5, 5, 0, 4, 7)


def test_a_ledger_checks_its_own_sum():
    with pytest.raises(ArithmeticError):
        Ledger(total=10, kept=9)
