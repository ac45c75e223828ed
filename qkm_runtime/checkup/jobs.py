"""The three jobs of a checkup: probes at the default delay, at a short one, and many short rows.

A *probe* is a row of angles whose answer is known. A *pass* is one row on every tile.
"""

from dataclasses import dataclass

import numpy as np

from qkm_runtime.checkup.bills import DEFAULT_JOB, ROWS_JOB, SHORT_JOB
from qkm_runtime.circuits.hadamard import build_slice
from qkm_runtime.devices.counts import Counts
from qkm_runtime.engine import Canonical, Forecast, Prepared, Request, Runtime
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Arrays, Floats, Ints
from qkm_runtime.utils.contrast import count_probes, estimate_contrast

_N_DIMENSIONS = 4
# The circuit that the default variant runs. Its mean reading is the cosine of two unit vectors.
_COMPARATOR = build_slice(_N_DIMENSIONS)

_N_PASSES = 8
_MAX_SHOTS = 512
_MIN_SHOTS = 64
# The shots of one setting are cut to this many seconds where a device is slower than Heron.
_SECONDS_PER_SETTING = 1.2
# A short row has one shot, so that the bill shows the price of the row itself. Bills are in whole
# seconds, so this many rows show that price to 0.2 ms. At ten times the forecast for a row, all
# three jobs still come to under 20 seconds on Heron.
N_SHORT_ROWS = 5000
_MAX_TILES_FOR_SHORT_ROWS = 8
# On this many tiles, a job reaches the limit on executions before that on the size of its result.
_MAX_TILES_FOR_LARGEST_JOB = 8


@dataclass(frozen=True)
class Setting:
    """A repetition delay in seconds and a gap between tiles, with the probes that try them."""

    rep_delay: float
    tile_gap: int
    request: Request


@dataclass(frozen=True)
class CheckupJobs:
    """What each job of a checkup measures.

    Attributes:
        default_delay: The settings of the first job: spaced tiles, then touching ones if the
            device has another layout for those.
        short_delay: The same at a short delay. It is empty if the default is short already.
        short_rows: The request of the last job, whose counts are not used.
    """

    default_delay: list[Setting]
    short_delay: list[Setting]
    short_rows: Request

    @property
    def requests(self) -> dict[str, list[Request]]:
        """Return the requests of each job by its name, in the order in which the jobs run."""
        requests = {DEFAULT_JOB: [setting.request for setting in self.default_delay]}
        if self.short_delay:
            requests[SHORT_JOB] = [setting.request for setting in self.short_delay]
        # This job is last, since its bill is the least certain and a budget stops before a job.
        requests[ROWS_JOB] = [self.short_rows]
        return requests

    async def forecast(self, runtime: Runtime) -> Forecast:
        """Return the total cost of the jobs that have not been paid for yet."""
        forecasts = [await runtime.forecast(*requests) for requests in self.requests.values()]
        return Forecast(
            sum(forecast.jobs for forecast in forecasts),
            sum(forecast.executions for forecast in forecasts),
            sum(forecast.qpu_seconds for forecast in forecasts),
        )


async def design_jobs(runtime: Runtime) -> CheckupJobs:
    """Transpile the circuit for the runtime's device and build the requests. Nothing is submitted.

    Raises:
        InputError: The backend is an ideal simulator.
    """
    calibration = await runtime.calibration()
    if not calibration.couplers:
        raise InputError(
            f"{runtime.backend_name} is no device, so there is nothing to check. Name one, or "
            "a fake backend such as fake_kingston."
        )
    circuit = Canonical.from_circuit(_COMPARATOR.circuit)
    spaced = await runtime.prepare(circuit, _N_PASSES, _MAX_SHOTS)
    touching = await runtime.prepare(circuit, _N_PASSES, _MAX_SHOTS, dense=True)
    layouts_by_gap = {1: spaced}
    if touching.key != spaced.key:
        layouts_by_gap[0] = touching

    affordable_shots = int(_SECONDS_PER_SETTING / _N_PASSES / spaced.price)
    # The shots are journalled, since the price moves a little with each calibration.
    shots = runtime.decisions.once(
        "checkup:shots", lambda: int(np.clip(affordable_shots, _MIN_SHOTS, _MAX_SHOTS))
    )

    # Each request has its own seed, from 0 to 4. Stored checkups find their counts by these.
    default_delay = []
    short_delay = []
    for gap, prepared in layouts_by_gap.items():
        request = _probe_request(runtime, prepared.with_delay(None), shots, seed=gap + 2)
        default_delay.append(Setting(calibration.rep_delay, gap, request))
        if calibration.short_delay < calibration.rep_delay:
            request = _probe_request(
                runtime, prepared.with_delay(calibration.short_delay), shots, seed=gap
            )
            short_delay.append(Setting(calibration.short_delay, gap, request))
    return CheckupJobs(default_delay, short_delay, _short_rows_request(runtime, spaced, seed=4))


async def largest_request(runtime: Runtime) -> Request:
    """Return probes that fill one job, with as many rows and then as many shots as it may hold."""
    prepared = await runtime.prepare(Canonical.from_circuit(_COMPARATOR.circuit), 1, 1)
    rows, tiles = _probe_rows(min(prepared.profile.tiles, _MAX_TILES_FOR_LARGEST_JOB), 1, seed=0)

    async def capacity(shots: int) -> int:
        return await runtime.job_capacity(runtime.request(prepared, rows, tiles, shots, "size"))

    n_passes = await capacity(1)
    shots = runtime.options.max_job_executions // n_passes
    while (fitting := await capacity(shots)) < n_passes:
        shots = max(shots * fitting // n_passes, 1)
    rows = np.tile(rows, (n_passes, 1))
    return runtime.request(prepared, rows, np.tile(tiles, n_passes), shots, "largest")


def tile_contrasts(counts: Counts, n_tiles: int) -> Floats:
    """Return each tile's contrast, from the counts of a setting's request."""
    tallies = _COMPARATOR.tally(counts.n_rows, counts.rows, counts.values(), counts.counts)
    zeros_and_ones = tallies.pairs[:, 0, 0]
    tiles, signs = _tiles_and_signs(counts.n_rows, n_tiles)
    return estimate_contrast(count_probes(tiles, signs, zeros_and_ones, n_tiles)).contrast


def _probe_request(runtime: Runtime, prepared: Prepared, shots: int, seed: int) -> Request:
    rows, tiles = _probe_rows(prepared.profile.tiles, _N_PASSES, seed)
    return _request(runtime, prepared, rows, tiles, shots, prepared.profile.tiles)


def _short_rows_request(runtime: Runtime, prepared: Prepared, seed: int) -> Request:
    """Repeat two passes of probes. Only their bill matters, and a simulator runs each once."""
    n_tiles = min(prepared.profile.tiles, _MAX_TILES_FOR_SHORT_ROWS)
    rows, tiles = _probe_rows(n_tiles, 2, seed)
    n_repeats = N_SHORT_ROWS // 2
    rows = np.tile(rows, (n_repeats, 1))
    tiles = np.tile(tiles, n_repeats)
    return _request(runtime, prepared, rows, tiles, 1, n_tiles)


def _request(
    runtime: Runtime, prepared: Prepared, rows: Floats, tiles: Ints, shots: int, n_tiles: int
) -> Request:
    _, signs = _tiles_and_signs(len(rows), n_tiles)
    legend: Arrays = {"purpose": np.array("probe"), "sign": signs}
    return runtime.request(prepared, rows, tiles, shots, "checkup", legend=legend)


def _probe_rows(n_tiles: int, n_passes: int, seed: int) -> tuple[Floats, Ints]:
    """Return the angles and the tile of each probe, which compares a random vector with ±itself."""
    n_rows = n_passes * n_tiles
    vectors = np.random.default_rng(seed).normal(size=(n_rows, _N_DIMENSIONS))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    tiles, signs = _tiles_and_signs(n_rows, n_tiles)
    return np.asarray(_COMPARATOR.angles(vectors, vectors * signs[:, None])), tiles


def _tiles_and_signs(n_rows: int, n_tiles: int) -> tuple[Ints, Ints]:
    """Return each probe's tile, and its sign: +1 in even passes and −1 in odd ones."""
    passes, tiles = np.divmod(np.arange(n_rows), n_tiles)
    return tiles, np.where(passes % 2 == 0, 1, -1)
