"""Inner products of points with differences of centroids, measured, with their variances."""

from dataclasses import dataclass, fields
from typing import Literal

import numpy as np

from qkm_runtime.circuits.shape import Shape
from qkm_runtime.circuits.tallies import Ledger
from qkm_runtime.clustering.margins.design import (
    FEWEST_SHOTS,
    PROBE,
    Design,
    Questions,
    arrange,
    most_rows,
)
from qkm_runtime.clustering.margins.points import Points
from qkm_runtime.clustering.margins.tiles import TileResponse
from qkm_runtime.clustering.meter import Meter, Pricing, Rows, Workload
from qkm_runtime.clustering.strategy import Spending
from qkm_runtime.utils.arrays import Bools, Floats, Ints
from qkm_runtime.utils.hashing import digest

# The rows that the device is told to expect, at most, when it lays the circuit out.
_MOST_EXPECTED_ROWS = 250_000
# Derived: on each tile, enough to tell a contrast of 0.2 from none, and later one that has died.
_FIRST_PROBE_SHOTS = 512
_LATER_PROBE_SHOTS = 64
_PROBE_SHARE = 0.04  # Tuned.
# As shares of the contrast that noise takes, read off the exact response of rough fake devices:
# how far one rotation's reading strays from the line, and how far the line moves between jobs.
_SCATTER = 0.15
_WANDER = 0.1
# Tuned: rows are kept short enough for that scatter to add at most this share to their variance.
_SCATTER_SHARE = 0.15


@dataclass(frozen=True, eq=False)
class Answers:
    """The product and its variance for each question of one request, asked about `centroids`.

    A question is `lost` if a slice of it had most of its rows on tiles that turned out to be dead.
    """

    centroids: Floats
    questions: Questions
    product: Floats
    variance: Floats
    lost: Bools
    spending: Spending


class InnerProducts:
    """Asks a meter about one set of points, and corrects its counts for each tile's noise."""

    def __init__(
        self, meter: Meter, pricing: Pricing, points: Points, probed: bool, seed: object
    ) -> None:
        self.pricing, self.points = pricing, points
        self.tiles = TileResponse(pricing.tiles)
        self.jobs = self.executions = 0
        self._meter, self._probed, self._seed = meter, probed, seed

    @classmethod
    async def open(
        cls, meter: Meter, points: Points, probes: Literal["auto"] | bool, seed: object
    ) -> "InnerProducts":
        """Prepare the circuit. `probes` is the estimator's setting, and `seed` any JSON value."""
        shape = Shape("direct", points.features.shape[1])
        rows = min(len(points), _MOST_EXPECTED_ROWS)
        pricing = await meter.prepare(
            [Workload(shape, rows, FEWEST_SHOTS, dense=True, probed=probes)]
        )
        return cls(
            meter, pricing, points, pricing.noisy if probes == "auto" else bool(probes), seed
        )

    @property
    def signal_lost(self) -> bool:
        return not self.tiles.working.any()

    @property
    def contrast(self) -> float:
        """The root mean square over the tiles that work."""
        return float(np.sqrt(np.mean(self.tiles.contrast[self.tiles.working] ** 2)))

    @property
    def most_rows(self) -> int:
        return most_rows(int(self.tiles.working.sum()))

    def arranged(self, centroids: Floats, asked: Questions, shots: Floats) -> Design:
        fewest = _LATER_PROBE_SHOTS if self.tiles.probed else _FIRST_PROBE_SHOTS
        probes = (fewest, _PROBE_SHARE) if self._probed else None
        tiles = np.flatnonzero(self.tiles.working)
        # Two rows share a rotation, whose scatter no number of their shots averages out.
        longest = _SCATTER_SHARE / max(2 * (_SCATTER * (1 - self.contrast)) ** 2, 1e-9)
        row_price = self.pricing.seconds_per_row / self.pricing.seconds_per_execution
        return arrange(
            self.points,
            centroids,
            asked,
            shots,
            tiles,
            probes,
            self.rng("signs"),
            row_price,
            longest,
        )

    def recalled(self) -> Design | None:
        """What an earlier attempt at this run asked next. It may be paid for, so it comes first."""
        stored = self._meter.recall()
        return (
            None if stored is None else Design(**{f.name: stored[f.name] for f in fields(Design)})
        )

    async def measure(self, design: Design) -> Answers:
        """Questions whose products are all zero by their norms need no request."""
        counts, spending = np.zeros((0, 2), dtype=np.int64), Spending()
        if len(design.question):
            counts, spending = await self._run(design)
        asked = design.questions(self.points)
        sizes = asked.slice_sizes(self.points, design.centroids)
        cosine, variance = (a.reshape(sizes.shape) for a in self._cosines(design, counts, sizes))
        product, noise = np.sum(sizes * cosine, axis=1), np.sum(sizes**2 * variance, axis=1)
        lost = self._lost(design, sizes)
        if spending.contrast is not None and self._meter.note_contrast(spending.contrast):
            self.pricing, self.tiles = self._meter.pricing(), TileResponse(self.pricing.tiles)
        return Answers(design.centroids, asked, product, noise, lost, spending)

    def _lost(self, design: Design, sizes: Floats) -> Bools:
        data = design.question != PROBE
        cell = design.question[data] * sizes.shape[1] + design.slice[data]
        dead = np.bincount(cell, ~self.tiles.working[design.tile[data]], sizes.size)
        mostly_dead = 2 * dead > np.bincount(cell, minlength=sizes.size)
        return np.asarray(mostly_dead.reshape(sizes.shape).any(axis=1))

    async def _run(self, design: Design) -> tuple[Ints, Spending]:
        x, delta = design.vectors(self.points, self.rng("rotations"))
        rows = Rows(x[:, None], delta[:, None], design.tile, int(design.shots), vars(design))
        counts, probe = (await self._meter.measure(rows)).pairs[:, 0, 0], design.question == PROBE
        self.jobs, self.pricing = self.jobs + 1, self._meter.pricing()
        self.executions += design.executions
        contrast = None
        if probe.any():
            self.tiles.add(design.tile[probe], design.sign[probe], counts[probe])
            contrast = float(np.median(self.tiles.contrast))
        kept, probes = int(counts[~probe].sum()), int(counts[probe].sum())
        ledgers = Ledger(kept + probes, kept, probes=probes), Ledger(kept, kept)
        return counts, Spending(((int(np.sum(~probe)), rows.shots),), *ledgers, contrast)

    def _cosines(self, design: Design, counts: Ints, sizes: Floats) -> tuple[Floats, Floats]:
        """The cosine and its variance, for each slice of each question.

        A row of n shots with the mean reading z, on a tile of contrast c, gives the cosine
        sign × (z − offset) / c. Rows are averaged with the weights n c². The variance has three
        parts: shot noise, (1 − z²) / Σ n c²; the scatter between rotations; and the error of the
        tiles' contrasts, which averages out only over different tiles. A slice whose tiles have
        all died has the cosine of a random direction: 0, with the variance 1/width.
        """
        data, tiles = design.question != PROBE, self.tiles
        tile, sign, counts = design.tile[data], design.sign[data], counts[data]
        cell = design.question[data] * sizes.shape[1] + design.slice[data]
        contrast = (tiles.contrast * tiles.working)[tile]
        shots = counts.sum(axis=1) * (contrast > 0)
        lead = sign * (counts[:, 0] - counts[:, 1] - shots * tiles.offset[tile]) * (contrast > 0)

        def total(of_rows: Floats) -> Floats:
            return np.bincount(cell, of_rows, sizes.size).astype(np.float64)

        row_weight = shots * contrast**2
        weight = np.maximum(total(row_weight), 1e-300)
        cosine = np.clip(total(contrast * lead) / weight, -1.2, 1.2)
        # Four made-up shots of each outcome keep a lucky run from seeming certain.
        reading = np.clip(total(lead) / (total(shots) + 8), -1, 1)
        lost, relative = 1 - contrast, row_weight / np.maximum(contrast, 1e-9) ** 2
        rotations = np.maximum(total(shots > 0) / 2, 1)
        scatter = total(relative * (_SCATTER * lost) ** 2) / weight / rotations
        slope = total(relative * (tiles.variance[tile] + (_WANDER * lost) ** 2)) / weight
        slope *= cosine**2 / np.minimum(rotations, max(tiles.working.sum(), 1))
        variance = (1 - reading**2) / weight + scatter + slope
        return cosine, np.where(weight > 1e-300, variance, 1 / design.features.shape[1])

    def rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng(int(digest(self._seed, purpose, self.jobs), 16))
