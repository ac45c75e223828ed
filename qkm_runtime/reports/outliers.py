"""The few values that would take over a plot's axes or a table's averages."""

import numpy as np

from qkm_runtime.utils.arrays import Bools, Floats

# At most this share of a column's values, at each end, can be outliers.
_FEW = 0.02


def outlying(values: Floats) -> Bools:
    """Those that lie further from the bulk of their column than it is wide.

    A column whose bulk is one value, as a rare category's is, has none.
    """
    few = max(int(_FEW * len(values)), min(len(values) // 10, 3))
    low, high = np.sort(values, axis=0)[[few, -1 - few]]
    reach = np.where(high > low, high - low, np.inf)
    return np.asarray((values < low - reach) | (values > high + reach))
