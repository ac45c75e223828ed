"""The size and content of a 1:2 fit's next job, and the limits on all its jobs."""

import math

import numpy as np

from qkm_runtime.clustering.margins import doubt
from qkm_runtime.clustering.margins.design import FEWEST_SHOTS, PROBE, Design, Questions
from qkm_runtime.clustering.margins.kept import KeptMargins
from qkm_runtime.clustering.margins.policy import Candidates, allot
from qkm_runtime.clustering.margins.products import MOST_ROWS, InnerProducts
from qkm_runtime.clustering.settings import Settings
from qkm_runtime.clustering.strategy import Outlook

# All tuned. With J as a job's fixed charge, a job buys shots until the first of these holds:
# they cost `_LEAST_SHARE` × J, and should bring the doubt down to `_AIM` of its limit;
_LEAST_SHARE, _AIM = 0.3, 0.7
# they cost J, and should remove `_PROGRESS` of the doubt;
_PROGRESS = 0.28
# they cost J, and are `_GROWTH` of all the fit's shots so far.
_GROWTH = 0.3
_MOST_FIRST_SHOTS = 1024
# A fit's limits, each about three times what the hardest tuning set takes.
_MOST_SHOTS_A_POINT = 40_000
_JOBS_AN_ITERATION, _SPARE_JOBS = 2, 40
# Derived: a margin that is safer than this could not repay its shortest row.
_NEGLIGIBLE_CHANCE = 1e-6


class Planner:
    """Decides which inner products are measured next."""

    def __init__(self, products: InnerProducts, settings: Settings) -> None:
        self._products, self._points, self._max_iter = (
            products,
            products.points,
            settings.max_iter,
        )
        self._rivals, pricing = max(settings.n_clusters - 1, 1), products.pricing
        n_points, n_slices = self._points.slice_norms.shape
        one_look = n_points * n_slices * self._rivals * FEWEST_SHOTS
        shots = 4 * one_look + _MOST_SHOTS_A_POINT * n_points * math.sqrt(n_slices)
        self._most_executions = shots / pricing.tiles + _SPARE_JOBS * self._job
        self._most_jobs = _JOBS_AN_ITERATION * settings.max_iter + _SPARE_JOBS
        self._most_jobs += math.ceil(shots / (MOST_ROWS * FEWEST_SHOTS))

    @property
    def _job(self) -> float:
        """The executions that cost as much as a job does by itself."""
        return self._products.pricing.seconds_per_job / self._products.pricing.seconds_per_execution

    def outlook(self, kept: KeptMargins) -> Outlook:
        first = self._first_look(kept)
        executions = int(np.bincount(first.tile, minlength=1).max() * first.shots)
        growth = self._most_executions / max(executions, 1) / self._max_iter
        circuits, rounds = np.sum(first.question != PROBE), self._most_jobs / self._max_iter
        return Outlook(int(circuits), first.tile, int(first.shots), math.ceil(rounds), growth)

    def next(self, kept: KeptMargins) -> Design | None:
        """None when the fit has reached its limits."""
        if len(kept.unknown()[0]):
            return self._first_look(kept)
        products = self._products
        largest = max(self._job, _GROWTH * products.executions)
        # Twice, to leave room for probes and for rounding up to whole rows.
        if (
            products.jobs >= self._most_jobs
            or products.executions + 2 * largest > self._most_executions
        ):
            return None
        asked, candidates = self._candidates(kept)
        excess = doubt.excess(kept, self._points, doubt.FINAL)
        loss, job = sum(excess), self._shots_in(self._job)
        enough = loss * (1 - _AIM / max(*excess, 1))
        most = min(self._shots_in(largest), MOST_ROWS * FEWEST_SHOTS)
        aims = [(_LEAST_SHARE * job, enough), (job, min(enough, _PROGRESS * loss)), (most, 0)]
        shots = allot(candidates, aims)
        # Equal margins are all bought at one price, which can overshoot.
        chosen = np.flatnonzero(shots)
        chosen = chosen[np.cumsum(shots[chosen]) - shots[chosen] < most]
        shots = np.minimum(shots[chosen], most / 2)
        return products.arranged(kept.centroids, asked[chosen], shots) if len(chosen) else None

    def _first_look(self, kept: KeptMargins) -> Design:
        """Rows for margins that have never been measured, for as many points as a request holds."""
        point, rival = kept.unknown()
        n = self._rivals * max(1, MOST_ROWS // (len(self._points.features) * self._rivals))
        asked = Questions(point, kept.holder[point], rival)[:n]
        shots = min(self._shots_in(self._job) / max(len(point), 1), _MOST_FIRST_SHOTS)
        return self._products.arranged(kept.centroids, asked, np.full(len(asked), shots))

    def _candidates(self, kept: KeptMargins) -> tuple[Questions, Candidates]:
        """Losses are weighted so that each of the final limits counts as 1."""
        points, limit = self._points, doubt.FINAL
        point, rival = np.nonzero(kept.chances() > _NEGLIGIBLE_CHANCE)
        asked = Questions(point, kept.holder[point], rival)
        sizes, copies = asked.slice_sizes(points, kept.centroids), points.copies[: len(kept)]
        return asked, Candidates(
            kept.margin[point, rival],
            kept.deviation()[point, rival],
            shot_variance=np.maximum(2 * sizes.sum(axis=1) / self._products.contrast, 1e-100) ** 2,
            fewest=FEWEST_SHOTS * np.maximum(np.count_nonzero(sizes, axis=1), 1),
            label_weight=copies[point] / (copies.sum() * limit.wrong),
            harm_weight=points.sample_weights(len(kept))[point]
            / (doubt.sse(kept, points) * limit.harm),
        )

    def _shots_in(self, executions: float) -> float:
        return executions * int(self._products.tiles.working.sum())
