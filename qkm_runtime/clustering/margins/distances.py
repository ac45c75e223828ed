"""Distances from points to centroids, measured with the 1:2 circuit."""

import numpy as np

from qkm_runtime.clustering.margins.design import FEWEST_SHOTS, Questions
from qkm_runtime.clustering.margins.points import Points
from qkm_runtime.clustering.margins.products import MOST_ROWS, InnerProducts
from qkm_runtime.clustering.meter import Meter
from qkm_runtime.errors import QkmError
from qkm_runtime.utils.arrays import Floats

# Each distance gets the shots that cost this many jobs' fixed charges in all, within these bounds.
_JOBS_WORTH = 5
_SHOTS = (256, 8192)


async def measure_distances(
    meter: Meter, points: Floats, centroids: Floats, seed: object
) -> Floats:
    """Shape (points, centroids): the root of ‖x‖² + ‖c‖² − 2 x·c, with the product measured.

    Raises:
        QkmError: Noise leaves no signal.
    """
    distinct, k = Points(points, None, np.random.default_rng(0)), len(centroids)
    products = await InnerProducts.open(meter, distinct, "auto", seed)
    # A centroid is its own difference from the origin, which stands in as the rival.
    with_origin = np.vstack([centroids, np.zeros_like(centroids[0])])
    point, centroid = np.divmod(np.arange(len(distinct) * k), k)
    asked = Questions(point, centroid, np.full(len(point), k))
    pricing = products.pricing
    affordable = (
        _JOBS_WORTH * pricing.seconds_per_job / pricing.seconds_per_execution * pricing.tiles
    )
    shots = float(np.clip(affordable / len(asked), *_SHOTS))
    each = max(1, int(MOST_ROWS / (len(distinct.features) + shots / FEWEST_SHOTS)))

    measured = np.zeros((len(distinct), k))
    for start in range(0, len(asked), each):
        part = asked[start : start + each]
        design = products.arranged(with_origin, part, np.full(len(part), shots))
        measured[part.point, part.holder] = (await products.measure(design)).product
        if products.signal_lost:
            raise QkmError(
                "The signal is gone: noise leaves the probes no contrast on any tile, so no "
                "distance can be measured. Try a less noisy backend."
            )
    x, c = distinct.norms[:, None], np.linalg.norm(centroids, axis=1)
    squares = x**2 + c**2 - 2 * np.clip(measured, -x * c, x * c)
    return np.asarray(np.sqrt(np.maximum(squares, 0))[distinct.of_record])
