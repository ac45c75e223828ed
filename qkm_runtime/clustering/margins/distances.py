"""Distances from points to centroids, measured with the 1:2 circuit.

`transform` and `init="measured"` use these. A fit's labels do not.
"""

import numpy as np

from qkm_runtime.clustering.margins.design import MIN_ROW_SHOTS, Design, Questions
from qkm_runtime.clustering.margins.products import InnerProducts
from qkm_runtime.clustering.strategy import NO_DISTANCES, Cost, Spending
from qkm_runtime.errors import QkmError
from qkm_runtime.utils.arrays import Floats, Ints

# The shots for one distance.
_MIN_SHOTS = 256
_MAX_SHOTS = 8192


class DistanceMeasurement:
    """One measurement of the distances from some points to every centroid.

    Use it once: for `squares`, or for `cost`.

    Args:
        points: The indices of the points.
        job_charges: What all the shots should cost, as a multiple of a job's fixed charge.
    """

    def __init__(
        self, products: InnerProducts, points: Ints, centroids: Floats, job_charges: float
    ) -> None:
        self._products = products
        self._points = points
        # A centroid is its own difference from the origin, so the origin stands in as the rival.
        self._centroids_and_origin = np.vstack([centroids, np.zeros_like(centroids[0])])
        self._pending = np.zeros((len(products.points), len(centroids)), dtype=bool)
        self._pending[points] = True

        pricing = products.pricing
        executions = job_charges * pricing.seconds_per_job / pricing.seconds_per_execution
        shots = executions * pricing.tiles / self._pending.sum()
        self._shots = float(np.clip(shots, _MIN_SHOTS, _MAX_SHOTS))

    async def squares(self) -> tuple[Floats, Spending]:
        """Measure ‖x‖² + ‖c‖² − 2 x·c, with the shape (n_points, n_centroids), and its cost.

        Raises:
            QkmError: Noise leaves no signal.
        """
        products = self._products
        product = np.zeros(self._pending.shape)
        spending = Spending()
        while self._pending.any():
            design = self._next_design()
            # A design with no rows was never a request, so what is stored belongs to a later one.
            if len(design.question):
                design = products.stored_design() or design
            if spending.rounds and not self._is_for_these_centroids(design):
                # Release 0.3.0 did not repeat lost rows, so this stored design is for the next step
                # of its measured start. That is paid for, and must keep its place.
                break
            measurement = await products.measure(design, {"distances_only": np.array(True)})
            if products.signal_lost:
                raise QkmError(NO_DISTANCES)
            spending += measurement.spending
            pairs = (measurement.questions.point, measurement.questions.label)
            product[pairs] = measurement.product
            # What ran on a dead tile, or at a delay that was given up, is measured again.
            self._pending[pairs] = measurement.lost | measurement.delay_changed

        x = products.points.norms[self._points, None]
        c = np.linalg.norm(self._centroids_and_origin[:-1], axis=1)
        product = np.clip(product[self._points], -x * c, x * c)
        return np.maximum(x**2 + c**2 - 2 * product, 0), spending

    def cost(self) -> Cost:
        """Return what `squares` would take, unless tiles die. No count changes its shots."""
        designs = []
        while self._pending.any():
            design = self._next_design()
            designs.append((design.n_passes, design.executions))
            questions = design.questions(self._products.points)
            self._pending[questions.point, questions.label] = False
        return Cost(len(designs), *np.sum(designs, axis=0).tolist())

    def _next_design(self) -> Design:
        """Design a request for as many of the pending distances as one can hold."""
        products = self._products
        point, centroid = np.nonzero(self._pending)
        origin = np.full(len(point), len(self._centroids_and_origin) - 1)
        rows_per_question = products.points.n_slices + self._shots / MIN_ROW_SHOTS
        n_questions = max(1, int(products.max_rows / rows_per_question))
        questions = Questions(point, centroid, origin)[:n_questions]
        shots = np.full(len(questions), self._shots)
        return products.design(self._centroids_and_origin, questions, shots)

    def _is_for_these_centroids(self, design: Design) -> bool:
        ours = self._centroids_and_origin
        return design.centroids.shape == ours.shape and np.allclose(design.centroids, ours)
