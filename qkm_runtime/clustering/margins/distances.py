"""Distances from points to centroids, measured with the 1:2 circuit."""

from collections.abc import Iterator

import numpy as np

from qkm_runtime.clustering.margins.design import FEWEST_SHOTS, Design, Questions
from qkm_runtime.clustering.margins.planner import Cost
from qkm_runtime.clustering.margins.points import SLICE_WIDTHS, Points
from qkm_runtime.clustering.margins.products import InnerProducts
from qkm_runtime.clustering.meter import Meter
from qkm_runtime.errors import QkmError
from qkm_runtime.utils.arrays import Floats

# Each distance gets the shots that cost this many jobs' fixed charges in all, within these bounds.
_JOBS_WORTH = 5
_SHOTS = (256, 8192)


async def measure_distances(
    meter: Meter,
    points: Floats,
    centroids: Floats,
    seed: object,
    widths: tuple[int, ...] = SLICE_WIDTHS,
) -> Floats:
    """Shape (points, centroids): the root of ‖x‖² + ‖c‖² − 2 x·c, with the product measured.

    Raises:
        QkmError: Noise leaves no signal.
    """
    distinct = Points(points, None, np.random.default_rng(0), widths)
    products = await InnerProducts.open(meter, distinct, "auto", seed)
    measured = np.zeros((len(distinct), len(centroids)))
    for design in _designs(products, centroids):
        answers = await products.measure(design)
        measured[answers.questions.point, answers.questions.holder] = answers.product
        if products.signal_lost:
            raise QkmError(
                "The signal is gone: noise leaves the probes no contrast on any tile, so no "
                "distance can be measured. Try a less noisy backend."
            )
    x, c = distinct.norms[:, None], np.linalg.norm(centroids, axis=1)
    squares = x**2 + c**2 - 2 * np.clip(measured, -x * c, x * c)
    return np.asarray(np.sqrt(np.maximum(squares, 0))[distinct.of_record])


async def cost_of_distances(
    meter: Meter, points: Floats, centroids: Floats, widths: tuple[int, ...] = SLICE_WIDTHS
) -> Cost:
    """What `measure_distances` takes, unless tiles die. No count changes its shots."""
    distinct = Points(points, None, np.random.default_rng(0), widths)
    products = await InnerProducts.open(meter, distinct, "auto", seed=0)
    sizes = [(each.wide_rows, each.executions) for each in _designs(products, centroids)]
    return Cost(len(sizes), *np.sum(sizes, axis=0).tolist())


def _designs(products: InnerProducts, centroids: Floats) -> Iterator[Design]:
    """One request after another, for every point against every centroid."""
    k, pricing = len(centroids), products.pricing
    # A centroid is its own difference from the origin, which stands in as the rival.
    with_origin = np.vstack([centroids, np.zeros_like(centroids[0])])
    point, centroid = np.divmod(np.arange(len(products.points) * k), k)
    asked = Questions(point, centroid, np.full(len(point), k))
    affordable = (
        _JOBS_WORTH * pricing.seconds_per_job / pricing.seconds_per_execution * pricing.tiles
    )
    shots = float(np.clip(affordable / len(asked), *_SHOTS))
    rows = len(products.points.features) + shots / FEWEST_SHOTS
    each = max(1, int(products.most_rows / rows))
    for start in range(0, len(asked), each):
        part = asked[start : start + each]
        yield products.arranged(with_origin, part, np.full(len(part), shots))
