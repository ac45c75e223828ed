"""What a Sampler's earlier calls do, and do not, change about its later ones."""

import time

import numpy as np
import pytest

from qkm_runtime import QkmError, Sampler
from tests.engine.small_circuits import ones
from tests.support import query, rotations


def test_a_changed_script_pays_only_for_the_pubs_that_changed(tmp_path):
    def run(angles, budget=None):
        with Sampler("fake_manila", run_dir=tmp_path, max_qpu_seconds=budget) as sampler:
            results = sampler.run([(rotations(1), [a]) for a in angles], shots=16).result()
        return [r.data.meas.get_bitstrings() for r in results], sampler.usage["executions"]

    angles = np.linspace(0, 3, 200).tolist()
    with pytest.raises(QkmError, match="budget"):
        run([*angles, 7.0, 8.0, 9.0], budget=0)
    first, paid = run(angles)
    longer, more = run([5.0, *angles])
    assert longer[1:] == first
    assert more - paid == 16
    assert run(angles[::-7], budget=0)[0] == first[::-7]


def test_lone_calls_keep_to_the_best_tile_after_a_job_that_nobody_read(tmp_path):
    with Sampler("fake_guadalupe", run_dir=tmp_path) as sampler:
        unread = sampler.run([(rotations(1), [0])], shots=8)
        while not unread.done():
            time.sleep(0.01)
        for angle in range(1, 4):
            ones(sampler, (rotations(1), [angle]), 8)
    assert set(query(tmp_path, "SELECT tiles FROM pieces WHERE stop = 1")) == {(bytes(2),)}
