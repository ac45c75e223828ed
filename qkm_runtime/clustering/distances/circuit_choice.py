"""The circuit for a problem: its shape, and how many records an M:k block holds."""

import math

from qkm_runtime.circuits.shape import Shape
from qkm_runtime.clustering.distances.shots import PAPER_SHOTS, fixed_shots
from qkm_runtime.clustering.meter import Meter, Pricing, Workload
from qkm_runtime.clustering.settings import Settings
from qkm_runtime.errors import InputError

# The paper loads a whole data set at once. Smaller blocks let shots go to the records in doubt.
_PAPER_BLOCK = 256
_BLOCKS = (16, 8, 4, 2, 1)
# The projection adds a dimension, and 1,024 of them fill ten qubits.
_MOST_FEATURES = 1023
_WAYS_OUT = {
    "1:1": "variant='1:2', fewer features or records",
    "1:k": "variant='1:1', fewer features or clusters",
    "M:k": "a smaller block_size, variant='1:1'",
}


async def prepare_circuit(meter: Meter, settings: Settings, size: tuple[int, ...]) -> Pricing:
    """Prepare the circuit for data of the shape `size`, or say how to make the problem smaller."""
    if settings.built_in and size[1] > _MOST_FEATURES:
        raise InputError(
            f"X has {size[1]:,} features and the limit is {_MOST_FEATURES:,} for "
            f"{settings.variant}. Use variant='1:2', or reduce them first, for instance with PCA."
        )
    try:
        return await meter.prepare([_workload(settings, b, *size) for b in _blocks(settings)])
    except InputError as error:
        direct = "encoding='direct', " * (settings.encoding != "direct")
        if settings.built_in is None:
            raise
        way_out = f"Use {_WAYS_OUT[settings.variant]}, {direct}or another backend."
        raise InputError(f"{error} {way_out}") from error


def _blocks(settings: Settings) -> tuple[int, ...]:
    if settings.variant != "M:k":
        return (1,)
    if settings.block_size is not None:
        return (settings.block_size,)
    return (_PAPER_BLOCK, *_BLOCKS) if settings.shots == "paper" else _BLOCKS


def _workload(settings: Settings, block: int, n_records: int, n_features: int) -> Workload:
    n_centroids = 1 if settings.variant == "1:1" else settings.n_clusters
    n_dims = n_features + (settings.embedding == "isp")
    shape = Shape(settings.encoding, n_dims, min(block, n_records), n_centroids)
    rows = math.ceil(n_records / shape.n_records) * settings.n_clusters // n_centroids
    return Workload(shape, rows, fixed_shots(settings, shape) or PAPER_SHOTS)
