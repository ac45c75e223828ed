"""The size and content of 1:2's next job, and the limits on all its jobs.

Below, J is the fixed charge for a job, and S is the price of all the shots so far.
"""

import math

import numpy as np
from scipy.spatial.distance import cdist

from qkm_runtime.clustering.margins.design import (
    MAX_ROW_SHOTS,
    MIN_ROW_SHOTS,
    PROBE,
    Design,
    Questions,
)
from qkm_runtime.clustering.margins.doubt import (
    FINAL_LIMIT,
    MOVE_LIMIT,
    DoubtLimit,
    current_sse,
    doubt_ratios,
)
from qkm_runtime.clustering.margins.estimates import MarginEstimates
from qkm_runtime.clustering.margins.policy import Candidates, StopRule, allocate_shots
from qkm_runtime.clustering.margins.products import InnerProducts
from qkm_runtime.clustering.margins.rivals import RivalTable
from qkm_runtime.clustering.margins.target import MIN_JOB_CHARGES
from qkm_runtime.clustering.strategy import Cost, Outlook
from qkm_runtime.utils.arrays import Floats

# These are all tuned. `Planner._stop_rules` shows how they size a job.
# A full job's shots cost the greater of J and this factor times √(J S). Smaller jobs would pay J
# too often, and larger ones would buy shots for margins that the first few had settled.
_FULL_JOB_GROWTH = 0.6
# A job's shots cost at least this share of J.
_MIN_JOB_SHARE = 0.08
# A job aims to bring the doubt down to this share of its limit.
_DOUBT_AIM = 0.62
# A job whose shots cost J is large enough if it should remove this share of the doubt.
_MIN_PROGRESS = 0.28
# If the centroids are likely to move again, a job has this share of a full job's shots,
_SHARE_WHILE_MOVING = 0.36
# or as many as it takes to let them move, up to the price of this many J.
_JOB_CHARGES_TO_MOVE = 1.5
# The first measurement of all margins may cost this many J, with at most these shots for each.
_FIRST_LOOK_JOB_CHARGES = 1.8
_MAX_FIRST_LOOK_SHOTS = 256
# With a target, it takes at most this share of the seconds that another small job would leave.
_FIRST_LOOK_SHARE = 0.5
# With a table of neighbours, a point meets about this many labels' rivals on its walk to the
# nearest centroid, and the last points arrive after this many jobs.
_WALK_LOOKS = 4
_WALK_JOBS = 12
# The shots for a rival that a point meets after that walk.
_NEW_RIVAL_SHOTS = 64
# The limits on a fit. Each is about three times what the hardest tuning set takes.
_MAX_SHOTS_PER_POINT = 40_000
_MAX_JOBS_PER_ITERATION = 3
_SPARE_JOBS = 3
# After this share of the limit on shots, a fit gives up if this share of its points would need over
# this many times the limit.
_FAIR_TRY = 0.1
_HOPELESS_SHARE = 0.25
_HOPELESS_FACTOR = 2
# Derived: a margin that is safer than this could not repay its shortest row.
_NEGLIGIBLE_PROBABILITY = 1e-6


class Planner:
    """Decides which inner products are measured next, and with how many shots.

    A margin is first measured in a *first look*, which gives every unmeasured margin a few shots.
    Later jobs buy the shots that remove most doubt.

    Args:
        max_iter: The fit's limit on iterations, or 0 if the centroids stay where they are.
        limit: The doubt that the last labels may have.
    """

    def __init__(
        self, products: InnerProducts, n_clusters: int, max_iter: int, limit: DoubtLimit
    ) -> None:
        self._limit = limit
        self._products = products
        self._points = products.points
        self._max_iter = max_iter
        self._n_rivals = max(n_clusters - 1, 1)

        n_points, n_slices = self._points.slice_norms.shape
        n_tiles = products.pricing.tiles
        # k-means on n points seldom takes √n iterations, however many it is allowed.
        small_jobs = _MAX_JOBS_PER_ITERATION * min(max_iter, math.isqrt(n_points))
        small_jobs += _SPARE_JOBS + (n_points * n_clusters).bit_length()
        shots = _MAX_SHOTS_PER_POINT * n_points * math.sqrt(n_slices)
        # The shots that a share of wrong labels takes grow as one over that share.
        shots *= max(FINAL_LIMIT.label_error / limit.label_error, 1)
        shots += 3 * n_points * self._n_rivals * n_slices * MIN_ROW_SHOTS
        self._max_executions = shots / n_tiles + small_jobs * self._job_charge / 2
        # The full jobs that those shots would need, by their price and by their rows.
        full_jobs = 2 / _FULL_JOB_GROWTH * math.sqrt(shots / n_tiles / self._job_charge)
        full_jobs += shots / self._max_request_shots
        self._max_jobs = small_jobs + int(full_jobs)

    @property
    def spent(self) -> float:
        """Return the price of all the jobs so far, in executions."""
        return self._products.jobs * self._job_charge + self._products.executions

    def next_design(
        self, estimates: MarginEstimates, *, small_jobs: bool, max_seconds: float = math.inf
    ) -> Design | None:
        """Design a job that removes doubt, or return None if none fits within the limits.

        Args:
            small_jobs: Whether to keep it small, because the centroids are likely to move after it.
            max_seconds: The most that the job may cost.
        """
        products = self._products
        if products.jobs >= self._max_jobs or self.is_hopeless(estimates):
            return None
        stop_rules = self._stop_rules(estimates, small_jobs)
        design = products.design(estimates.centroids, *self._choose_shots(estimates, stop_rules))
        # If what it leaves could not pay for another job, this one takes all that it may.
        if self._seconds(design) > max_seconds - MIN_JOB_CHARGES * products.pricing.seconds_per_job:
            return self._design_for_seconds(estimates, stop_rules[0], max_seconds)
        if not len(design.record) or products.executions + design.executions > self._max_executions:
            return None
        return design

    def look(self, estimates: MarginEstimates, spare_seconds: float = math.inf) -> Design:
        """Design a job for the unmeasured margins of as many points as a request holds.

        Args:
            spare_seconds: The most that may be spent on rows that are longer than the shortest.
        """
        products = self._products
        unmeasured = _unmeasured_questions(estimates)
        questions = unmeasured[: self._n_rivals * self._points_per_look]
        spare = spare_seconds / products.pricing.seconds_per_execution
        after_next_job = spare - MIN_JOB_CHARGES * self._job_charge
        # If no other job can follow, this one takes most of it. Probes and rounding take more.
        affordable = _FIRST_LOOK_SHARE * after_next_job if after_next_job > 0 else 0.7 * spare
        executions = min(_FIRST_LOOK_JOB_CHARGES * self._job_charge, affordable)
        shots = min(self._shots_in(executions) / max(len(unmeasured), 1), _MAX_FIRST_LOOK_SHOTS)
        design = products.design(estimates.centroids, questions, np.full(len(questions), shots))
        if math.isinf(spare_seconds):
            return design
        shortest = products.design(estimates.centroids, questions, np.zeros(len(questions)))
        is_affordable = self._seconds(design) <= self._seconds(shortest) + spare_seconds
        return design if is_affordable else shortest

    def min_look_seconds(self, table: RivalTable, n_points: int) -> float:
        """Return what it costs to locate so many points with the shortest rows.

        It is a bound if every centroid is a rival, and an estimate for a walk among neighbours.
        """
        if n_points == 0 or len(table.rivals) == 1:
            return 0.0
        products = self._products
        if table.is_complete:
            n_rows = n_points * self._n_rivals * self._points.n_slices
            n_jobs = math.ceil(n_points / self._points_per_look)
        else:
            n_rivals = _WALK_LOOKS * table.is_rival.sum(axis=1).mean()
            n_rows = n_points * n_rivals * self._points.n_slices
            n_jobs = math.ceil(n_rows / products.max_rows) + _WALK_JOBS
        # Jobs of unequal size can each take two more passes for their rows, and two for probes.
        passes = n_jobs * products.passes_with_probes(n_rows / n_jobs) + 4 * (n_jobs - 1)
        return products.pricing.seconds(n_jobs, passes, passes * MIN_ROW_SHOTS)

    def is_hopeless(self, estimates: MarginEstimates) -> bool:
        """Return whether a fair try has been made, and the limit on shots cannot be enough."""
        if self._products.executions < _FAIR_TRY * self._max_executions:
            return False
        return self.unresolved_share(estimates, _HOPELESS_FACTOR) > _HOPELESS_SHARE

    def unresolved_share(self, estimates: MarginEstimates, limit_factor: float = 1.0) -> float:
        """Return the share of points in clusters too fine for `limit_factor` times the shot limit.

        After n shots at the contrast c, a point x is placed to within about ‖x‖ / (c √n). To tell
        a cluster from its neighbour, that must be half of the cluster's size, which is taken as its
        radius or half the way to the nearest centroid, whichever is more.
        """
        centroids = estimates.centroids
        sums = self._points.cluster_sums(estimates.labels, len(centroids))
        weight = np.maximum(sums.weight, 1e-300)
        gaps = cdist(centroids, centroids) + np.diag(np.full(len(centroids), np.inf))
        radius = np.sqrt(sums.sse(sums.means(centroids)) / weight)
        size = np.maximum(radius, gaps.min(axis=1) / 2)
        max_shots = limit_factor * _MAX_SHOTS_PER_POINT
        error = np.sqrt(sums.squares / weight / max_shots) / self._products.contrast
        return float(weight[error > size / 2].sum() / weight.sum())

    def outlook(self, estimates: MarginEstimates, seeding: Cost) -> Outlook:
        """Describe the first job, and bound the whole fit, for a plan."""
        first = self.look(estimates)
        bound = self._max_cost()
        n_circuits = int(np.sum(first.question != PROBE))
        rounds = math.ceil(bound.jobs / self._max_iter)
        return Outlook(n_circuits, first.tile, int(first.shots), rounds, bound, seeding)

    @property
    def _job_charge(self) -> float:
        """Return J, as the number of executions that cost as much."""
        pricing = self._products.pricing
        return pricing.seconds_per_job / pricing.seconds_per_execution

    @property
    def _max_request_shots(self) -> int:
        """Return the shots that fill a quarter of a request's rows at their longest.

        The other three quarters are for the first row of each slice.
        """
        return self._products.max_rows * MAX_ROW_SHOTS // 4

    @property
    def _points_per_look(self) -> int:
        """Return how many points one request can compare with every centroid."""
        return max(1, self._products.max_rows // (self._points.n_slices * self._n_rivals))

    def _shots_in(self, executions: float) -> float:
        """Return the shots that so many executions give, on all the working tiles together."""
        return executions * self._products.n_working_tiles

    def _seconds(self, design: Design) -> float:
        return self._products.pricing.seconds(*design.cost)

    def _choose_shots(
        self, estimates: MarginEstimates, stop_rules: list[StopRule]
    ) -> tuple[Questions, Floats]:
        """Choose the margins that remove most doubt, and their shots, and add any new rivals."""
        questions, candidates = self._candidates(estimates)
        max_shots = min(stop_rules[-1].shots, self._max_request_shots)
        max_margins = max(1, self._products.max_rows * 3 // 4 // self._points.n_slices)
        new_rivals = _unmeasured_questions(estimates)[: max_margins // 4]
        max_margins -= len(new_rivals)

        shots = allocate_shots(candidates, [*stop_rules, StopRule(max_shots, 0)], max_margins)
        # Equal margins are all bought at one price, which can overshoot both limits.
        chosen = np.flatnonzero(shots)[:max_margins]
        chosen = chosen[np.cumsum(shots[chosen]) - shots[chosen] < max_shots]
        new_rival_shots = np.full(len(new_rivals), _NEW_RIVAL_SHOTS)
        all_shots = np.append(shots[chosen].clip(max=max_shots / 2), new_rival_shots)
        return questions[chosen].followed_by(new_rivals), all_shots

    def _design_for_seconds(
        self, estimates: MarginEstimates, finishes: StopRule, seconds: float
    ) -> Design | None:
        """Design the largest job that costs at most `seconds`, or a smaller one that `finishes`."""
        products = self._products
        pricing = products.pricing
        seconds_for_shots = min(
            seconds - pricing.seconds_per_job,
            (self._max_executions - products.executions) * pricing.seconds_per_execution,
        )
        shots = self._shots_in(seconds_for_shots / pricing.seconds_per_execution)
        while shots >= MIN_ROW_SHOTS:
            questions, question_shots = self._choose_shots(
                estimates, [finishes, StopRule(shots, 0)]
            )
            if not len(questions):
                break
            design = products.design(estimates.centroids, questions, question_shots)
            taken = self._seconds(design) - pricing.seconds_per_job
            if taken <= seconds_for_shots:
                return design
            # Probes, rows and rounding take a share that is known only once the rows are laid out.
            shots *= 0.95 * seconds_for_shots / taken
        return None

    def _candidates(self, estimates: MarginEstimates) -> tuple[Questions, Candidates]:
        """List the margins in doubt. Their losses are weighted so that each final limit is 1."""
        points = self._points
        n_points = len(estimates)
        in_doubt = estimates.rival_probabilities() > _NEGLIGIBLE_PROBABILITY
        point, column = np.nonzero(in_doubt & ~estimates.is_unmeasured)
        questions = Questions(point, estimates.labels[point], estimates.rival_in(point, column))
        sizes = questions.slice_sizes(points, estimates.centroids)
        shot_error = np.maximum(2 * sizes.sum(axis=1) / self._products.contrast, 1e-100)
        allowed_errors = points.copies[:n_points].sum() * self._limit.label_error_among(n_points)
        allowed_harm = current_sse(estimates, points) * self._limit.harm
        return questions, Candidates(
            margin=estimates.margin[point, column],
            standard_error=estimates.standard_error()[point, column],
            shot_variance=shot_error**2,
            min_shots=MIN_ROW_SHOTS * np.maximum(np.count_nonzero(sizes, axis=1), 1),
            label_weight=points.copies[point] / allowed_errors,
            harm_weight=points.sample_weights(n_points)[point] / allowed_harm,
        )

    def _stop_rules(self, estimates: MarginEstimates, small_jobs: bool) -> list[StopRule]:
        """Return the rules that say when the next job is large enough. The last is its maximum."""
        job = self._shots_in(self._job_charge)
        shots_so_far = self._shots_in(self._products.executions)
        full_job = max(job, _FULL_JOB_GROWTH * math.sqrt(job * shots_so_far))

        ratios = doubt_ratios(estimates, self._points, self._limit)
        loss = sum(ratios)
        loss_to_finish = loss * (1 - _DOUBT_AIM / max(*ratios, 1))
        finishes = StopRule(_MIN_JOB_SHARE * job, loss_to_finish)
        if not small_jobs:
            makes_progress = StopRule(job, min(loss_to_finish, _MIN_PROGRESS * loss))
            return [finishes, makes_progress, StopRule(full_job, 0)]

        move_ratio = max(doubt_ratios(estimates, self._points, MOVE_LIMIT))
        loss_to_move = loss * (1 - _DOUBT_AIM / max(move_ratio, _DOUBT_AIM))
        allows_a_move = StopRule(_SHARE_WHILE_MOVING * full_job, loss_to_move)
        return [finishes, allows_a_move, StopRule(max(full_job, _JOB_CHARGES_TO_MOVE * job), 0)]

    def _max_cost(self) -> Cost:
        """Return the most that a fit can spend: its limits, and first looks, which have none."""
        n_points, n_slices = self._points.slice_norms.shape
        n_tiles = self._products.pricing.tiles
        n_margins = n_points * self._n_rivals
        # One more, because a sample has a first look of its own.
        n_looks = math.ceil(n_points / self._points_per_look) + 1
        wanted = min(
            n_looks * _FIRST_LOOK_JOB_CHARGES * self._job_charge,
            n_margins * _MAX_FIRST_LOOK_SHOTS / n_tiles,
        )
        shortest_rows = n_margins * n_slices * MIN_ROW_SHOTS / n_tiles
        # Twice as much, and a few long rows, allow for probes and for rounding up to whole rows.
        look_executions = 2 * (wanted + shortest_rows) + n_looks * 6 * MAX_ROW_SHOTS
        executions = math.ceil(self._max_executions + look_executions)
        return Cost(self._max_jobs + n_looks, executions // MIN_ROW_SHOTS, executions)


def _unmeasured_questions(estimates: MarginEstimates) -> Questions:
    point, rival = estimates.unmeasured()
    return Questions(point, estimates.labels[point], rival)
