"""The measured fidelities of records with landmarks, corrected for each tile's noise.

A row runs the feature map for a record and its inverse for a landmark. It *matches* if all its
qubits read 0, and without noise the probability of that is the fidelity k. Noise mixes in uniform
outcomes, so on a tile of q qubits

    P(match) = contrast × k + (1 − contrast) / 2^q

A *probe* is a row that compares a record with itself. Its k is 1, which gives the tile's contrast.
"""

import math
from dataclasses import dataclass, fields

import numpy as np

from qkm_runtime.circuits.shape import Shape
from qkm_runtime.circuits.tallies import Ledger
from qkm_runtime.clustering.meter import Meter, Pricing, Rows, Workload
from qkm_runtime.clustering.strategy import Spending
from qkm_runtime.utils.arrays import Bools, Floats, Ints
from qkm_runtime.utils.contrast import has_signal
from qkm_runtime.utils.hashing import digest

# What `Design.landmark` holds for a probe row.
PROBE = -1
# Tuned: shorter rows cost more for loading their angles than they save in shots.
MIN_ROW_SHOTS = 16

# Derived: with their probes, these stay within the 17,400 passes that a job is known to hold, and
# keep a simulated fit within 1 GB of memory.
_MAX_PASSES = 16_000
_MAX_ROWS = 330_000
# Derived: these shots give a tile's contrast to about 0.01. A larger job gets the share.
_MIN_PROBE_SHOTS = 1024
_PROBE_SHARE = 0.03
# Derived: luck alone passes four standard errors on one tile in 30,000.
_STANDARD_ERRORS = 4
# Derived: five times as far as the mean fidelity strays on a tile of a rough fake device.
_MAX_TILE_BIAS = 0.1


@dataclass(frozen=True, eq=False)
class Design:
    """All that is needed to read the counts of one request.

    The journal stores a design before its request is sent, so the names of these fields are part
    of the stored format.

    Attributes:
        landmarks: For each landmark so far, the index of its record in the fit's data.
        record: For each row, the index of its record.
        landmark: For each row, its landmark's position in `landmarks`, or `PROBE`.
        tile: For each row, the tile that it runs on.
        shots: The shots of every row, as an array with no dimensions.
    """

    landmarks: Ints
    record: Ints
    landmark: Ints
    tile: Ints
    shots: Ints

    @property
    def n_passes(self) -> int:
        """Return the rows of the busiest tile. A pass runs one row on every tile at once."""
        return int(np.bincount(self.tile).max())


class Points:
    """The distinct records, in a random order in which heavier ones tend to come first.

    Attributes:
        records: All the records, with the shape (n_records, n_features).
        first_record: For each point, the index of a record that it stands for.
        point_of_record: For each record, the index of its point.
        copies: For each point, the number of its records.
        weights: For each point, the sum of its records' weights. Those of 0 come last.
    """

    def __init__(self, records: Floats, weights: Floats | None, seed: object) -> None:
        _, first, inverse = np.unique(records, axis=0, return_index=True, return_inverse=True)
        totals = np.bincount(inverse, weights).astype(np.float64)
        rng = np.random.default_rng(int(digest(seed, "order"), 16))
        order = np.argsort(-totals / rng.exponential(size=len(first)), kind="stable")
        self.records = records
        self.first_record: Ints = first[order]
        self.point_of_record: Ints = np.argsort(order)[inverse]
        self.copies: Ints = np.bincount(inverse)[order]
        self.weights: Floats = totals[order]

    def __len__(self) -> int:
        return len(self.first_record)


class FidelityTable:
    """The sum of all measurements so far, for each point and landmark.

    Every array has the shape (n_points, n_landmarks).

    Attributes:
        shots: The shots that ran on working tiles.
    """

    def __init__(self, n_points: int) -> None:
        self.shots: Floats = np.zeros((n_points, 0))
        self._matches: Floats = np.zeros((n_points, 0))
        # Σ n c² over rows of n shots at the contrast c, and the rows' fidelities summed with it.
        self._weight: Floats = np.zeros((n_points, 0))
        self._weighted_sum: Floats = np.zeros((n_points, 0))

    def widen(self, n_landmarks: int) -> None:
        """Add unmeasured columns, up to this number of landmarks."""
        if n_landmarks > self.shots.shape[1]:
            padding = ((0, 0), (0, n_landmarks - self.shots.shape[1]))
            self.shots = np.pad(self.shots, padding)
            self._matches = np.pad(self._matches, padding)
            self._weight = np.pad(self._weight, padding)
            self._weighted_sum = np.pad(self._weighted_sum, padding)

    def add(
        self,
        cells: tuple[Ints, Ints],
        shots: int,
        matches: Ints,
        fidelity: Floats,
        contrast: Floats,
    ) -> None:
        """Add rows to their `cells`, which are a point and a landmark each."""
        weight = shots * contrast**2
        np.add.at(self.shots, cells, shots)
        np.add.at(self._matches, cells, matches)
        np.add.at(self._weight, cells, weight)
        np.add.at(self._weighted_sum, cells, weight * fidelity)

    def estimates(self) -> tuple[Floats, Floats]:
        """Return the fidelities and their variances. Both are 0 where nothing was measured.

        A fidelity is not clipped to [0, 1], which would bias the sums that it enters. Its variance
        is p (1 − p) / Σ n c², for the share p of matches. That share includes a made-up shot of
        each outcome, so that a run of equal outcomes does not seem certain.
        """
        weight = np.where(self.shots > 0, self._weight, np.inf)
        share = (self._matches + 1) / (self.shots + 2)
        return self._weighted_sum / weight, share * (1 - share) / weight


class FidelityMeter:
    """Lays out and runs the requests of one fit or prediction, and keeps what they measured.

    Attributes:
        points: The records that are measured.
        table: Their fidelities with the landmarks.
        landmarks: For each landmark so far, the index of its record in the fit's data.
        pricing: The device's prices, as they stood after the last request.
        working: Whether each tile still has a signal. One that has lost it is not used again.
        jobs: The requests made so far.
        executions: Their executions.
    """

    def __init__(
        self, meter: Meter, pricing: Pricing, points: Points, n_qubits: int, seed: object
    ) -> None:
        self.points = points
        self.table = FidelityTable(len(points))
        self.landmarks: Ints = np.zeros(0, dtype=np.int64)
        self.pricing = pricing
        self.working: Bools = np.ones(pricing.tiles, dtype=bool)
        self.jobs = 0
        self.executions = 0
        self._meter = meter
        self._uniform_match = 0.5**n_qubits
        self._seed = seed

    @classmethod
    async def open(
        cls, meter: Meter, points: Points, n_landmarks: int, n_qubits: int, seed: object
    ) -> "FidelityMeter":
        """Prepare the circuit, which measures `n_qubits`. The `seed` is any JSON value."""
        shape = Shape("direct", points.records.shape[1])
        n_rows = min(len(points) * n_landmarks, _MAX_ROWS)
        workload = Workload(shape, n_rows, MIN_ROW_SHOTS, dense=True, probed="auto")
        return cls(meter, await meter.prepare([workload]), points, n_qubits, seed)

    @property
    def signal_lost(self) -> bool:
        """Return whether every tile has lost its signal."""
        return not self.working.any()

    @property
    def max_rows(self) -> int:
        """Return the maximum number of rows in a request, not counting its probes."""
        return min(_MAX_ROWS, _MAX_PASSES * int(self.working.sum()))

    @property
    def job_charge(self) -> float:
        """Return the shots, on all working tiles together, that cost as much as a job's charge."""
        executions = self.pricing.seconds_per_job / self.pricing.seconds_per_execution
        return executions * int(self.working.sum())

    def rng(self, purpose: str) -> np.random.Generator:
        """Return a generator that depends only on the seed, the purpose and the jobs so far."""
        return np.random.default_rng(int(digest(self._seed, purpose, self.jobs), 16))

    def design(self, landmarks: Ints, point: Ints, landmark: Ints, shots: int) -> Design:
        """Put rows on the working tiles, and add probes if the device is noisy.

        Each pass takes the tiles in a random order. So every tile gets a fair sample of the rows,
        and the errors of the tiles average out in a record's values and in a landmark's.

        Args:
            landmarks: As in `Design`.
            point: For each row, the index of its point.
            landmark: For each row, its landmark's position in `landmarks`.
            shots: The shots of every row.
        """
        rng = self.rng("tiles")
        tiles = np.flatnonzero(self.working)
        n_passes = math.ceil(len(point) / len(tiles))
        n_probes = 0
        if self.pricing.noisy:
            n_passes += math.ceil(max(_MIN_PROBE_SHOTS / shots, _PROBE_SHARE * n_passes))
            n_probes = n_passes * len(tiles) - len(point)
        point = np.append(point, rng.choice(point, n_probes))
        return Design(
            landmarks=landmarks,
            record=self.points.first_record[point],
            landmark=np.pad(landmark, (0, n_probes), constant_values=PROBE),
            tile=rng.permuted(np.tile(tiles, (n_passes, 1)), axis=1).ravel()[: len(point)],
            shots=np.array(shots),
        )

    def stored_design(self) -> Design | None:
        """Return the design that an earlier attempt at this run measured next, if there is one.

        It may already be paid for, so callers measure it before any design of their own.
        """
        stored = self._meter.stored_design()
        if stored is None:
            return None
        return Design(**{field.name: stored[field.name] for field in fields(Design)})

    async def measure(self, design: Design, landmark_records: Floats) -> Spending:
        """Run a design's rows, add those on working tiles to the table, and return the cost.

        Args:
            landmark_records: The design's landmarks, with the shape (n_landmarks, n_features).
        """
        shots = int(design.shots)
        is_probe = design.landmark == PROBE
        records = self.points.records[design.record]
        partners = np.where(is_probe[:, None], records, landmark_records[design.landmark])
        rows = Rows(records[:, None], partners[:, None], design.tile, shots, vars(design))
        matches = (await self._meter.measure(rows)).pairs[:, 0, 0, 0]
        self.jobs += 1
        self.executions += design.n_passes * shots
        self.landmarks = design.landmarks
        self.table.widen(len(design.landmarks))

        contrast = np.ones(len(self.working))
        median_contrast = None
        if is_probe.any():
            contrast = self._read_probes(design.tile[is_probe], matches[is_probe], shots)
            median_contrast = float(np.median(contrast[np.unique(design.tile)]))
        self._add_to_table(design, matches, contrast)
        if median_contrast is not None and self._meter.review_delay(median_contrast):
            # At another repetition delay, every tile gets a new chance.
            self.working[:] = True
        self.pricing = self._meter.pricing()

        n_probes = int(is_probe.sum())
        n_data_rows = len(is_probe) - n_probes
        return Spending(
            rounds=((n_data_rows, shots),),
            ledger=Ledger(len(is_probe) * shots, n_data_rows * shots, probes=n_probes * shots),
            expected=Ledger(n_data_rows * shots, n_data_rows * shots),
            contrast=median_contrast,
        )

    def _read_probes(self, tile: Ints, matches: Ints, shots: int) -> Floats:
        """Return each tile's contrast, and give up the tiles that have no signal."""
        n_tiles = len(self.working)
        tile_shots = np.maximum(shots * np.bincount(tile, minlength=n_tiles), 1)
        share = np.bincount(tile, matches, n_tiles) / tile_shots
        scale = 1 - self._uniform_match
        contrast = (share - self._uniform_match) / scale
        variance = share * (1 - share) / tile_shots / scale**2
        self.working &= has_signal(contrast, variance, _STANDARD_ERRORS)
        return np.asarray(contrast)

    def _add_to_table(self, design: Design, matches: Ints, contrast: Floats) -> None:
        """Correct the rows on working tiles for their tile's contrast, and add them."""
        shots = int(design.shots)
        rows = np.flatnonzero((design.landmark != PROBE) & self.working[design.tile])
        tile = design.tile[rows]
        offset = (1 - contrast[tile]) * self._uniform_match
        fidelity = (matches[rows] / shots - offset) / contrast[tile]
        if self.pricing.noisy:
            self.working &= ~_biased_tiles(tile, fidelity, len(self.working))

        is_sound = self.working[tile]
        rows = rows[is_sound]
        cells = (self.points.point_of_record[design.record[rows]], design.landmark[rows])
        self.table.add(cells, shots, matches[rows], fidelity[is_sound], contrast[tile[is_sound]])


def _biased_tiles(tile: Ints, fidelity: Floats, n_tiles: int) -> Bools:
    """Find the tiles whose mean fidelity is far from that of the others.

    Qubits that are stuck at 0 match every probe, so only this shows them. It takes three tiles to
    tell which is the odd one.
    """
    n_rows = np.bincount(tile, minlength=n_tiles)
    is_used = n_rows > 0
    is_biased = np.zeros(n_tiles, dtype=bool)
    if is_used.sum() >= 3:
        means = np.bincount(tile, fidelity, n_tiles)[is_used] / n_rows[is_used]
        luck = _STANDARD_ERRORS * fidelity.std() / np.sqrt(n_rows[is_used])
        is_biased[is_used] = np.abs(means - np.median(means)) > _MAX_TILE_BIAS + luck
    return is_biased
