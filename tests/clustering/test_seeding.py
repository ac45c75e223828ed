"""A start that is chosen by measured distances."""

import numpy as np
import pytest

from qkm_runtime import (
    DegenerateClustersWarning,
    QKMeans,
)
from tests.circuits.helpers import RECORDS, TRUTH, custom
from tests.support import same_partition


def test_a_measured_start_takes_repeats_with_tiny_weights():
    with pytest.warns(DegenerateClustersWarning):
        model = QKMeans(init="measured", random_state=0).fit(
            np.tile(RECORDS[:2], (5, 1)), sample_weight=np.full(10, 1e-30)
        )
    assert same_partition(model.labels_, [0, 1] * 5)


@pytest.mark.parametrize(
    "params",
    [{}, {"comparator": "inversion"}, {"comparator": custom()}, {"variant": "1:k"}],
    ids=str,
)
def test_a_measured_start_finds_each_cluster_within_its_plan(params, monkeypatch):
    monkeypatch.delattr("qkm_runtime.clustering.centroids.kmeans_plusplus")
    model = QKMeans(init="measured", max_iter=1, random_state=0, **params)
    plan = model.plan(RECORDS)
    usage = model.fit(RECORDS).summary()["usage"]
    assert same_partition(model.labels_, TRUTH)
    assert 3 < usage["jobs"] <= plan["at_most"]["jobs"]
    assert usage["qpu_seconds"] <= plan["at_most"]["qpu_seconds"]
    assert plan["likely"]["qpu_seconds"] == pytest.approx(usage["qpu_seconds"], rel=0.3)
