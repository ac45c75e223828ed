"""The formulas of the 1:2 variant, on cases worked by hand and on random ones."""

import anyio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from qkm_runtime.clustering.margins import moves
from qkm_runtime.clustering.margins.design import PROBE, ProbeQuota, Questions, make_design
from qkm_runtime.clustering.margins.estimates import ClusterPrior, MarginEstimates
from qkm_runtime.clustering.margins.points import Points
from qkm_runtime.clustering.margins.policy import (
    Candidates,
    StopRule,
    allocate_shots,
    expected_harm,
)
from qkm_runtime.clustering.margins.products import InnerProducts, TileContrasts
from qkm_runtime.clustering.margins.rivals import rival_table
from tests.clustering.fakes import FakeMeter

seeds = st.integers(0, 9999)


def points_of(values, weights=None):
    return Points(np.array(values, dtype=float), weights, np.random.default_rng(0))


def each_against_1(n_points):
    return Questions(np.arange(n_points), np.zeros(n_points, int), np.ones(n_points, int))


def test_repeats_are_one_point_and_slices_leave_out_an_empty_feature():
    row = [1, 0, 5, 3, 2, 4]
    points = points_of([row, row], np.array([2.0, 3]))
    assert len(points) == 1
    assert points.copies.tolist() == [2]
    assert points.weight.tolist() == [5]
    assert points.features.tolist() == [[2, 5, 3, 4], [0, -1, -1, -1]]
    assert points.slice_norms[0] == pytest.approx([np.sqrt(54), 1])


def test_clusters_sums_give_the_sse_and_what_a_move_saves():
    points = points_of([[0, 0], [2, 0], [9, 1]])
    sums = points.cluster_sums(np.array([0, 0, 1])[points.first_record], 2)
    centroids = np.array([[0.0, 0], [9, 0]])
    assert sums.sse(centroids) == pytest.approx([4, 1])
    assert sums.means(centroids) == pytest.approx(np.array([[1, 0], [9, 1]]))
    assert sums.gain(centroids) == pytest.approx(2 + 1)


def estimates_with(centroids, *measurements):
    """One point. Each measurement is a rival, the product and its variance."""
    centroids = np.array(centroids, dtype=float)
    estimates = MarginEstimates(centroids, rival_table(centroids, 1))
    estimates.extend(1)
    for rival, product, noise in measurements:
        estimates.update(*(np.array([value]) for value in (0, 0, rival, product, noise)))
    return estimates


def test_a_margin_follows_from_a_product_and_two_are_averaged_by_their_variances():
    # x = (0.5, ?) against (0, 0) and (2, 0): x·Δ = −1, and the margin is 2.25 − 0.25.
    estimates = estimates_with([[0, 0], [2, 0]], (1, -1.0, 0.25))
    assert estimates.margin[0, 1] == pytest.approx(2)
    assert estimates.variance[0, 1] == pytest.approx(1)
    assert estimates.confidence() == pytest.approx([norm.cdf(2)])
    estimates = estimates_with([[0, 0], [2, 0]], (1, -1.0, 0.25), (1, 1.0, 0.75))
    assert estimates.margin[0, 1] == pytest.approx(3)
    assert estimates.variance[0, 1] == pytest.approx(0.75)


def test_margins_are_rebased_on_a_new_label_and_their_variances_add():
    # x = (1.5, 0) is at the squared distances 2.25, 0.25 and 11.25.
    estimates = estimates_with([[0, 0], [2, 0], [0, 3]], (2, 0.0, 0.5), (1, -3.0, 0.25))
    assert estimates.labels.tolist() == [1]
    assert estimates.margin[0] == pytest.approx([2, 0, 11])
    assert estimates.variance[0] == pytest.approx([1, 0, 3])


def test_a_boundary_that_shifts_adds_no_doubt_and_one_that_turns_does():
    estimates = estimates_with([[0, 0], [2, 0]], (1, -1.0, 0.25))
    prior = ClusterPrior(np.zeros((2, 2)), np.ones(2), np.ones(1))
    margin, variance, drift = estimates.after_move(np.array([[0.0, 0], [4, 0]]), prior)
    assert margin[0, 1] == pytest.approx(3.5**2 - 0.25)
    assert variance[0, 1] == pytest.approx(4)
    assert drift[0, 1] == pytest.approx(0)
    margin, variance, drift = estimates.after_move(np.array([[0.0, 0], [2, 0.5]]), prior)
    assert margin[0, 1] == pytest.approx(2.25)
    assert variance[0, 1] == pytest.approx(1)
    assert drift[0, 1] == pytest.approx(2 * 1 * 0.5)


def test_probes_give_contrast_and_offset_and_a_tile_that_dies_is_dropped():
    tiles, tile, sign = TileContrasts(2), np.array([0, 0, 1, 1]), np.array([1, -1, 1, -1])
    tiles.update(tile, sign, np.array([[950, 50], [150, 850]] * 2))
    assert tiles.contrast[0] == pytest.approx(0.8)
    assert tiles.offset[0] == pytest.approx(0.1)
    assert tiles.variance[0] == pytest.approx((0.19 + 0.51) / 1000 / 4, rel=0.02)
    tiles.update(tile, sign, np.array([[61, 3], [10, 54], [32, 32], [32, 32]]))
    assert tiles.working.tolist() == [True, False]


def test_slices_get_shots_by_their_size_and_no_row_has_under_16():
    points, centroids = points_of([[3, 3, 3, 3, 2, 0]]), np.array([[1.0, 1, 1, 1, 1, 7], [0] * 6])
    rng, tiles = np.random.default_rng(0), np.arange(2)
    # The slices' sizes are 6 × 2 and 2 × 1.
    design = make_design(points, centroids, each_against_1(1), np.array([224.0]), tiles, None, rng)
    assert (np.bincount(design.slice) * design.shots).tolist() == [192, 32]
    design = make_design(
        points, centroids, each_against_1(1), np.array([1.0]), tiles, ProbeQuota(64, 0), rng
    )
    assert design.shots == 16
    assert np.sum(design.question != PROBE) == 2
    assert np.bincount(design.tile, design.sign).tolist() == [0, 0]


@given(seeds, st.integers(1, 11), st.sampled_from([(2, 4), (2,), (3,), (4,)]))
def test_rotated_rows_keep_their_cosines_which_add_up_to_the_product(seed, n_features, widths):
    rng = np.random.default_rng(seed)
    points = Points(rng.normal(size=(5, n_features)), None, rng, widths)
    centroids = rng.normal(size=(2, n_features))
    asked = each_against_1(5)
    design = make_design(points, centroids, asked, np.zeros(5), np.arange(3), None, rng)
    x, delta = design.vectors(points, rng)
    assert x.shape[1] in widths
    np.testing.assert_allclose(np.linalg.norm([x, delta], axis=2), 1)
    sizes = asked.slice_sizes(points, centroids)[design.question, design.slice]
    products = np.bincount(design.question, sizes * design.sign * np.sum(x * delta, axis=1))
    np.testing.assert_allclose(products, points.values @ (centroids[0] - centroids[1]), atol=1e-12)
    elsewhere = make_design(points, 3 - centroids, asked, np.zeros(5), np.arange(3), None, rng)
    loaded = (each.vectors(points, np.random.default_rng(1))[0] for each in (design, elsewhere))
    np.testing.assert_array_equal(*loaded)


@pytest.mark.parametrize("width", [2, 3, 4])
def test_probes_point_in_every_direction(width):
    rng = np.random.default_rng(0)
    points, centroids = Points(np.ones((1, 2)), None, rng, (width,)), np.eye(2)
    design = make_design(
        points, centroids, each_against_1(1), np.ones(1), np.arange(1), ProbeQuota(100_000, 0), rng
    )
    x, delta = (each[design.question == PROBE] for each in design.vectors(points, rng))
    np.testing.assert_allclose(np.sum(x * delta, axis=1), design.sign[design.question == PROBE])
    np.testing.assert_allclose(x.T @ x / len(x), np.eye(width) / width, atol=0.03)


def test_rows_are_longer_where_rows_are_expensive_or_too_many():
    def shots(n_points, row_price):
        points, wanted = points_of(rng.normal(size=(n_points, 2))), np.resize([16, 48], n_points)
        asked = each_against_1(n_points)
        return make_design(
            points, np.eye(2), asked, wanted, np.arange(1), None, rng, row_price
        ).shots

    rng = np.random.default_rng(0)
    # Each two questions take four rows of 16, three of 32 or two of 64.
    assert shots(100, 0) == 16
    assert shots(100, 50) == 64
    assert shots(10_000, 0) == 32


@pytest.mark.parametrize(("last", "ends_at"), [(0, 4), (-8, 4), (8, 4 + 2 + 2), (1, 4 + 4 + 0.6)])
def test_a_move_that_goes_on_in_one_direction_steps_past_the_mean(last, ends_at):
    estimates = estimates_with([[0, 0]])
    estimates.last_move = estimates.last_step = np.array([[last, 0.0]])
    moves.move_centroids(estimates, points_of([[4, 0]]), max_label_error=0.1)
    assert estimates.centroids[0] == pytest.approx([ends_at, 0])


@pytest.mark.parametrize("shots", [64, 4096])
def test_measured_products_are_unbiased_and_as_uncertain_as_they_say(shots):
    rng = np.random.default_rng(0)
    points, centroids = points_of(rng.normal(size=(1500, 7))), rng.normal(size=(2, 7))

    async def measure():
        meter = FakeMeter(lambda p, tile: 0.02 * tile + (0.9 - 0.1 * tile) * p)
        products = await InnerProducts.open(meter, points, "auto", seed=0)
        return await products.measure(
            products.design(centroids, each_against_1(1500), np.full(1500, shots))
        )

    answers, exact = anyio.run(measure), points.values @ (centroids[0] - centroids[1])
    assert answers.product @ exact / (exact @ exact) == pytest.approx(1, abs=0.04)
    # The variance allows for drift and coherent errors too, which this meter does not have.
    assert 0.6 < np.std((answers.product - exact) / np.sqrt(answers.variance)) < 1.1


def candidates(margin, deviation, label_weight=1.0, harm_weight=0.0):
    n = len(margin)
    weights = np.full(n, label_weight), np.full(n, harm_weight)
    return Candidates(
        np.array(margin), np.array(deviation), np.full(n, 64.0), np.full(n, 16), *weights
    )


def test_doubling_the_shots_of_a_tie_halves_its_chance_of_being_wrong():
    shots, removed = candidates([0.0], [1.0]).choices()
    assert shots[0, :3].tolist() == [0, 32, 64]
    # Half of the errors are left: 2 T(0, 1) = arctan(1) / π.
    assert removed[0, 2] == pytest.approx(0.5 - 0.25)
    assert expected_harm(np.zeros(1), np.array([2.0])) == pytest.approx(2 * norm.pdf(0))


def test_shots_go_to_the_close_call_and_harm_sends_them_to_the_far_rival():
    near_and_far = ([0.5, 250.0], [1.0, 100.0])
    assert (allocate_shots(candidates(*near_and_far), [StopRule(30, 0)]) > 0).tolist() == [
        True,
        False,
    ]
    assert (
        allocate_shots(candidates(*near_and_far, 0.0, 1.0), [StopRule(16, 0)]) > 0
    ).tolist() == [False, True]
