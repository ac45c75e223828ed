"""Rows of a lifted circuit, from a caller to the tiles and back."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import anyio
import numpy as np

from qkm_runtime.devices.counts import Counts
from qkm_runtime.engine.compiling.lifting import Lifted
from qkm_runtime.engine.compiling.structure import Canonical
from qkm_runtime.engine.connection import Prepared
from qkm_runtime.engine.queue.requests import Request
from qkm_runtime.engine.sampling.tile_check import KnownAnswer, check_shots
from qkm_runtime.engine.sampling.tile_use import copies_for, tiles_for
from qkm_runtime.engine.threads import gather
from qkm_runtime.utils.arrays import Floats, Ints
from qkm_runtime.utils.hashing import digest, rounded

if TYPE_CHECKING:
    from qkm_runtime.engine.engine import Engine

# Tiles are checked again after this many executions of a circuit, which is about six minutes.
_EXECUTIONS_A_CHECK = 1_000_000


@dataclass(eq=False)
class Order:
    """What a caller wants of one template. Rows with the same number in `groups` share a tile.

    Attributes:
        checked: Whether rows with a known answer ride along, to find bad tiles.
        requests: The keys of the requests that have been made for it.
    """

    template: Canonical
    angles: Floats
    groups: Ints
    shots: int
    checked: bool = False
    requests: list[str] = field(default_factory=list)


class Sampling:
    """Measures orders on an open engine. Concurrent ones for a template share its tiles."""

    def __init__(self, engine: "Engine", run_seed: int) -> None:
        self._engine, self._seed = engine, run_seed
        self._callers = 0
        # For each template: the groups of the callers who are waiting, and its executions so far.
        self._ahead: Counter[str] = Counter()
        self._executions: Counter[str] = Counter()
        self._dropped: dict[str, list[int]] = {}
        self._checking: dict[str, anyio.Lock] = defaultdict(anyio.Lock)

    def caller_came(self) -> None:
        self._callers += 1

    def caller_left(self) -> None:
        """With nobody left waiting, the next caller starts from the best tile again."""
        self._callers -= 1
        if not self._callers:
            self._ahead.clear()

    async def measure_parts(self, parts: list[Lifted], groups: Ints, shots: int) -> Counts:
        """The counts of all the rows of one caller's circuit."""
        self.caller_came()
        try:
            orders = [Order(p.template, p.angles, groups[p.rows], shots) for p in parts]
            found = await gather([partial(self.measure, order) for order in orders])
        finally:
            self.caller_left()
        placed = [(part.rows, counts) for part, (counts, _) in zip(parts, found, strict=True)]
        return Counts.gather(len(groups), placed)

    async def measure(self, order: Order) -> tuple[Counts, np.random.Generator]:
        """Each row's counts, and a random generator that repeats on a resume."""
        # Both are counted before any await, so that they do not depend on timing.
        ahead = self._ahead[order.template.key]
        self._ahead[order.template.key] += len(np.unique(order.groups))
        with self._named(order) as name:
            prepared = await self._prepare(order)
            request, source, period = self._place(order, prepared, name, ahead)
            run = partial(self._run, order, request)
            check = partial(self._bad_tiles, order, prepared, request, period)
            outcomes: list[Any] = await gather([run, check])
            counts, bad = outcomes
            tiles = request.tile_of_row[np.argsort(request.order)]
            if len(spoilt := np.flatnonzero(np.isin(tiles, bad))):
                sound = np.setdiff1d(np.arange(prepared.profile.tiles), bad)
                elsewhere = tiles_for(np.arange(len(spoilt)), sound, ahead)
                rows, place = order.angles[source[spoilt]], f"{name}/again"
                again = self._request(
                    prepared, rows, self._kept(place, elsewhere, 0)[0], request.shots, place
                )
                parts = [
                    (np.arange(len(tiles)), counts.without(spoilt)),
                    (spoilt, await self._run(order, again)),
                ]
                counts = Counts.gather(len(tiles), parts)
            counts = Counts.gather(len(order.angles), [(source, counts)])
            rng = np.random.default_rng(int(name, 16))
            if len(source) * request.shots > len(order.angles) * order.shots:
                counts = Counts.from_shots(counts.to_shots(order.shots, rng), counts.n_bits)
            return counts, rng

    async def requests_for(self, order: Order) -> list[Request]:
        """What `measure` would send for a new order, if no tile were bad. Nothing is journalled."""
        prepared = await self._prepare(order)
        source, groups, shots = _spread(order, prepared)
        tiles = tiles_for(groups, self._usable(prepared), 0)
        request = self._request(prepared, order.angles[source], tiles, shots, "plan")
        known = prepared.key not in self._dropped and await self._known_answer(order, prepared)
        return (
            [request, self._check(prepared, known, check_shots(request), "plan")]
            if known
            else [request]
        )

    @contextmanager
    def _named(self, order: Order) -> Iterator[str]:
        content = digest(order.template.key, rounded(order.angles), order.groups, order.shots)
        with self._engine.occurrence(content) as repeat:
            yield digest(content, self._seed, repeat)

    async def _prepare(self, order: Order) -> Prepared:
        connection = await self._engine.connect()
        return await connection.prepare(order.template, len(order.angles), order.shots)

    def _usable(self, prepared: Prepared) -> Ints:
        return np.setdiff1d(np.arange(prepared.profile.tiles), self._dropped.get(prepared.key, []))

    def _place(
        self, order: Order, prepared: Prepared, name: str, ahead: int
    ) -> tuple[Request, Ints, int]:
        """The request, the order's row for each of its rows, and the period of its tile check."""
        source, groups, shots = _spread(order, prepared)
        tiles = tiles_for(groups, self._usable(prepared), ahead * len(source) // len(order.angles))
        tiles, period = self._kept(
            name, tiles, self._executions[prepared.key] // _EXECUTIONS_A_CHECK
        )
        self._executions[prepared.key] += len(source) * shots // prepared.profile.tiles
        return self._request(prepared, order.angles[source], tiles, shots, name), source, period

    def _kept(self, place: str, tiles: Ints, period: int) -> tuple[Ints, int]:
        """Both depend on other callers, so a resume takes them from the journal."""
        if (stored := self._engine.tasks.design(place)) is not None:
            return stored["tile"], int(stored["period"])
        self._engine.tasks.put_design(place, None, {"tile": tiles, "period": np.array(period)})
        return tiles, period

    def _request(
        self, prepared: Prepared, rows: Floats, tiles: Ints, shots: int, place: str
    ) -> Request:
        return self._engine.request(prepared, rows, tiles, shots, [], meaning=place, stackable=True)

    async def _run(self, order: Order, request: Request) -> Counts:
        order.requests.append(request.key)
        return await self._engine.measure(request)

    async def _known_answer(self, order: Order, prepared: Prepared) -> KnownAnswer | None:
        noisy = (await self._engine.connect()).device.noisy
        worthwhile = order.checked and noisy and prepared.profile.tiles > 1
        return KnownAnswer.of(prepared, order.angles.shape[1]) if worthwhile else None

    def _check(self, prepared: Prepared, known: KnownAnswer, shots: int, place: str) -> Request:
        tiles = np.arange(prepared.profile.tiles)
        return self._request(prepared, np.tile(known.angles, (len(tiles), 1)), tiles, shots, place)

    async def _bad_tiles(
        self, order: Order, prepared: Prepared, request: Request, period: int
    ) -> list[int]:
        """From a check that rides along with the first request of each period."""
        engine, name = self._engine, f"bad_tiles:{prepared.key}:{period}"

        async def check() -> list[int]:
            if (known := await self._known_answer(order, prepared)) is None:
                return []
            shots = await engine.remember(f"{name}:shots", partial(_given, check_shots(request)))
            counts = await self._run(
                order, self._check(prepared, known, shots, digest(name, self._seed))
            )
            losses = await (await engine.connect()).listed_losses(prepared)
            bad: list[int] = np.flatnonzero(known.bad_tiles(counts, losses)).tolist()
            for tile in set(bad) - set(self._dropped.get(prepared.key, [])):
                qubits = list(prepared.layout.tiles[tile % len(prepared.layout.tiles)])
                message = (
                    f"Qubits {qubits} are far worse than their calibration, so their rows are "
                    "measured elsewhere."
                )
                engine.events.notice("tile_dropped", message, qubits=qubits)
            return bad

        if not order.checked:
            return []
        async with self._checking[name]:
            self._dropped[prepared.key] = await engine.remember(name, check)
            return self._dropped[prepared.key]


def _spread(order: Order, prepared: Prepared) -> tuple[Ints, Ints, int]:
    """Copy each row as often as pays. Gives each copy's row and group, and their shots."""
    names, rank = np.unique(order.groups, return_inverse=True)
    tiles, seconds = prepared.profile.tiles, prepared.profile.seconds_per_execution
    copies = copies_for(len(names), len(rank), order.shots, tiles, seconds)
    source, copy = np.divmod(np.arange(len(rank) * copies), copies)
    return source, rank[source] * copies + copy, math.ceil(order.shots / copies)


async def _given(value: int) -> int:
    return value
