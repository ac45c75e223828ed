"""A fit's likely cost, from running its algorithm on made-up counts. No label comes from here.

Costs are counted in jobs, *passes* and *executions*. A pass is one set of parameters for all the
tiles, and an execution is one shot of a pass.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qkm_runtime.circuits.tallies import Tallies
from qkm_runtime.clustering.lloyd import Start, iterate, open_strategy
from qkm_runtime.clustering.meter import Pricing, Rows, Workload
from qkm_runtime.clustering.space import Frame
from qkm_runtime.clustering.strategy import Cost
from qkm_runtime.runs.meter import EngineMeter
from qkm_runtime.runs.problem import Problem
from qkm_runtime.utils.arrays import Floats

# The work of a plan, in values of the data times clusters. Small data gets several dry runs, and
# large data one, on a sample.
_WORK_LIMIT = 400_000
_MIN_RECORDS_PER_CLUSTER = 100
_MAX_RUNS = 12
# Each row of a custom comparator is simulated, so it has tighter limits.
_MAX_SIMULATED_RUNS = 3
_MAX_SIMULATED_PAIRS = 6000


class NotSimulatedError(Exception):
    """A custom comparator is too wide to simulate, or its shots must be run one by one."""


class DryRun(NamedTuple):
    """What one dry run cost, its warning if it ran out of shots, and whether a target ended it."""

    iterations: int
    jobs: int
    passes: int
    executions: int
    caution: str | None
    stopped_at_target: bool = False


class DryMeter:
    """A meter that adds up the costs of its requests. A subclass makes up their counts in `draw`.

    Args:
        real_meter: The prepared meter of the plan, which has the circuit and the prices.
        contrast: The share of the signal that noise leaves.
        seed: Seeds the counts.
        scale: How many records each measured one stands for. Shots cost that much more.

    Attributes:
        cost: That of the requests so far, not scaled.
    """

    def __init__(
        self, real_meter: EngineMeter, contrast: float, seed: int, scale: float = 1.0
    ) -> None:
        self.cost = Cost(0, 0, 0)
        self.contrast = contrast
        self.rng = np.random.default_rng(seed)
        self._real_meter = real_meter
        pricing = real_meter.pricing()
        self._pricing = replace(
            pricing,
            seconds_per_execution=pricing.seconds_per_execution * scale,
            seconds_per_row=pricing.seconds_per_row * scale,
        )

    async def prepare(self, choices: Sequence[Workload]) -> Pricing:
        """Return the prices of the circuit that the real meter has prepared."""
        return self._pricing

    def pricing(self) -> Pricing:
        """Return the prices, which never change."""
        return self._pricing

    def stored_design(self) -> None:
        """Return None, since a dry run has no journal."""

    def review_delay(self, contrast: float) -> bool:
        """Keep the repetition delay."""
        return False

    def ideal_probabilities(self, records: Floats, centroids: Floats) -> Floats | None:
        """Return the real meter's noiseless probabilities."""
        return self._real_meter.ideal_probabilities(records, centroids)

    async def measure(self, rows: Rows) -> Tallies:
        """Count the rows' cost, and return made-up tallies."""
        passes = int(np.bincount(rows.tiles).max())
        self.cost = self.cost.plus(Cost(1, passes, passes * rows.shots))
        return self.draw(rows)

    def draw(self, rows: Rows) -> Tallies:
        """Make up the tallies of some rows."""
        raise NotImplementedError


class _KMeansDryMeter(DryMeter):
    """A dry meter whose counts follow the classically computed probabilities of a comparator."""

    def __init__(
        self, real_meter: EngineMeter, start: Start, scale: float, contrast: float, seed: int
    ) -> None:
        super().__init__(real_meter, contrast, seed, scale)
        self._built_in = start.settings.built_in

    def draw(self, rows: Rows) -> Tallies:
        keep_rate, match_rate = self._noiseless_rates(rows)
        kept = self.rng.binomial(rows.shots, keep_rate, match_rate.shape)
        # Noise pulls the rate of mismatches towards one half.
        mismatches = self.rng.binomial(kept, 1 / 2 + self.contrast * (1 / 2 - match_rate))
        none_lost = np.zeros(len(match_rate), dtype=np.int64)
        return Tallies(np.stack([kept - mismatches, mismatches], axis=-1), none_lost, none_lost)

    def _noiseless_rates(self, rows: Rows) -> tuple[float | Floats, Floats]:
        """Return each pair's probability that a shot is kept for it, and that this one matches."""
        if self._built_in:
            cosines = np.einsum("rid,rjd->rij", rows.records, rows.centroids).clip(-1, 1)
            return self._pricing.shape.pair_rate, self._built_in.match_probability(cosines)
        if self.cost.jobs == 1:
            self._real_meter.check_can_match(rows)
        probabilities = self.ideal_probabilities(rows.records, rows.centroids)
        if probabilities is None:
            raise NotSimulatedError
        # A row of a custom comparator holds one record and one centroid.
        probabilities = probabilities[:, None, None]
        keep_rate = probabilities[..., :2].sum(axis=-1).clip(1e-300, 1)
        return keep_rate, (probabilities[..., 0] / keep_rate).clip(0, 1)


async def dry_runs(problem: Problem, meter: EngineMeter, contrast: float) -> list[DryRun]:
    """Run the fit a few times on made-up counts, for a device that leaves this `contrast`.

    Raises:
        NotSimulatedError: The problem's custom comparator cannot be simulated.
    """
    settings = problem.settings
    max_runs = _MAX_RUNS if settings.built_in else _MAX_SIMULATED_RUNS
    n_runs = int(np.clip(_WORK_LIMIT // (problem.records.size * settings.n_clusters), 1, max_runs))
    if problem.given_starts is None:
        # With no seed the start is unknown, and the cost depends on it.
        n_starts = n_runs if problem.seed is None else min(n_runs, settings.n_init)
        starts = problem.with_settings(n_init=n_starts).starts()
    else:
        starts = problem.starts()
    starts = [replace(start, goals=problem.start_goals) for start in starts]
    if problem.fitted is not None:
        return [
            await _dry_prediction(starts[0], problem.fitted.frame, meter, contrast, seed=run)
            for run in range(n_runs)
        ]
    return [
        await _dry_run(starts[run % len(starts)], meter, contrast, seed=run)
        for run in range(n_runs)
    ]


async def _dry_run(start: Start, real_meter: EngineMeter, contrast: float, seed: int) -> DryRun:
    """Run a fit from `start`, or from a sample that stands for it, on made-up counts."""
    sample = _sample_of(start)
    scale = 1.0 if sample is start else _n_measured(start) / _n_measured(sample)
    meter = _KMeansDryMeter(real_meter, sample, scale, contrast, seed)
    async for iteration in iterate(sample, meter):
        last = iteration
    return DryRun(
        last.number,
        meter.cost.jobs,
        round(meter.cost.passes * scale),
        round(meter.cost.executions * scale),
        last.assignment.caution if last.stopped == "shot limit" else None,
        stopped_at_target=last.stopped == "target",
    )


async def _dry_prediction(
    start: Start, frame: Frame, real_meter: EngineMeter, contrast: float, seed: int
) -> DryRun:
    """Label new records as a prediction does, on made-up counts. The centres follow the records."""
    start = replace(start, records=start.records[: -len(start.centroids)])
    sample = _sample_of(start)
    scale = 1.0 if sample is start else _n_measured(start) / _n_measured(sample)
    meter = _KMeansDryMeter(real_meter, sample, scale, contrast, seed)
    points = frame.to_points(sample.records)
    strategy = await open_strategy(meter, start.settings, points, None, seed)
    strategy.set_goal(start.settings.goal, is_last=True)
    await strategy.assign(frame.to_points(start.centroids))
    cost = meter.cost
    return DryRun(1, cost.jobs, round(cost.passes * scale), round(cost.executions * scale), None)


def _sample_of(start: Start) -> Start:
    """Return `start` with a sample of its records, or itself if it is small enough."""
    n_records, n_features = start.records.shape
    n_clusters = start.settings.n_clusters
    # A circuit holds up to four features, so fewer than that save no work.
    affordable = _WORK_LIMIT * 4 // (n_clusters * max(n_features, 4))
    size = max(affordable, _MIN_RECORDS_PER_CLUSTER * n_clusters)
    if start.settings.built_in is None:
        size = min(size, max(_MAX_SIMULATED_PAIRS // n_clusters, n_clusters))
    if size >= n_records:
        return start
    chosen = np.random.default_rng(0).permutation(n_records)[:size]
    weights = None if start.weights is None else start.weights[chosen]
    return replace(start, records=start.records[chosen], weights=weights)


def _n_measured(start: Start) -> int:
    """Count the records that need measuring: 1:2 measures a repeated record once."""
    if start.settings.uses_margins:
        return len(np.unique(start.records, axis=0))
    return len(start.records)
