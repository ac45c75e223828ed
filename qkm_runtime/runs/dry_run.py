"""A fit's likely cost, from running its algorithm on made-up counts. No label comes from here."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle

import numpy as np

from qkm_runtime.circuits.tallies import Tallies
from qkm_runtime.clustering.lloyd import Start, iterate
from qkm_runtime.clustering.meter import Pricing, Rows, Workload
from qkm_runtime.runs.problem import Problem
from qkm_runtime.utils.arrays import Ints

# Larger data is rehearsed on a sample of this many values, with shots dearer in proportion.
_MOST_VALUES = 400_000
_FEWEST_RECORDS_A_CLUSTER = 100
_MOST_RUNS = 12


class _DryMeter:
    """Draws counts from classically computed chances, dimmed to `contrast`. Adds up costs."""

    def __init__(self, pricing: Pricing, contrast: float, seed: int = 0) -> None:
        self._pricing, self._contrast = pricing, contrast
        self._rng = np.random.default_rng(seed)
        self.jobs = self.executions = 0

    async def prepare(self, choices: Sequence[Workload]) -> Pricing:
        return self._pricing

    def pricing(self) -> Pricing:
        return self._pricing

    def recall(self) -> None:
        return None

    def note_contrast(self, contrast: float) -> bool:
        return False

    async def measure(self, rows: Rows) -> Tallies:
        self.jobs += 1
        self.executions += int(np.bincount(rows.tiles).max()) * rows.shots
        cosines = np.einsum("rid,rjd->rij", rows.records, rows.centroids).clip(-1, 1)
        landed = self._rng.binomial(rows.shots, self._pricing.shape.pair_rate, cosines.shape)
        ones = self._rng.binomial(landed, (1 - self._contrast * cosines) / 2)
        lost = np.zeros(len(cosines), dtype=np.int64)
        return Tallies(np.stack([landed - ones, ones], axis=-1), lost, lost)


async def rehearsals(problem: Problem, pricing: Pricing, contrast: float) -> Ints:
    """A row of iterations, jobs and executions for each dry run. Small data gets several."""
    settings = problem.settings
    count = int(
        np.clip(_MOST_VALUES // (problem.records.size * settings.n_clusters), 1, _MOST_RUNS)
    )
    if problem.given_starts is None:
        # With no seed the start is unknown, and the cost depends on it.
        n_starts = count if problem.seed is None else min(count, settings.n_init)
        problem = replace(problem, settings=replace(settings, n_init=n_starts))
    starts = zip(range(count), cycle(problem.starts()))
    return np.array([await _rehearse(start, pricing, contrast, seed) for seed, start in starts])


async def _rehearse(
    start: Start, pricing: Pricing, contrast: float, seed: int
) -> tuple[int, int, int]:
    """The iterations, jobs and executions of a fit from `start`, on a device of that contrast."""
    n, k = len(start.records), start.settings.n_clusters
    size = min(
        n,
        max(
            _MOST_VALUES * 4 // (k * max(start.records.shape[1], 4)), _FEWEST_RECORDS_A_CLUSTER * k
        ),
    )
    scale = 1.0
    if size < n:
        chosen = np.random.default_rng(0).permutation(n)[:size]
        weights = None if start.weights is None else start.weights[chosen]
        sample = replace(start, records=start.records[chosen], weights=weights)
        scale, start = _n_measured(start) / _n_measured(sample), sample
    meter = _DryMeter(
        replace(pricing, seconds_per_execution=pricing.seconds_per_execution * scale),
        contrast,
        seed,
    )
    iterations = len([step.number async for step in iterate(start, meter)])
    return iterations, meter.jobs, round(meter.executions * scale)


def _n_measured(start: Start) -> int:
    """1:2 measures a repeated record once."""
    return len(
        np.unique(start.records, axis=0) if start.settings.variant == "1:2" else start.records
    )
