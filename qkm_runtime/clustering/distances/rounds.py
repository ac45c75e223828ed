"""The rows of one request: which records meet which centroids, on which tile, with what probes."""

import math
from dataclasses import dataclass

import numpy as np

from qkm_runtime.circuits.shape import Shape
from qkm_runtime.clustering.meter import Rows
from qkm_runtime.utils.arrays import Bools, Floats, Ints
from qkm_runtime.utils.tiles import assign_tiles

# Each tile's probes of each sign get at least this many useful samples, and this share of its
# rows. Both are tuned on the built-in sets on fake devices.
_PROBE_SAMPLES = 256
_PROBE_SHARE = 0.04


@dataclass(frozen=True, eq=False)
class Probes:
    """Rows that hold `sign` times a centroid in place of records, so one answer is known."""

    centroid: Ints
    sign: Ints
    tiles: Ints


@dataclass(frozen=True, eq=False)
class Round:
    """Row i loads `records[i]` and `centroids[i]`, by index. The probes' rows follow these."""

    records: Ints
    centroids: Ints
    tiles: Ints
    probes: Probes
    shots: int

    @property
    def all_tiles(self) -> Ints:
        return np.concatenate([self.tiles, self.probes.tiles])

    @property
    def executions(self) -> int:
        return int(np.bincount(self.all_tiles).max()) * self.shots

    def rows(self, records: Floats, centroids: Floats) -> Rows:
        """Every row, probes included, given the unit vectors of all records and centroids."""
        probes = self.probes
        probe_records = (probes.sign[:, None] * centroids[probes.centroid])[:, None, :]
        # A probe meets all the real centroids, so it suffers what they leak into each other.
        met = np.tile(np.arange(self.centroids.shape[1]), (len(probes.tiles), 1))
        if self.centroids.shape[1] == 1:
            met = probes.centroid[:, None]
        return Rows(
            np.concatenate([records[self.records], probe_records.repeat(self.records.shape[1], 1)]),
            centroids[np.concatenate([self.centroids, met])],
            self.all_tiles,
            self.shots,
        )


def arrange(
    shape: Shape, wanted: Bools, tiles: Ints, shots: int, *, probed: bool, settled: bool = False
) -> Round:
    """Rows that measure every `wanted` (record, centroid) pair, on the `tiles` given.

    A record's rows share a tile. If it is `settled`, that is the same one in every round.
    """
    if shape.n_centroids == 1 and shape.n_records == 1:
        record, centroid = np.nonzero(wanted)
        records, centroids, groups = record[:, None], centroid[:, None], record
    else:
        chosen = np.flatnonzero(wanted.any(axis=1))
        groups = np.arange(math.ceil(len(chosen) / shape.n_records))
        # The last block is filled with repeats, which are measured, and not with padding.
        records = np.resize(chosen, (len(groups), shape.n_records))
        centroids = np.tile(np.arange(shape.n_centroids), (len(groups), 1))
    # Positions in `tiles`, which may have lost some of the device's.
    places = assign_tiles(groups, len(tiles))
    if settled:
        places = assign_tiles(np.arange(len(wanted)), len(tiles))[groups]
    per_tile = np.zeros(places.max() + 1, dtype=np.int64)
    if probed:
        load = np.bincount(places)
        useful = shots * shape.pair_rate * shape.n_records
        fewest = 2 * math.ceil(max(_PROBE_SAMPLES / useful, _PROBE_SHARE * load.max()))
        # A tile with fewer rows would idle, so it takes more probes.
        per_tile = load.max() - load + fewest
    probes = _probes(per_tile, tiles, wanted.shape[1])
    return Round(records, centroids, tiles[places], probes, shots)


def _probes(per_tile: Ints, tiles: Ints, n_clusters: int) -> Probes:
    """On each tile the probes alternate in sign, and take the centroids in turn."""
    places = np.repeat(np.arange(len(per_tile)), per_tile)
    turn = np.arange(len(places)) - np.searchsorted(places, places)
    return Probes((places + turn // 2) % n_clusters, 1 - 2 * (turn % 2), tiles[places])
