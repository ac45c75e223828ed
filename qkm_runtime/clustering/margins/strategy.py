"""The 1:2 algorithm: move the centroids, measure until little is in doubt, and repeat."""

import math
from copy import deepcopy

import numpy as np

from qkm_runtime.clustering.centroids import pick_at_random
from qkm_runtime.clustering.margins.design import Design
from qkm_runtime.clustering.margins.distances import DistanceMeasurement
from qkm_runtime.clustering.margins.doubt import (
    FINAL_LIMIT,
    MOVE_LIMIT,
    SAMPLE_LIMIT,
    DoubtLimit,
    current_sse,
    is_within,
)
from qkm_runtime.clustering.margins.estimates import MarginEstimates
from qkm_runtime.clustering.margins.moves import cluster_prior, move_centroids, next_gain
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
_MIN_SAMPLE = 3000
# Tuned: the last iterations that `max_iter` allows are never spent on a sample.
_FINAL_ITERATIONS_ON_ALL = 4
# Tuned: `tol` is the gain that a move needs if this share of the fit's price was spent since the
# last move. After more measuring it would undo more, and must gain more in proportion. After less
# it may gain less, down to the minimum share, which carries a large fit over a plateau.
_USUAL_SHARE_SINCE_MOVE = 0.1
_MIN_SHARE_SINCE_MOVE = 0.05
# Tuned: a move that gains this many times `tol` will likely be followed by another.
_LARGE_GAIN = 2
# A fit that reaches its shot limit warns if a larger share of its labels is in doubt.
_LABEL_ERROR_TO_WARN = 0.02
# Derived: this far out only a record's direction decides its label, and no variance overflows.
_MAX_COORDINATE = 1e30
# What the shots of a measured start's step, and of a transform, may cost, in jobs' fixed charges.
_SEEDING_JOB_CHARGES = 0.4
_TRANSFORM_JOB_CHARGES = 5
_MAX_FIRST_LOOK_ROWS = 100_000_000


async def open_margin_strategy(
    meter: Meter,
    settings: Settings,
    records: Floats,
    weights: Floats | None,
    seed: object,
) -> "MarginStrategy":
    """Prepare the 1:2 circuit for these records, and return the strategy that labels them.

    Raises:
        InputError: The records, features and clusters are too many together.
    """
    largest = np.abs(records).max(axis=1, keepdims=True)
    if largest.max() > _MAX_COORDINATE:
        records = records / np.maximum(largest / _MAX_COORDINATE, 1)
    widths = settings.built_in.widths if settings.built_in else SLICE_WIDTHS
    points = Points(records, weights, np.random.default_rng(int(digest(seed), 16)), widths)

    n_rows = points.slice_norms.size * (settings.n_clusters - 1)
    if n_rows > _MAX_FIRST_LOOK_ROWS:
        raise InputError(
            f"Comparing every record with every centroid takes {n_rows:,} circuits, and the limit "
            f"is {_MAX_FIRST_LOOK_ROWS:,}. Use fewer records, features or clusters."
        )
    products = await InnerProducts.open(meter, points, settings.probes, seed)
    return MarginStrategy(products, settings)


class MarginStrategy:
    """The `Strategy` of the 1:2 variant.

    An iteration moves the centroids first and measures afterwards, so its labels always belong to
    the centroids that it returns. The early iterations of a large fit use a sample of the points.
    """

    def __init__(self, products: InnerProducts, settings: Settings) -> None:
        self._products = products
        self._points = products.points
        self._settings = settings
        self._planner = Planner(products, settings.n_clusters, settings.max_iter)
        self._sample_size = _first_sample_size(len(self._points), settings)
        self._spending = Spending()
        self._spent_at_last_move = 0.0
        self._at_shot_limit = False
        self._last_step_with_signal: Step | None = None

    async def step(self, centroids: Floats, number: int) -> Step:
        """Run iteration `number`: move the centroids, measure, and decide whether the fit ends.

        1. Move the centroids to the means of the present labels, and further if the estimated
           margins allow it.
        2. Run jobs until the labels are good enough to move by. If another move is worthwhile,
           end the iteration there.
        3. Otherwise, run jobs until the doubt is within the final limit, and end the fit.

        Args:
            centroids: The start. Only the first iteration reads it.
        """
        if number == 1:
            self._estimates = MarginEstimates(centroids)
            await self._measure_until(MOVE_LIMIT, will_move=True)
        iterations_left = self._settings.max_iter - number
        if iterations_left < _FINAL_ITERATIONS_ON_ALL or self._at_shot_limit:
            self._sample_size = len(self._points)

        gain_was_large = self._relative_gain() > _LARGE_GAIN * self._settings.tol
        self._move()

        if self._sample_size < len(self._points):
            await self._measure_until(SAMPLE_LIMIT, stop_for_move=True, will_move=gain_was_large)
            if not self._move_is_worthwhile():
                self._sample_size = len(self._points)
            return self._finish_step(stopped=None)

        may_move = iterations_left > 0
        await self._measure_until(
            FINAL_LIMIT, stop_for_move=may_move, will_move=may_move and gain_was_large
        )
        return self._finish_step(await self._reason_to_stop())

    async def assign(self, centroids: Floats) -> Assignment:
        """Label every point, for centroids that stay where they are."""
        self._estimates = estimates = MarginEstimates(centroids)
        self._sample_size = len(self._points)
        self._planner = Planner(self._products, self._settings.n_clusters, max_iter=0)
        await self._measure_until(FINAL_LIMIT)
        # A tie that the norms alone show is never measured, so no shot has broken it.
        tied = (estimates.margin <= 1e-12) & (estimates.standard_error() == 0)
        estimates.labels = pick_at_random(tied, self._products.rng("ties"))
        return self._finish_step(stopped=None).assignment

    def distances(self, centroids: Floats) -> DistanceMeasurement:
        """Set up the measurement of every record's distances, as `transform` gives them."""
        points = self._points.point_of_record
        return DistanceMeasurement(self._products, points, centroids, _TRANSFORM_JOB_CHARGES)

    async def squared_distances(self, records: Ints, centroids: Floats) -> Floats:
        """Estimate squared distances for a measured start, as (n_records, n_centroids)."""
        points = self._points.point_of_record[records]
        measurement = DistanceMeasurement(self._products, points, centroids, _SEEDING_JOB_CHARGES)
        squares, spending = await measurement.squares()
        self._spending += spending
        # The limits on a fit's jobs are for its iterations alone.
        self._products.jobs = 0
        self._products.executions = 0
        return squares

    def outlook(self, centroids: Floats) -> Outlook:
        """Describe what a fit from these centroids would ask for, without measuring."""
        estimates = MarginEstimates(centroids)
        estimates.extend(self._sample_size)
        return self._planner.outlook(estimates, self._max_seeding_cost())

    def _move(self) -> None:
        """Move the centroids, unless there is no signal left to measure new labels with."""
        if not self._products.signal_lost:
            move_centroids(self._estimates, self._points, MOVE_LIMIT.label_error)
            self._spent_at_last_move = self._planner.spent

    async def _measure_until(
        self, limit: DoubtLimit, *, stop_for_move: bool = False, will_move: bool = False
    ) -> None:
        """Run jobs until the doubt is within `limit`, or no more can be measured.

        Args:
            stop_for_move: Return early once a move of the centroids is possible and worthwhile.
            will_move: Whether a move is likely to follow, which makes the jobs smaller.
        """
        estimates = self._estimates
        estimates.extend(self._sample_size)
        while not (self._products.signal_lost or is_within(estimates, self._points, limit)):
            design = self._products.stored_design()
            if design is None:
                design = self._planner.next_design(estimates, will_move=will_move)
            if design is None:
                self._at_shot_limit = True
                return
            await self._measure(design)
            if stop_for_move and is_within(estimates, self._points, MOVE_LIMIT):
                if self._move_is_worthwhile():
                    return
                will_move = False

    async def _measure(self, design: Design) -> None:
        """Run one job, and update the margins, and so the labels, with what it found."""
        measurement = await self._products.measure(design)
        self._spending += measurement.spending
        estimates = self._estimates
        questions = measurement.questions
        # A stored design may come from another release, which moved or sampled differently.
        if not np.array_equal(design.centroids, estimates.centroids):
            estimates.move(design.centroids, cluster_prior(estimates, self._points))
        if questions.point.max() >= len(estimates):
            self._sample_size = len(self._points)
            estimates.extend(self._sample_size)
        estimates.update(
            questions.point,
            questions.label,
            questions.rival,
            measurement.product,
            measurement.variance,
        )

    async def _reason_to_stop(self) -> str | None:
        """Return why the fit ends after this iteration, or None if it goes on."""
        if self._at_shot_limit:
            return "shot limit"
        if self._move_is_worthwhile():
            return None
        # Another release may have gone on for longer, and what it paid for is not left aside.
        if not self._products.signal_lost and (design := self._products.stored_design()):
            await self._measure(design)
            return None
        self._move_to_means_if_free()
        return "tol"

    def _relative_gain(self) -> float:
        """Return the share of the SSE that the next step of k-means would save."""
        return next_gain(self._estimates, self._points) / current_sse(self._estimates, self._points)

    def _move_is_worthwhile(self) -> bool:
        """Return whether the next step gains enough for the measurements that it would undo."""
        share_since_move = 1 - self._spent_at_last_move / max(self._planner.spent, 1e-300)
        share_since_move = max(share_since_move, _MIN_SHARE_SINCE_MOVE)
        min_gain = self._settings.tol * share_since_move / _USUAL_SHARE_SINCE_MOVE
        return self._relative_gain() > min_gain

    def _move_to_means_if_free(self) -> None:
        """Take a last step to the means, if the labels stay sure enough without another job."""
        prior = cluster_prior(self._estimates, self._points)
        moved = deepcopy(self._estimates)
        moved.move(prior.means, prior)
        if is_within(moved, self._points, FINAL_LIMIT):
            self._estimates = moved

    def _finish_step(self, stopped: str | None) -> Step:
        """Return the records' present labels, with all that was spent since the last step."""
        spending = self._spending
        self._spending = Spending()
        if self._products.signal_lost:
            return self._step_without_signal(spending)

        estimates = self._estimates
        # Points outside the sample have no label yet.
        unlabelled = (0, len(self._points) - len(estimates))
        point_of_record = self._points.point_of_record
        labels = np.pad(estimates.labels, unlabelled, constant_values=-1)[point_of_record]
        confidence = np.pad(estimates.confidence(), unlabelled)[point_of_record]

        caution = None
        label_error = 1 - confidence.mean()
        if self._at_shot_limit and label_error > _LABEL_ERROR_TO_WARN:
            caution = (
                f"About {label_error:.0%} of the labels are still in doubt after the most shots "
                "that a fit may take. Try fewer clusters, or a less noisy backend."
            )
        assignment = Assignment(labels, confidence, spending, caution)
        step = Step(assignment, estimates.centroids, estimates.centroids, stopped)
        self._last_step_with_signal = step
        return step

    def _step_without_signal(self, spending: Spending) -> Step:
        """End the fit with the last labels that were measured with a signal, or else guesses."""
        n_clusters = self._settings.n_clusters
        n_records = len(self._points.point_of_record)
        labels = np.random.default_rng(0).integers(n_clusters, size=n_records)
        confidence = np.full(n_records, 1 / n_clusters)
        centroids = self._estimates.centroids
        description = "guesses"
        if (last := self._last_step_with_signal) is not None:
            labelled = last.assignment.labels >= 0
            labels[labelled] = last.assignment.labels[labelled]
            confidence[labelled] = last.assignment.confidence[labelled]
            centroids = last.centroids
            description = "those of the iteration before" if labelled.all() else "mostly guesses"
        caution = (
            "The signal is gone: noise leaves the probes no contrast on any tile, so measuring "
            f"stopped and the labels are {description}. Try a less noisy backend."
        )
        assignment = Assignment(labels, confidence, spending, caution)
        return Step(assignment, centroids, centroids, "signal lost")

    def _max_seeding_cost(self) -> Cost:
        """Bound the cost of one step of a measured start."""
        if self._settings.init != "measured":
            return Cost(0, 0, 0)
        n_records, n_candidates = seeding_size(len(self._points), self._settings.n_clusters)
        # The farthest records have the most slices that are not zero.
        farthest = np.argsort(-self._points.norms)[:n_records]
        candidates = self._points.values[farthest[:n_candidates]]
        step = DistanceMeasurement(self._products, farthest, candidates, _SEEDING_JOB_CHARGES)
        return Cost(*(math.ceil(1.2 * amount) for amount in step.cost()))


def _first_sample_size(n_points: int, settings: Settings) -> int:
    """Return how many points the first iterations use: all of them, unless a sample saves much."""
    size = max(_MIN_SAMPLE, _SAMPLE_PER_CLUSTER * settings.n_clusters)
    if n_points > 3 * size and settings.max_iter > _FINAL_ITERATIONS_ON_ALL:
        return size
    return n_points
