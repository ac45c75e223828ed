"""A tile's contrast: the share of a known signal that it keeps, from none (0) to all (1)."""

import numpy as np

from qkm_runtime.utils.arrays import Bools, Floats

# Derived: at this contrast a tile needs a hundred times the shots of a sound one.
_LEAST_CONTRAST = 0.1


def has_signal(contrast: Floats, variance: Floats, standard_errors: float) -> Bools:
    """Whether a measured contrast is large enough, and sure enough, to divide by."""
    return np.asarray(contrast > np.maximum(_LEAST_CONTRAST, standard_errors * np.sqrt(variance)))
