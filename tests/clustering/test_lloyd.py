"""Whole fits on a fake of the protocol."""

from dataclasses import FrozenInstanceError

import numpy as np
import pytest

from tests.clustering.fakes import FakeMeter, fit_on
from tests.support import python, same_partition, standardised

BLOBS, TRUTH = standardised("blobs", 60)


@pytest.mark.parametrize("variant", ["1:1", "1:k", "M:k"])
def test_a_whole_fit_needs_no_engine(variant):
    seen = []
    result = fit_on(FakeMeter(), BLOBS, seen.append, variant=variant)
    last = result.iterations[-1]
    assert seen == result.iterations
    assert [step.stopped for step in seen] == [None] * (len(seen) - 1) + ["tol"]
    assert same_partition(last.assignment.labels, TRUTH)
    means = [BLOBS[last.assignment.labels == label].mean(axis=0) for label in range(3)]
    np.testing.assert_allclose(last.centroids, means)
    assert result.warnings == {}
    with pytest.raises(FrozenInstanceError):
        last.sse = 0


def test_a_meter_that_tosses_coins_stops_the_fit():
    result = fit_on(FakeMeter(lambda p, tile: 0.5 + 0 * p), BLOBS, variant="1:1")
    assert [step.stopped for step in result.iterations] == ["signal lost"]
    assert "signal is gone" in result.warnings["labels"]


def test_the_algorithm_loads_no_engine():
    script = "import sys, qkm_runtime.clustering.lloyd; print(*sys.modules)"
    loaded = {".".join(name.split(".")[:2]) for name in python("-c", script).stdout.split()}
    assert not loaded & {"qkm_runtime.engine", "qkm_runtime.devices", "qkm_runtime.runs"}
