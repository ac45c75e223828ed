"""The check for tiles that are far worse than the others.

One row with a known answer runs on every tile, in the same job as a circuit's first rows. It is
repeated in each *period*, which is a fixed number of that circuit's executions.
"""

import math
from collections import defaultdict
from functools import partial

import anyio
import numpy as np

from qkm_runtime.engine.compiling.layout import Prepared
from qkm_runtime.engine.queue.requests import Request
from qkm_runtime.engine.runtime import Runtime
from qkm_runtime.engine.sampling.batch import RowBatch
from qkm_runtime.engine.sampling.known_answers import (
    KnownAnswers,
    extra_row_shots,
    measured_bits,
    outcome_frequencies,
)
from qkm_runtime.utils.arrays import Bools, Floats, Ints
from qkm_runtime.utils.contrast import has_signal
from qkm_runtime.utils.hashing import digest

# A check takes this share of its batch's executions, within these bounds on its shots.
_COST_SHARE = 0.25
_USUAL_SHOTS = (256, 1024)
# A noisy circuit gets more, up to this maximum, for this relative standard error of its contrast.
_MAX_SHOTS = 2048
_RELATIVE_ERROR = 0.045
# One sound tile in 4,000 is off by this many standard errors, and a device has some thirty tiles.
_STANDARD_ERRORS = 3.5
# A tile with the first share of the median contrast must go, and one with the second may be sound.
_WEAK_SHARE = 0.5
_SOUND_SHARE = 0.7
# A tile also goes if its loss surely passes three limits. The first is a multiple of its calibrated
# loss, of which real devices lose about twice as much.
_CALIBRATED_LOSS_FACTOR = 3.5
# The second is a multiple of the median tile's loss, or a bad day would drop every tile.
_MEDIAN_LOSS_FACTOR = 1.5
# The third is this much more than the median tile's loss, since measuring rows again costs a job.
_MIN_EXTRA_LOSS = 0.1

_NO_SIGNAL_WARNING = (
    "A row with a known answer showed no clear signal on any qubits that can run this circuit, so "
    "its counts may be mostly noise."
)


class TileChecker:
    """The checks of one run, and the tiles of each circuit that they have dropped."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._dropped: dict[str, list[int]] = defaultdict(list)
        self._locks: dict[str, anyio.Lock] = defaultdict(anyio.Lock)

    def usable_tiles(self, prepared: Prepared) -> Ints:
        """Return the circuit's tiles, without those that its latest check dropped."""
        return np.setdiff1d(np.arange(prepared.profile.tiles), self._dropped[prepared.key])

    async def plan(self, batch: RowBatch) -> list[Request]:
        """Return the request that would check the batch's tiles, or none if there is no check."""
        known = await self._choose_row(batch)
        if known is None:
            return []
        return [self._make_request(batch, known, _choose_shots(batch.request, known), "plan")]

    async def check(self, batch: RowBatch, request_keys: list[str]) -> list[int]:
        """Return the batch's bad tiles, and give it a warning if no tile has any signal.

        The first batch of a circuit and period sends the check, and adds the request's key to
        `request_keys`. The others wait for its verdict, which is journalled.
        """
        decisions = self._runtime.decisions
        name = f"bad_tiles:{batch.prepared.key}:{batch.period}{batch.options.name_suffix}"
        async with self._locks[name]:
            bad = await decisions.once_async(name, partial(self._run, name, batch, request_keys))
            self._dropped[batch.prepared.key] = bad
        if decisions.get(f"{name}:no_signal"):
            batch.warnings.append(_NO_SIGNAL_WARNING)
        return list(bad)

    async def _run(self, name: str, batch: RowBatch, request_keys: list[str]) -> list[int]:
        """Measure the known row on every tile, and return the bad tiles."""
        chosen = await self._choose_row(batch)
        if chosen is None:
            return []
        decisions = self._runtime.decisions
        prepared = batch.prepared
        # A resume may come with other rows, and must read the check as it was sent.
        angles = np.array(decisions.once(f"{name}:angles", chosen.angles.tolist))
        known = KnownAnswers.simulate(prepared.layout, angles) or chosen
        shots = decisions.once(f"{name}:shots", lambda: _choose_shots(batch.request, known))

        request = self._make_request(batch, known, shots, digest(name, batch.options.seed))
        request_keys.append(request.key)
        counts = await self._runtime.measure(request)
        if self._runtime.is_mock:
            # The check is sent for its price. Random data says nothing about a tile.
            return []
        calibrated_losses = np.array(prepared.listed_losses(await self._runtime.calibration()))

        bits = list((measured_bits(prepared.layout) or {}).values())
        frequencies = outcome_frequencies(counts, bits)
        contrast, variance = known.estimate_contrast(frequencies[:, None], shots)
        any_signal = has_signal(contrast, variance, _STANDARD_ERRORS).any()
        decisions.once(f"{name}:no_signal", lambda: not any_signal)
        bad = np.flatnonzero(find_bad_tiles(contrast, variance, calibrated_losses))
        for tile in np.setdiff1d(bad, self._dropped[prepared.key]):
            self._announce_dropped(prepared, tile)
        return [int(tile) for tile in bad]

    async def _choose_row(self, batch: RowBatch) -> KnownAnswers | None:
        """Return a row with a known answer, or None if there is none or no need to check."""
        device = await self._runtime.device()
        if not device.noisy or batch.prepared.profile.tiles == 1:
            return None
        layout = batch.prepared.layout
        known = None
        # A transpiled circuit may have gates that do not take every angle.
        if not batch.template.pinned:
            known = KnownAnswers.from_random_angles(layout, batch.angles.shape[1])
        return known or KnownAnswers.from_rounded_angles(layout, batch.angles[batch.wanted], 1)

    def _make_request(self, batch: RowBatch, known: KnownAnswers, shots: int, name: str) -> Request:
        angles, tiles = known.repeat_on_tiles(batch.prepared.profile.tiles)
        legend = {"purpose": np.array("tile check")}
        return self._runtime.request(batch.prepared, angles, tiles, shots, [], name, legend=legend)

    def _announce_dropped(self, prepared: Prepared, tile: int) -> None:
        tiles = prepared.layout.tiles
        qubits = list(tiles[tile % len(tiles)])
        message = (
            f"Qubits {qubits} are far worse than the others, so their rows are measured elsewhere."
        )
        self._runtime.events.notice("tile_dropped", message, qubits=qubits)


def find_bad_tiles(contrast: Floats, variance: Floats, calibrated_losses: Floats) -> Bools:
    """Return which tiles to drop.

    A tile is dropped if its contrast is surely below the median tile's, and it either may have
    under half of that, or surely loses far more than both its calibration and that tile.

    Args:
        contrast: Each tile's measured contrast.
        variance: The variance of each of those estimates.
        calibrated_losses: Minus the log of the circuit's calibrated fidelity on each tile.
    """
    margin = _STANDARD_ERRORS * np.sqrt(variance)
    upper_bound = contrast + margin
    calibration_limit = 1 - np.exp(-_CALIBRATED_LOSS_FACTOR * calibrated_losses)

    # If most tiles have failed, their median is no standard, so that of the others is taken.
    best = np.max(contrast - margin)
    failed = (best > 0) & (upper_bound < _WEAK_SHARE * best) & (1 - upper_bound > calibration_limit)
    ranking = np.argsort(contrast)
    if failed[ranking[len(ranking) // 2]]:
        ranking = ranking[~failed[ranking]]
    median_tile = ranking[len(ranking) // 2]
    median = contrast[median_tile]

    # A median of n estimates has π/2n of the variance of one.
    median_variance = variance[median_tile] * np.pi / (2 * len(ranking))
    below_median = contrast < median - _STANDARD_ERRORS * np.sqrt(variance + median_variance)
    may_be_weak = contrast < np.minimum(_WEAK_SHARE * median + margin, _SOUND_SHARE * median)
    median_limit = max(_MEDIAN_LOSS_FACTOR * (1 - median), 1 - median + _MIN_EXTRA_LOSS)
    loses_too_much = 1 - upper_bound > np.maximum(calibration_limit, median_limit)
    return np.asarray(below_median & (may_be_weak | loses_too_much))


def _choose_shots(batch_request: Request, known: KnownAnswers) -> int:
    """Return the check's shots on each tile: those that it needs, or more if they are cheap."""
    # This much is left if the device loses twice what its calibration says.
    contrast = max(batch_request.prepared.profile.fidelity**2, 0.01)
    frequencies = contrast * known.probabilities + (1 - contrast) / known.n_outcomes
    _, (variance_per_shot,) = known.estimate_contrast(frequencies[None], shots=1)
    needed = min(variance_per_shot / (_RELATIVE_ERROR * contrast) ** 2, _MAX_SHOTS)

    n_passes = np.bincount(batch_request.tile_of_row).max()
    affordable = np.clip(_COST_SHARE * n_passes * batch_request.shots, *_USUAL_SHOTS)
    step = extra_row_shots(batch_request.shots)
    return step * math.ceil(max(needed, affordable) / step)
