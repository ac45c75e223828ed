"""Split-and-merge moves: their formulas, the classical baseline, and 1:2 fits that make them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs

from qkm_runtime import QKMeans
from qkm_runtime.clustering.classical import compare_with_kmeans
from qkm_runtime.clustering.split_merge import cluster_shapes
from tests.clustering.fakes import BilledMeter, fit_on
from tests.support import same_partition

CORNERS = np.array([[0.0, 0], [0, 10], [25, 0], [25, 10]])
GROUPS, TRUTH = make_blobs(400, centers=CORNERS, random_state=0)
# Two centroids share the first group, and one lies between the last two.
STUCK = np.array([[-0.8, 0], [0.8, 0], [0, 10], [25, 5]])


def sse_of(points, weights, labels):
    total = 0.0
    for label in np.unique(labels):
        members = labels == label
        mean = np.average(points[members], 0, weights[members])
        total += weights[members] @ np.sum((points[members] - mean) ** 2, axis=1)
    return total


@given(st.integers(0, 9999), st.sampled_from([1, 3, 40]))
def test_a_merge_costs_what_it_adds_and_a_split_follows_the_main_axis(seed, n_features):
    rng = np.random.default_rng(seed)
    labels = np.arange(30) % 3
    points = rng.normal(size=(30, n_features)) * np.where(labels == 2, 100, 1)[:, None]
    weights = rng.uniform(0.5, 2, 30)
    shapes = cluster_shapes(points, weights, labels, np.zeros((3, n_features)))

    (move,) = shapes.moves_to_try(sse=0)
    assert move[:3] == (0, 1, 2)
    merged = np.where(labels == 1, 0, labels)
    added = sse_of(points, weights, merged) - sse_of(points, weights, labels)
    assert move.cost == pytest.approx(added, rel=1e-6, abs=1e-7)
    covariance = np.atleast_2d(np.cov(points[labels == 2].T, aweights=weights[labels == 2], ddof=0))
    variances, axes = np.linalg.eigh(covariance)
    assert move.saving == pytest.approx(0.7 * variances[-1] * weights[labels == 2].sum())
    assert abs(shapes.offsets[2] @ axes[:, -1]) == pytest.approx(np.sqrt(0.7 * variances[-1]))


def test_distinct_groups_with_a_centroid_each_get_no_move():
    shapes = cluster_shapes(GROUPS, np.ones(400), TRUTH, CORNERS)
    assert shapes.moves_to_try(sse=800) == []


def test_a_move_takes_a_fit_out_of_a_poor_optimum():
    plain = fit_on(BilledMeter(), GROUPS, n_clusters=4, init=STUCK).iterations[-1]
    assert plain.moves == ()
    assert not same_partition(plain.assignment.labels, TRUTH)

    moved = fit_on(BilledMeter(), GROUPS, n_clusters=4, init=STUCK, split_merge=True).iterations[-1]
    assert [(move.merged, move.split, move.kept) for move in moved.moves] == [((0, 1), 3, True)]
    assert same_partition(moved.assignment.labels, TRUTH)


def test_a_move_that_does_not_pay_is_undone():
    # Splitting the long group saves about 0.8 of what merging the close pair costs.
    rng = np.random.default_rng(0)
    centres = np.array([[-1.0, 0], [1, 0], [0, 12]])
    spreads = np.array([[0.1, 0.1], [0.1, 0.1], [1.5, 0.1]])
    records = rng.normal(centres, spreads, size=(200, 3, 2)).reshape(-1, 2)
    iterations = fit_on(BilledMeter(), records, init=centres, split_merge=True).iterations
    assert [move.kept for move in iterations[-1].moves] == [False]
    assert max(iteration.sse for iteration in iterations) > 1.1 * iterations[-1].sse
    assert iterations[-1].sse == pytest.approx(KMeans(3, init=centres).fit(records).inertia_, 1e-3)


@pytest.mark.parametrize("scale", [1, 1e140, 1e-140])
def test_the_classical_baseline_makes_the_same_moves(scale):
    best = KMeans(4, init=CORNERS).fit(GROUPS).inertia_ * scale**2
    arguments = (GROUPS * scale, None, [STUCK * scale], TRUTH, 0.0)
    assert compare_with_kmeans(*arguments)["sse"] > 5 * best
    assert compare_with_kmeans(*arguments, split_merge=True)["sse"] / best == pytest.approx(1)


def test_the_summary_lists_the_moves_and_credits_them_to_the_classical_side():
    summary = QKMeans(4, init=STUCK, split_merge=True, random_state=0).fit(GROUPS).summary()
    assert [(move["merged"], move["split"]) for move in summary["moves"]] == [([0, 1], 3)]
    assert summary["classical"]["sse"] == pytest.approx(summary["sse"], rel=1e-3)
    assert "the same SSE as classical k-means" in summary["verdict"]
    assert "which splits and merges clusters too" in summary["verdict"]


@pytest.mark.parametrize(
    ("params", "is_on"),
    [
        ({}, True),
        ({"init": "random"}, True),
        ({"init": CORNERS}, False),
        ({"init": lambda X, k, random_state: CORNERS}, False),
        ({"variant": "1:1"}, False),
        ({"split_merge": False}, False),
    ],
)
def test_auto_is_on_for_1_to_2_unless_the_start_is_given(params, is_on):
    model = QKMeans(4, max_iter=1, random_state=0, **params).fit(GROUPS[:40])
    assert model.summary()["settings"]["split_merge"] is is_on


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"split_merge": "yes"}, "split_merge must be one of"),
        ({"split_merge": True, "shots": 64}, "setting of the 1:2 variant"),
    ],
)
def test_a_split_merge_that_cannot_be_done_is_refused(params, message):
    with pytest.raises(ValueError, match=message):
        QKMeans(**params).fit(GROUPS)
