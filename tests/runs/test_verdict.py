"""The comparison with classical k-means claims no win and no loss that is not there."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs

from qkm_runtime import Comparator, QKMeans
from qkm_runtime.clustering.classical import compare_with_kmeans
from qkm_runtime.runs.estimator import problem_for_estimator

pytestmark = pytest.mark.filterwarnings("ignore::qkm_runtime.QkmWarning")
BLOBS = make_blobs(90, centers=3, cluster_std=2.5, random_state=1)[0]


def to_its_end(records, start, weights=None):
    model = KMeans(len(start), init=start, tol=0, max_iter=10_000)
    return model.fit(records, sample_weight=weights)


def check_verdict(model, records, weights=None):
    # scikit-learn makes no such moves. test_split_merge.py checks the baseline that does.
    model.set_params(split_merge=False)
    starts = problem_for_estimator(model, records, None, weights).starts()
    theirs = min(to_its_end(records, start.centroids, weights).inertia_ for start in starts)
    summary = model.fit(records, sample_weight=weights).summary()
    ours, said = summary["sse"], summary["verdict"]
    assert summary["classical"]["sse"] == pytest.approx(theirs, rel=1e-6, abs=1e-12)
    if ours == pytest.approx(theirs, rel=5e-4, abs=1e-12):
        assert "the same SSE" in said
    elif ours > 10 * theirs:
        assert "over ten times" in said
    else:
        assert f"{abs(ours / theirs - 1):.1%} {'above' if ours > theirs else 'below'}" in said
    return summary


@settings(max_examples=20)
@given(
    seed=st.integers(0, 999),
    distinct=st.integers(4, 25),
    repeats=st.integers(1, 3),
    outliers=st.lists(st.sampled_from([-300, 9999, 1e5]), max_size=2),
    k=st.integers(2, 4),
    n_init=st.integers(1, 4),
    init=st.sampled_from(["k-means++", "random"]),
    weighted=st.booleans(),
)
def test_every_verdict_is_that_of_scikit_learn_run_to_its_end(
    seed, distinct, repeats, outliers, k, n_init, init, weighted
):
    rng = np.random.default_rng(seed)
    records = np.repeat(rng.permutation(BLOBS)[:distinct], repeats, axis=0)
    records = np.vstack([records, *([far, 0] for far in outliers)])
    weights = rng.uniform(0.5, 3, len(records)) if weighted else None
    check_verdict(QKMeans(k, init=init, n_init=n_init, random_state=seed), records, weights)


def test_an_outlier_does_not_stop_the_baseline_early():
    records = np.vstack([BLOBS, [9999, 0]])
    start = records[[0, 1, 2, 90]]
    summary = check_verdict(QKMeans(4, init=start, random_state=0), records)
    assert KMeans(4, init=start).fit(records).inertia_ > 1.005 * summary["classical"]["sse"]


def test_the_baseline_is_the_best_of_all_the_starts():
    summary = check_verdict(QKMeans(5, init="random", n_init=5, max_iter=1, random_state=2), BLOBS)
    assert "from the same starts" in summary["verdict"]


@pytest.mark.parametrize(("unit", "shift"), [(1e-9, 0), (1, 0), (1, 1e6), (1e9, 0)])
def test_two_sses_that_are_only_rounding_are_the_same(unit, shift):
    records = np.repeat([[0.1, 0.7], [0.3, 1.1], [2.3, 0.9]], 31, axis=0) * unit + shift
    assert "the same SSE" in QKMeans(3, random_state=0).fit(records).summary()["verdict"]


@pytest.mark.parametrize(("unit", "far"), [(1e-20, 9999), (1, 1e12), (1, 1e20)])
def test_neither_tiny_units_nor_a_huge_outlier_hide_a_gap(unit, far):
    records = np.vstack([BLOBS, [far, 0]]) * unit
    poor = np.r_[np.arange(90) % 3, 3]
    theirs = to_its_end(BLOBS, BLOBS[:3]).inertia_ * unit**2
    found = compare_with_kmeans(records, None, [records[[0, 1, 2, 90]]], poor, 2 * theirs)
    assert found["sse"] / theirs == pytest.approx(1)


def angle_difference(record, centroid):
    circuit = QuantumCircuit(1, 1)
    circuit.ry(record[0] - centroid[0], 0)
    circuit.measure(0, 0)
    return circuit


@pytest.mark.parametrize(("scale", "remarks"), [(0.1, False), (30, True)])
def test_the_verdict_says_if_a_custom_comparator_does_not_follow_distances(scale, remarks):
    model = QKMeans(3, comparator=Comparator(angle_difference), max_iter=2, random_state=0)
    verdict = model.fit(scale * BLOBS[:, :1]).summary()["verdict"]
    assert ("check the circuit and the data's scale" in verdict) == remarks
