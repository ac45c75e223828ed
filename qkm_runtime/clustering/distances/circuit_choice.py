"""The choice of a circuit for a problem: its shape, and how many records an M:k block holds."""

import math

from qkm_runtime.circuits.shape import Shape
from qkm_runtime.clustering.distances.shots import PAPER_SHOTS, fixed_shots
from qkm_runtime.clustering.meter import Meter, Pricing, Workload
from qkm_runtime.clustering.settings import Settings
from qkm_runtime.errors import InputError

# The paper loads a whole data set at once. Smaller blocks let shots go to the records in doubt.
_PAPER_BLOCK_SIZE = 256
_BLOCK_SIZES = (16, 8, 4, 2, 1)
# The projection adds a dimension, and 1,024 of them fill ten qubits.
_MAX_FEATURES = 1023
_SMALLER_PROBLEMS = {
    "1:1": "variant='1:2', fewer features or records",
    "1:k": "variant='1:1', fewer features or clusters",
    "M:k": "a smaller block_size, variant='1:1'",
}


async def prepare_circuit(
    meter: Meter, settings: Settings, n_records: int, n_features: int
) -> Pricing:
    """Have the meter prepare the largest circuit that the settings and the device allow.

    Raises:
        InputError: No circuit fits. The message says how to make the problem smaller.
    """
    if settings.built_in and n_features > _MAX_FEATURES:
        raise InputError(
            f"X has {n_features:,} features and the limit is {_MAX_FEATURES:,} for "
            f"{settings.variant}. Use variant='1:2', or reduce them first, for instance with PCA."
        )
    choices = [_workload(settings, size, n_records, n_features) for size in _block_sizes(settings)]
    try:
        return await meter.prepare(choices)
    except InputError as error:
        if settings.built_in is None:
            raise
        advice = _SMALLER_PROBLEMS[settings.variant]
        if settings.encoding != "direct":
            advice += ", encoding='direct'"
        raise InputError(f"{error} Use {advice}, or another backend.") from error


def _block_sizes(settings: Settings) -> tuple[int, ...]:
    """Return the numbers of records that one circuit may hold, with the preferred one first."""
    if settings.variant != "M:k":
        return (1,)
    if settings.block_size is not None:
        return (settings.block_size,)
    if settings.shots == "paper":
        return (_PAPER_BLOCK_SIZE, *_BLOCK_SIZES)
    return _BLOCK_SIZES


def _workload(settings: Settings, block_size: int, n_records: int, n_features: int) -> Workload:
    """Return the circuit for a block size, and the rows and shots that measure every pair once."""
    n_centroids = 1 if settings.variant == "1:1" else settings.n_clusters
    n_dims = n_features + 1 if settings.embedding == "isp" else n_features
    shape = Shape(settings.encoding, n_dims, min(block_size, n_records), n_centroids)
    n_rows = math.ceil(n_records / shape.n_records) * settings.n_clusters // n_centroids
    return Workload(shape, n_rows, fixed_shots(settings, shape) or PAPER_SHOTS)
