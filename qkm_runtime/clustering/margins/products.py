"""Measuring the inner products that a design asks for, corrected for each tile's noise."""

from dataclasses import dataclass, fields
from typing import Literal

import numpy as np

from qkm_runtime.circuits.shape import Shape
from qkm_runtime.circuits.tallies import Ledger
from qkm_runtime.clustering.margins.design import (
    MIN_ROW_SHOTS,
    PROBE,
    Design,
    ProbeQuota,
    Questions,
    count_passes,
    make_design,
    max_rows,
)
from qkm_runtime.clustering.margins.points import Points
from qkm_runtime.clustering.meter import Meter, Pricing, Rows, Workload
from qkm_runtime.clustering.strategy import Cost, Spending
from qkm_runtime.utils.arrays import Arrays, Bools, Floats, Ints
from qkm_runtime.utils.contrast import count_probes, estimate_contrast, has_signal
from qkm_runtime.utils.hashing import digest

# The device is told to expect at most these rows, when it lays the circuit out.
_MAX_EXPECTED_ROWS = 250_000
# The shots are derived: the first tell a contrast of 0.2 from none, and the later ones show a tile
# that has died. The share is tuned.
_FIRST_PROBES = ProbeQuota(shots=512, share=0.04)
_LATER_PROBES = ProbeQuota(shots=64, share=0.04)
# Derived: luck alone passes four standard errors on one tile in 30,000.
_STANDARD_ERRORS = 4
# Tuned: the weight of a job's probes, one job later.
_PROBE_MEMORY = 0.8
# Two errors that probes do not correct, as shares of the contrast that noise takes away. Both were
# read off the exact response of rough fake devices. The first is how far the reading under one
# rotation strays from the tile's line, and the second how far that line moves between jobs.
_ROTATION_SCATTER = 0.15
_CONTRAST_DRIFT = 0.1
# Tuned: rows are kept short enough for that scatter to add at most this share to their variance.
_MAX_SCATTER_SHARE = 0.15


class TileContrasts:
    """What the probes of all jobs so far have shown of each tile. See `utils.contrast`.

    Attributes:
        contrast: Each tile's contrast. Without probes it stays 1.
        offset: Each tile's offset. Without probes it stays 0.
        variance: The variance of each contrast.
        working: Whether each tile still has a signal. One that has lost it is never used again.
        probed: Whether any probe has been read.
    """

    def __init__(self, n_tiles: int) -> None:
        self.contrast = np.ones(n_tiles)
        self.offset = np.zeros(n_tiles)
        self.variance = np.zeros(n_tiles)
        self.working: Bools = np.ones(n_tiles, dtype=bool)
        self.probed = False
        self._probe_counts = np.zeros((n_tiles, 2, 2))

    def update(self, tile: Ints, sign: Ints, counts: Ints) -> None:
        """Add the probe rows of one job. `counts` has each row's zeros and ones."""
        new_counts = count_probes(tile, sign, counts, len(self.contrast))
        new = estimate_contrast(new_counts)
        # A tile that has suddenly changed is judged by this job alone.
        change = np.abs(new.contrast - self.contrast)
        is_steady = change < _STANDARD_ERRORS * np.sqrt(new.variance + self.variance)
        memory = _PROBE_MEMORY * is_steady[:, None, None]
        self._probe_counts = new_counts + memory * self._probe_counts

        combined = estimate_contrast(self._probe_counts)
        self.contrast = combined.contrast
        self.offset = combined.offset
        self.variance = combined.variance
        self.working &= has_signal(self.contrast, self.variance, _STANDARD_ERRORS)
        self.probed = True


@dataclass(frozen=True, eq=False)
class Measurement:
    """What one request found. The arrays have one entry for each question.

    Attributes:
        product: The measured x·Δ.
        variance: Its variance.
        lost: Whether a slice had most of its rows on tiles that turned out to be dead. The variance
            allows for that, but the product is then little more than a guess.
        delay_changed: Whether later requests run at another repetition delay than this one did.
    """

    questions: Questions
    product: Floats
    variance: Floats
    lost: Bools
    spending: Spending
    delay_changed: bool


class InnerProducts:
    """Measures the inner products of one set of points with differences of centroids.

    Attributes:
        pricing: The device's prices, as they stood after the last request.
        jobs: The requests made so far, each of which fits in one job. A caller may reset it.
        executions: Their executions, likewise.
        total_cost: All that has been measured.
    """

    def __init__(
        self, meter: Meter, pricing: Pricing, points: Points, probed: bool, seed: object
    ) -> None:
        self.pricing = pricing
        self.points = points
        self.tiles = TileContrasts(pricing.tiles)
        self.jobs = 0
        self.executions = 0
        self.total_cost = Cost(0, 0, 0)
        self._meter = meter
        self._probed = probed
        self._seed = seed

    @classmethod
    async def open(
        cls, meter: Meter, points: Points, probes: Literal["auto"] | bool, seed: object
    ) -> "InnerProducts":
        """Prepare the circuit. `probes` is the estimator's setting, and `seed` any JSON value."""
        shape = Shape("direct", points.features.shape[1])
        n_rows = min(len(points), _MAX_EXPECTED_ROWS)
        workload = Workload(shape, n_rows, MIN_ROW_SHOTS, dense=True, probed=probes)
        pricing = await meter.prepare([workload])
        probed = pricing.noisy if probes == "auto" else bool(probes)
        return cls(meter, pricing, points, probed, seed)

    @property
    def signal_lost(self) -> bool:
        """Return whether every tile has lost its signal."""
        return not self.tiles.working.any()

    @property
    def n_working_tiles(self) -> int:
        """Return the number of tiles that still have a signal."""
        return int(self.tiles.working.sum())

    @property
    def contrast(self) -> float:
        """Return the root mean square of the working tiles' contrasts."""
        return float(np.sqrt(np.mean(self.tiles.contrast[self.tiles.working] ** 2)))

    @property
    def max_rows(self) -> int:
        """Return the maximum number of rows in a request, not counting its probes."""
        return max_rows(self.n_working_tiles)

    def rng(self, purpose: str) -> np.random.Generator:
        """Return a generator that depends only on the seed, the purpose and the jobs so far."""
        return np.random.default_rng(int(digest(self._seed, purpose, self.jobs), 16))

    def design(self, centroids: Floats, questions: Questions, shots: Floats) -> Design:
        """Design a request that gives each question about its `shots`, on the working tiles."""
        # Two rows share a rotation, whose scatter no number of their shots averages out.
        scatter_variance = max(2 * (_ROTATION_SCATTER * (1 - self.contrast)) ** 2, 1e-9)
        return make_design(
            self.points,
            centroids,
            questions,
            shots,
            np.flatnonzero(self.tiles.working),
            self._probe_quota(),
            self.rng("signs"),
            row_price=self.pricing.seconds_per_row / self.pricing.seconds_per_execution,
            max_row_shots=_MAX_SCATTER_SHARE / scatter_variance,
        )

    def passes_with_probes(self, n_rows: float) -> int:
        """Return the passes that a request of so many shortest rows would take."""
        return count_passes(n_rows, MIN_ROW_SHOTS, self.n_working_tiles, self._probe_quota())

    def stored_design(self) -> Design | None:
        """Return the design that an earlier attempt at this run measured next, if there is one.

        It may already be paid for, so callers measure it before any design of their own.
        """
        stored = self._meter.stored_design()
        if stored is None:
            return None
        return Design(**{field.name: stored[field.name] for field in fields(Design)})

    async def measure(self, design: Design, legend: Arrays | None = None) -> Measurement:
        """Run a design's rows, and estimate each question's inner product from their counts.

        The `legend` is as in `Rows`.
        """
        if len(design.question):
            counts, spending = await self._run(design, legend)
        else:
            # The norms alone show that every product is zero, so there is nothing to run.
            counts = np.zeros((0, 2), dtype=np.int64)
            spending = Spending()
        questions = design.questions(self.points)
        sizes = questions.slice_sizes(self.points, design.centroids)
        cosine, cosine_variance, slice_lost = self._read_slices(design, counts)

        delay_changed = False
        if spending.contrast is not None:
            delay_changed = self._meter.review_delay(spending.contrast)
        if delay_changed:
            self.pricing = self._meter.pricing()
            self.tiles = TileContrasts(self.pricing.tiles)
        return Measurement(
            questions,
            product=np.sum(sizes * cosine, axis=1),
            variance=np.sum(sizes**2 * cosine_variance, axis=1),
            lost=np.asarray(slice_lost.any(axis=1)),
            spending=spending,
            delay_changed=delay_changed,
        )

    def _probe_quota(self) -> ProbeQuota | None:
        if not self._probed:
            return None
        return _LATER_PROBES if self.tiles.probed else _FIRST_PROBES

    async def _run(self, design: Design, legend: Arrays | None) -> tuple[Ints, Spending]:
        """Run the rows and read their probes. Return each row's zeros and ones, and the cost."""
        x, delta = design.vectors(self.points, self.rng("rotations"))
        rows = Rows(
            x[:, None], delta[:, None], design.tile, int(design.shots), vars(design), legend
        )
        tallies = await self._meter.measure(rows)
        counts = tallies.pairs[:, 0, 0]
        self.jobs += 1
        self.executions += design.executions
        self.total_cost = self.total_cost.plus(design.cost)
        self.pricing = self._meter.pricing()

        is_probe = design.question == PROBE
        contrast = None
        if is_probe.any():
            self.tiles.update(design.tile[is_probe], design.sign[is_probe], counts[is_probe])
            contrast = float(np.median(self.tiles.contrast))
        data_samples = int(counts[~is_probe].sum())
        probe_samples = int(counts[is_probe].sum())
        return counts, Spending(
            rounds=((int(np.sum(~is_probe)), rows.shots),),
            ledger=Ledger(data_samples + probe_samples, data_samples, probes=probe_samples),
            expected=Ledger(data_samples, data_samples),
            contrast=contrast,
        )

    def _read_slices(self, design: Design, counts: Ints) -> tuple[Floats, Floats, Bools]:
        """Estimate each slice's cosine and its variance, and say whether most of its rows died.

        All three have the shape (n_questions, n_slices).

        A row of n shots with the mean reading z, on a tile of contrast c, gives the cosine
        sign × (z − offset) / c. A slice's rows are averaged with the weights n c². The variance has
        three parts: shot noise, (1 − z²) / Σ n c²; the scatter between rotations; and the error of
        the tiles' contrasts, which averages out only over different tiles. A slice whose tiles have
        all died has the cosine of a random direction: 0, with the variance 1/width.
        """
        n_slices, width = design.features.shape
        shape = (len(design.record), n_slices)
        is_data = design.question != PROBE
        cell = design.question[is_data] * n_slices + design.slice[is_data]

        def sum_by_slice(row_values: Floats) -> Floats:
            sums = np.bincount(cell, row_values, shape[0] * n_slices)
            return sums.astype(np.float64).reshape(shape)

        tiles = self.tiles
        tile = design.tile[is_data]
        zeros, ones = counts[is_data].T
        contrast = (tiles.contrast * tiles.working)[tile]
        is_alive = contrast > 0
        shots = (zeros + ones) * is_alive
        # The sum of a row's readings, with its tile's offset and its own sign undone.
        readings = design.sign[is_data] * (zeros - ones - shots * tiles.offset[tile]) * is_alive

        row_weight = shots * contrast**2
        weight = np.maximum(sum_by_slice(row_weight), 1e-300)
        cosine = np.clip(sum_by_slice(contrast * readings) / weight, -1.2, 1.2)

        # Four made-up shots of each outcome keep a lucky run from seeming certain.
        mean_reading = np.clip(sum_by_slice(readings) / (sum_by_slice(shots) + 8), -1, 1)
        shot_variance = (1 - mean_reading**2) / weight

        lost_contrast = 1 - contrast
        error_weight = row_weight / np.maximum(contrast, 1e-9) ** 2
        n_live_rows = sum_by_slice(shots > 0)
        n_rotations = np.maximum(n_live_rows / 2, 1)
        scatter = (_ROTATION_SCATTER * lost_contrast) ** 2
        scatter_variance = sum_by_slice(error_weight * scatter) / weight / n_rotations

        contrast_error = tiles.variance[tile] + (_CONTRAST_DRIFT * lost_contrast) ** 2
        contrast_variance = sum_by_slice(error_weight * contrast_error) / weight
        contrast_variance *= cosine**2 / np.minimum(n_rotations, max(self.n_working_tiles, 1))

        variance = shot_variance + scatter_variance + contrast_variance
        variance = np.where(weight > 1e-300, variance, 1 / width)
        return cosine, variance, sum_by_slice(shots == 0) > n_live_rows
