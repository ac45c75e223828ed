"""The size and content of 1:2's next job, and the limits on all its jobs.

Below, J is the fixed charge for a job, and S is the price of all the shots so far.
"""

import math

import numpy as np

from qkm_runtime.clustering.margins.design import (
    MAX_ROW_SHOTS,
    MIN_ROW_SHOTS,
    PROBE,
    Design,
    Questions,
)
from qkm_runtime.clustering.margins.doubt import FINAL_LIMIT, MOVE_LIMIT, current_sse, doubt_ratios
from qkm_runtime.clustering.margins.estimates import MarginEstimates
from qkm_runtime.clustering.margins.policy import Candidates, StopRule, allocate_shots
from qkm_runtime.clustering.margins.products import InnerProducts
from qkm_runtime.clustering.strategy import Cost, Outlook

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
_FIRST_LOOK_JOB_CHARGES = 1.2
_MAX_FIRST_LOOK_SHOTS = 256
# The limits on a fit. Each is about three times what the hardest tuning set takes.
_MAX_SHOTS_PER_POINT = 40_000
_MAX_JOBS_PER_ITERATION = 3
_SPARE_JOBS = 3
# Derived: a margin that is safer than this could not repay its shortest row.
_NEGLIGIBLE_PROBABILITY = 1e-6


class Planner:
    """Decides which inner products are measured next, and with how many shots.

    A margin is first measured in a *first look*, which gives every unmeasured margin a few shots.
    Later jobs buy the shots that remove most doubt.

    Args:
        max_iter: The fit's limit on iterations, or 0 if the centroids stay where they are.
    """

    def __init__(self, products: InnerProducts, n_clusters: int, max_iter: int) -> None:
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

    def next_design(self, estimates: MarginEstimates, *, will_move: bool) -> Design | None:
        """Design the next job, or return None if the fit has reached its limits.

        Args:
            will_move: Whether the centroids are likely to move after this job.
        """
        if estimates.has_unmeasured():
            return self._first_look(estimates)
        products = self._products
        if products.jobs >= self._max_jobs:
            return None

        questions, candidates = self._candidates(estimates)
        stop_rules = self._stop_rules(estimates, will_move)
        max_shots = min(stop_rules[-1].shots, self._max_request_shots)
        max_margins = max(1, products.max_rows * 3 // 4 // self._points.n_slices)
        shots = allocate_shots(candidates, [*stop_rules, StopRule(max_shots, 0)], max_margins)
        # Equal margins are all bought at one price, which can overshoot both limits.
        chosen = np.flatnonzero(shots)[:max_margins]
        chosen = chosen[np.cumsum(shots[chosen]) - shots[chosen] < max_shots]
        if not len(chosen):
            return None

        shots = shots[chosen].clip(max=max_shots / 2)
        design = products.design(estimates.centroids, questions[chosen], shots)
        if products.executions + design.executions > self._max_executions:
            return None
        return design

    def outlook(self, estimates: MarginEstimates, seeding: Cost) -> Outlook:
        """Describe the first job, and bound the whole fit, for a plan."""
        first = self._first_look(estimates)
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

    def _first_look(self, estimates: MarginEstimates) -> Design:
        """Design a job for the unmeasured margins of as many points as a request holds."""
        point, rival = estimates.unmeasured()
        questions = Questions(point, estimates.labels[point], rival)
        questions = questions[: self._n_rivals * self._points_per_look]
        shots = self._shots_in(_FIRST_LOOK_JOB_CHARGES * self._job_charge) / max(len(point), 1)
        shots = min(shots, _MAX_FIRST_LOOK_SHOTS)
        return self._products.design(estimates.centroids, questions, np.full(len(questions), shots))

    def _candidates(self, estimates: MarginEstimates) -> tuple[Questions, Candidates]:
        """List the margins in doubt. Their losses are weighted so that each final limit is 1."""
        points = self._points
        n_points = len(estimates)
        point, rival = np.nonzero(estimates.rival_probabilities() > _NEGLIGIBLE_PROBABILITY)
        questions = Questions(point, estimates.labels[point], rival)
        sizes = questions.slice_sizes(points, estimates.centroids)
        shot_error = np.maximum(2 * sizes.sum(axis=1) / self._products.contrast, 1e-100)
        allowed_errors = points.copies[:n_points].sum() * FINAL_LIMIT.label_error_among(n_points)
        allowed_harm = current_sse(estimates, points) * FINAL_LIMIT.harm
        return questions, Candidates(
            margin=estimates.margin[point, rival],
            standard_error=estimates.standard_error()[point, rival],
            shot_variance=shot_error**2,
            min_shots=MIN_ROW_SHOTS * np.maximum(np.count_nonzero(sizes, axis=1), 1),
            label_weight=points.copies[point] / allowed_errors,
            harm_weight=points.sample_weights(n_points)[point] / allowed_harm,
        )

    def _stop_rules(self, estimates: MarginEstimates, will_move: bool) -> list[StopRule]:
        """Return the rules that say when the next job is large enough. The last is its maximum."""
        job = self._shots_in(self._job_charge)
        shots_so_far = self._shots_in(self._products.executions)
        full_job = max(job, _FULL_JOB_GROWTH * math.sqrt(job * shots_so_far))

        ratios = doubt_ratios(estimates, self._points, FINAL_LIMIT)
        loss = sum(ratios)
        loss_to_finish = loss * (1 - _DOUBT_AIM / max(*ratios, 1))
        finishes = StopRule(_MIN_JOB_SHARE * job, loss_to_finish)
        if not will_move:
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
