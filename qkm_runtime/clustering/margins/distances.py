"""Distances from points to centroids, measured with the 1:2 circuit."""

import numpy as np

from qkm_runtime.clustering.margins.design import FEWEST_SHOTS, Design, Questions
from qkm_runtime.clustering.margins.products import InnerProducts
from qkm_runtime.clustering.strategy import NO_DISTANCES, Cost, Spending
from qkm_runtime.errors import QkmError
from qkm_runtime.utils.arrays import Floats, Ints

# The fewest and the most shots for a distance.
_SHOTS = (256, 8192)


class Distances:
    """From some points to every centroid. Their shots cost about `jobs_worth` jobs' charges."""

    def __init__(
        self, products: InnerProducts, points: Ints, centroids: Floats, jobs_worth: float
    ) -> None:
        self._products, self._points, k = products, points, len(centroids)
        # A centroid is its own difference from the origin, which stands in as the rival.
        self._with_origin = np.vstack([centroids, np.zeros_like(centroids[0])])
        self._wanted = np.zeros((len(products.points), k), dtype=bool)
        self._wanted[points] = True
        pricing = products.pricing
        affordable = jobs_worth * pricing.seconds_per_job / pricing.seconds_per_execution
        self._shots = float(np.clip(affordable * pricing.tiles / self._wanted.sum(), *_SHOTS))

    async def squares(self) -> tuple[Floats, Spending]:
        """Shape (points, centroids): ‖x‖² + ‖c‖² − 2 x·c, with the product measured.

        Raises:
            QkmError: Noise leaves no signal.
        """
        products, measured, spending = self._products, np.zeros(self._wanted.shape), Spending()
        while self._wanted.any():
            tiles, design = products.tiles, self._next()
            # One with no rows was never a request, so what is recalled is a later one.
            design = (products.recalled() or design) if len(design.question) else design
            if not np.allclose(design.centroids[:1], self._with_origin[:1]) and spending.rounds:
                # An earlier release went on to the next step of its start, and has paid for that.
                break
            answers = await products.measure(design)
            if products.signal_lost:
                raise QkmError(NO_DISTANCES)
            cells, spending = (
                (answers.questions.point, answers.questions.holder),
                spending + answers.spending,
            )
            # What ran on a dead tile, or on settings that were given up, is measured again.
            measured[cells] = answers.product
            self._wanted[cells] = answers.lost | (products.tiles is not tiles)
        x = products.points.norms[self._points, None]
        c = np.linalg.norm(self._with_origin[:-1], axis=1)
        return np.maximum(
            x**2 + c**2 - 2 * np.clip(measured[self._points], -x * c, x * c), 0
        ), spending

    def cost(self) -> Cost:
        """What `squares` would take in its place, unless tiles die. No count changes its shots."""
        sizes = []
        while self._wanted.any():
            design = self._next()
            sizes.append((design.wide_rows, design.executions))
            self._wanted[self._products.points.of_record[design.record], design.holder] = False
        return Cost(len(sizes), *np.sum(sizes, axis=0).tolist())

    def _next(self) -> Design:
        products, (point, centroid) = self._products, np.nonzero(self._wanted)
        rows_each = len(products.points.features) + self._shots / FEWEST_SHOTS
        asked = Questions(point, centroid, np.full(len(point), len(self._with_origin) - 1))
        asked = asked[: max(1, int(products.most_rows / rows_each))]
        return products.arranged(self._with_origin, asked, np.full(len(asked), self._shots))
