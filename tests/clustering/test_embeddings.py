"""From records to unit vectors, and from exact rates back to the nearest centroid."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qkm_runtime import QKMeans
from qkm_runtime.clustering import metrics
from qkm_runtime.clustering.settings import checked_settings
from qkm_runtime.clustering.space import Frame, embed, score_terms

seeds = st.integers(0, 9999)
embeddings = st.sampled_from(["isp", "l2"])


def test_the_projection_of_a_known_point():
    np.testing.assert_allclose(
        embed(np.array([[3.0, 0], [0, 0]]), "isp"), [[0.6, 0, 0.8], [0, 0, -1]]
    )


@given(seeds, st.integers(1, 9), st.integers(-100, 100), embeddings)
def test_embedded_vectors_have_unit_length(seed, dims, exponent, embedding):
    points = np.random.default_rng(seed).normal(size=(5, dims)) * 10.0**exponent
    points[0] = 0
    np.testing.assert_allclose(np.linalg.norm(embed(points, embedding), axis=1), 1)


@given(seeds, st.integers(1, 9), embeddings)
def test_the_euclidean_rule_on_exact_rates_names_the_nearest_centroid(seed, dims, embedding):
    points, centroids = np.split(np.random.default_rng(seed).normal(size=(45, dims)), [40])
    settings = checked_settings(QKMeans(embedding=embedding).get_params())
    rates = metrics.squared_distances(embed(points, embedding), embed(centroids, embedding)) / 4
    offset, slope = score_terms(points, centroids, settings)
    nearest = metrics.squared_distances(points, centroids).argmin(axis=1)
    np.testing.assert_array_equal((offset + slope * rates).argmin(axis=1), nearest)


@given(seeds, st.integers(-200, 140), st.floats(-1e4, 1e4))
def test_the_frame_removes_origin_and_units(seed, exponent, shift):
    records = np.random.default_rng(seed).normal(size=(20, 3))
    moved = (records + shift) * 10.0**exponent
    frame = Frame.around(moved)
    np.testing.assert_allclose(
        frame.to_points(moved), Frame.around(records).to_points(records), atol=1e-9
    )
    np.testing.assert_allclose(frame.to_records(frame.to_points(moved)), moved)
