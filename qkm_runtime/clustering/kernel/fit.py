"""The loop of a kernel fit: measure, cluster, and decide what to measure next. And predictions."""

from collections.abc import AsyncIterator
from dataclasses import dataclass

import numpy as np

from qkm_runtime.clustering.kernel import planner
from qkm_runtime.clustering.kernel.centres import (
    Centres,
    Labelling,
    cluster_means,
    landmark_basis,
    run_kmeans,
)
from qkm_runtime.clustering.kernel.fidelities import MIN_ROW_SHOTS, Design, FidelityMeter, Points
from qkm_runtime.clustering.kernel.spread import flat_kernel_warning
from qkm_runtime.clustering.meter import Meter
from qkm_runtime.clustering.strategy import NO_DISTANCES, Assignment, Cost, Goal, Spending
from qkm_runtime.errors import InputError, QkmError
from qkm_runtime.utils.arrays import Bools, Floats, Ints

MAX_LANDMARKS = 1024
# Derived: the table and its estimates then take about 1 GB.
MAX_VALUES = 10_000_000

# Tuned: n_landmarks="auto" starts with this many for each cluster, within these bounds.
_LANDMARKS_PER_CLUSTER = 4
_MIN_AUTO_LANDMARKS = 16
_MAX_AUTO_LANDMARKS = 256
# Tuned: the landmarks are doubled while their later half lowers the objective by this share.
_MIN_LANDMARK_GAIN = 0.04
# Tuned: that gain does not count if under this share of the labels depends on the later half.
_MIN_CHANGED_LABELS = 0.005
# Derived: a point with more than this share outside the landmarks' span is like none of them.
_UNLIKE_RESIDUAL = 0.7
# Tuned: landmarks are chosen, and starts tried, on a sample of this many points.
_MIN_SAMPLE = 2000
_SAMPLE_PER_CLUSTER = 100
# Tuned: noise can hide this much of a point that the landmarks miss, so each keeps such a chance.
_MIN_RESIDUAL = 0.02
# Derived: with these shots, a fidelity has a standard error of about 0.03 at most.
_TRANSFORM_SHOTS = 256
# A fit that reaches its shot limit warns if a larger share of its labels is in doubt.
_LABEL_ERROR_TO_WARN = 0.03

SIGNAL_LOST = (
    "The signal is gone: noise leaves the probes no contrast on any tile, so measuring stopped and "
    "{}. Try a less noisy backend, or a shallower feature map."
)


@dataclass(frozen=True)
class KernelSettings:
    """The estimator's parameters of the same names, as plain JSON values. Runs store them."""

    n_clusters: int
    n_landmarks: int | str
    n_init: int
    random_state: int | None

    @property
    def goal(self) -> Goal:
        """Return the default goal, since a kernel fit cannot be asked to go further."""
        return Goal()


@dataclass(frozen=True, eq=False)
class Round:
    """The state of a fit after one request.

    Attributes:
        number: Counted from 1.
        assignment: The labels so far, and what the request spent.
        landmarks: For each landmark, the index of its record.
        centres: The centres, or None until the whole sample has been measured.
        n_dimensions: The eigenvalues of the landmarks' kernel that stand out from the noise.
        objective: The estimated sum of squared distances in the feature space.
        stopped: Why the fit ends here: "confident", "shot limit", "flat kernel" or "signal lost".
            It is None if the fit goes on.
    """

    number: int
    assignment: Assignment
    landmarks: Ints
    centres: Centres | None
    n_dimensions: int
    objective: float
    stopped: str | None


class KernelFit:
    """Kernel k-means on one set of records.

    1. Measure a sample of the points against the first landmarks, and cluster it.
    2. Double the landmarks, for as long as that improves the fit.
    3. Measure the points outside the sample.
    4. Add shots where labels are in doubt, and cluster again after each job.

    Each step is chosen from what the table of fidelities holds. So the designs of an earlier
    attempt can be replayed even where this machine would have chosen others.
    """

    def __init__(self, meter: FidelityMeter, settings: KernelSettings) -> None:
        self._meter = meter
        self._points = points = meter.points
        self._settings = settings
        self._first_landmarks, self._max_landmarks = _landmark_range(points, settings)
        size = max(_MIN_SAMPLE, _SAMPLE_PER_CLUSTER * settings.n_clusters)
        self._sample_size = min(size, int(np.count_nonzero(points.weights)))
        self._limit = _DoubtJobs(meter)
        self._may_add_landmarks = True
        self._flat_warning: str | None = None
        # These describe the last clustering, and cover the points that it had all values of.
        self._labelling: Labelling | None = None
        self._is_labelled: Bools = np.zeros(len(points), dtype=bool)
        self._basis: Floats = np.zeros((0, 0))

    @classmethod
    async def open(
        cls,
        meter: Meter,
        settings: KernelSettings,
        records: Floats,
        weights: Floats | None,
        n_qubits: int,
        seed: int,
    ) -> "KernelFit":
        """Prepare the circuit, which measures `n_qubits`, and return the fit, not yet begun.

        Raises:
            InputError: The records and landmarks are too many together.
        """
        points = Points(records, weights, seed)
        n_landmarks, _ = _landmark_range(points, settings)
        _check_size(len(points), n_landmarks)
        return cls(await FidelityMeter.open(meter, points, n_landmarks, n_qubits, seed), settings)

    async def rounds(self) -> AsyncIterator[Round]:
        """Run the fit, and yield its state after each request. The last one says why it stopped."""
        meter = self._meter
        design: Design | None = meter.stored_design() or self.first_design()
        while design is not None:
            spending = await meter.measure(design, self._points.records[design.landmarks])
            self._cluster()
            planned = None if meter.signal_lost else self._next_design()
            design = meter.stored_design() or planned
            yield self._round(spending, is_last=design is None)

    def first_design(self) -> Design:
        """Design the first request, which compares the sample with landmarks drawn from it."""
        landmarks = self._points.first_record[: self._first_landmarks]
        design = self._design_look(landmarks, self._sample_size)
        if design is None:
            # A single point has only its fidelity with itself, which still tests the device.
            return planner.design_look(self._meter, landmarks, np.ones((1, 1), dtype=bool))
        return design

    def max_cost(self) -> Cost:
        """Bound the cost of the whole fit, if no tile loses its signal."""
        n_doublings = (self._max_landmarks // self._first_landmarks).bit_length()
        n_landmarks = self._max_landmarks
        n_rows = n_landmarks * (
            len(self._points) + n_landmarks * planner.MIN_LANDMARK_SHOTS // MIN_ROW_SHOTS
        )
        looks = planner.max_look_cost(self._meter, n_rows, n_doublings + 2, MIN_ROW_SHOTS)
        return looks.plus(planner.max_doubt_cost(self._meter))

    # Deciding what to measure.

    def _next_design(self) -> Design | None:
        landmarks = self._meter.landmarks
        # A look that did not fit in one request, or that ran on a dead tile, comes first.
        if design := self._design_look(landmarks, self._sample_size):
            return design
        if self._may_add_landmarks and self._more_landmarks_would_help():
            return self._design_look(self._with_more_landmarks(), self._sample_size)
        self._may_add_landmarks = False
        assert self._labelling is not None
        sample_shots = max(float(np.median(self._meter.table.shots[: self._sample_size])), 1)
        min_shots = planner.min_look_shots(self._labelling, sample_shots)
        if design := self._design_look(landmarks, len(self._points), min_shots):
            return design
        if self._flat_warning:
            return None
        return self._limit.next_design(self._labelling, self._estimates()[1])

    def _design_look(
        self, landmarks: Ints, n_points: int, min_shots: int = MIN_ROW_SHOTS
    ) -> Design | None:
        """Design a look at what the first `n_points` lack, or return None if they lack nothing."""
        wanted = self._unmeasured(landmarks)
        wanted[n_points:] = False
        if not wanted.any():
            return None
        landmark_points = self._points.point_of_record[landmarks]
        return planner.design_look(self._meter, landmarks, wanted, landmark_points, min_shots)

    def _unmeasured(self, landmarks: Ints) -> Bools:
        """Return which fidelities are unknown, with the shape (n_points, n_landmarks)."""
        shots = self._meter.table.shots
        unmeasured = np.ones((len(self._points), len(landmarks)), dtype=bool)
        unmeasured[:, : shots.shape[1]] = shots == 0
        unmeasured[self._points.point_of_record[landmarks], np.arange(len(landmarks))] = False
        return unmeasured

    def _more_landmarks_would_help(self) -> bool:
        """Return whether the later half of the landmarks improved the fit, or points lack one.

        With the labels held fixed, the objective is Σ W (1 − ‖c‖²), over the clusters' weights W
        and centres c. Fewer landmarks span less of each centre. Only the clusters' mean fidelities
        enter this, so a single record's shot noise hardly does.

        That misses a small group with no landmark in either half. A landmark and a centre of its
        own could lower the objective by as much as the group's weight.
        """
        n_landmarks = len(self._meter.landmarks)
        if n_landmarks >= self._max_landmarks or self._flat_warning or self._labelling is None:
            return False
        fidelities, variances = self._estimates()
        labelled = fidelities[self._is_labelled]
        weights = self._points.weights[self._is_labelled]
        means, totals = cluster_means(labelled, self._labelling.labels, weights)

        def fit_with(n_used: int) -> tuple[float, Ints]:
            rows = self._points.point_of_record[self._meter.landmarks[:n_used]]
            basis = landmark_basis(fidelities[rows, :n_used], variances[rows, :n_used])
            centres = Centres.from_coordinates(means[:, :n_used] @ basis, basis)
            labels = centres.squared_distances(labelled[:, :n_used]).argmin(axis=1)
            return float(totals @ (1 - centres.squared_norms)), labels

        objective, labels = fit_with(n_landmarks)
        earlier_objective, earlier_labels = fit_with(n_landmarks // 2)
        min_gain = _MIN_LANDMARK_GAIN * max(objective, _MIN_RESIDUAL * weights.sum())
        is_unlike = self._residuals() > _UNLIKE_RESIDUAL
        if self._points.weights[: self._sample_size] @ is_unlike > min_gain:
            return True
        changed = np.average(labels != earlier_labels, weights=weights)
        return bool(earlier_objective - objective > min_gain and changed > _MIN_CHANGED_LABELS)

    def _residuals(self) -> Floats:
        """Estimate the share of each sampled point that lies outside the landmarks' span."""
        fidelities, variances = (values[: self._sample_size] for values in self._estimates())
        noise = variances @ np.sum(self._basis**2, axis=1)
        return np.asarray(1 - np.sum((fidelities @ self._basis) ** 2, axis=1) + noise)

    def _with_more_landmarks(self) -> Ints:
        """Draw as many landmarks again, favouring the points that the present ones span least."""
        landmarks = self._meter.landmarks
        weights = self._points.weights[: self._sample_size]
        odds = weights * np.maximum(self._residuals(), _MIN_RESIDUAL)
        priority = odds / self._meter.rng("landmarks").exponential(size=len(odds))
        priority[self._points.point_of_record[landmarks]] = -1
        n_new = min(len(landmarks), self._max_landmarks - len(landmarks))
        return np.append(landmarks, self._points.first_record[np.argsort(-priority)[:n_new]])

    # Clustering.

    def _estimates(self) -> tuple[Floats, Floats]:
        """Return the table's estimates, with each landmark's fidelity with itself set to 1."""
        fidelities, variances = self._meter.table.estimates()
        landmarks = self._meter.landmarks
        own_cells = (self._points.point_of_record[landmarks], np.arange(len(landmarks)))
        fidelities[own_cells] = 1
        variances[own_cells] = 0
        return fidelities, variances

    def _cluster(self) -> None:
        """Cluster the points that have all their fidelities, once the whole sample has them.

        Starts cost no QPU time, so new ones are tried after every job, beside the last result.
        """
        is_complete = np.asarray(~self._unmeasured(self._meter.landmarks).any(axis=1))
        if not is_complete[: self._sample_size].all():
            return
        n_clusters = self._settings.n_clusters
        fidelities, variances = self._estimates()
        landmark_points = self._points.point_of_record[self._meter.landmarks]
        basis = landmark_basis(fidelities[landmark_points], variances[landmark_points])
        coordinates = fidelities @ basis
        weights = self._points.weights
        sample = slice(self._sample_size)
        if self._may_add_landmarks and self._sample_size > n_clusters:
            is_measured = variances[sample] > 0
            self._flat_warning = flat_kernel_warning(
                fidelities[sample][is_measured], variances[sample][is_measured]
            )

        def objective_on_sample(centres: Floats) -> float:
            candidate = Centres.from_coordinates(centres, basis)
            labelling = Labelling(candidate, fidelities[sample], variances[sample])
            return labelling.objective(weights[sample])

        starts: list[Floats | int] = []
        if self._labelling is not None:
            labelled = self._is_labelled
            means, _ = cluster_means(
                coordinates[labelled], self._labelling.labels, weights[labelled]
            )
            starts.append(np.resize(means, (n_clusters, basis.shape[1])))
        starts += self._meter.rng("starts").integers(2**31, size=self._settings.n_init).tolist()
        ends = [run_kmeans(coordinates[sample], weights[sample], n_clusters, s) for s in starts]
        best = min(ends, key=objective_on_sample)
        counted = is_complete & (weights > 0)
        best = run_kmeans(coordinates[counted], weights[counted], n_clusters, best)

        centres = Centres.from_coordinates(best, basis)
        self._labelling = Labelling(centres, fidelities[is_complete], variances[is_complete])
        self._is_labelled = is_complete
        self._basis = basis

    # Reporting.

    def _round(self, spending: Spending, *, is_last: bool) -> Round:
        labelling = self._labelling
        labels, confidence = _labels_of_records(
            self._meter, labelling, self._is_labelled, self._settings.n_clusters
        )
        stopped = None
        caution = None
        if is_last:
            stopped, caution = _ending(self._meter, confidence, self._is_labelled)
            if self._flat_warning and not self._meter.signal_lost:
                stopped = "flat kernel"
                caution = self._flat_warning
        assignment = Assignment(labels, confidence, spending, caution)
        number = self._meter.jobs
        weights = self._points.weights
        if labelling is None:
            # With no centres, every point is at the distance 1 from the origin.
            landmarks = self._meter.landmarks
            return Round(number, assignment, landmarks, None, 0, float(weights.sum()), stopped)

        labelled_weights = weights[self._is_labelled]
        objective = labelling.objective(labelled_weights) * weights.sum() / labelled_weights.sum()
        n_landmarks, n_dimensions = self._basis.shape
        landmarks = self._meter.landmarks[:n_landmarks]
        return Round(
            number,
            assignment,
            landmarks,
            labelling.centres,
            n_dimensions,
            max(objective, 0),
            stopped,
        )


class KernelPrediction:
    """The measurement of new records against a fit's landmarks, for centres that stay fixed."""

    def __init__(
        self, meter: FidelityMeter, landmarks: Ints, landmark_records: Floats, centres: Centres
    ) -> None:
        self._meter = meter
        self._landmarks = landmarks
        self._landmark_records = landmark_records
        self._centres = centres
        meter.table.widen(len(landmarks))

    @classmethod
    async def open(
        cls,
        meter: Meter,
        records: Floats,
        landmarks: Ints,
        landmark_records: Floats,
        centres: Centres,
        n_qubits: int,
        seed: object,
    ) -> "KernelPrediction":
        """Prepare the circuit, which measures `n_qubits`, and return the prediction, not yet begun.

        Raises:
            InputError: The records and landmarks are too many together.
        """
        points = Points(records, None, seed)
        _check_size(len(points), len(landmarks))
        opened = await FidelityMeter.open(meter, points, len(landmarks), n_qubits, seed)
        return cls(opened, landmarks, landmark_records, centres)

    async def assign(self) -> Assignment:
        """Label every record, with more shots for those in doubt."""
        meter = self._meter
        limit = _DoubtJobs(meter)
        spending = await self._look(MIN_ROW_SHOTS)
        while True:
            fidelities, variances = meter.table.estimates()
            is_complete = np.asarray(meter.table.shots.all(axis=1))
            labelling = Labelling(self._centres, fidelities[is_complete], variances[is_complete])
            planned = None if meter.signal_lost else limit.next_design(labelling, variances)
            design = meter.stored_design() or planned
            if design is None:
                break
            spending += await meter.measure(design, self._landmark_records)
        n_clusters = len(self._centres.squared_norms)
        labels, confidence = _labels_of_records(meter, labelling, is_complete, n_clusters)
        _, caution = _ending(meter, confidence, is_complete)
        return Assignment(labels, confidence, spending, caution)

    async def distances(self) -> Floats:
        """Measure each record's distance to each centre, with the shape (n_records, n_clusters).

        Raises:
            QkmError: Noise leaves no signal.
        """
        meter = self._meter
        await self._look(_TRANSFORM_SHOTS)
        if not meter.table.shots.all():
            raise QkmError(NO_DISTANCES)
        squares = self._centres.squared_distances(meter.table.estimates()[0])
        return np.asarray(np.sqrt(np.maximum(squares, 0))[meter.points.point_of_record])

    def max_cost(self, method: str) -> Cost:
        """Bound the cost of "predict" or "transform", if no tile loses its signal."""
        meter = self._meter
        if method == "transform":
            return planner.max_look_cost(meter, meter.table.shots.size, 1, _TRANSFORM_SHOTS)
        looks = planner.max_look_cost(meter, meter.table.shots.size, 1, MIN_ROW_SHOTS)
        return looks.plus(planner.max_doubt_cost(meter))

    async def _look(self, min_shots: int) -> Spending:
        """Run jobs until every fidelity has been measured, or the signal is lost."""
        meter = self._meter
        spending = Spending()
        while not meter.signal_lost and not meter.table.shots.all():
            design = meter.stored_design() or planner.design_look(
                meter, self._landmarks, meter.table.shots == 0, min_shots=min_shots
            )
            spending += await meter.measure(design, self._landmark_records)
        return spending


class _DoubtJobs:
    """The jobs that remove doubt, kept within their limits."""

    def __init__(self, meter: FidelityMeter) -> None:
        self._meter = meter
        self._jobs_left = planner.max_doubt_jobs(meter)
        self._shots_left = planner.max_doubt_shots(meter)

    def next_design(self, labelling: Labelling, variances: Floats) -> Design | None:
        if self._jobs_left <= 0:
            return None
        design = planner.design_doubt_job(self._meter, labelling, variances, self._shots_left)
        if design is not None:
            self._jobs_left -= 1
            self._shots_left -= len(design.tile) * int(design.shots)
        return design


def _landmark_range(points: Points, settings: KernelSettings) -> tuple[int, int]:
    """Return the number of landmarks that a fit starts with, and the most that it may reach."""
    available = int(np.count_nonzero(points.weights))
    if not isinstance(settings.n_landmarks, str):
        n_landmarks = min(settings.n_landmarks, available)
        return n_landmarks, n_landmarks
    first = max(_MIN_AUTO_LANDMARKS, _LANDMARKS_PER_CLUSTER * settings.n_clusters)
    maximum = max(first, min(_MAX_AUTO_LANDMARKS, MAX_VALUES // len(points)))
    return min(first, available), min(maximum, available)


def _check_size(n_points: int, n_landmarks: int) -> None:
    if n_points * n_landmarks > MAX_VALUES:
        raise InputError(
            f"{n_points:,} distinct records and {n_landmarks:,} landmarks make "
            f"{n_points * n_landmarks:,} fidelities, and the limit is {MAX_VALUES:,}. Use fewer "
            "records at a time, or set a lower n_landmarks."
        )


def _labels_of_records(
    meter: FidelityMeter, labelling: Labelling | None, is_labelled: Bools, n_clusters: int
) -> tuple[Ints, Floats]:
    """Return each record's label and confidence. A point that is not labelled gets a guess."""
    labels = meter.rng("guesses").integers(n_clusters, size=len(is_labelled))
    confidence = np.full(len(is_labelled), 1 / n_clusters)
    if labelling is not None:
        labels[is_labelled] = labelling.labels
        confidence[is_labelled] = labelling.confidence()
    point = meter.points.point_of_record
    return labels[point], confidence[point]


def _ending(meter: FidelityMeter, confidence: Floats, is_labelled: Bools) -> tuple[str, str | None]:
    """Return why measuring has ended, and why the labels should not be trusted, if so."""
    if meter.signal_lost:
        outcome = "the labels are those of the job before"
        if not is_labelled.all():
            outcome = f"{1 - is_labelled.mean():.0%} of the labels are guesses"
        return "signal lost", SIGNAL_LOST.format(outcome)
    label_error = 1 - confidence.mean()
    if label_error <= planner.LABEL_ERROR:
        return "confident", None
    if label_error <= _LABEL_ERROR_TO_WARN:
        return "shot limit", None
    return "shot limit", (
        f"About {label_error:.0%} of the labels are still in doubt after the most shots that may "
        "be taken. Try fewer clusters, another scale for the data, or a less noisy backend."
    )
