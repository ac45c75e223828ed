"""A request for counts, and the pieces of it that travel in jobs.

- A *row* is one set of values for a circuit's parameters.
- A *tile* is a patch of the device that runs one row at a time, beside the other tiles.
- A *pass* is one row on each tile, run together as a single wide circuit.
- An *execution* is one shot of one pass, which is what IBM bills.
- A *request* is rows of one circuit, each with its tile.
- A *piece* is the part of a request that is in one job.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from qkm_runtime.devices.protocol import Pub
from qkm_runtime.engine.compiling.layout import Layout, Prepared
from qkm_runtime.engine.journal.records import PieceRecord
from qkm_runtime.engine.naming import seed_from_name
from qkm_runtime.utils.arrays import Arrays, Bools, Floats, Ints
from qkm_runtime.utils.tiles import pass_numbers


@dataclass(frozen=True, eq=False)
class Request:
    """Rows of one circuit, each with its tile, to be run for the same number of shots.

    Attributes:
        key: The name under which the journal holds its jobs and counts.
        prepared: The transpiled circuit, with its tiles and its price.
        rows: The parameter values, with the shape (n_rows, n_parameters), sorted by pass.
        tile_of_row: Each row's tile, with the shape (n_rows,).
        shots: The shots for each row.
        order: Row i here is the caller's row `order[i]`.
        stackable: Whether its rows may share passes with those of other stackable requests.
        wanted: Which rows to send, in the caller's order. None means all of them.
        legend: Named arrays in which the caller says what the rows measure, for an export. Callers
            that may make the very same request tell themselves apart by an array named `work`.
    """

    key: str
    prepared: Prepared
    rows: Floats
    tile_of_row: Ints
    shots: int
    order: Ints
    stackable: bool = False
    wanted: Bools | None = None
    legend: Arrays | None = None

    @property
    def layout(self) -> Layout:
        """Return the transpiled circuit with its tiles."""
        return self.prepared.layout

    def missing(self, covered: Iterable[tuple[int, int, int]]) -> list["Piece"]:
        """Return the pieces that remain once each (start, stop, shots) in `covered` is removed."""
        shots_done = np.zeros(len(self.rows), dtype=np.int64)
        for start, stop, shots in covered:
            shots_done[start:stop] += shots
        if self.wanted is not None:
            shots_done[~self.wanted[self.order]] = self.shots

        # Each stretch of neighbouring rows that lack the same number of shots is one piece.
        changes = np.flatnonzero(np.diff(shots_done)) + 1
        pieces = []
        for start, stop in pairwise([0, *changes.tolist(), len(self.rows)]):
            done = int(shots_done[start])
            if done < self.shots:
                pieces.append(Piece(self, start, stop, self.shots - done, first_shot=done))
        return pieces


@dataclass(frozen=True, eq=False)
class Piece:
    """Rows `start` to `stop` of a request, for `shots` of its shots, from `first_shot` on."""

    request: Request
    start: int
    stop: int
    shots: int
    first_shot: int = 0

    @cached_property
    def tile_of_row(self) -> Ints:
        """Return the tile of each of its rows."""
        # A circuit that was placed again, after a qubit died, may have fewer tiles than before.
        return self.request.tile_of_row[self.start : self.stop] % len(self.request.layout.tiles)

    @cached_property
    def rows_per_tile(self) -> Ints:
        """Return the number of its rows on each tile of the layout."""
        return np.bincount(self.tile_of_row, minlength=len(self.request.layout.tiles))

    @cached_property
    def n_passes(self) -> int:
        """Return the number of passes that it needs by itself."""
        return int(self.rows_per_tile.max())

    @cached_property
    def n_tiles(self) -> int:
        """Return the number of tiles that its PUB may use."""
        if self.request.stackable:
            return len(self.request.layout.tiles)
        return len(np.unique(self.tile_of_row))

    @cached_property
    def job_settings(self) -> object:
        """Return the settings that hold for a whole job, on which its pieces must agree."""
        return self.request.prepared.rep_delay, repr(self.request.prepared.sampler_options)

    @cached_property
    def stack_key(self) -> object:
        """Return a key that is equal for the pieces which a job stacks into one PUB."""
        if self.request.stackable:
            return self.request.layout, self.shots, self.job_settings
        return object()

    def split_rows(self, n_passes: int) -> tuple["Piece", "Piece"]:
        """Split it into its first `n_passes` passes and the rest."""
        cut = self.start + int(np.argmax(pass_numbers(self.tile_of_row) >= n_passes))
        return replace(self, stop=cut), replace(self, start=cut)

    def split_shots(self, shots: int) -> tuple["Piece", "Piece"]:
        """Split it into the first `shots` shots of each row and the rest."""
        rest = replace(self, shots=self.shots - shots, first_shot=self.first_shot + shots)
        return replace(self, shots=shots), rest

    def to_record(self, executions: int, pub_index: int) -> PieceRecord:
        """Return what the journal stores of it, given its executions and its PUB in the job."""
        return PieceRecord(
            request=self.request.key,
            start=self.start,
            stop=self.stop,
            shots=self.shots,
            executions=executions,
            pub=pub_index,
            tile_of_row=self.tile_of_row,
            layout=self.request.layout.circuit_key,
        )

    def to_pub(self, pub_index: int) -> Pub:
        """Return what the device is given of it. Pieces with one `pub_index` are stacked."""
        layout = self.request.layout
        return Pub(
            circuit=layout.circuit,
            circuit_key=layout.circuit_key,
            tiles=layout.tiles,
            rows=self.request.rows[self.start : self.stop, list(layout.columns)],
            tile_of_row=self.tile_of_row,
            shots=self.shots,
            seed=(seed_from_name(self.request.key), self.first_shot),
            first_row=self.start,
            stack=pub_index,
            rep_delay=self.request.prepared.rep_delay,
            sampler_options=self.request.prepared.sampler_options,
        )
