"""What the probes have shown of each tile: its contrast, its offset, and whether it still works."""

import numpy as np

from qkm_runtime.utils.arrays import Bools, Floats, Ints
from qkm_runtime.utils.contrast import has_signal

# Derived: chance alone passes four standard errors on one tile in 30,000.
_SURE = 4
# Tuned: what a job's probes are still worth one job later.
_MEMORY = 0.8


class TileResponse:
    """A tile's mean reading, with 0 as +1 and 1 as −1, is `offset + contrast × cosine`.

    Probes have a cosine of +1 or −1. With z₊ and z₋ their mean readings, the contrast is
    (z₊ − z₋)/2 and the offset (z₊ + z₋)/2. Without probes they stay 1 and 0.

    Attributes:
        variance: Of the contrast, and so of the offset: ((1 − z₊²)/n₊ + (1 − z₋²)/n₋) / 4.
    """

    def __init__(self, n_tiles: int) -> None:
        self.contrast, self.offset, self.variance = np.ones(n_tiles), *np.zeros((2, n_tiles))
        self.working: Bools = np.ones(n_tiles, dtype=bool)
        self.probed = False
        self._counts = np.zeros((n_tiles, 2, 2))

    def add(self, tile: Ints, sign: Ints, counts: Ints) -> None:
        """Take in a job's probes. `counts` has each row's zeros and ones."""
        fresh = np.zeros_like(self._counts)
        np.add.at(fresh, (tile, (sign < 0).astype(np.int64)), counts)
        contrast, _, variance = _read(fresh)
        # A tile that has suddenly changed is judged by this job alone.
        steady = np.abs(contrast - self.contrast) < _SURE * np.sqrt(variance + self.variance)
        self._counts = fresh + _MEMORY * steady[:, None, None] * self._counts
        self.contrast, self.offset, self.variance = _read(self._counts)
        self.working &= has_signal(self.contrast, self.variance, _SURE)
        self.probed = True


def _read(counts: Floats) -> tuple[Floats, Floats, Floats]:
    shots, lead = counts.sum(axis=2), counts[..., 0] - counts[..., 1]
    same, opposite = (lead / np.maximum(shots, 1)).T
    # Two made-up shots of each outcome keep the variance above zero.
    variance = np.sum((1 - (lead / (shots + 4)) ** 2) / np.maximum(shots, 1), axis=1) / 4
    return (same - opposite) / 2, (same + opposite) / 2, variance
