"""Distances that `transform` and a measured start take from the 1:2 circuit."""

import anyio
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from qkm_runtime import QKMeans
from qkm_runtime.clustering.margins.strategy import open_margin_strategy
from qkm_runtime.clustering.settings import checked_settings
from tests.clustering.fakes import FakeMeter


def strategy_on(meter, points):
    settings = checked_settings(QKMeans().get_params())
    return anyio.run(open_margin_strategy, meter, settings, points, None, 0)


@pytest.mark.parametrize("n_features", [2, 7])
@pytest.mark.parametrize("dead_tiles", [[1], [0, 2]])
@pytest.mark.parametrize("use", ["transform", "measured start"])
def test_rows_on_a_dead_tile_are_measured_again(n_features, dead_tiles, use):
    points = np.random.default_rng(0).uniform(-1, 1, (1500, n_features))
    centroids = points[:3]
    meter = FakeMeter(lambda p, tile: np.where(np.isin(tile, dead_tiles), 0.5, p), tiles=3)
    strategy = strategy_on(meter, points)
    if use == "transform":
        squares, _ = anyio.run(strategy.distances(centroids).squares)
    else:
        squares = anyio.run(strategy.squared_distances, np.arange(len(points)), centroids)
    # With 256 shots, a cosine's standard error is at most 1/16.
    error = np.abs(squares - cdist(points, centroids, "sqeuclidean"))
    norms = np.linalg.norm(points, axis=1)[:, None] * np.linalg.norm(centroids, axis=1)
    assert np.max(error / (2 * norms)) < 5 / 16
