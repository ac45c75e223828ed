"""A request for samples, and the pieces of it that travel in jobs."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from qkm_runtime._arrays import Floats, Ints
from qkm_runtime.devices.protocol import Pub, slots
from qkm_runtime.engine.layout import Layout


@dataclass(frozen=True, eq=False)
class Request:
    """Rows of one circuit. Rows in one lane run on one tile, and the lanes' rows alternate."""

    key: str
    layout: Layout
    rows: Floats
    lanes: Ints
    shots: int
    seed: int = 0

    def missing(self, covered: Iterable[tuple[int, int, int]]) -> list["Piece"]:
        """What is left once each (start, stop, shots) in `covered` is taken away."""
        done = np.zeros(len(self.rows), dtype=np.int64)
        for start, stop, shots in covered:
            done[start:stop] += shots
        edges = [0, *(np.flatnonzero(np.diff(done)) + 1).tolist(), len(done)]
        return [
            Piece(self, start, stop, self.shots - int(done[start]), int(done[start]))
            for start, stop in pairwise(edges)
            if done[start] < self.shots
        ]


@dataclass(frozen=True, eq=False)
class Piece:
    """Rows `start` to `stop` of a request, for `shots` of its shots: one PUB."""

    request: Request
    start: int
    stop: int
    shots: int
    first_shot: int = 0

    @cached_property
    def tile_of_row(self) -> Ints:
        return self.request.lanes[self.start : self.stop] % len(self.request.layout.tiles)

    @cached_property
    def depth(self) -> int:
        """The rows of the wide PUB."""
        return int(np.bincount(self.tile_of_row).max())

    @cached_property
    def n_tiles(self) -> int:
        return len(np.unique(self.tile_of_row))

    def split_rows(self, depth: int) -> tuple["Piece", "Piece"]:
        cut = self.start + int(np.argmax(slots(self.tile_of_row) >= depth))
        return replace(self, stop=cut), replace(self, start=cut)

    def split_shots(self, shots: int) -> tuple["Piece", "Piece"]:
        rest = replace(self, shots=self.shots - shots, first_shot=self.first_shot + shots)
        return replace(self, shots=shots), rest

    def pub(self) -> Pub:
        layout = self.request.layout
        return Pub(
            circuit=layout.circuit,
            circuit_key=layout.circuit_key,
            tiles=layout.tiles,
            rows=self.request.rows[self.start : self.stop, list(layout.columns)],
            tile_of_row=self.tile_of_row,
            shots=self.shots,
            seed=(self.request.seed, self.first_shot),
            first_row=self.start,
        )


def deal(groups: Ints, n_tiles: int) -> Ints:
    """A lane for each row, using the fewest, and so the best, tiles that need no more passes."""
    names, rank = np.unique(groups, return_inverse=True)
    passes = -(-len(names) // n_tiles)
    return rank % -(-len(names) // passes)


def alternating(lanes: Ints) -> Ints:
    """The order that takes a row from each lane in turn, so that any stretch fills the tiles."""
    return np.lexsort((lanes, slots(lanes)))
