"""A request for samples, and the pieces of it that travel in jobs."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from qkm_runtime.devices.protocol import Pub
from qkm_runtime.engine.compiling.layout import Layout, Prepared
from qkm_runtime.engine.journal.records import PieceRecord
from qkm_runtime.engine.naming import seed_of
from qkm_runtime.utils.arrays import Bools, Floats, Ints
from qkm_runtime.utils.tiles import pass_numbers


@dataclass(frozen=True, eq=False)
class Request:
    """Parameter rows of one circuit, each with its tile, to be run `shots` times.

    The rows are in the order of their passes. Row i is the caller's row `order[i]`. Rows of
    `stackable` requests for one circuit may share a pass. Of the caller's rows, only those that
    are `wanted` are sent.
    """

    key: str
    prepared: Prepared
    rows: Floats
    tile_of_row: Ints
    shots: int
    order: Ints
    stackable: bool = False
    wanted: Bools | None = None

    @property
    def layout(self) -> Layout:
        return self.prepared.layout

    def missing(self, covered: Iterable[tuple[int, int, int]]) -> list["Piece"]:
        """What is left once each (start, stop, shots) in `covered` is taken away."""
        done = np.zeros(len(self.rows), dtype=np.int64)
        for start, stop, shots in covered:
            done[start:stop] += shots
        if self.wanted is not None:
            done[~self.wanted[self.order]] = self.shots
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
        # A circuit that was placed again, after a qubit died, may have fewer tiles than before.
        return self.request.tile_of_row[self.start : self.stop] % len(self.request.layout.tiles)

    @cached_property
    def depth(self) -> int:
        """Its passes, which are the rows of the wide PUB."""
        return int(self.load.max())

    @cached_property
    def n_tiles(self) -> int:
        """The tiles that its PUB may use."""
        everywhere = len(self.request.layout.tiles)
        return everywhere if self.request.stackable else len(np.unique(self.tile_of_row))

    @cached_property
    def load(self) -> Ints:
        """Its rows on each tile."""
        return np.bincount(self.tile_of_row, minlength=len(self.request.layout.tiles))

    @cached_property
    def settings(self) -> object:
        """What a job has only one of."""
        return self.request.prepared.rep_delay, repr(self.request.prepared.sampler_options)

    @cached_property
    def kind(self) -> object:
        """Pieces of one kind in a job are stacked into one PUB."""
        shared = (self.request.layout, self.shots, self.settings)
        return shared if self.request.stackable else object()

    def split_rows(self, depth: int) -> tuple["Piece", "Piece"]:
        cut = self.start + int(np.argmax(pass_numbers(self.tile_of_row) >= depth))
        return replace(self, stop=cut), replace(self, start=cut)

    def split_shots(self, shots: int) -> tuple["Piece", "Piece"]:
        rest = replace(self, shots=self.shots - shots, first_shot=self.first_shot + shots)
        return replace(self, shots=shots), rest

    def record(self, executions: int, stack: int) -> PieceRecord:
        span = (self.start, self.stop, self.shots)
        return PieceRecord(self.request.key, *span, executions, stack, self.tile_of_row)

    def pub(self, stack: int) -> Pub:
        layout = self.request.layout
        return Pub(
            circuit=layout.circuit,
            circuit_key=layout.circuit_key,
            tiles=layout.tiles,
            rows=self.request.rows[self.start : self.stop, list(layout.columns)],
            tile_of_row=self.tile_of_row,
            shots=self.shots,
            seed=(seed_of(self.request.key), self.first_shot),
            first_row=self.start,
            stack=stack,
            rep_delay=self.request.prepared.rep_delay,
            sampler_options=self.request.prepared.sampler_options,
        )
