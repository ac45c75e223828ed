"""The means, and the rules for stopping."""

import numpy as np
import pytest

from qkm_runtime.clustering.centroids import cluster_means, relative_shift, within_shot_noise


def test_an_empty_cluster_keeps_its_centroid():
    points = np.array([[0.0], [2], [10]])
    previous = np.array([[0.0], [7], [9]])
    assert cluster_means(points, np.array([0, 0, 2]), previous).tolist() == [[1], [7], [10]]


def test_the_stopping_measure_is_relative():
    assert relative_shift(np.array([[3.0, 4]]), np.array([[3.0, 5]])) == pytest.approx(0.2)


@pytest.mark.parametrize(("move", "quiet"), [(0.61, True), (0.62, False)])
def test_a_move_is_shot_noise_up_to_three_times_the_square_that_flips_explain(move, quiet):
    # Two records at distance 1 from their mean, each a coin toss: 3 × 2 × ¼ × 1/2² = 0.612².
    points = np.array([[-1.0], [1]])
    after = np.zeros((1, 1))
    assert (
        within_shot_noise(points, np.zeros(2, int), np.full(2, 0.5), after + move, after) == quiet
    )
