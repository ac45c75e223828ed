"""The 1:2 algorithm: move the centroids, measure until little is in doubt, and repeat."""

import math
from copy import deepcopy
from enum import Enum

import numpy as np

from qkm_runtime.clustering.centroids import pick_at_random
from qkm_runtime.clustering.margins.design import Design
from qkm_runtime.clustering.margins.distances import DistanceMeasurement
from qkm_runtime.clustering.margins.doubt import (
    MOVE_LIMIT,
    SAMPLE_LIMIT,
    DoubtLimit,
    final_limit,
    is_within,
)
from qkm_runtime.clustering.margins.estimates import MarginEstimates
from qkm_runtime.clustering.margins.moves import cluster_prior, move_centroids
from qkm_runtime.clustering.margins.planner import Planner
from qkm_runtime.clustering.margins.points import SLICE_WIDTHS, Points
from qkm_runtime.clustering.margins.products import InnerProducts
from qkm_runtime.clustering.margins.reporting import StepReporter
from qkm_runtime.clustering.margins.rivals import rival_table
from qkm_runtime.clustering.margins.search import Proposal, SplitMergeSearch
from qkm_runtime.clustering.margins.target import MIN_JOB_CHARGES, TimeTarget
from qkm_runtime.clustering.margins.threshold import StepThreshold
from qkm_runtime.clustering.meter import Meter
from qkm_runtime.clustering.seeding import seeding_size
from qkm_runtime.clustering.settings import Settings
from qkm_runtime.clustering.strategy import Assignment, Cost, Goal, Outlook, Spending, Step
from qkm_runtime.clustering.updates import Update
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Floats, Ints
from qkm_runtime.utils.hashing import digest

# Derived: the means of 400 points a cluster have a quarter of a per cent more SSE than the best.
_SAMPLE_PER_CLUSTER = 400
_MIN_SAMPLE = 3000
# Tuned: a sample saves seconds only if all the points are this many times more, and if a target is
# this many times the cost of one look at them.
_MIN_POINTS_PER_SAMPLED = 3
_MIN_LOOKS_TO_SAMPLE = 4
# Tuned: the last iterations that `max_iter` allows are never spent on a sample.
_FINAL_ITERATIONS_ON_ALL = 4
# Tuned: a split-and-merge move is tried only if `max_iter` allows this many more iterations.
_MIN_TRIAL_ITERATIONS = 3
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
    update: Update | None = None,
) -> "MarginStrategy":
    """Prepare the 1:2 circuit for these records, and return the strategy that labels them.

    Raises:
        InputError: The records, features and clusters are too many together.
    """
    largest = np.abs(records).max(axis=1, keepdims=True)
    if largest.max() > _MAX_COORDINATE:
        records = records / np.maximum(largest / _MAX_COORDINATE, 1)
    widths = settings.built_in.widths if settings.built_in else SLICE_WIDTHS
    rng = np.random.default_rng(int(digest(seed), 16))
    points = Points(records, weights, rng, widths, update)

    n_rows = points.slice_norms.size * (settings.n_clusters - 1)
    if n_rows > _MAX_FIRST_LOOK_ROWS:
        raise InputError(
            f"Comparing every record with every centroid takes {n_rows:,} circuits, and the limit "
            f"is {_MAX_FIRST_LOOK_ROWS:,}. Use fewer records, features or clusters."
        )
    products = await InnerProducts.open(meter, points, settings.probes, seed)
    return MarginStrategy(products, settings)


class _Simple(Enum):
    """The two ways to begin an iteration that need no `Proposal` of split-and-merge moves."""

    STEP = "a step of k-means"
    UNDO = "the undoing of a trial"


class MarginStrategy:
    """The `Strategy` of the 1:2 variant.

    An iteration moves the centroids first and measures afterwards. The last one may then move them
    once more, and relabel from the margins already measured. Either way, its labels belong to the
    centroids that it returns. The early iterations of a large fit use a sample of the points.
    """

    def __init__(self, products: InnerProducts, settings: Settings) -> None:
        self._products = products
        self._points = products.points
        self._settings = settings
        self._search = SplitMergeSearch(self._points)
        self._sample_size = len(self._points)
        self._iteration = 0
        self._next_move: _Simple | Proposal | None = None
        self._spending = Spending()
        self._threshold = StepThreshold(self._points, settings)
        self._reporter = StepReporter(self._points, settings.n_clusters)
        self.set_goal(Goal(), is_last=True)

    def set_goal(self, goal: Goal, *, is_last: bool) -> None:
        """Say how far the next iterations go. After a fit has stopped, this lets it go on."""
        settings = self._settings
        self._limit = final_limit(goal.label_error)
        self._threshold.limit = self._limit
        self._target = TimeTarget(self._products, goal.target_qpu_seconds)
        self._planner = Planner(self._products, settings.n_clusters, settings.max_iter, self._limit)
        self._is_last_goal = is_last
        # Why no more jobs can be sent, if that is so: "target" or "shot limit".
        self._exhausted: str | None = None

    async def step(self, centroids: Floats, number: int) -> Step:
        """Run iteration `number`: move the centroids, measure, and decide whether the fit ends.

        0. The first iteration begins by measuring labels for the start, good enough to move by.
        1. Move the centroids. Usually that is a step to the means of the present labels, or further
           if the estimated margins allow it. It can also be a split and a merge, or their undoing.
        2. Run jobs until the labels are good enough to move by. If another move is worthwhile,
           end the iteration there.
        3. Otherwise, run jobs until the doubt is within the final limit. If only a sample has
           been used so far, the next iteration takes all the points instead.
        4. End the fit. If it has converged, step to the means once more and relabel from the
           carried margins, with no further job, unless that takes the doubt past the final limit.
           If the target of QPU seconds has run out, take that step whatever the doubt.

        The last iteration that `max_iter` or a target allows goes straight from 1 to 3.

        Args:
            centroids: The start. Only the first iteration reads it.
        """
        self._iteration = number
        if number == 1:
            await self._begin(centroids)
        iterations_left = self._settings.max_iter - number
        is_last = (
            iterations_left <= 0
            or self._exhausted is not None
            or not self._target.allows_more_moves(self._look_seconds())
        )
        self._exhausted = None

        gain_was_large = self._threshold.gain_is_large(self._estimates)
        began_trial = self._move(is_last)
        if is_last or iterations_left < _FINAL_ITERATIONS_ON_ALL:
            self._leave_sample()

        on_sample = self._sample_size < len(self._points)
        await self._measure_until(
            SAMPLE_LIMIT if on_sample else self._limit,
            stop_for_move=not is_last,
            small_jobs=not is_last and (gain_was_large or began_trial),
            at_least_one_job=began_trial,
        )
        if self._products.signal_lost:
            return self._finish_step("signal lost")
        if not is_last and self._next_move is None:
            self._next_move = self._choose_move(converged=self._exhausted is None)

        if on_sample:
            if self._next_move is None:
                self._leave_sample()
            return self._finish_step(stopped=None)
        return self._finish_step(await self._end_or_go_on(is_last))

    async def label_remaining(self) -> Step:
        """Label the points outside the sample, as roughly as those inside, to end a fit early."""
        self._sample_size = len(self._points)
        await self._measure_until(MOVE_LIMIT)
        return self._finish_step(stopped=None)

    async def assign(self, centroids: Floats) -> Assignment:
        """Label every point, for centroids that stay where they are."""
        self._estimates = estimates = self._no_estimates(centroids)
        self._planner = Planner(self._products, self._settings.n_clusters, 0, self._limit)
        await self._measure_until(self._limit)
        # A tie that the norms alone show is never measured, so no shot has broken it.
        tied = (estimates.margin <= 1e-12) & (estimates.standard_error() == 0)
        column = pick_at_random(tied, self._products.rng("ties"))
        estimates.labels = estimates.rival_in(np.arange(len(estimates)), column)
        return self._finish_step(stopped=None).assignment

    def min_seconds(self, centroids: Floats) -> float:
        """Return the QPU seconds of one look at every point, with the shortest rows."""
        table = rival_table(centroids, len(self._points))
        return self._planner.min_look_seconds(table, len(self._points))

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
        estimates = self._no_estimates(centroids)
        estimates.extend(self._first_sample_size(centroids))
        return self._planner.outlook(estimates, self._max_seeding_cost())

    # Moving the centroids.

    def _choose_move(self, *, converged: bool = False) -> _Simple | Proposal | None:
        """Return the move that the next iteration should begin with, or None if none is worthwhile.

        Args:
            converged: Whether the labels are as sure as they need to be, so that without a move
                the fit, or its work on a sample, would end.
        """
        step_is_worthwhile = self._step_is_worthwhile()
        converged = converged and not step_is_worthwhile
        if self._search.review_trial(self._estimates, self._iteration, final=converged):
            return _Simple.UNDO
        # A trial needs a few iterations, in which it can be judged and undone.
        iterations_left = self._settings.max_iter - self._iteration
        if self._settings.split_merge and iterations_left >= _MIN_TRIAL_ITERATIONS:
            speculate = self._target.allows_speculation(self._look_seconds())
            proposal = self._search.propose(
                self._estimates, converged=converged, speculate=speculate
            )
            if proposal is not None:
                return proposal
        return _Simple.STEP if step_is_worthwhile else None

    def _move(self, is_last: bool) -> bool:
        """Make the move that was chosen, or else a step. Return whether it began a trial."""
        move = self._next_move
        self._next_move = None
        # A refinement of a fit that used up `max_iter` only measures.
        if self._products.signal_lost or self._iteration > self._settings.max_iter:
            return False
        if is_last and self._search.review_trial(self._estimates, self._iteration, final=True):
            move = _Simple.UNDO
        # A trial in the last iteration cannot be undone. So only an early proposal is tried there,
        # since each of its moves is expected to save clearly more than it costs.
        if isinstance(move, Proposal) and (move.is_early or not is_last):
            self._search.begin_trial(move, self._estimates, self._iteration)
            self._note_move()
            return True
        if move is _Simple.UNDO:
            self._estimates = self._search.undo_trial()
            if not self._step_is_worthwhile():
                return False
        move_centroids(self._estimates, self._points, MOVE_LIMIT.label_error)
        self._note_move()
        return False

    def _note_move(self) -> None:
        self._threshold.note_move(self._planner.spent)
        self._target.note_move()

    def _step_is_worthwhile(self) -> bool:
        return self._threshold.is_met(self._estimates, self._planner.spent)

    def _move_to_centres(self, limit: DoubtLimit | None) -> None:
        """Step to the centres and relabel without a job, unless the doubt would pass `limit`."""
        prior = cluster_prior(self._estimates, self._points)
        moved = deepcopy(self._estimates)
        moved.move(self._points.centres(moved.labels, moved.centroids), prior)
        if limit is None or is_within(moved, self._points, limit):
            self._estimates = moved

    # Measuring.

    async def _begin(self, centroids: Floats) -> None:
        """Measure the first labels, until they are good enough to move by."""
        self._estimates = self._no_estimates(centroids)
        self._sample_size = self._first_sample_size(centroids)
        await self._measure_until(MOVE_LIMIT, stop_for_move=True, small_jobs=True)
        # The first move is always a step, since a start is no cluster's mean.
        self._next_move = None

    async def _measure_until(
        self,
        limit: DoubtLimit,
        *,
        stop_for_move: bool = False,
        small_jobs: bool = False,
        at_least_one_job: bool = False,
    ) -> None:
        """Run jobs until the doubt is within `limit`, or no more can be measured.

        Args:
            stop_for_move: Return early once a move is possible and worthwhile, as `_next_move`.
            small_jobs: Whether to keep the jobs small, because a move is likely to follow.
            at_least_one_job: For a split, whose doubt can be a small share of all the labels'.
        """
        estimates = self._estimates
        estimates.extend(self._sample_size)
        while not self._products.signal_lost:
            is_sure = not at_least_one_job and is_within(estimates, self._points, limit)
            if is_sure and not (limit is self._limit and estimates.has_unmeasured()):
                return
            at_least_one_job = False
            if is_sure or estimates.n_unlocated():
                design = self._design_look()
            else:
                design = self._design_job(small_jobs, is_last=not stop_for_move)
            if design is None:
                return
            await self._measure(self._products.stored_design() or design)
            if stop_for_move and self._labels_allow_a_move():
                self._next_move = self._choose_move()
                if self._next_move is not None:
                    return
                small_jobs = False

    def _design_look(self) -> Design | None:
        """Design a job for unmeasured margins. Only a walk among neighbours is ever cut short."""
        estimates = self._estimates
        seconds_left = self._target.seconds_left
        n_points = estimates.n_unlocated() + len(self._points) - len(estimates)
        spare = seconds_left - self._planner.min_look_seconds(estimates.table, n_points)
        design = self._planner.look(estimates, max(spare, 0))
        if (
            estimates.table.is_complete
            or self._products.pricing.seconds(*design.cost) <= seconds_left
        ):
            return design
        self._exhausted = "target"
        return None

    def _design_job(self, small_jobs: bool, *, is_last: bool) -> Design | None:
        """Design a job that removes doubt, or note in `_exhausted` why there can be none."""
        if is_last:
            max_seconds = self._target.seconds_left
        else:
            max_seconds = self._target.max_job_seconds(self._look_seconds())
        design = self._planner.next_design(
            self._estimates, small_jobs=small_jobs, max_seconds=max_seconds
        )
        if design is None:
            has_time = max_seconds > 2 * MIN_JOB_CHARGES * self._products.pricing.seconds_per_job
            self._exhausted = "shot limit" if has_time else "target"
        return design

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

    def _labels_allow_a_move(self) -> bool:
        if self._products.signal_lost or self._estimates.n_unlocated():
            return False
        return self._target.move_is_overdue or is_within(self._estimates, self._points, MOVE_LIMIT)

    def _no_estimates(self, centroids: Floats) -> MarginEstimates:
        return MarginEstimates(centroids, rival_table(centroids, len(self._points)))

    # The sample.

    def _first_sample_size(self, centroids: Floats) -> int:
        """Return how many points the first iterations use: all, unless a sample saves much."""
        size = max(_MIN_SAMPLE, _SAMPLE_PER_CLUSTER * self._settings.n_clusters)
        is_worthwhile = (
            len(self._points) > _MIN_POINTS_PER_SAMPLED * size
            and self._settings.max_iter > _FINAL_ITERATIONS_ON_ALL
            and self._target.seconds_left > _MIN_LOOKS_TO_SAMPLE * self.min_seconds(centroids)
        )
        return size if is_worthwhile else len(self._points)

    def _leave_sample(self) -> None:
        """Use all the points from now on. A trial cannot be judged on others than it began with."""
        if self._sample_size == len(self._points):
            return
        if self._search.review_trial(self._estimates, self._iteration, final=True):
            self._estimates = self._search.undo_trial()
        self._sample_size = len(self._points)

    def _look_seconds(self) -> float:
        """Return the least that it will cost to locate the points outside the sample."""
        n_outside = len(self._points) - len(self._estimates)
        return self._planner.min_look_seconds(self._estimates.table, n_outside)

    # Ending an iteration.

    async def _end_or_go_on(self, is_last: bool) -> str | None:
        """End the fit and return the reason, or return None if it goes on.

        A fit that ends takes one last step to the means, which costs no job.
        """
        if not is_last and (self._next_move is not None or self._exhausted == "target"):
            return None
        # An earlier attempt, under other rules, may have paid for more jobs. Each is used.
        if self._is_last_goal and (design := self._products.stored_design()):
            await self._measure(design)
            return None
        if self._exhausted == "target":
            self._move_to_centres(limit=None)
        if self._exhausted is not None:
            return self._exhausted
        if self._step_is_worthwhile():
            return None
        self._move_to_centres(self._limit)
        return self._threshold.reason_to_stop()

    def _finish_step(self, stopped: str | None) -> Step:
        """Return the records' present labels, with all that was spent since the last step."""
        spending = self._spending
        self._spending = Spending()
        estimates = self._estimates
        history = self._search.history
        if self._products.signal_lost:
            return self._reporter.report_lost_signal(estimates.centroids, spending, history)
        unresolved_share = None
        if self._exhausted == "shot limit":
            unresolved_share = self._planner.unresolved_share(estimates)
        return self._reporter.report(
            estimates,
            spending,
            stopped,
            history,
            is_fit=self._iteration > 0,
            unresolved_share=unresolved_share,
        )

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
