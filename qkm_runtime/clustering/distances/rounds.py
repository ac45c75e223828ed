"""The rows of one request: which records meet which centroids, on which tile, with what probes."""

import math
from dataclasses import dataclass

import numpy as np

from qkm_runtime.circuits.shape import Shape
from qkm_runtime.clustering.meter import Rows
from qkm_runtime.clustering.strategy import Cost
from qkm_runtime.utils.arrays import Arrays, Bools, Floats, Ints
from qkm_runtime.utils.tiles import assign_tiles

# On each tile, the probes of each sign get at least this many useful shots, and this share of its
# rows. Both are tuned on the built-in sets on fake devices.
_MIN_PROBE_SAMPLES = 256
_MIN_PROBE_SHARE = 0.04
_MAX_JOB_EXECUTIONS = 10_000_000


@dataclass(frozen=True, eq=False)
class Probes:
    """Rows that compare a centroid with itself or with its opposite, so that the answer is known.

    Attributes:
        centroid: The index of each probe's centroid.
        sign: +1 if that centroid takes the records' place (p = 0), and −1 if its opposite does.
        tiles: The tile that each probe runs on.
    """

    centroid: Ints
    sign: Ints
    tiles: Ints


@dataclass(frozen=True, eq=False)
class Round:
    """The content of one request: its data rows, followed by its probes.

    Attributes:
        records: The indices of the records in each data row. Shape (n_rows, records in a row).
        centroids: Those of its centroids. Shape (n_rows, centroids in a row).
        tiles: The tile that each data row runs on.
        probes: The probes, of which there may be none.
        shots: The shots of every row.
    """

    records: Ints
    centroids: Ints
    tiles: Ints
    probes: Probes
    shots: int

    @property
    def all_tiles(self) -> Ints:
        """Return the tile of every row, with the probes last."""
        return np.concatenate([self.tiles, self.probes.tiles])

    @property
    def executions(self) -> int:
        """Return the shots that are charged for: those of the busiest tile, as all run at once."""
        return int(np.bincount(self.all_tiles).max()) * self.shots

    @property
    def cost(self) -> Cost:
        """Return the work that the round takes. A job holds at most ten million executions."""
        jobs = math.ceil(self.executions / _MAX_JOB_EXECUTIONS)
        return Cost(jobs, self.executions // self.shots, self.executions)

    @property
    def pair_index(self) -> tuple[Ints, Ints]:
        """Return an index into a table (n_records, n_clusters), for each pair of each data row."""
        return self.records[:, :, None], self.centroids[:, None, :]

    def legend(self) -> Arrays:
        """Return the arrays from which an export tells what each row measured."""
        return {
            "row_records": self.records,
            "row_centroids": self.centroids,
            "probe_centroid": self.probes.centroid,
            "probe_sign": self.probes.sign,
        }

    def rows(self, records: Floats, centroids: Floats) -> Rows:
        """Return the vectors that every row loads, given those of all records and centroids."""
        probes = self.probes
        records_in_row = self.records.shape[1]
        centroids_in_row = self.centroids.shape[1]
        probe_vectors = probes.sign[:, None] * centroids[probes.centroid]
        probe_records = probe_vectors[:, None, :].repeat(records_in_row, axis=1)
        if centroids_in_row == 1:
            probe_centroids = probes.centroid[:, None]
        else:
            # A probe meets all the real centroids, so it suffers what they leak into each other.
            probe_centroids = np.tile(np.arange(centroids_in_row), (len(probes.tiles), 1))
        return Rows(
            np.concatenate([records[self.records], probe_records]),
            centroids[np.concatenate([self.centroids, probe_centroids])],
            self.all_tiles,
            self.shots,
        )


def arrange_round(
    shape: Shape,
    wanted: Bools,
    tiles: Ints,
    shots: int,
    *,
    probed: bool,
    fixed_tiles: bool = False,
) -> Round:
    """Arrange the rows that measure every wanted pair. All the rows of a record share a tile.

    Args:
        shape: The circuit's shape. One that holds all centroids measures all of a record's pairs.
        wanted: The pairs to measure, with the shape (n_records, n_clusters).
        tiles: The tiles that may be used, best first.
        shots: The shots of every row.
        probed: Whether to add probes on each tile that is used.
        fixed_tiles: Whether a record has the same tile in every round, whichever others are wanted.
    """
    if shape.n_centroids == 1 and shape.n_records == 1:
        record_of_row, centroid_of_row = np.nonzero(wanted)
        records = record_of_row[:, None]
        centroids = centroid_of_row[:, None]
        groups = record_of_row
    else:
        wanted_records = np.flatnonzero(wanted.any(axis=1))
        n_rows = math.ceil(len(wanted_records) / shape.n_records)
        # The last block is filled with repeats, which are measured, and not with padding.
        records = np.resize(wanted_records, (n_rows, shape.n_records))
        centroids = np.tile(np.arange(shape.n_centroids), (n_rows, 1))
        groups = np.arange(n_rows)

    # These are positions in `tiles`, which may lack some of the device's tiles.
    if fixed_tiles:
        positions = assign_tiles(np.arange(len(wanted)), len(tiles))[groups]
    else:
        positions = assign_tiles(groups, len(tiles))
    rows_per_tile = np.bincount(positions)
    if probed:
        probes_per_tile = _probes_per_tile(rows_per_tile, shape, shots)
    else:
        probes_per_tile = np.zeros_like(rows_per_tile)
    probes = _arrange_probes(probes_per_tile, tiles, n_clusters=wanted.shape[1])
    return Round(records, centroids, tiles[positions], probes, shots)


def _probes_per_tile(rows_per_tile: Ints, shape: Shape, shots: int) -> Ints:
    """Return the number of probes for each tile, given the number of its data rows."""
    samples_per_probe = shots * shape.pair_rate * shape.n_records
    busiest = rows_per_tile.max()
    per_sign = math.ceil(max(_MIN_PROBE_SAMPLES / samples_per_probe, _MIN_PROBE_SHARE * busiest))
    # A tile with fewer rows than the busiest would idle, so it takes more probes for free.
    return np.asarray(2 * per_sign + busiest - rows_per_tile)


def _arrange_probes(probes_per_tile: Ints, tiles: Ints, n_clusters: int) -> Probes:
    """Return probes that alternate in sign on each tile, and take the centroids in turn."""
    positions = np.repeat(np.arange(len(probes_per_tile)), probes_per_tile)
    number_on_tile = np.arange(len(positions)) - np.searchsorted(positions, positions)
    return Probes(
        centroid=(positions + number_on_tile // 2) % n_clusters,
        sign=np.where(number_on_tile % 2 == 0, 1, -1),
        tiles=tiles[positions],
    )
