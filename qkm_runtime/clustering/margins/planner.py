"""The size and content of 1:2's next job, and the limits on all its jobs."""

import math

import numpy as np

from qkm_runtime.clustering.margins import doubt
from qkm_runtime.clustering.margins.design import FEWEST_SHOTS, MOST_SHOTS, PROBE, Design, Questions
from qkm_runtime.clustering.margins.kept import KeptMargins
from qkm_runtime.clustering.margins.policy import Candidates, allot
from qkm_runtime.clustering.margins.products import InnerProducts
from qkm_runtime.clustering.strategy import Cost, Outlook

# All tuned. With J as a job's fixed charge and S as the price of all shots so far, a full job's
# shots cost the greater of J and `_GROWTH` × √(J S). Smaller jobs would pay J too often, and larger
# ones would buy shots for margins that the first few had settled.
_GROWTH = 0.6
# A job stops short of that once its shots cost `_LEAST_SHARE` × J, and should bring the doubt down
# to `_AIM` of its limit;
_LEAST_SHARE, _AIM = 0.08, 0.62
# or once they cost J, and should remove `_PROGRESS` of the doubt;
_PROGRESS = 0.28
# or, if the centroids are likely to move again, once they are this share of a full job's.
_WHILE_MOVING = 0.36
# Until they can move, a job's shots may cost this many J. So may those of a first look, up to so
# many shots for each margin.
_TO_MOVE, _FIRST_LOOK, _MOST_FIRST_SHOTS = 1.5, 1.2, 256
# The limits, each about three times what the hardest tuning set takes.
_MOST_SHOTS_A_POINT = 40_000
_JOBS_AN_ITERATION, _SPARE_JOBS = 3, 3
# Derived: a margin that is safer than this could not repay its shortest row.
_NEGLIGIBLE_CHANCE = 1e-6


class Planner:
    """Decides which inner products are measured next.

    Args:
        max_iter: 0 for a labelling, in which the centroids stay where they are.
    """

    def __init__(self, products: InnerProducts, n_clusters: int, max_iter: int) -> None:
        self._products, self._points, self._max_iter = products, products.points, max_iter
        self._rivals, tiles = max(n_clusters - 1, 1), products.pricing.tiles
        n_points, n_slices = self._points.slice_norms.shape
        # k-means on n points seldom takes √n iterations, however many it is allowed.
        jobs = _JOBS_AN_ITERATION * min(max_iter, math.isqrt(n_points))
        jobs += _SPARE_JOBS + (n_points * n_clusters).bit_length()
        shots = _MOST_SHOTS_A_POINT * n_points * math.sqrt(n_slices)
        shots += 3 * n_points * self._rivals * n_slices * FEWEST_SHOTS
        self._most_executions = shots / tiles + jobs * self._job / 2
        # As many more as full jobs would need for those shots, by their price and by their rows.
        full = 2 / _GROWTH * math.sqrt(shots / tiles / self._job) + shots / self._most_shots
        self._most_jobs = jobs + int(full)

    @property
    def _job(self) -> float:
        """The executions that cost as much as a job does by itself."""
        return self._products.pricing.seconds_per_job / self._products.pricing.seconds_per_execution

    @property
    def _most_shots(self) -> int:
        """As long rows, these take a quarter of a request. The rest is for each slice's first."""
        return self._products.most_rows * MOST_SHOTS // 4

    @property
    def _points_a_look(self) -> int:
        return max(1, self._products.most_rows // (len(self._points.features) * self._rivals))

    @property
    def spent(self) -> float:
        """The price so far, in executions."""
        return self._products.jobs * self._job + self._products.executions

    def bound(self) -> Cost:
        """The most that can be spent: the limits, and first looks, which are never refused."""
        n_points, n_slices = self._points.slice_norms.shape
        # One more, since a sample has its own.
        looks = math.ceil(n_points / self._points_a_look) + 1
        margins, tiles = n_points * self._rivals, self._products.pricing.tiles
        bought = min(looks * _FIRST_LOOK * self._job, margins * _MOST_FIRST_SHOTS / tiles)
        # Twice, and a few long rows, for probes and for rounding up to whole rows.
        first = 2 * (bought + margins * n_slices * FEWEST_SHOTS / tiles) + looks * 6 * MOST_SHOTS
        jobs, executions = self._most_jobs + looks, math.ceil(self._most_executions + first)
        return Cost(jobs, executions // FEWEST_SHOTS, executions)

    def outlook(self, kept: KeptMargins, seeding: Cost) -> Outlook:
        first, bound = self._first_look(kept), self.bound()
        circuits, rounds = np.sum(first.question != PROBE), math.ceil(bound.jobs / self._max_iter)
        return Outlook(int(circuits), first.tile, int(first.shots), rounds, bound, seeding)

    def next(self, kept: KeptMargins, *, moving: bool) -> Design | None:
        """None at the limits. `moving` is whether the centroids will likely move after this job."""
        if len(kept.unknown()[0]):
            return self._first_look(kept)
        products = self._products
        if products.jobs >= self._most_jobs:
            return None
        asked, candidates = self._candidates(kept)
        aims = self._aims(kept, moving)
        most = min(aims[-1][0], self._most_shots)
        most_margins = max(1, products.most_rows * 3 // 4 // len(self._points.features))
        shots = allot(candidates, [*aims, (most, 0)], most_margins)
        # Equal margins are all bought at one price, which can overshoot.
        chosen = np.flatnonzero(shots)[:most_margins]
        chosen = chosen[np.cumsum(shots[chosen]) - shots[chosen] < most]
        if not len(chosen):
            return None
        design = products.arranged(kept.centroids, asked[chosen], shots[chosen].clip(max=most / 2))
        return design if products.executions + design.executions <= self._most_executions else None

    def _aims(self, kept: KeptMargins, moving: bool) -> list[tuple[float, float]]:
        """Shots to buy and loss to remove, as `allot` takes them. The last is the most shots."""
        excess, job = doubt.excess(kept, self._points, doubt.FINAL), self._shots_in(self._job)
        full = max(job, _GROWTH * math.sqrt(job * self._shots_in(self._products.executions)))
        loss = sum(excess)
        enough = loss * (1 - _AIM / max(*excess, 1))
        settling = _LEAST_SHARE * job, enough
        if not moving:
            return [settling, (job, min(enough, _PROGRESS * loss)), (full, 0)]
        over = max(doubt.excess(kept, self._points, doubt.TO_MOVE))
        to_move = _WHILE_MOVING * full, loss * (1 - _AIM / max(over, _AIM))
        return [settling, to_move, (max(full, _TO_MOVE * job), 0)]

    def _first_look(self, kept: KeptMargins) -> Design:
        """Rows for margins that have never been measured, for as many points as a request holds."""
        point, rival = kept.unknown()
        asked = Questions(point, kept.holder[point], rival)[: self._rivals * self._points_a_look]
        shots = self._shots_in(_FIRST_LOOK * self._job) / max(len(point), 1)
        wanted = np.full(len(asked), min(shots, _MOST_FIRST_SHOTS))
        return self._products.arranged(kept.centroids, asked, wanted)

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
            label_weight=copies[point] / (copies.sum() * limit.wrong_among(len(kept))),
            harm_weight=points.sample_weights(len(kept))[point]
            / (doubt.sse(kept, points) * limit.harm),
        )

    def _shots_in(self, executions: float) -> float:
        return executions * int(self._products.tiles.working.sum())
