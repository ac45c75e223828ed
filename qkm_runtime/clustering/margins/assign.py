"""Labels from kept margins: measure until little is in doubt, move the centroids, and go on."""

import math
from copy import deepcopy

import numpy as np

from qkm_runtime.clustering.centroids import pick_at_random
from qkm_runtime.clustering.margins import doubt, moves
from qkm_runtime.clustering.margins.design import Design
from qkm_runtime.clustering.margins.distances import Distances
from qkm_runtime.clustering.margins.kept import KeptMargins
from qkm_runtime.clustering.margins.planner import Planner
from qkm_runtime.clustering.margins.points import SLICE_WIDTHS, Points
from qkm_runtime.clustering.margins.products import InnerProducts
from qkm_runtime.clustering.meter import Meter
from qkm_runtime.clustering.seeding import seeding_size
from qkm_runtime.clustering.settings import Settings
from qkm_runtime.clustering.strategy import Assignment, Cost, Outlook, Spending, Step
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Floats, Ints
from qkm_runtime.utils.hashing import digest

# Derived: the means of 400 points a cluster have a quarter of a per cent more SSE than the best.
_SAMPLE_PER_CLUSTER = 400
_SMALLEST_SAMPLE = 3000
_ITERATIONS_ON_ALL = 4  # Tuned: the last ones are never spent on a sample.
# Tuned: `tol` is the gain for which a step may take this share of the fit's price so far. A step
# that follows dearer measuring would undo more of it, and must gain more in proportion. A cheaper
# one may gain less, which carries a large fit over a plateau.
_STEP_SHARE, _LEAST_SHARE = 0.1, 0.05
# Tuned: a move that gained this many times `tol` will likely be followed by another.
_BRISK = 2
_WORTH_A_WARNING = 0.02
# Derived: this far out only a record's direction decides its label, and no variance overflows.
_FARTHEST = 1e30
# What the shots of a measured start's step, and of a transform, may cost, in jobs' charges.
_SEEDING_JOBS, _TRANSFORM_JOBS = 0.4, 5
_MOST_ROWS_A_PASS = 100_000_000


async def open_margin_strategy(
    meter: Meter,
    settings: Settings,
    points: Floats,
    weights: Floats | None,
    seed: object,
) -> "MarginStrategy":
    widths = settings.built_in.widths if settings.built_in else SLICE_WIDTHS
    if (reach := np.abs(points).max(axis=1, keepdims=True)).max() > _FARTHEST:
        points = points / np.maximum(reach / _FARTHEST, 1)
    distinct = Points(points, weights, np.random.default_rng(int(digest(seed), 16)), widths)
    if (rows := distinct.slice_norms.size * (settings.n_clusters - 1)) > _MOST_ROWS_A_PASS:
        raise InputError(
            f"Comparing every record with every centroid takes {rows:,} circuits, and the limit is "
            f"{_MOST_ROWS_A_PASS:,}. Use fewer records, features or clusters."
        )
    return MarginStrategy(
        await InnerProducts.open(meter, distinct, settings.probes, seed), settings
    )


class MarginStrategy:
    """The `Strategy` of the 1:2 variant. Its labels always belong to the centroids beside them."""

    def __init__(self, products: InnerProducts, settings: Settings) -> None:
        self._products, self._points, self._settings = products, products.points, settings
        self._spending = Spending()
        self._last_sound: Step | None = None
        self._exhausted = False
        sample = max(_SMALLEST_SAMPLE, _SAMPLE_PER_CLUSTER * settings.n_clusters)
        worthwhile = len(self._points) > 3 * sample and settings.max_iter > _ITERATIONS_ON_ALL
        self._size = sample if worthwhile else len(self._points)
        self._planner = Planner(products, settings.n_clusters, settings.max_iter)
        self._spent_at_move = 0.0

    def outlook(self, centroids: Floats) -> Outlook:
        kept = KeptMargins(centroids)
        kept.extend(self._size)
        records, candidates = seeding_size(len(self._points), len(centroids))
        # The farthest records have the most slices that are not zero.
        some = np.argsort(-self._points.norms)[:records]
        step = Distances(
            self._products, some, self._points.values[some[:candidates]], _SEEDING_JOBS
        )
        seeding = step.cost() if self._settings.init == "measured" else Cost(0, 0, 0)
        return self._planner.outlook(kept, Cost(*(math.ceil(1.2 * n) for n in seeding)))

    def distances(self, centroids: Floats) -> Distances:
        """From every record, as `transform` gives them."""
        return Distances(self._products, self._points.of_record, centroids, _TRANSFORM_JOBS)

    async def squared_distances(self, records: Ints, centroids: Floats) -> Floats:
        points = self._points.of_record[records]
        squares, spending = await Distances(
            self._products, points, centroids, _SEEDING_JOBS
        ).squares()
        self._spending += spending
        # The limits on a fit's jobs are for its iterations.
        self._products.jobs = self._products.executions = 0
        return squares

    async def assign(self, centroids: Floats) -> Assignment:
        self._kept, self._size = KeptMargins(centroids), len(self._points)
        self._planner = self._labeller()
        await self._measure_until(doubt.FINAL)
        # A tie that the norms alone show is never measured, so no shot has broken it.
        tied = (self._kept.margin <= 1e-12) & (self._kept.deviation() == 0)
        self._kept.holder = pick_at_random(tied, self._products.rng("ties"))
        return self._step(None).assignment

    async def step(self, centroids: Floats, number: int) -> Step:
        if number == 1:
            self._kept = KeptMargins(centroids)
            await self._measure_until(doubt.TO_MOVE, moving=True)
        left = self._settings.max_iter - number
        if left < _ITERATIONS_ON_ALL or self._exhausted:
            self._size = len(self._points)
        brisk = self._gain() > _BRISK * self._settings.tol
        if not self._products.signal_lost:
            moves.advance(self._kept, self._points, doubt.TO_MOVE.wrong)
            self._spent_at_move = self._planner.spent
        if len(self._kept) == self._size < len(self._points):
            await self._measure_until(doubt.OF_A_SAMPLE, or_a_move=True, moving=brisk)
            if not self._worth_moving():
                self._size = len(self._points)
            return self._step(None)
        await self._measure_until(doubt.FINAL, or_a_move=left > 0, moving=brisk and left > 0)
        if self._exhausted:
            return self._step("shot limit")
        if self._worth_moving():
            return self._step(None)
        # Another release may have gone on for longer, and what it paid for is not left aside.
        if not self._products.signal_lost and (design := self._products.recalled()):
            await self._take_in(design)
            return self._step(None)
        self._end_at_the_means()
        return self._step("tol")

    def _labeller(self) -> Planner:
        return Planner(self._products, self._settings.n_clusters, max_iter=0)

    async def _measure_until(
        self, limit: doubt.Limit, *, or_a_move: bool = False, moving: bool = False
    ) -> None:
        """Run jobs until the doubt is within `limit`, or it is time for the centroids to move."""
        kept, points = self._kept, self._points
        kept.extend(self._size)
        while not (self._products.signal_lost or doubt.within(kept, points, limit)):
            design = self._products.recalled() or self._planner.next(kept, moving=moving)
            if design is None:
                self._exhausted = True
                return
            await self._take_in(design)
            if or_a_move and doubt.within(kept, points, doubt.TO_MOVE):
                if self._worth_moving():
                    return
                moving = False

    async def _take_in(self, design: Design) -> None:
        answers, kept = await self._products.measure(design), self._kept
        self._spending += answers.spending
        asked = answers.questions
        # A recalled request may come from another release, which moved or sampled differently.
        if not np.array_equal(answers.centroids, kept.centroids):
            kept.move(answers.centroids, moves.spread_of(kept, self._points))
        if asked.point.max() >= len(kept):
            self._size = len(self._points)
            kept.extend(self._size)
        kept.add(asked.point, asked.holder, asked.rival, answers.product, answers.variance)

    def _gain(self) -> float:
        """The share of the SSE that the next step would save."""
        return moves.gain(self._kept, self._points) / doubt.sse(self._kept, self._points)

    def _worth_moving(self) -> bool:
        share = 1 - self._spent_at_move / max(self._planner.spent, 1e-300)
        return self._gain() > self._settings.tol * max(share, _LEAST_SHARE) / _STEP_SHARE

    def _end_at_the_means(self) -> None:
        """A last step is free if it leaves the labels sure enough."""
        moved, spread = deepcopy(self._kept), moves.spread_of(self._kept, self._points)
        moved.move(spread.anchors, spread)
        if doubt.within(moved, self._points, doubt.FINAL):
            self._kept = moved

    def _step(self, stopped: str | None) -> Step:
        spending, self._spending = self._spending, Spending()
        kept, points = self._kept, self._points
        if self._products.signal_lost:
            return self._after_the_signal(spending)
        labels, confidence = np.full(len(points), -1), np.zeros(len(points))
        labels[: len(kept)], confidence[: len(kept)] = kept.holder, kept.confidence()
        caution = None
        if (
            self._exhausted
            and (wrong := 1 - confidence[points.of_record].mean()) > _WORTH_A_WARNING
        ):
            caution = (
                f"About {wrong:.0%} of the labels are still in doubt after the most shots that a "
                "fit may take. Try fewer clusters, or a less noisy backend."
            )
        found = Assignment(
            labels[points.of_record], confidence[points.of_record], spending, caution
        )
        self._last_sound = Step(found, kept.centroids, kept.centroids, stopped)
        return self._last_sound

    def _after_the_signal(self, spending: Spending) -> Step:
        """Labels that were paid for while there was a signal beat guesses."""
        sound, k, points = self._last_sound, self._settings.n_clusters, self._points
        labels = np.random.default_rng(0).integers(k, size=len(points.of_record))
        confidence, centroids = np.full(len(labels), 1 / k), self._kept.centroids
        kind = "guesses"
        if sound is not None:
            known, centroids = sound.assignment.labels >= 0, sound.centroids
            labels[known] = sound.assignment.labels[known]
            confidence[known] = sound.assignment.confidence[known]
            kind = "those of the iteration before" if known.all() else "mostly guesses"
        caution = (
            "The signal is gone: noise leaves the probes no contrast on any tile, so measuring "
            f"stopped and the labels are {kind}. Try a less noisy backend."
        )
        found = Assignment(labels, confidence, spending, caution)
        return Step(found, centroids, centroids, "signal lost")
