"""The pieces of a kernel fit, on cases that are worked by hand or known exactly."""

import anyio
import numpy as np
import pytest
from scipy.special import ndtr

from qkm_runtime.clustering.kernel.centres import Centres, Labelling, landmark_basis
from qkm_runtime.clustering.kernel.exact import compare_with_exact
from qkm_runtime.clustering.kernel.fidelities import FidelityMeter, Points
from qkm_runtime.clustering.kernel.spread import flat_kernel_warning
from tests.clustering.kernel.fakes import N_QUBITS, KernelMeter, depolarised, fidelity, rings


def measured_table(response):
    """Measure 100 points against five landmarks, and return the meter and the errors."""
    records, _ = rings(100)
    points = Points(records, None, 0)
    meter = anyio.run(FidelityMeter.open, KernelMeter(response), points, 5, N_QUBITS, 0)
    landmarks = points.first_record[:5]
    point, landmark = np.divmod(np.arange(500).repeat(8), 5)
    anyio.run(meter.measure, meter.design(landmarks, point, landmark, 256), records[landmarks])
    exact = fidelity(records[points.first_record, None], records[landmarks])
    return meter, meter.table.estimates()[0] - exact


def test_each_tile_is_corrected_for_its_own_contrast():
    meter, errors = measured_table(depolarised(np.linspace(0.4, 0.95, 8)))
    assert abs(errors.mean()) < 0.005
    assert errors.std() == pytest.approx(np.sqrt(meter.table.estimates()[1].mean()), rel=0.25)


@pytest.mark.parametrize("reading", [1 / 16, 1.0], ids=["uniform", "stuck at zero"])
def test_a_tile_that_ignores_its_rows_is_left_out(reading):
    meter, errors = measured_table(lambda k, tile: np.where(tile == 3, reading, k))
    assert np.flatnonzero(~meter.working).tolist() == [3]
    assert np.abs(errors).max() < 0.05


def test_the_basis_drops_the_eigenvalues_within_the_noise():
    # The eigenvalues are 1.9 and 0.1, and the noise reaches 2 √(2 v / 2).
    kernel = np.array([[1, 0.9], [0.9, 1]])
    assert landmark_basis(kernel, np.full((2, 2), 0.04**2)).shape == (2, 2)
    assert landmark_basis(kernel, np.full((2, 2), 0.06**2)).shape == (2, 1)


def test_a_negative_eigenvalue_shows_noise_that_the_variances_miss():
    assert landmark_basis(np.diag([3, 0.2, -0.3]), np.zeros((3, 3))).shape == (3, 1)


def test_exact_coordinates_give_back_the_kernel():
    records, _ = rings(10)
    kernel = fidelity(records[:, None], records)
    coordinates = kernel @ landmark_basis(kernel, np.zeros((10, 10)))
    np.testing.assert_allclose(coordinates @ coordinates.T, kernel, atol=1e-8)


def test_a_label_and_its_confidence_follow_from_the_margin():
    # The centres are two orthogonal landmarks, so the margin is 2 (0.6 − 0.4).
    centres = Centres(np.eye(2), np.ones(2))
    labelling = Labelling(centres, np.array([[0.4, 0.6]]), np.full((1, 2), 0.01))
    assert labelling.labels.tolist() == [1]
    assert labelling.squared_distance[0] == pytest.approx(0.8)
    assert labelling.confidence()[0] == pytest.approx(ndtr(0.4 / np.sqrt(8 * 0.01)))


@pytest.mark.parametrize(
    ("fidelities", "words"),
    [
        (np.full(50, 0.99), "near 1"),
        (np.zeros(50), "near 0"),
        (np.random.default_rng(0).beta(1, 15, 500), "near 0"),
    ],
)
def test_a_flat_kernel_is_named(fidelities, words):
    assert words in flat_kernel_warning(fidelities)


def test_many_tight_clusters_are_no_flat_kernel():
    assert flat_kernel_warning(np.r_[np.zeros(98), 0.9, 0.9]) is None


def test_one_large_cluster_and_a_small_one_are_no_flat_kernel():
    assert flat_kernel_warning(np.r_[np.ones(99), 0.0]) is None


def test_the_exact_comparison_on_two_pairs_of_equal_states():
    states = np.eye(2, dtype=complex)[[0, 0, 1, 1]]
    comparison = compare_with_exact(states, np.ones(4), np.array([0, 1, 0, 1]), 2)
    assert comparison == pytest.approx(
        {"sse": 0, "sse_of_labels": 2, "shared_labels": 0.5, "records": 4}
    )
