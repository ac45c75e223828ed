"""Callers' orders, from their names to the tiles and back."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any

import anyio
import numpy as np

from qkm_runtime.devices.counts import Counts
from qkm_runtime.engine.compiling.canonical import Canonical
from qkm_runtime.engine.compiling.layout import Prepared
from qkm_runtime.engine.compiling.lifting import lifting_pays
from qkm_runtime.engine.connection import check_delay
from qkm_runtime.engine.journal.tasks import Seat
from qkm_runtime.engine.naming import rows_name
from qkm_runtime.engine.queue.requests import Request
from qkm_runtime.engine.runtime import Runtime
from qkm_runtime.engine.sampling.adapting import advise_relocating
from qkm_runtime.engine.sampling.batches import Batch, Order, tiles_for
from qkm_runtime.engine.sampling.outcomes import Measured, Outcome, qubits_behind_bits
from qkm_runtime.engine.sampling.references import Reference, References
from qkm_runtime.engine.sampling.setup import Setup
from qkm_runtime.engine.sampling.tile_check import TileChecks
from qkm_runtime.engine.threads import gather, in_thread
from qkm_runtime.errors import CallersSessionClosedError
from qkm_runtime.utils.arrays import Ints
from qkm_runtime.utils.hashing import digest

# Tiles are checked again after this many executions of a circuit, which is about five minutes.
_EXECUTIONS_A_CHECK = 1_000_000
_NO_SIGNAL = (
    "A row with a known answer showed no clear signal on any qubits that can run this circuit, so "
    "its counts may be mostly noise."
)
_KEPT_BAD_TILE = (
    "Some rows ran on qubits that are far worse than the others, and your session closed before "
    "they could be measured elsewhere. Read the results before you close it."
)


@dataclass(frozen=True, eq=False)
class _Placed:
    """A batch on its tiles. Row i of the request, in the caller's order, is its row `source[i]`."""

    name: str
    batch: Batch
    prepared: Prepared
    source: Ints
    tiles: Ints
    request: Request
    period: int
    reference: Reference


class Sampling:
    """Measures orders on an open runtime. Concurrent ones for a template share its tiles.

    With `checked`, rows with a known answer ride along, to find bad tiles. With `corrected`, more
    ride along, to correct the counts by.
    """

    def __init__(self, runtime: Runtime, *, checked: bool = False, corrected: bool = False) -> None:
        self._runtime, self._checks = runtime, TileChecks(runtime, enabled=checked)
        self._references = References(runtime) if corrected else None
        self._turn, self._advised = anyio.Lock(), False
        # For each template: the orders in progress, the tiles that they have taken, and its
        # executions so far.
        self._waiting: Counter[str] = Counter()
        self._ahead: Counter[str] = Counter()
        self._executions: Counter[str] = Counter()
        # The templates that the orders in progress were found to gain by sharing.
        self._worth_sharing: set[Canonical] = set()

    async def measure(
        self, orders: Sequence[Order], setup: Setup, sent: list[str]
    ) -> list[Measured]:
        """What each order gave. The keys of the requests that it makes are added to `sent`."""
        # All that depends on the order of the calls is counted before any await.
        contents = [
            rows_name(o.template.key, o.angles, o.groups, o.shots) + setup.suffix for o in orders
        ]
        if not self._waiting:
            self._ahead.clear()
            self._worth_sharing.clear()
        self._waiting += (own := Counter(order.template.key for order in orders))
        try:
            values = [(order.template.gate_angles, order.angles) for order in orders]
            with self._runtime.occurrences.of(contents, values) as numbers:
                names = [
                    digest(c, setup.seed, n, "order")
                    for c, n in zip(contents, numbers, strict=True)
                ]
                async with self._turn, self._runtime.holding():
                    placed, rows = await self._arrange(orders, names, setup)
                found = await gather([partial(self._collect, each, setup, sent) for each in placed])
        finally:
            self._waiting -= own
        return [
            found[batch].of(name, start, len(order.angles), order.shots)
            for order, (batch, start), name in zip(orders, rows, names, strict=True)
        ]

    async def plan(
        self, orders: Sequence[Order], setup: Setup
    ) -> list[tuple[Batch, list[Request]]]:
        """What `measure` would send, if no tile were bad."""
        self._waiting = Counter(order.template.key for order in orders)
        placed, _ = await self._arrange(orders, [f"plan {n}" for n in range(len(orders))], setup)
        found, seen = [], set[object]()
        for p in placed:
            # Batches of one circuit share its check and its reference.
            check = [] if p.prepared.key in seen else await self._checks.plan(p.batch, p.request)
            references = [] if p.reference in seen else p.reference.requests
            seen |= {p.prepared.key, p.reference}
            found.append((p.batch, [p.request, *check, *references]))
        return found

    async def _arrange(
        self, orders: Sequence[Order], names: list[str], setup: Setup
    ) -> tuple[list[_Placed], list[tuple[int, int]]]:
        """The batches, all transpiled before any is sent, and each order's batch and first row."""
        runtime = self._runtime
        if setup.options is not runtime.options:
            check_delay(await runtime.device(), await runtime.calibration(), setup.options)
        seats = runtime.tasks.seats(names)
        lifted = await self._lifted(orders, [seats.get(name) for name in names])
        orders = [o if lifts else o.unlifted() for o, lifts in zip(orders, lifted, strict=True)]
        together: dict[object, list[int]] = defaultdict(list)
        for i, (order, name) in enumerate(zip(orders, names, strict=True)):
            together[order.template, order.shots, name in seats and seats[name].batch].append(i)
        placed: list[_Placed] = []
        rows = [(0, 0)] * len(orders)
        for members in together.values():
            if seat := seats.get(names[members[0]]):
                starts, total = [seats[names[i]].start for i in members], seat.total
            else:
                *starts, total = accumulate((len(orders[i].angles) for i in members), initial=0)
            seated = list(zip(members, starts, strict=True))
            batch = Batch.of([(orders[i], start) for i, start in seated], total)
            prepared = await self._runtime.prepare(batch.template, total, batch.shots)
            name = seat.batch if seat else self._new_name(batch, setup)
            self._runtime.tasks.put_seats(
                {names[i]: Seat(name, s, total, lifted[i]) for i, s in seated}
            )
            for i, start in seated:
                rows[i] = len(placed), start
            placed.append(await self._place(name, batch, prepared, setup, len(together)))
            if batch.template.pinned and not (batch.template.home or self._advised):
                self._advised = await advise_relocating(runtime, batch, prepared.profile)
        return placed, rows

    async def _lifted(self, orders: Sequence[Order], seats: list[Seat | None]) -> list[bool]:
        """Whether each order's fixed angles stay parameters. A resume keeps the first answer."""
        runtime, new, apart = self._runtime, defaultdict(list), set[Canonical]()
        if (device := await runtime.device()).noisy and not runtime.conventions.always_lifts:
            for order, seat in zip(orders, seats, strict=True):
                if seat is None and order.fixed.any() and not order.template.pinned:
                    new[order.template].append((order.fixed, order.angles[0]))
        for template, variants in new.items():
            if template not in self._worth_sharing:
                ask = partial(lifting_pays, template, variants, self._waiting[template.key])
                pays = await in_thread(partial(ask, device, await runtime.calibration()))
                (self._worth_sharing if pays else apart).add(template)
        return [
            bool(seat.lifted) if seat else order.template not in apart or not order.fixed.any()
            for order, seat in zip(orders, seats, strict=True)
        ]

    def _new_name(self, batch: Batch, setup: Setup) -> str:
        runtime = self._runtime
        content = rows_name(batch.template.key, batch.angles, batch.groups, batch.shots)
        while True:
            name = digest(content, setup.seed, runtime.occurrences.take(f"batch {content}"))
            if not runtime.tasks.has_seats(name):
                return name

    async def _place(
        self, name: str, batch: Batch, prepared: Prepared, setup: Setup, n_batches: int
    ) -> _Placed:
        in_steps = self._runtime.conventions.spreads_in_steps
        key, (source, groups, shots) = (
            prepared.key,
            batch.spread(prepared.profile, in_steps=in_steps),
        )
        ahead = self._ahead[key] * len(source) // len(batch.angles)
        self._ahead[key] += len(np.unique(batch.groups))
        tiles = tiles_for(groups, self._checks.usable(prepared), ahead)
        tiles, period = self._kept(name, tiles, self._executions[key] // _EXECUTIONS_A_CHECK)
        self._executions[key] += len(source) * shots // prepared.profile.tiles
        prepared = setup.applied_to(prepared, self._runtime.options)
        request = self._runtime.request(prepared, batch.angles[source], tiles, shots, [], name)
        request = replace(request, wanted=batch.wanted[source])
        reference = Reference()
        if self._references is not None:
            reference = await self._references.of(name, batch, request, setup, n_batches)
        return _Placed(name, batch, prepared, source, tiles, request, period, reference)

    def _kept(self, place: str, tiles: Ints, period: int) -> tuple[Ints, int]:
        """Both depend on other callers, so a resume takes them from the journal."""
        if (stored := self._runtime.tasks.design(place)) and len(stored["tile"]) == len(tiles):
            return stored["tile"], int(stored["period"])
        self._runtime.tasks.put_design(place, None, {"tile": tiles, "period": np.array(period)})
        return tiles, period

    async def _collect(self, placed: _Placed, setup: Setup, sent: list[str]) -> Outcome:
        """Rows that ran on a bad tile are measured again elsewhere."""
        runtime, batch, prepared = self._runtime, placed.batch, placed.prepared
        sent.append(placed.request.key)
        found: list[Any] = await gather(
            [
                partial(runtime.measure, placed.request),
                partial(self._checks.dropped, batch, placed.request, placed.period, setup, sent),
                partial(placed.reference.response, runtime, sent),
            ]
        )
        (counts, bad, response), tiles = found, placed.tiles.copy()
        spoilt, caution = np.flatnonzero(np.isin(tiles, bad)), placed.reference.caution
        if batch.wanted[rows := placed.source[spoilt]].any():
            sound, name = (
                np.setdiff1d(np.arange(prepared.profile.tiles), bad),
                f"{placed.name}/again",
            )
            tiles[spoilt], _ = self._kept(name, tiles_for(np.arange(len(rows)), sound, 0), 0)
            again = runtime.request(
                prepared, batch.angles[rows], tiles[spoilt], placed.request.shots, [], name
            )
            sent.append(again.key)
            try:
                anew = await runtime.measure(replace(again, wanted=batch.wanted[rows]))
            except CallersSessionClosedError:
                # IBM's scripts read their results after the block, and these counts are paid for.
                tiles, caution = placed.tiles, " ".join(filter(None, [_KEPT_BAD_TILE, caution]))
            else:
                parts = [(np.arange(len(tiles)), counts.without(spoilt)), (spoilt, anew)]
                counts = Counts.gather(len(tiles), parts)
        qubits = qubits_behind_bits(prepared)
        if runtime.real:
            # The circuit may be placed anew before a resume, if one of its qubits dies.
            qubits = runtime.tasks.kept(f"{placed.name}/qubits", qubits=qubits)["qubits"]
        if self._checks.found_no_signal(prepared, placed.period, setup):
            caution = " ".join(filter(None, [_NO_SIGNAL, caution]))
        return Outcome(
            placed.name, batch, prepared.layout, counts, tiles, qubits, response, caution
        )
