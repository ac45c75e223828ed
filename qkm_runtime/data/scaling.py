"""Features brought to a common scale."""

import numpy as np

from qkm_runtime.utils.arrays import Floats

# A column whose spread is this small beside its magnitude holds nothing but rounding noise.
_ROUNDING_NOISE = 4 * np.finfo(np.float64).eps


def standardize(features: Floats) -> tuple[Floats, Floats, Floats]:
    """Give each column of `features` (M, N) mean 0 and standard deviation 1.

    Returns (standardised, mean, scale) with `features ≈ standardised * scale + mean`.
    A constant column becomes zeros, with scale 1.
    """
    features = np.asarray(features, dtype=np.float64)
    # Scaling by a power of two is exact, and keeps the squares from overflowing or vanishing.
    _, exponent = np.frexp(np.abs(features).max(axis=0))
    scaled = np.ldexp(features, -exponent)
    constant = np.ptp(scaled, axis=0) <= _ROUNDING_NOISE
    mean = np.where(constant, scaled[0], scaled.mean(axis=0))
    deviation = np.where(constant, 1.0, scaled.std(axis=0))
    standardised = np.where(constant, 0.0, (scaled - mean) / deviation)
    return standardised, np.ldexp(mean, exponent), np.ldexp(deviation, exponent * ~constant)
