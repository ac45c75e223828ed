"""Fits with many clusters, which compare a point only with its centroid's neighbours."""

import anyio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans

from qkm_runtime import QKMeans
from qkm_runtime.clustering.margins.estimates import MarginEstimates
from qkm_runtime.clustering.margins.rivals import rival_table
from qkm_runtime.clustering.margins.strategy import open_margin_strategy
from qkm_runtime.clustering.settings import checked_settings
from tests.clustering.fakes import BilledMeter, fit_on

MANY_POINTS = 10**6


class CountingMeter(BilledMeter):
    """Counts the distinct pairs of a record and a rival that it was asked about."""

    def __init__(self):
        super().__init__()
        self.asked = []

    async def measure(self, rows):
        self.asked.append(rows.design["record"] * 1000 + rows.design["rival"])
        return await super().measure(rows)


def grid(side):
    return np.array([(i, j) for i in range(side) for j in range(side)], dtype=float)


@given(st.integers(0, 9999), st.integers(1, 3), st.sampled_from(["spread", "flat", "repeated"]))
def test_a_centroid_is_the_nearest_if_no_rival_in_its_table_is_nearer(seed, n_features, kind):
    rng = np.random.default_rng(seed)
    centroids = rng.normal(size=(60, n_features))
    if kind == "flat":
        centroids[:, -1] = centroids[:, 0]
    table = rival_table(centroids, MANY_POINTS)
    centroids = centroids + rng.normal(0, 0.3, centroids.shape)
    if kind == "repeated":
        centroids[1] = centroids[0]
    table = table.after_move(centroids)

    distances = cdist(rng.normal(0, 2, (200, n_features)), centroids)
    is_unbeaten = distances <= distances[:, table.rivals].min(axis=2)
    np.testing.assert_array_equal(is_unbeaten, distances == distances.min(axis=1, keepdims=True))


@pytest.mark.parametrize(
    ("shape", "n_points"), [((100, 2), 500), ((8, 2), 10**7), ((99, 9), 10**6)]
)
def test_few_points_few_clusters_or_many_features_keep_every_rival(shape, n_points):
    centroids = np.random.default_rng(0).normal(size=shape)
    assert rival_table(centroids, n_points).is_complete


def test_a_stored_question_about_a_far_rival_is_taken_in():
    centroids = grid(8) - 3
    estimates = MarginEstimates(centroids, rival_table(centroids, MANY_POINTS))
    estimates.extend(1)
    point = centroids[63]
    product = np.array([point @ (centroids[0] - centroids[63])])
    estimates.update(np.array([0]), np.array([0]), np.array([63]), product, np.array([1e-6]))
    assert estimates.labels.tolist() == [63]


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(150, 1), (100, 2), (100, 3)])
def test_points_walk_to_their_nearest_centroid(shape):
    rng = np.random.default_rng(0)
    centroids = rng.uniform(-1, 1, shape)
    points = centroids[rng.integers(len(centroids), size=10_000)]
    points += rng.normal(0, 0.001, points.shape)
    settings = checked_settings(QKMeans(len(centroids)).get_params())
    meter = CountingMeter()
    strategy = anyio.run(open_margin_strategy, meter, settings, points, None, 0)
    assignment = anyio.run(strategy.assign, centroids)
    is_right = assignment.labels == cdist(points, centroids).argmin(axis=1)
    assert is_right.mean() == pytest.approx(assignment.confidence.mean(), abs=0.05)
    assert is_right[assignment.confidence > 0.99].mean() > 0.99
    assert len(np.unique(np.concatenate(meter.asked))) < 0.6 * len(points) * len(centroids)


@pytest.mark.slow
def test_a_grid_of_clusters_is_found_without_measuring_every_pair():
    centres = grid(8)
    records = centres[np.arange(16_000) % 64] + np.random.default_rng(0).normal(0, 0.2, (16_000, 2))
    meter = CountingMeter()
    result = fit_on(meter, records, n_clusters=64)
    assert result.nearest >= 0.99
    assert result.iterations[-1].sse < 1.01 * KMeans(64, init=centres).fit(records).inertia_
    assert len(np.unique(np.concatenate(meter.asked))) < 0.5 * 16_000 * 64
