import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkm_runtime import DeltaKMeans, QKMeans
from qkm_runtime.clustering import metrics
from qkm_runtime.clustering.centroids import means, relative_shift
from qkm_runtime.clustering.settings import checked_settings
from qkm_runtime.clustering.space import Frame, embed, score_terms
from tests.support import standardised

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
    np.testing.assert_allclose(frame.into(moved), Frame.around(records).into(records), atol=1e-9)
    np.testing.assert_allclose(frame.out_of(frame.into(moved)), moved)


def test_an_empty_cluster_keeps_its_centroid():
    points, previous = np.array([[0.0], [2], [10]]), np.array([[0.0], [7], [9]])
    assert means(points, np.array([0, 0, 2]), previous).tolist() == [[1], [7], [10]]


def test_the_stopping_measure_is_relative():
    assert relative_shift(np.array([[3.0, 4]]), np.array([[3.0, 5]])) == pytest.approx(0.2)


def test_metrics_on_a_case_small_enough_to_count():
    points, centroids = np.array([[0.0], [1], [4], [5]]), np.array([[0.0], [5]])
    labels, truth = np.array([0, 0, 0, 1]), np.array([1, 1, 0, 0])
    assert metrics.sse(points, centroids, labels) == 17
    assert metrics.nearest_share(points, centroids, labels) == 0.75
    assert metrics.rightly_labelled(truth, labels) == 3
    assert metrics.pair_confusion(truth, labels) == pytest.approx(
        {"apart_in_both": 2 / 6, "joined": 2 / 6, "split": 1 / 6, "together_in_both": 1 / 6}
    )


def test_the_silhouette_of_a_large_set_comes_from_a_bounded_sample(monkeypatch):
    monkeypatch.setattr(metrics, "silhouette_score", lambda points, labels: len(points))
    records = np.random.default_rng(0).normal(size=(50_000, 2))
    assert metrics.silhouette(records, (records[:, 0] > 0).astype(int)) == 2000


def test_delta_zero_is_plain_k_means_and_a_larger_delta_errs_more():
    from sklearn.cluster import KMeans

    records, _ = standardised("iris")
    start = records[[0, 60, 120]]
    exact = DeltaKMeans(init=start, tol=0).fit(records)
    np.testing.assert_array_equal(exact.labels_, KMeans(3, init=start, tol=0).fit(records).labels_)
    noisy = (DeltaKMeans(delta=d, init=start, random_state=0).fit(records) for d in (0, 0.5, 3))
    similarity = [model.summary()["similarity"] for model in noisy]
    assert 1 == similarity[0] > similarity[1] > similarity[2]
