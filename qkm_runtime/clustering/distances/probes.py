"""What the probes say of each tile: its floor, its contrast, and whether any signal is left."""

from dataclasses import dataclass

import numpy as np

from qkm_runtime.clustering.distances.reading import Reading
from qkm_runtime.clustering.distances.rounds import Round
from qkm_runtime.utils.arrays import Floats, Ints
from qkm_runtime.utils.contrast import has_signal

# Noise is not only a floor and a contrast. What is left over is about this share of the lost
# contrast: tuned on iris and wine on fake devices, so that 99% confidence is right 99% of the time.
_MISFIT = 0.06


@dataclass(frozen=True, eq=False)
class Response:
    """For each data row: `observed = floor + contrast * p`. No signal is a contrast of 0."""

    floor: Floats
    contrast: Floats
    # The variance in p that more shots on the row would not remove.
    bias_variance: Floats


def read_probes(round_: Round, pairs: Ints, reading: Reading) -> Response:
    """Each data row's response, from the probes on its tile.

    A tile's floor is the share of ones among its probes with p = 0, and its ceiling the same for
    p = 1. A share of m ones in n shots has the variance r (1 − r) / (n + 1), where
    r = (m + 1) / (n + 2). The contrast is ceiling − floor. It counts as 0 unless it is above
    a tenth and three standard errors. What the probes leave unknown of p is

        bias variance = (floor's variance / 4 + (_MISFIT × (1 − contrast))²) / contrast²

    Args:
        pairs: The probe rows' tallies, with the shape (probes, records, centroids, ancilla).
    """
    probes = round_.probes
    if not len(probes.tiles):
        return Response(*np.outer([reading.floor, reading.span, 0], np.ones(len(round_.tiles))))
    cell = probes.centroid if pairs.shape[2] > 1 else 0
    known = pairs.sum(axis=1)[np.arange(len(pairs)), cell]

    def rate(sign: int) -> tuple[Floats, Floats]:
        by_tile = np.zeros((probes.tiles.max() + 1, 2))
        np.add.at(by_tile, probes.tiles[probes.sign == sign], known[probes.sign == sign])
        ones, shots = by_tile[round_.tiles, 1], by_tile[round_.tiles].sum(axis=1)
        smoothed = (ones + 1) / (shots + 2)
        return ones / np.maximum(shots, 1), smoothed * (1 - smoothed) / (shots + 1)

    (floor, floor_variance), (ceiling, ceiling_variance) = rate(1), rate(-1)
    contrast = ceiling - floor
    alive = has_signal(contrast, floor_variance + ceiling_variance, 3)
    # The floor's error is shared by the scores that are compared, so most of it cancels.
    error = floor_variance / 4 + (_MISFIT * (reading.span - contrast)) ** 2
    return Response(
        floor, np.where(alive, contrast, 0.0), error / np.where(alive, contrast, 1) ** 2
    )
