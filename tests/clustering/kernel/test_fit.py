"""Whole kernel fits on a fake meter."""

import numpy as np
import pytest
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

from qkm_runtime.clustering.kernel.fidelities import PROBE
from qkm_runtime.errors import InputError
from tests.clustering.kernel.fakes import (
    KernelMeter,
    depolarised,
    fidelity,
    last_round,
    open_fit,
    rings,
)

CLOUD = np.random.default_rng(0).uniform(0, 0.8, (600, 2))


def test_two_rings_are_separated_with_few_landmarks():
    records, truth = rings()
    last = last_round(KernelMeter(depolarised(0.8)), records)
    assert adjusted_rand_score(truth, last.assignment.labels) == 1
    assert last.stopped == "confident"
    assert len(last.landmarks) <= 64


def test_labels_follow_the_counts_and_not_the_records():
    records, truth = rings()
    # This device sees only which side of the vertical axis a record is on.
    meter = KernelMeter(kernel=lambda x, y: 1.0 * (x[:, 0] * y[:, 0] > 0))
    labels = last_round(meter, records).assignment.labels
    assert adjusted_rand_score(records[:, 0] > 0, labels) == 1
    assert adjusted_rand_score(truth, labels) < 0.05


def test_later_shots_go_to_the_records_near_a_boundary():
    meter = KernelMeter(depolarised(0.9))
    last = last_round(meter, CLOUD, n_clusters=3, n_landmarks=24)
    squares = np.sort(
        last.centres.squared_distances(fidelity(CLOUD[:, None], CLOUD[last.landmarks]))
    )
    margin = squares[:, 1] - squares[:, 0]
    final = meter.designs[-1]
    assert len(meter.designs) > 1
    assert margin[final["record"][final["landmark"] != PROBE]].mean() < margin.mean() / 3


def test_confidence_is_the_share_of_labels_that_exact_fidelities_give():
    last = last_round(KernelMeter(depolarised(0.9)), CLOUD, n_clusters=3, n_landmarks=24)
    exact = last.centres.squared_distances(fidelity(CLOUD[:, None], CLOUD[last.landmarks]))
    share = np.mean(exact.argmin(axis=1) == last.assignment.labels)
    assert share == pytest.approx(last.assignment.confidence.mean(), abs=0.015)


def test_small_groups_that_the_first_landmarks_miss_get_their_own():
    centres = [[0, 0], [1.4, 0], [0, 1.4]]
    records, truth = make_blobs([1480, 10, 10], centers=centres, cluster_std=0.03, random_state=0)
    n_missed = 0
    for seed in range(4):
        meter = KernelMeter()
        last = last_round(meter, records, n_clusters=3, seed=seed)
        n_missed += not truth[meter.designs[0]["landmarks"]].any()
        assert adjusted_rand_score(truth, last.assignment.labels) == 1
    assert n_missed > 0


def test_records_outside_the_sample_get_few_shots_if_their_labels_are_easy():
    records, truth = rings(5000)
    meter = KernelMeter(depolarised(0.95))
    last = last_round(meter, records)
    assert adjusted_rand_score(truth, last.assignment.labels) > 0.99
    assert meter.designs[-1]["shots"] < meter.designs[0]["shots"]


def test_stored_designs_are_measured_although_this_fit_would_choose_others():
    first = KernelMeter(depolarised(0.9))
    last_round(first, CLOUD, n_clusters=3, seed=1)
    again = KernelMeter(depolarised(0.9), journal=first.designs)
    last_round(again, CLOUD, n_clusters=3, seed=2)
    assert len(again.designs) >= len(first.designs) > 1
    for stored, measured in zip(first.designs, again.designs, strict=False):
        np.testing.assert_equal(measured, stored)


def test_rows_on_a_dead_tile_are_measured_again_elsewhere():
    records, truth = rings()
    meter = KernelMeter(depolarised(np.r_[0, np.full(7, 0.9)]))
    last = last_round(meter, records)
    assert adjusted_rand_score(truth, last.assignment.labels) == 1
    assert 0 not in meter.designs[1]["tile"]


def test_a_device_of_pure_noise_ends_the_fit_after_one_job():
    records, truth = rings()
    last = last_round(KernelMeter(depolarised(0.0)), records)
    assert last.number == 1
    assert last.stopped == "signal lost"
    assert "100% of the labels are guesses" in last.assignment.caution
    assert abs(adjusted_rand_score(truth, last.assignment.labels)) < 0.05
    assert set(last.assignment.confidence) == {0.5}


def test_a_flat_kernel_ends_the_fit_after_one_job():
    last = last_round(KernelMeter(depolarised(0.9)), CLOUD / 100)
    assert last.number == 1
    assert last.stopped == "flat kernel"


def test_records_of_no_weight_are_labelled_and_are_no_landmarks():
    records, truth = rings()
    weights = np.arange(400) % 2 * 1.0
    last = last_round(KernelMeter(), records, weights=weights)
    assert weights[last.landmarks].all()
    assert adjusted_rand_score(truth, last.assignment.labels) == 1


def test_a_repeated_record_is_measured_once():
    records, _ = rings(100)
    meter = KernelMeter()
    labels = last_round(meter, np.tile(records, (3, 1))).assignment.labels
    assert max(design["record"].max() for design in meter.designs) < 100
    np.testing.assert_array_equal(labels[:100], labels[200:])


@pytest.mark.parametrize("n_landmarks", ["auto", 5, 100])
def test_the_bound_holds_for_a_fit_that_reaches_its_shot_limit(n_landmarks):
    meter = KernelMeter(depolarised(0.25))
    settings = {"n_clusters": 6, "n_landmarks": n_landmarks}
    bound = open_fit(meter, CLOUD[:150] / 2, **settings).max_cost()
    last = last_round(meter, CLOUD[:150] / 2, **settings)
    assert last.stopped == "shot limit"
    assert len(meter.designs) <= bound.jobs
    assert meter.executions() <= bound.executions


def test_too_many_fidelities_are_refused():
    with pytest.raises(InputError, match="the limit is 10,000,000"):
        open_fit(KernelMeter(), np.arange(20_000.0)[:, None], n_landmarks=1000)
