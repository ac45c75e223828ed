"""Finding the tiles that are far worse than the others, with a row whose answer is known."""

import math
from collections import defaultdict

import anyio
import numpy as np

from qkm_runtime.engine.compiling.layout import Prepared
from qkm_runtime.engine.queue.requests import Request
from qkm_runtime.engine.runtime import Runtime
from qkm_runtime.engine.sampling.batches import Batch, fitting_shots
from qkm_runtime.engine.sampling.known_answers import KnownAnswers, measured_bits, shares_of
from qkm_runtime.engine.sampling.setup import Setup
from qkm_runtime.utils.arrays import Bools, Floats, Ints
from qkm_runtime.utils.contrast import has_signal
from qkm_runtime.utils.hashing import digest

# A check takes this share of the executions that it rides with, within these bounds.
_SHARE, _SHOTS = 0.25, (256, 1024)
# A faint circuit gets more, up to so many, for a standard error of this share of its contrast.
_MOST_SHOTS, _PRECISION = 2048, 0.045
# Chance passes this many standard errors on one tile in 4,000, and a device has some thirty.
_SURE = 3.5
# A tile with half the median contrast must go, and one with this share may be sound.
_FAINT, _MAYBE_SOUND = 0.5, 0.7
# A tile also goes if it surely loses this many times what its calibration says. Real devices
# lose about twice as much as they say,
_FAR_WORSE = 3.5
# and it must be this many times what the median tile loses, or a bad day would drop them all,
_WORSE_THAN_OTHERS = 1.5
# and this much more, since measuring its rows again costs a job.
_WORTH_A_JOB = 0.1


def bad_tiles(contrast: Floats, variance: Floats, listed_losses: Floats) -> Bools:
    """Which to drop. Losses are minus the log of each tile's calibrated fidelity."""
    error, by_calibration = np.sqrt(variance), 1 - np.exp(-_FAR_WORSE * listed_losses)
    ranked = np.argsort(contrast)
    # If most tiles have failed, their median is no standard, and that of the others is taken.
    ceiling, best = contrast + _SURE * error, np.max(contrast - _SURE * error)
    failed = (ceiling < _FAINT * best) & (1 - ceiling > by_calibration) & (best > 0)
    if failed[ranked[len(ranked) // 2]]:
        ranked = ranked[~failed[ranked]]
    middle = ranked[len(ranked) // 2]
    median = contrast[middle]
    # A median of n figures has π/2n of one figure's variance.
    apart = np.sqrt(variance + variance[middle] * np.pi / (2 * len(ranked)))
    may_be_faint = contrast < np.minimum(_FAINT * median + _SURE * error, _MAYBE_SOUND * median)
    by_others = max(_WORSE_THAN_OTHERS * (1 - median), 1 - median + _WORTH_A_JOB)
    allowed = np.maximum(by_calibration, by_others)
    far_worse = 1 - contrast - _SURE * error > allowed
    return np.asarray((may_be_faint | far_worse) & (contrast < median - _SURE * apart))


class TileChecks:
    """Each circuit's bad tiles, from a check that rides with the first request of each period."""

    def __init__(self, runtime: Runtime, *, enabled: bool) -> None:
        self._runtime, self._enabled = runtime, enabled
        self._dropped: dict[str, list[int]] = defaultdict(list)
        self._checking: dict[str, anyio.Lock] = defaultdict(anyio.Lock)

    def usable(self, prepared: Prepared) -> Ints:
        return np.setdiff1d(np.arange(prepared.profile.tiles), self._dropped[prepared.key])

    async def plan(self, batch: Batch, beside: Request) -> list[Request]:
        known = await self._known_answer(beside.prepared, batch)
        return [self._request(beside, known, _shots(beside, known), "plan")] if known else []

    async def dropped(
        self, batch: Batch, beside: Request, period: int, setup: Setup, sent: list[str]
    ) -> list[int]:
        runtime, prepared = self._runtime, beside.prepared
        name = _check_name(prepared, period, setup)

        async def check() -> list[int]:
            if (chosen := await self._known_answer(prepared, batch)) is None:
                return []
            # A resume may come with other rows, and must read the check as it was sent.
            angles = np.array(runtime.keep(f"{name}:angles", chosen.angles.tolist()))
            known = KnownAnswers.of(prepared.layout, angles) or chosen
            shots = runtime.keep(f"{name}:shots", _shots(beside, known))
            request = self._request(beside, known, shots, digest(name, setup.seed))
            sent.append(request.key)
            counts, calibration = await runtime.measure(request), await runtime.calibration()
            shares = shares_of(counts, list((measured_bits(prepared.layout) or {}).values()))
            found = known.contrast(shares[:, None], shots, known.scores)
            runtime.decisions.once(f"{name}:no_signal", lambda: not has_signal(*found, _SURE).any())
            bad = np.flatnonzero(bad_tiles(*found, np.array(prepared.listed_losses(calibration))))
            for tile in np.setdiff1d(bad, self._dropped[prepared.key]):
                qubits = list(prepared.layout.tiles[tile % len(prepared.layout.tiles)])
                message = (
                    f"Qubits {qubits} are far worse than the others, so their rows are measured "
                    "elsewhere."
                )
                runtime.events.notice("tile_dropped", message, qubits=qubits)
            return list(map(int, bad))

        if self._enabled:
            async with self._checking[name]:
                self._dropped[prepared.key] = await runtime.remember(name, check)
        return self._dropped[prepared.key]

    def found_no_signal(self, prepared: Prepared, period: int, setup: Setup) -> bool:
        """Tell whether the circuit's check in this period found every tile without signal."""
        name = _check_name(prepared, period, setup)
        return bool(self._runtime.decisions.get(f"{name}:no_signal"))

    async def _known_answer(self, prepared: Prepared, batch: Batch) -> KnownAnswers | None:
        if not (await self._runtime.device()).noisy or prepared.profile.tiles == 1:
            return None
        layout, own = prepared.layout, batch.angles[batch.wanted]
        # A transpiled circuit may have gates that do not take every angle.
        found = None if batch.template.pinned else KnownAnswers.at_random(layout, own.shape[1])
        return found or KnownAnswers.near(layout, own, 1)

    def _request(self, beside: Request, known: KnownAnswers, shots: int, name: str) -> Request:
        rows, tiles = known.on_every_tile(beside.prepared.profile.tiles)
        return self._runtime.request(beside.prepared, rows, tiles, shots, [], name)


def _check_name(prepared: Prepared, period: int, setup: Setup) -> str:
    return f"bad_tiles:{prepared.key}:{period}{setup.suffix}"


def _shots(beside: Request, known: KnownAnswers) -> int:
    # What is left if the device loses twice what it says.
    likely = max(beside.prepared.profile.fidelity**2, 0.01)
    shares = likely * known.chances + (1 - likely) / known.chances.shape[1]
    (variance,) = known.contrast(shares[None], 1, known.scores)[1]
    needed = min(variance / (_PRECISION * likely) ** 2, _MOST_SHOTS)
    affordable = np.clip(_SHARE * np.bincount(beside.tile_of_row).max() * beside.shots, *_SHOTS)
    step = fitting_shots(beside.shots)
    return step * math.ceil(max(needed, affordable) / step)
