"""Finding the tiles that are far worse than their calibration, with rows whose answer is known.

The rows are of the caller's own circuit, with angles that make its exact outcomes lopsided. With p
the exact chances of the D outcomes and q a tile's observed shares, the tile keeps

    (p·q − 1/D) / (p·p − 1/D)

of the signal: all of it with no noise, and none if it reads at random.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Self

import anyio
import numpy as np

from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.placement import final_measurements
from qkm_runtime.devices.simulation.aer_programs import aer_program, run_programs
from qkm_runtime.devices.simulation.template import Template
from qkm_runtime.engine.compiling.layout import Prepared
from qkm_runtime.engine.queue.requests import Request
from qkm_runtime.engine.runtime import Runtime
from qkm_runtime.engine.sampling.batches import Batch
from qkm_runtime.utils.arrays import Bools, Floats, Ints
from qkm_runtime.utils.hashing import digest

_WIDEST = 12
_TRIED_ROWS = 64
_LEAST_SIGNAL = 0.05
# A check takes this share of the executions that it rides with, within these bounds.
_SHARE, _SHOTS = 0.25, (256, 1024)
# A tile is dropped if it surely loses this many times what its calibration says. Real devices
# lose about twice as much as they say,
_FAR_WORSE = 3.5
# and it must be this many times what the median tile loses, or a bad day would drop them all.
_WORSE_THAN_OTHERS = 1.5
_STANDARD_ERRORS = 2


class TileChecks:
    """Each circuit's bad tiles, from a check that rides with the first request of each period."""

    def __init__(self, runtime: Runtime, *, enabled: bool) -> None:
        self._runtime, self._enabled = runtime, enabled
        self._dropped: dict[str, list[int]] = defaultdict(list)
        self._checking: dict[str, anyio.Lock] = defaultdict(anyio.Lock)

    def usable(self, prepared: Prepared) -> Ints:
        return np.setdiff1d(np.arange(prepared.profile.tiles), self._dropped[prepared.key])

    async def plan(self, prepared: Prepared, batch: Batch, beside: Request) -> list[Request]:
        known = await self._known_answer(prepared, batch)
        return [self._request(prepared, known, _shots(beside), "plan")] if known else []

    async def bad_tiles(
        self, prepared: Prepared, batch: Batch, beside: Request, period: int, sent: list[str]
    ) -> list[int]:
        runtime, name = self._runtime, f"bad_tiles:{prepared.key}:{period}"

        async def check() -> list[int]:
            if (known := await self._known_answer(prepared, batch)) is None:
                return []
            shots = runtime.keep(f"{name}:shots", _shots(beside))
            request = self._request(prepared, known, shots, digest(name, runtime.run_seed))
            sent.append(request.key)
            counts, calibration = await runtime.measure(request), await runtime.calibration()
            bad = np.flatnonzero(known.bad_tiles(counts, prepared.listed_losses(calibration)))
            for tile in np.setdiff1d(bad, self._dropped[prepared.key]):
                qubits = list(prepared.layout.tiles[tile % len(prepared.layout.tiles)])
                message = (
                    f"Qubits {qubits} are far worse than their calibration, so their rows are "
                    "measured elsewhere."
                )
                runtime.events.notice("tile_dropped", message, qubits=qubits)
            return list(map(int, bad))

        if self._enabled:
            async with self._checking[name]:
                self._dropped[prepared.key] = await runtime.remember(name, check)
        return self._dropped[prepared.key]

    async def _known_answer(self, prepared: Prepared, batch: Batch) -> "KnownAnswer | None":
        worthwhile = (await self._runtime.device()).noisy and prepared.profile.tiles > 1
        return KnownAnswer.of(prepared, batch.angles.shape[1]) if worthwhile else None

    def _request(self, prepared: Prepared, known: "KnownAnswer", shots: int, name: str) -> Request:
        tiles = np.arange(prepared.profile.tiles)
        rows = np.tile(known.angles, (len(tiles), 1))
        return self._runtime.request(prepared, rows, tiles, shots, [], name)


def _shots(request: Request) -> int:
    """A multiple or a factor of the `request`'s shots, so that the two can share a job."""
    shots = request.shots
    wanted = float(np.clip(_SHARE * np.bincount(request.tile_of_row).max() * shots, *_SHOTS))
    if shots <= wanted:
        return shots * math.ceil(wanted / shots)
    return next(shots // n for n in range(min(int(shots / wanted), 64), 0, -1) if shots % n == 0)


@dataclass(frozen=True, eq=False)
class KnownAnswer:
    """A row of angles, and the exact chance of each outcome in `values`."""

    angles: Floats
    values: Ints
    chances: Floats

    @classmethod
    def of(cls, prepared: Prepared, n_angles: int) -> Self | None:
        """None for a circuit that is too wide or dynamic, or whose outcomes are always even."""
        layout = prepared.layout
        bit_of = final_measurements(layout.circuit)
        if bit_of is None or layout.circuit.num_qubits > _WIDEST:
            return None
        # Quarter turns often give a sure outcome, and excite the qubits as all zeros would not.
        turns = np.pi / 2 * np.random.default_rng(0).integers(4, size=(_TRIED_ROWS, n_angles))
        rows = turns.astype(np.float64)
        rows[-1] = 0
        template = Template(layout.circuit, bit_of)
        angles = template.expressions.values(rows[:, list(layout.columns)])
        work = [(aer_program(template, None, layout.tiles[0]), angles)]
        (chances,) = run_programs(template, work, noisy=False)
        signal = np.round(np.sum(chances**2, axis=1) - 1 / chances.shape[1], 6)
        best = int(np.argmax(signal))
        values = template.outcome_values(np.arange(chances.shape[1]))
        return cls(rows[best], values, chances[best]) if signal[best] >= _LEAST_SIGNAL else None

    def bad_tiles(self, counts: Counts, listed_losses: list[float]) -> Bools:
        """`counts` has a row for each tile. Losses are minus the log of the calibrated fidelity."""
        order = np.argsort(self.values)
        chance = self.chances[order[np.searchsorted(self.values[order], counts.values())]]
        even = 1 / len(self.chances)
        score = (chance - even) / (self.chances @ self.chances - even)
        shots, total, squares = (
            np.bincount(counts.rows, counts.counts * score**n) for n in range(3)
        )
        lost = 1 - total / shots
        error = np.sqrt(np.maximum(squares / shots - (total / shots) ** 2, 0) / shots)
        listed = np.array([1 - math.exp(-_FAR_WORSE * loss) for loss in listed_losses])
        allowed = np.maximum(listed, _WORSE_THAN_OTHERS * np.quantile(lost, 0.5, method="lower"))
        return np.asarray(lost - _STANDARD_ERRORS * error > np.maximum(allowed, 0.02))
