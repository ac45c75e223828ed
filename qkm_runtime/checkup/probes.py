"""The checkup's circuit, with rows whose answers are known."""

import numpy as np

from qkm_runtime.circuits.hadamard import build_slice
from qkm_runtime.devices.counts import Counts
from qkm_runtime.utils.arrays import Floats, Ints

_DIMENSIONS = 4


# The one that the default variant runs. Its mean reading is the cosine of two unit vectors.
COMPARATOR = build_slice(_DIMENSIONS)


def probe_rows(n_tiles: int, passes: int, seed: int) -> tuple[Floats, Ints]:
    """Angles and their tiles. Even passes load a vector twice, and odd ones it and its opposite."""
    vectors = np.random.default_rng(seed).normal(size=(passes * n_tiles, _DIMENSIONS))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    number, tiles = np.divmod(np.arange(len(vectors)), n_tiles)
    return np.asarray(COMPARATOR.angles(vectors, vectors * (-1.0) ** number[:, None])), tiles


def contrasts(counts: Counts, n_tiles: int) -> Floats:
    """Each tile's, from an even number of passes of `probe_rows`: 1 is perfect, and 0 is noise."""
    tallies = COMPARATOR.tally(counts.n_rows, counts.rows, counts.values(), counts.counts)
    zeros, ones = tallies.pairs[:, 0, 0].T
    same, opposite = ((zeros - ones) / (zeros + ones)).reshape(-1, 2, n_tiles).mean(axis=0)
    return np.asarray((same - opposite) / 2)
