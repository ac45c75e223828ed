"""Whether a feature map's fidelities are spread widely enough to tell the records apart."""

import numpy as np

from qkm_runtime.utils.arrays import Floats

# Tuned: above this mean fidelity, the differences between records are no larger than the errors
# that a device's correction leaves.
_MAX_MEAN_FIDELITY = 0.97
# One large group and a few small ones have such a mean too. They show in this share of the pairs
# being below this fidelity, by so many standard errors.
_MIN_FAR_SHARE = 0.002
_FAR_FIDELITY = 0.6
_STANDARD_ERRORS = 3
# Tuned: records whose states are as good as random have a typical fidelity of 0.15 to 0.3 on three
# or four qubits. Tight clusters have one near 1, however many they are.
_MIN_TYPICAL_FIDELITY = 1 / 3
# Below this mean, the ratio that gives the typical fidelity would be one of two noises.
_NEGLIGIBLE_MEAN = 0.002


def flat_kernel_warning(fidelities: Floats, variances: Floats | float = 0.0) -> str | None:
    """Return a warning's text if the fidelities are all near 1 or all near 0, and else None.

    A low mean does not show the latter, since many distinct clusters give one too. So the *typical*
    fidelity is used, in which each pair counts by its own fidelity: Σ k² / Σ k.

    Args:
        fidelities: Those of some pairs of different records, in one dimension.
        variances: Their variances, if they were measured.
    """
    if not len(fidelities):
        return None
    mean = float(fidelities.mean())
    is_far = fidelities + _STANDARD_ERRORS * np.sqrt(variances) < _FAR_FIDELITY
    if mean > _MAX_MEAN_FIDELITY and is_far.mean() < _MIN_FAR_SHARE:
        return (
            "The feature map cannot tell the records apart: their fidelities are all near 1, with "
            f"a mean of {min(mean, 1):.3f}. Rescale the data to a wider range."
        )
    typical = np.mean(fidelities**2 - variances) / max(mean, _NEGLIGIBLE_MEAN)
    if typical < _MIN_TYPICAL_FIDELITY:
        return (
            "The feature map cannot tell the records apart: their fidelities are all near 0, with "
            f"a mean of {max(mean, 0):.3f}, so no record is like any other. Rescale the data to a "
            "narrower range, for example with MinMaxScaler((0, 0.4))."
        )
    return None
