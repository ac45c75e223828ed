"""The rows of one request: which records meet which centroids, on which tile, with what probes."""

import math
from dataclasses import dataclass

import numpy as np

from qkm_runtime._arrays import Bools, Floats, Ints
from qkm_runtime.circuits.shape import Shape
from qkm_runtime.engine.work import deal

# Each tile's probes get at least this many useful samples, and this share of its rows.
_PROBE_SAMPLES = 256
_PROBE_SHARE = 0.04


@dataclass(frozen=True, eq=False)
class Probes:
    """Rows that hold `sign` times a centroid in place of records, so one answer is known."""

    centroid: Ints
    sign: Ints
    lanes: Ints


@dataclass(frozen=True, eq=False)
class Round:
    """Row i loads `records[i]` and `centroids[i]`, by index. The probes' rows follow these."""

    records: Ints
    centroids: Ints
    lanes: Ints
    probes: Probes
    shots: int

    @property
    def all_lanes(self) -> Ints:
        return np.concatenate([self.lanes, self.probes.lanes])

    @property
    def executions(self) -> int:
        return int(np.bincount(self.all_lanes).max()) * self.shots

    def vectors(self, records: Floats, centroids: Floats) -> tuple[Floats, Floats]:
        """The unit vectors of every row, probes included."""
        probes = self.probes
        probe_records = (probes.sign[:, None] * centroids[probes.centroid])[:, None, :]
        # A probe meets all the real centroids, so it suffers what they leak into each other.
        met = np.tile(np.arange(self.centroids.shape[1]), (len(probes.lanes), 1))
        if self.centroids.shape[1] == 1:
            met = probes.centroid[:, None]
        return (
            np.concatenate([records[self.records], probe_records.repeat(self.records.shape[1], 1)]),
            centroids[np.concatenate([self.centroids, met])],
        )


def arrange(shape: Shape, wanted: Bools, tiles: Ints, shots: int, *, probed: bool) -> Round:
    """Rows that measure every `wanted` (record, centroid) pair, on the `tiles` given."""
    if shape.n_centroids == 1 and shape.n_records == 1:
        record, centroid = np.nonzero(wanted)
        records, centroids, groups = record[:, None], centroid[:, None], record
    else:
        chosen = np.flatnonzero(wanted.any(axis=1))
        groups = np.arange(math.ceil(len(chosen) / shape.n_records))
        # The last block is filled with repeats, which are measured, and not with padding.
        records = np.resize(chosen, (len(groups), shape.n_records))
        centroids = np.tile(np.arange(shape.n_centroids), (len(groups), 1))
    lanes = deal(groups, len(tiles))
    per_lane = np.zeros(lanes.max() + 1, dtype=np.int64)
    if probed:
        load = np.bincount(lanes)
        useful = shots * shape.pair_rate * shape.n_records
        fewest = 2 * math.ceil(max(_PROBE_SAMPLES / useful, _PROBE_SHARE * load.max()))
        # A tile with fewer rows would idle, so it takes more probes.
        per_lane = load.max() - load + fewest
    return Round(records, centroids, tiles[lanes], _probes(per_lane, tiles, wanted.shape[1]), shots)


def _probes(per_lane: Ints, tiles: Ints, n_clusters: int) -> Probes:
    lanes = np.repeat(np.arange(len(per_lane)), per_lane)
    turn = np.arange(len(lanes)) - np.searchsorted(lanes, lanes)
    return Probes((lanes + turn // 2) % n_clusters, 1 - 2 * (turn % 2), tiles[lanes])
