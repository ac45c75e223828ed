"""Classical measures of a clustering, and the classical baseline."""

import numpy as np
import pytest
from sklearn.cluster import KMeans

from qkm_runtime import DeltaKMeans
from qkm_runtime.clustering import metrics
from tests.support import standardised


def test_metrics_on_a_case_small_enough_to_count():
    points = np.array([[0.0], [1], [4], [5]])
    centroids = np.array([[0.0], [5]])
    labels = np.array([0, 0, 0, 1])
    truth = np.array([1, 1, 0, 0])
    assert metrics.sse(points, centroids, labels) == 17
    assert metrics.nearest_share(points, centroids, labels) == 0.75
    assert metrics.count_correct_labels(truth, labels) == 3
    assert metrics.pair_confusion(truth, labels) == pytest.approx(
        {"apart_in_both": 2 / 6, "joined": 2 / 6, "split": 1 / 6, "together_in_both": 1 / 6}
    )


def test_the_silhouette_of_a_large_set_comes_from_a_bounded_sample(monkeypatch):
    monkeypatch.setattr(metrics, "silhouette_score", lambda points, labels: len(points))
    records = np.random.default_rng(0).normal(size=(50_000, 2))
    assert metrics.silhouette(records, (records[:, 0] > 0).astype(int)) == 2000


def test_delta_zero_is_plain_k_means_and_a_larger_delta_errs_more():
    records, _ = standardised("iris")
    start = records[[0, 60, 120]]
    exact = DeltaKMeans(init=start, tol=0).fit(records)
    np.testing.assert_array_equal(exact.labels_, KMeans(3, init=start, tol=0).fit(records).labels_)
    noisy = (DeltaKMeans(delta=d, init=start, random_state=0).fit(records) for d in (0, 0.5, 3))
    similarity = [model.summary()["similarity"] for model in noisy]
    assert similarity[0] == 1
    assert similarity[0] > similarity[1] > similarity[2]
