"""The sparse table of counts."""

from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qkm_runtime.devices.counts import Counts
from qkm_runtime.engine.sampling.samples import Samples


@given(n_bits=st.sampled_from([1, 3, 8, 9, 70]), seed=st.integers(0, 99))
def test_shots_of_any_width_are_counted_and_stored(n_bits, seed):
    rng = np.random.default_rng(seed)
    shots = rng.integers(0, 2, (4, n_bits))[rng.integers(0, 4, (3, 20))]
    padded = np.pad(shots, ((0, 0), (0, 0), (-n_bits % 8, 0)))
    counts = Counts.from_shots(np.packbits(padded, axis=2), n_bits)
    samples = Samples(Counts.from_bytes(counts.to_bytes()))
    for row in range(3):
        assert samples.get_counts(row) == Counter("".join(map(str, shot)) for shot in shots[row])
