"""A `Meter` with no engine behind it."""

import anyio
import numpy as np

from qkm_runtime import QKMeans
from qkm_runtime.circuits.tallies import Tallies
from qkm_runtime.clustering.lloyd import cluster
from qkm_runtime.clustering.meter import Pricing
from qkm_runtime.runs.estimator import problem_for_estimator


class FakeMeter:
    """Reads 1 with the chance `response((1 − cos) / 2, tile)`, for each pair that a row holds."""

    def __init__(self, response=None, tiles=4, seed=0):
        self.response, self.tiles, self.rng = response, tiles, np.random.default_rng(seed)

    async def prepare(self, choices):
        self.shape = choices[0].shape
        return self.pricing()

    def pricing(self):
        return Pricing(self.shape, self.tiles, 2.0, 0.35e-3, noisy=self.response is not None)

    def stored_design(self):
        return None

    def review_delay(self, contrast):
        return False

    async def measure(self, rows):
        p = (1 - np.einsum("rid,rjd->rij", rows.records, rows.centroids).clip(-1, 1)) / 2
        p = self.response(p, rows.tiles[:, None, None]) if self.response else p
        shots, none = rows.shots // p[0].size, np.zeros(len(p), int)
        ones = self.rng.binomial(shots, p)
        return Tallies(np.stack([shots - ones, ones], axis=-1), none, none)


class BilledMeter(FakeMeter):
    """33 tiles of the contrast 0.9. Keeps each request's wide rows and shots."""

    def __init__(self, seconds_per_execution=62e-6, seed=0):
        super().__init__(lambda p, tile: 0.05 + 0.9 * p, 33, seed)
        self.seconds_per_execution, self.requests = seconds_per_execution, []

    def pricing(self):
        return Pricing(self.shape, self.tiles, 2.6, self.seconds_per_execution, True, 1e-4)

    async def measure(self, rows):
        self.requests.append((int(np.bincount(rows.tiles).max()), rows.shots))
        return await super().measure(rows)

    def spent(self):
        """Jobs, wide rows and executions."""
        rows, shots = np.array(self.requests).T
        return len(rows), int(rows.sum()), int(rows @ shots)


def fit_on(meter, records, watch=lambda iteration: None, seed=0, **params):
    (start,) = problem_for_estimator(QKMeans(random_state=seed, **params), records).starts()
    return anyio.run(cluster, start, meter, watch)
