"""A `Meter` for a kernel that is known in closed form, with no engine behind it."""

import anyio
import numpy as np
from sklearn.datasets import make_circles

from qkm_runtime.circuits.tallies import Tallies
from qkm_runtime.clustering.kernel.fit import KernelFit, KernelSettings
from qkm_runtime.clustering.meter import Pricing

N_QUBITS = 4


def fidelity(x, y):
    """That of ry(2.2 x) on two qubits for each feature."""
    return np.prod(np.cos(1.1 * (x - y)) ** 4, axis=-1)


def rings(n_records=400):
    return make_circles(n_records, factor=0.3, noise=0.05, random_state=0)


def depolarised(contrast):
    """Return a response with one contrast for all tiles, or one for each."""

    def response(k, tile):
        c = np.broadcast_to(contrast, tile.max() + 1)[tile]
        return c * k + (1 - c) / 2**N_QUBITS

    return response


class KernelMeter:
    """Matches with the probability `response(fidelity, tile)`, and journals like an engine."""

    def __init__(self, response=None, tiles=8, journal=(), kernel=fidelity):
        self.response = response
        self.tiles = tiles
        self.kernel = kernel
        self.journal = list(journal)
        self.designs = []
        self.rng = np.random.default_rng(0)

    async def prepare(self, choices):
        return self.pricing()

    def pricing(self):
        return Pricing(None, self.tiles, 2.6, 2e-4, self.response is not None, 1e-4)

    def stored_design(self):
        n_done = len(self.designs)
        return self.journal[n_done] if n_done < len(self.journal) else None

    def review_delay(self, contrast):
        return False

    async def measure(self, rows):
        self.designs.append(rows.design)
        p = self.kernel(rows.records[:, 0], rows.centroids[:, 0])
        if self.response is not None:
            p = self.response(p, rows.tiles)
        matches = self.rng.binomial(rows.shots, p.clip(0, 1))
        none = np.zeros_like(matches)
        return Tallies(np.stack([matches, rows.shots - matches], -1)[:, None, None], none, none)

    def executions(self):
        return sum(np.bincount(d["tile"]).max() * d["shots"] for d in self.designs)


def open_fit(meter, records, n_clusters=2, n_landmarks="auto", weights=None, seed=0):
    settings = KernelSettings(n_clusters, n_landmarks, 10, seed)
    return anyio.run(KernelFit.open, meter, settings, records, weights, N_QUBITS, seed)


def last_round(meter, records, **settings):
    async def run(fit):
        return [state async for state in fit.rounds()][-1]

    return anyio.run(run, open_fit(meter, records, **settings))
