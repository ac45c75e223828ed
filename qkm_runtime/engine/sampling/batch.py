"""A batch: the rows of several PUBs for one template, from their tiles to their counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.placement import qubit_behind_each_bit
from qkm_runtime.engine.compiling.layout import Prepared, Profile
from qkm_runtime.engine.naming import rows_name, seed_from_name
from qkm_runtime.engine.queue.packing import MAX_REPEATS
from qkm_runtime.engine.queue.requests import Request
from qkm_runtime.engine.runtime import Runtime
from qkm_runtime.engine.sampling.inputs import CallOptions, PubRows
from qkm_runtime.errors import CallersSessionClosedError
from qkm_runtime.utils.arrays import Arrays, Ints
from qkm_runtime.utils.hashing import digest
from qkm_runtime.utils.tiles import assign_tiles

# Spreading a row uses worse tiles than the best, so it must save at least this many seconds.
_MIN_SPREADING_SAVING = 0.5
_MIN_COPY_SHOTS = 64
_SHOT_STEP = 32

_BAD_TILE_WARNING = (
    "Some rows ran on qubits that are far worse than the others, and your session closed before "
    "they could be measured elsewhere. Read the results before you close it."
)
_WEAK_SIGNAL_WARNING = (
    "Some counts are not fully corrected, since their qubits show too little signal."
)


@dataclass(frozen=True, eq=False)
class MeasuredRows:
    """The result of one `PubRows`.

    Attributes:
        counts: The counts as they were measured.
        corrected: The counts after mitigation, or None if there was none.
        qubits: The device's qubit behind each classical bit, or −1 if nothing is measured into
            it, with shape (rows, copies of a row, bits).
        rng: A generator to shuffle the shots with, which gives the same order on a resume.
        warning: What the caller should know before trusting the counts, or an empty string.
        timing: IBM's timing metadata of each job that carried the rows' batch.
    """

    counts: Counts
    corrected: Counts | None
    qubits: Ints
    rng: np.random.Generator
    warning: str
    timing: list[dict[str, Any]]


class RowBatch:
    """PUBs' rows for one template and shot count, which fill the tiles together in one request.

    If there are more tiles than rows, each row is *spread*: its shots are divided among copies of
    it on several tiles. Call `place`, then `measure`, then `measure_again`, then `extract`.

    Args:
        runtime: The open run.
        members: Each PUB's rows, and the row of the batch at which they start.
        n_rows: The size of the batch. A resume may come with only some of its original members.
        prepared: The members' template, transpiled.
        options: The options of the call.
        name: The name that the journal has for the batch, or None for a new one.
        call: A name for the call that the members belong to, by which an export groups batches.

    Attributes:
        angles: Shape (rows, parameters), with zeros for the rows of absent members.
        wanted: Whether each row belongs to one of the `members`. No other row is sent.
        copy_shots: The shots of each copy. A row that is not spread has one copy.
        tiles: The tile of each copy. The copies of a row follow each other.
        period: The number of the tile check that covers the batch.
        copy_counts: The counts of each copy.
        corrected: The mitigated counts of each row, if there are any.
        uncorrected_tiles: The tiles that had too little signal to be mitigated in full.
        warnings: What applies to all the members' counts.
    """

    tiles: Ints
    period: int
    request: Request
    copy_counts: Counts
    _qubits_by_tile: Ints
    _timing: list[dict[str, Any]]

    def __init__(
        self,
        runtime: Runtime,
        members: Sequence[tuple[PubRows, int]],
        n_rows: int,
        prepared: Prepared,
        options: CallOptions,
        name: str | None,
        call: str,
    ) -> None:
        first, _ = members[0]
        self._runtime = runtime
        self.template = first.template
        self.shots = first.shots
        self.options = options
        self.prepared = options.apply_to(prepared)

        self.angles = np.zeros((n_rows, len(first.fixed)))
        self.groups = np.arange(n_rows)
        self.wanted = np.zeros(n_rows, dtype=bool)
        self._call = call
        self._pub_of_row = np.full(n_rows, -1)
        self._position_in_pub = np.full(n_rows, -1)
        for pub, start in members:
            rows = slice(start, start + len(pub.angles))
            self.angles[rows] = pub.angles
            self.groups[rows] = start + pub.groups
            self.wanted[rows] = True
            self._pub_of_row[rows] = pub.pub_number
            self._position_in_pub[rows] = pub.positions
        self.name = name or self._make_name()

        round_up = runtime.conventions.spreads_in_steps
        self.n_copies, self.copy_shots = self.choose_spread(prepared.profile, round_up=round_up)
        self._row_of_copy = np.repeat(np.arange(n_rows), self.n_copies)

        self.corrected: Counts | None = None
        self.uncorrected_tiles: Ints = np.empty(0, dtype=np.int64)
        self.warnings: list[str] = []

    @property
    def n_groups(self) -> int:
        """Return the number of groups of rows, each of which stays on one tile."""
        return len(np.unique(self.groups))

    def choose_spread(self, profile: Profile, *, round_up: bool = True) -> tuple[int, int]:
        """Return how many copies each row should have on these tiles, and the shots of a copy.

        With `round_up`, the shots are rounded up, so that other circuits can share their job.
        """
        n_copies = self._choose_copies(profile)
        shots = math.ceil(self.shots / n_copies)
        step = math.gcd(self.shots, _SHOT_STEP)
        # Rounding gains nothing if a job could not repeat a row for so many steps.
        if round_up and shots <= MAX_REPEATS * step:
            shots = step * math.ceil(shots / step)
        return n_copies, shots

    def place(self, usable_tiles: Ints, groups_ahead: int, period: int) -> None:
        """Give each copy a tile, and make the batch's request.

        Args:
            usable_tiles: The tiles to choose from, best first.
            groups_ahead: How many groups concurrent batches of this template have placed. A batch
                that cannot fill the tiles starts after them, so that they share passes.
            period: The number of the tile check that is due.
        """
        _, group_rank = np.unique(self.groups, return_inverse=True)
        copy_groups = (group_rank[:, None] * self.n_copies + np.arange(self.n_copies)).ravel()
        slots = assign_tiles(copy_groups, len(usable_tiles))
        if self.n_groups * self.n_copies < len(usable_tiles):
            slots = (slots + groups_ahead * self.n_copies) % len(usable_tiles)
        self.tiles, self.period = self._decide_tiles(self.name, usable_tiles[slots], period)
        self.request = self._make_request(self.name, self._row_of_copy, self.tiles)

    async def measure(self) -> None:
        """Get the counts of every copy, from the journal or the device."""
        self.copy_counts = await self._runtime.measure(self.request)
        self._qubits_by_tile = self._find_qubits()
        self._timing = self._runtime.timing(self.request.key)

    async def measure_again(self, bad_tiles: Sequence[int], request_keys: list[str]) -> None:
        """Replace the counts from `bad_tiles` with new ones from the other tiles.

        The key of the new request, if there is one, is added to `request_keys`.
        """
        spoilt = np.flatnonzero(np.isin(self.tiles, bad_tiles))
        rows = self._row_of_copy[spoilt]
        if not self.wanted[rows].any():
            return
        name = f"{self.name}/again"
        sound_tiles = np.setdiff1d(np.arange(self.prepared.profile.tiles), bad_tiles)
        slots = assign_tiles(np.arange(len(rows)), len(sound_tiles))
        new_tiles, _ = self._decide_tiles(name, sound_tiles[slots], period=0)
        request = self._make_request(name, rows, new_tiles)
        replaced = {"replaces": np.array(self.request.key), "replaced_rows": spoilt}
        request = replace(request, legend={**(request.legend or {}), **replaced})
        request_keys.append(request.key)
        try:
            new_counts = await self._runtime.measure(request)
        except CallersSessionClosedError:
            # IBM's scripts read their results after the block, and the first counts are paid for.
            self.warnings.append(_BAD_TILE_WARNING)
            return
        self.tiles[spoilt] = new_tiles
        parts = [
            (np.arange(len(self.tiles)), self.copy_counts.without_rows(spoilt)),
            (spoilt, new_counts),
        ]
        self.copy_counts = Counts.gather(len(self.tiles), parts)

    @cached_property
    def counts(self) -> Counts:
        """Return each row's counts, summed over its copies. Rounding may have added shots."""
        return Counts.gather(len(self.angles), [(self._row_of_copy, self.copy_counts)])

    def extract(self, pub_name: str, start: int, n_rows: int) -> MeasuredRows:
        """Return the result of the member that has this name, and `n_rows` from `start` on."""
        rng = np.random.default_rng(seed_from_name(pub_name))
        counts = self.counts.slice_rows(start, n_rows).trimmed(self.shots, rng)
        corrected = None if self.corrected is None else self.corrected.slice_rows(start, n_rows)
        tiles = self.tiles.reshape(-1, self.n_copies)[start : start + n_rows]
        warnings = list(self.warnings)
        if len(self.uncorrected_tiles) and np.isin(tiles, self.uncorrected_tiles).any():
            warnings.append(_WEAK_SIGNAL_WARNING)
        return MeasuredRows(
            counts, corrected, self._qubits_by_tile[tiles], rng, " ".join(warnings), self._timing
        )

    def _make_name(self) -> str:
        """Return a name that follows from the rows, and that no journalled batch has."""
        content = rows_name(self.template.key, self.angles, self.groups, self.shots)
        while True:
            occurrence = self._runtime.occurrences.take(f"batch {content}")
            name = digest(content, self.options.seed, occurrence)
            if not self._runtime.tasks.has_batch(name):
                return name

    def _choose_copies(self, profile: Profile) -> int:
        n_groups = self.n_groups
        max_copies = min(profile.tiles // n_groups, self.shots // _MIN_COPY_SHOTS)
        if max_copies < 2:
            return 1
        n_passes = math.ceil(len(self.angles) / n_groups)
        seconds = self.shots * profile.seconds_per_execution * n_passes
        if seconds * (1 - 1 / max_copies) < _MIN_SPREADING_SAVING:
            return 1
        # Up to a quarter fewer copies are better, if they divide the shots evenly.
        for n_copies in range(max_copies, max_copies * 3 // 4, -1):
            if self.shots % n_copies == 0:
                return n_copies
        return max_copies

    def _decide_tiles(self, key: str, tiles: Ints, period: int) -> tuple[Ints, int]:
        """Journal the tiles and the period, or return those that the journal has for `key`.

        Both depend on other callers, so a resume could not work them out again.
        """
        decided = self._runtime.decisions.arrays_once(
            key, lambda: {"tile": tiles, "period": np.array(period)}
        )
        if len(decided["tile"]) != len(tiles):
            return tiles, period
        return decided["tile"], int(decided["period"])

    def _make_request(self, name: str, rows: Ints, tiles: Ints) -> Request:
        angles = self.angles[rows]
        request = self._runtime.request(self.prepared, angles, tiles, self.copy_shots, [], name)
        legend: Arrays = {
            "purpose": np.array("sample"),
            "call": np.array(self._call),
            "pub": self._pub_of_row[rows],
            "pub_row": self._position_in_pub[rows],
        }
        return replace(request, wanted=self.wanted[rows], legend=legend)

    def _find_qubits(self) -> Ints:
        """Return the device's qubit behind each classical bit, or −1, as (tiles, bits)."""
        layout = self.prepared.layout
        measured = qubit_behind_each_bit(layout.circuit)
        table = [
            [-1 if qubit is None else tile[qubit] for qubit in measured] for tile in layout.tiles
        ]
        # A circuit that was placed again, after a qubit died, may have fewer tiles than before.
        qubits = np.array(table, np.int64)[np.arange(self.prepared.profile.tiles) % len(table)]
        if not self._runtime.is_paid:
            return qubits
        # A resume may place it again too, and must report the qubits that were measured.
        decisions = self._runtime.decisions
        return decisions.arrays_once(f"{self.name}/qubits", lambda: {"qubits": qubits})["qubits"]
