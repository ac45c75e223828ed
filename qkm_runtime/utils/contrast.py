"""The contrast of a tile, estimated from probes.

A *probe* is a row whose answer is known: it compares a vector with itself, or with its opposite.
A shot's *reading* is +1 if the measured qubit gives 0, and −1 if it gives 1. Without noise, the
mean reading of a row is the cosine of its two vectors. With noise it is close to a straight line:

    mean reading = offset + contrast × cosine

So the *contrast* is the share of the signal that a tile keeps, from none (0) to all (1). The two
kinds of probe have the cosines +1 and −1, which give two points on that line.
"""

from dataclasses import dataclass

import numpy as np

from qkm_runtime.utils.arrays import Bools, Floats, Ints

# Derived: at this contrast a tile needs a hundred times the shots of a perfect one.
MIN_CONTRAST = 0.1


@dataclass(frozen=True, eq=False)
class ContrastEstimate:
    """The two points that the probes give on each tile's line.

    Attributes:
        readings: The mean readings z₊ and z₋ of the two kinds of probe. Shape (n_tiles, 2).
        reading_variances: Their variances, with the same shape.
    """

    readings: Floats
    reading_variances: Floats

    @property
    def contrast(self) -> Floats:
        """Return each tile's contrast, (z₊ − z₋) / 2."""
        return (self.readings[:, 0] - self.readings[:, 1]) / 2

    @property
    def offset(self) -> Floats:
        """Return each tile's offset, (z₊ + z₋) / 2."""
        return (self.readings[:, 0] + self.readings[:, 1]) / 2

    @property
    def variance(self) -> Floats:
        """Return the variance of each tile's contrast, which is also that of its offset."""
        return np.asarray(self.reading_variances.sum(axis=1) / 4)


def count_probes(tiles: Ints, signs: Ints, counts: Ints, n_tiles: int) -> Floats:
    """Add up the counts of probe rows by tile and by kind, for `estimate_contrast`.

    Args:
        tiles: The tile of each row.
        signs: +1 for a row that compares a vector with itself, and −1 for its opposite.
        counts: The zeros and the ones of each row, with the shape (n_rows, 2).
        n_tiles: The length of the result.
    """
    totals = np.zeros((n_tiles, 2, 2))
    np.add.at(totals, (tiles, (signs < 0).astype(np.int64)), counts)
    return totals


def estimate_contrast(probe_counts: Floats, *, laplace: bool = False) -> ContrastEstimate:
    """Estimate each tile's contrast and offset from the counts of its probes.

    A mean reading z of n shots has the variance (1 − z²) / n. So that a run of equal outcomes does
    not seem certain, the z in that formula includes two made-up shots of each outcome.

    Args:
        probe_counts: Shape (n_tiles, 2 kinds of probe, 2 outcomes), as `count_probes` gives.
        laplace: Use Laplace's rule for the variance: one made-up shot of each outcome, and n + 1
            for n. The paper's variants do so, and their stored runs depend on it.
    """
    shots = probe_counts.sum(axis=2)
    excess_zeros = probe_counts[..., 0] - probe_counts[..., 1]
    readings = excess_zeros / np.maximum(shots, 1)
    if laplace:
        variances = (1 - (excess_zeros / (shots + 2)) ** 2) / (shots + 1)
    else:
        variances = (1 - (excess_zeros / (shots + 4)) ** 2) / np.maximum(shots, 1)
    return ContrastEstimate(readings, variances)


def has_signal(contrast: Floats, variance: Floats, standard_errors: float) -> Bools:
    """Return whether each contrast is above `MIN_CONTRAST`, and so many standard errors above 0."""
    return np.asarray(contrast > np.maximum(MIN_CONTRAST, standard_errors * np.sqrt(variance)))
