"""Which fidelities the next job measures, and with how many shots.

There are two kinds of job. A *look* gives its first shots to every fidelity that has none. Later
jobs add shots to the points whose labels are in doubt. Below, J is the fixed charge for a job.
"""

import math

import numpy as np
from scipy.special import ndtr

from qkm_runtime.clustering.kernel.centres import Labelling
from qkm_runtime.clustering.kernel.fidelities import MIN_ROW_SHOTS, Design, FidelityMeter
from qkm_runtime.clustering.margins.policy import Candidates, StopRule, allocate_shots
from qkm_runtime.clustering.strategy import Cost
from qkm_runtime.utils.arrays import Bools, Floats, Ints

# These are all tuned.
# The share of labels that may be wrong when a fit or a prediction ends.
LABEL_ERROR = 0.015
# The shots that remove doubt are limited to these for each point, or to the price of this many J.
_MAX_SHOTS_PER_POINT = 20_000
_MIN_LIMIT_JOB_CHARGES = 3
# They may take this many jobs more than full ones would.
_SPARE_JOBS = 3
# A look's rows are longer than the shortest while its shots cost less than this many J.
_LOOK_JOB_CHARGES = 0.5
MAX_ROW_SHOTS = 1024
# A look spends this many J on the pairs of landmarks, with these bounds on each one's shots.
_LANDMARK_JOB_CHARGES = 0.6
MIN_LANDMARK_SHOTS = 128
_MAX_LANDMARK_SHOTS = 2048
# The shots of a row for records that are likely to be far from any boundary, and the share of
# wrong labels that so few may leave.
MIN_EASY_SHOTS = 4
_EASY_LABEL_ERROR = 0.002
# A full job's shots cost the greater of J and this factor times √(J × the price of those so far).
_FULL_JOB_GROWTH = 1.5
# A job's shots cost at least this share of J.
_MIN_JOB_SHARE = 0.1
# A job aims to bring the doubt down to this share of its limit.
_DOUBT_AIM = 0.7
# A job that removes doubt has about this many rows for each landmark of a point.
_ROWS_PER_VALUE = 2


def design_look(
    meter: FidelityMeter,
    landmarks: Ints,
    wanted: Bools,
    landmark_points: Ints | None = None,
    min_shots: int = MIN_ROW_SHOTS,
) -> Design:
    """Design a job for the `wanted` fidelities, or for as many of them as a request holds.

    Args:
        landmarks: As in `Design`.
        wanted: Which fidelities to measure, with the shape (n_points, n_landmarks).
        landmark_points: The points that are landmarks. Their errors enter every label, so they get
            more rows.
        min_shots: The minimum shots of a row.
    """
    point, landmark = np.nonzero(wanted)
    shots = _row_shots(_LOOK_JOB_CHARGES * meter.job_charge / len(point), min_shots)
    n_rows = np.ones(len(point), dtype=np.int64)
    if landmark_points is not None:
        is_pair = np.isin(point, landmark_points)
        pair_shots = _LANDMARK_JOB_CHARGES * meter.job_charge / max(int(is_pair.sum()), 1)
        n_rows[is_pair] = max(
            np.clip(pair_shots, MIN_LANDMARK_SHOTS, _MAX_LANDMARK_SHOTS) // shots, 1
        )
    # If several requests are needed, they get equal shares.
    n_requests = math.ceil(n_rows.sum() / meter.max_rows)
    n_rows[np.cumsum(n_rows) - n_rows >= n_rows.sum() / n_requests] = 0
    return meter.design(landmarks, np.repeat(point, n_rows), np.repeat(landmark, n_rows), shots)


def min_look_shots(labelling: Labelling, sample_shots: float) -> int:
    """Return the shots with which to look at points like those of a labelled sample.

    They are fewer than usual if the sample's labels would have been sure enough with fewer.

    Args:
        sample_shots: Those that each of the sample's fidelities has had.
    """
    z_scores = labelling.z_scores().min(axis=1)
    shots = MIN_EASY_SHOTS
    while shots < MIN_ROW_SHOTS:
        if ndtr(-z_scores * math.sqrt(shots / sample_shots)).mean() < _EASY_LABEL_ERROR:
            break
        shots *= 2
    return shots


def design_doubt_job(
    meter: FidelityMeter, labelling: Labelling, variances: Floats, max_shots: float
) -> Design | None:
    """Design a job that removes doubt, or return None if too little is left or none can go.

    Each point is measured against its closest rival. That margin is Σ aⱼ kⱼ, so for a given total
    its variance is least if landmark j has shots in proportion to |aⱼ| σⱼ, where σⱼ is the standard
    deviation of one shot. A point's new shots go to the landmarks that fall short of this.

    Args:
        variances: Those of the fidelities so far, with the shape (n_points, n_landmarks).
        max_shots: The most shots that the job may have, on all tiles together.
    """
    copies = meter.points.copies
    doubt = float(copies @ (1 - labelling.confidence()))
    allowed_doubt = LABEL_ERROR * copies.sum()
    if doubt <= allowed_doubt or max_shots < MIN_ROW_SHOTS:
        return None

    z_scores = labelling.z_scores()
    point = np.flatnonzero(z_scores.min(axis=1) < 5)
    rival = z_scores[point].argmin(axis=1)
    coefficients = labelling.centres.coefficients
    slopes = 2 * np.abs(coefficients[labelling.labels[point]] - coefficients[rival])
    shots_so_far = meter.table.shots[point]
    importance = slopes * np.sqrt(variances[point] * shots_so_far)
    candidates = Candidates(
        margin=labelling.margin[point, rival],
        standard_error=labelling.standard_error[point, rival],
        shot_variance=importance.sum(axis=1) ** 2,
        min_shots=np.full(len(point), MIN_ROW_SHOTS),
        label_weight=copies[point].astype(np.float64),
        harm_weight=np.zeros(len(point)),
    )
    job = meter.job_charge
    full_job = max(job, _FULL_JOB_GROWTH * math.sqrt(job * meter.table.shots.sum()))
    finishes = StopRule(_MIN_JOB_SHARE * job, doubt - _DOUBT_AIM * allowed_doubt)
    max_shots = min(max_shots, full_job, _max_request_shots(meter))
    new_shots = allocate_shots(candidates, [finishes, StopRule(max_shots, 0)])
    if not new_shots.any():
        return None
    # Equal margins are all bought at one price, which can overshoot the limit.
    new_shots *= min(1, max_shots / new_shots.sum())

    shares = importance / importance.sum(axis=1, keepdims=True)
    ideal = shares * (shots_so_far.sum(axis=1) + new_shots)[:, None]
    shortfall = np.maximum(ideal - shots_so_far, 0) + 1e-9 * shares
    wanted = shortfall * (new_shots / shortfall.sum(axis=1))[:, None]
    return _design_rows(meter, point, wanted)


def max_doubt_shots(meter: FidelityMeter) -> float:
    """Return the limit on the shots that remove doubt, on all tiles together."""
    return max(_MAX_SHOTS_PER_POINT * len(meter.points), _MIN_LIMIT_JOB_CHARGES * meter.job_charge)


def max_doubt_jobs(meter: FidelityMeter) -> int:
    """Return the limit on the jobs that remove doubt: enough full ones to spend those shots."""
    shots = max_doubt_shots(meter)
    by_price = 2 / _FULL_JOB_GROWTH * math.sqrt(shots / meter.job_charge)
    return _SPARE_JOBS + int(by_price + shots / _max_request_shots(meter))


def max_doubt_cost(meter: FidelityMeter) -> Cost:
    """Bound the cost of the jobs that remove doubt."""
    return _max_cost(meter, max_doubt_jobs(meter), max_doubt_shots(meter), MIN_ROW_SHOTS)


def max_look_cost(meter: FidelityMeter, n_rows: int, n_looks: int, min_shots: int) -> Cost:
    """Bound the cost of so many looks, which have `n_rows` in all at their `min_shots`."""
    n_jobs = n_looks + n_rows // meter.max_rows
    # Any more shots are chosen by their price.
    by_price = n_looks * (_LOOK_JOB_CHARGES + _LANDMARK_JOB_CHARGES) * meter.job_charge
    longer_rows = min(by_price, n_rows * _MAX_LANDMARK_SHOTS)
    return _max_cost(meter, n_jobs, n_rows * min_shots + longer_rows, min_shots)


def _max_cost(meter: FidelityMeter, n_jobs: int, shots: float, min_shots: int) -> Cost:
    # A twentieth more, and three long rows a job, allow for probes and for rounding up.
    executions = math.ceil(1.05 * shots / meter.pricing.tiles) + 3 * n_jobs * MAX_ROW_SHOTS
    return Cost(n_jobs, executions // min_shots, executions)


def _max_request_shots(meter: FidelityMeter) -> float:
    return meter.max_rows * MAX_ROW_SHOTS / 2


def _design_rows(meter: FidelityMeter, point: Ints, wanted: Floats) -> Design:
    """Design rows that give each of these points about its `wanted` shots with each landmark."""
    usual = np.median(wanted.mean(axis=1)[wanted.any(axis=1)])
    shots = max(
        _row_shots(usual / _ROWS_PER_VALUE, MIN_ROW_SHOTS),
        _row_shots(2 * wanted.sum() / meter.max_rows, MIN_ROW_SHOTS),
    )
    # Rounding the running sum keeps each point's total, where most values want under one row.
    n_rows = np.diff(np.ceil(np.cumsum(wanted) / shots), prepend=0).astype(np.int64)
    row, landmark = np.divmod(np.repeat(np.arange(wanted.size), n_rows), wanted.shape[1])
    return meter.design(meter.landmarks, point[row], landmark, shots)


def _row_shots(wanted: float, minimum: int) -> int:
    """Round a row's shots down to a power of two, so that different fits can share a job."""
    return 1 << int(math.log2(min(max(wanted, minimum), MAX_ROW_SHOTS)))
