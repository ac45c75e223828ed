"""A fit's likely cost, from running its algorithm on made-up counts. No label comes from here."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle

import numpy as np

from qkm_runtime.circuits.tallies import Tallies
from qkm_runtime.clustering.lloyd import Start, iterate
from qkm_runtime.clustering.meter import Pricing, Rows, Workload
from qkm_runtime.runs.meter import EngineMeter
from qkm_runtime.runs.problem import Problem
from qkm_runtime.utils.arrays import Floats, Ints

# Larger data is rehearsed on a sample of this many values, with shots dearer in proportion.
_MOST_VALUES = 400_000
_FEWEST_RECORDS_A_CLUSTER = 100
_MOST_RUNS = 12
# Likewise for a user's own comparator, each row of which is simulated.
_MOST_SIMULATED_RUNS, _MOST_SIMULATED_PAIRS = 3, 6000


class NotSimulatedError(Exception):
    """A user's own comparator is too wide, or its shots must be run one by one."""


class _DryMeter:
    """Draws counts from classically computed chances, dimmed to `contrast`. Adds up costs."""

    def __init__(
        self, real: EngineMeter, start: Start, scale: float, contrast: float, seed: int
    ) -> None:
        self._real, self._built_in, self._contrast = real, start.settings.built_in, contrast
        pricing, self._rng = real.pricing(), np.random.default_rng(seed)
        self._pricing = replace(
            pricing,
            seconds_per_execution=pricing.seconds_per_execution * scale,
            seconds_per_row=pricing.seconds_per_row * scale,
        )
        self.jobs = self.wide_rows = self.executions = 0

    async def prepare(self, choices: Sequence[Workload]) -> Pricing:
        return self._pricing

    def pricing(self) -> Pricing:
        return self._pricing

    def recall(self) -> None:
        return None

    def note_contrast(self, contrast: float) -> bool:
        return False

    def review_delay(self, contrast: float) -> bool:
        return False

    def ideal_chances(self, records: Floats, centroids: Floats) -> Floats | None:
        return self._real.ideal_chances(records, centroids)

    async def measure(self, rows: Rows) -> Tallies:
        wide_rows = int(np.bincount(rows.tiles).max())
        self.jobs, self.wide_rows = self.jobs + 1, self.wide_rows + wide_rows
        self.executions += wide_rows * rows.shots
        kept, alike = self._chances(rows)
        landed = self._rng.binomial(rows.shots, kept, alike.shape)
        ones = self._rng.binomial(landed, 1 / 2 + self._contrast * (1 / 2 - alike))
        lost = np.zeros(len(alike), dtype=np.int64)
        return Tallies(np.stack([landed - ones, ones], axis=-1), lost, lost)

    def _chances(self, rows: Rows) -> tuple[float | Floats, Floats]:
        """For each pair: that a shot lands on it and is kept, and that it then matches."""
        if self._built_in:
            cosines = np.einsum("rid,rjd->rij", rows.records, rows.centroids).clip(-1, 1)
            return self._pricing.shape.pair_rate, self._built_in.chance(cosines)
        if self.jobs == 1:
            self._real.check_matches(rows)
        if (chances := self._real.ideal_chances(rows.records, rows.centroids)) is None:
            raise NotSimulatedError
        kept = chances[:, None, None, :2].sum(axis=-1).clip(1e-300, 1)
        return kept, (chances[:, None, None, 0] / kept).clip(0, 1)


async def rehearsals(problem: Problem, meter: EngineMeter, contrast: float) -> Ints:
    """Each dry run's iterations, jobs, wide rows and executions. Small data gets several."""
    settings = problem.settings
    most = _MOST_RUNS if settings.built_in else _MOST_SIMULATED_RUNS
    count = int(np.clip(_MOST_VALUES // (problem.records.size * settings.n_clusters), 1, most))
    if problem.given_starts is None:
        # With no seed the start is unknown, and the cost depends on it.
        n_starts = count if problem.seed is None else min(count, settings.n_init)
        problem = replace(problem, settings=replace(settings, n_init=n_starts))
    starts = zip(range(count), cycle(problem.starts()))
    return np.array([await _rehearse(start, meter, contrast, seed) for seed, start in starts])


async def _rehearse(start: Start, real: EngineMeter, contrast: float, seed: int) -> tuple[int, ...]:
    """The figures of a fit from `start`, on a device of that contrast."""
    n, k = len(start.records), start.settings.n_clusters
    size = min(
        n,
        max(
            _MOST_VALUES * 4 // (k * max(start.records.shape[1], 4)), _FEWEST_RECORDS_A_CLUSTER * k
        ),
    )
    if start.settings.built_in is None:
        size = min(size, max(_MOST_SIMULATED_PAIRS // k, k))
    scale = 1.0
    if size < n:
        chosen = np.random.default_rng(0).permutation(n)[:size]
        weights = None if start.weights is None else start.weights[chosen]
        sample = replace(start, records=start.records[chosen], weights=weights)
        scale, start = _n_measured(start) / _n_measured(sample), sample
    meter = _DryMeter(real, start, scale, contrast, seed)
    iterations = len([step.number async for step in iterate(start, meter)])
    return iterations, meter.jobs, round(meter.wide_rows * scale), round(meter.executions * scale)


def _n_measured(start: Start) -> int:
    """1:2 measures a repeated record once."""
    return len(np.unique(start.records, axis=0) if start.settings.keeps_margins else start.records)
