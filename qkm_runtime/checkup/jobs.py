"""A checkup's jobs: one at each delay, on spaced and touching tiles, and one of many rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qkm_runtime.checkup.bills import DEFAULT_JOB, ROWS_JOB, SHORT_JOB
from qkm_runtime.checkup.probes import COMPARATOR, probe_rows
from qkm_runtime.engine import Canonical, Forecast, Prepared, Request, Runtime
from qkm_runtime.errors import InputError

_PASSES, _SHOTS, _FEWEST_SHOTS = 8, 512, 64
# The shots of one setting are cut to this many seconds where a device is slower than Heron.
_SECONDS_A_SETTING = 1.2
# Bills are in whole seconds, so this many rows show their price to 0.2 ms. At ten times the
# forecast for a row, all three jobs still come to under 20 seconds on Heron.
SHORT_ROWS = 5000
_TILES_OF_SHORT_ROWS = 8


@dataclass(frozen=True)
class Setting:
    """One delay and one gap between tiles, and the probes that try them."""

    rep_delay: float
    tile_gap: int
    request: Request


@dataclass(frozen=True)
class Jobs:
    """`short` is empty where the default delay is short already."""

    default: list[Setting]
    short: list[Setting]
    rows: Request

    @classmethod
    async def on(cls, runtime: Runtime) -> Self:
        calibration, circuit = await runtime.calibration(), Canonical.of(COMPARATOR.circuit)
        if not calibration.couplers:
            raise InputError(
                f"{runtime.backend_name} is no device, so there is nothing to check. Name one, or "
                "a fake backend such as fake_kingston."
            )
        spaced = await runtime.prepare(circuit, _PASSES, _SHOTS)
        touching = await runtime.prepare(circuit, _PASSES, _SHOTS, dense=True)
        layouts = {1: spaced} | ({0: touching} if touching.key != spaced.key else {})
        affordable = int(_SECONDS_A_SETTING / _PASSES / spaced.price)
        # Journalled, since the price moves a little with each calibration.
        shots = runtime.keep("checkup:shots", int(np.clip(affordable, _FEWEST_SHOTS, _SHOTS)))

        def settings(delay: float | None) -> list[Setting]:
            return [
                Setting(
                    calibration.rep_delay if delay is None else delay,
                    gap,
                    _probes(runtime, prepared.at(delay), shots, seed=gap + 2 * (delay is None)),
                )
                for gap, prepared in layouts.items()
            ]

        short = calibration.short_delay
        return cls(
            settings(None),
            settings(short) if short < calibration.rep_delay else [],
            _short_rows(runtime, spaced),
        )

    @property
    def requests(self) -> dict[str, list[Request]]:
        """Those of each job, by its name."""
        probes = {DEFAULT_JOB: self.default, SHORT_JOB: self.short}
        named = {name: [each.request for each in job] for name, job in probes.items() if job}
        return named | {ROWS_JOB: [self.rows]}

    async def forecast(self, runtime: Runtime) -> Forecast:
        each = [await runtime.forecast(*job) for job in self.requests.values()]
        return Forecast(
            sum(job.jobs for job in each),
            sum(job.executions for job in each),
            sum(job.qpu_seconds for job in each),
        )


def _probes(runtime: Runtime, prepared: Prepared, shots: int, seed: int) -> Request:
    rows, tiles = probe_rows(prepared.profile.tiles, _PASSES, seed)
    return runtime.request(prepared, rows, tiles, shots, "checkup")


def _short_rows(runtime: Runtime, prepared: Prepared) -> Request:
    """Only their bill matters, so they repeat, which spares a rehearsal's simulator."""
    rows, tiles = probe_rows(min(prepared.profile.tiles, _TILES_OF_SHORT_ROWS), 2, seed=4)
    times = SHORT_ROWS // 2
    return runtime.request(prepared, np.tile(rows, (times, 1)), np.tile(tiles, times), 1, "checkup")
