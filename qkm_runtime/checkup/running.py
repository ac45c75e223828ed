"""A checkup on an engine, journalled so that it resumes as a fit does."""

from dataclasses import asdict, replace
from functools import partial
from typing import Any

from qkm_runtime.checkup.findings import Findings, concluded
from qkm_runtime.checkup.jobs import SHORT_ROWS, Jobs, Setting
from qkm_runtime.checkup.probes import contrasts
from qkm_runtime.devices.backends import simulator_of
from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.errors import DelayRefusedError
from qkm_runtime.engine import CHECKUP, Request, Runtime, gather, mismatch
from qkm_runtime.errors import InputError
from qkm_runtime.runs.config import RunConfig

# So many that a model's figure has no shot noise to speak of.
_MODEL_SHOTS = 100_000


async def quote(config: RunConfig) -> dict[str, Any]:
    """Its `backend`, `jobs`, `executions`, `qpu_seconds` and `billing`. Nothing is submitted."""
    async with Runtime(config.backend, options=config.options, planning=True) as runtime:
        forecast = await (await Jobs.on(runtime)).forecast(runtime)
        billing, device = await runtime.billing(), await runtime.device()
    cost, figures = (forecast.jobs, forecast.qpu_seconds), asdict(forecast)
    if billing is not None:
        figures |= {"qpu_seconds": billing.billed(*cost), "billing": billing.quote(*cost)}
    return {"backend": device.name, **figures}


async def check(config: RunConfig) -> Findings:
    """Run the checkup, or go on with the one in the config's folder."""
    async with config.open(config.run_dir) as runtime:
        held, identity = runtime.tasks.find(only=CHECKUP), {CHECKUP: True}
        if not held:
            if runtime.tasks.find() or runtime.usage().jobs:
                raise mismatch(runtime.run_dir, {}, identity)
            runtime.tasks.add(CHECKUP, {"identity": identity}, b"")
        found = held[0].result if held else None
        # A bill that was late may have come by now. The counts are in the journal.
        if found is None or not (found["simulated"] or found["usage"]["billed"]):
            try:
                found = concluded(await _measure(runtime))
            except InputError:
                runtime.tasks.forget_unless_paid()
                raise
            runtime.tasks.finish(CHECKUP, found)
        return found


async def _measure(runtime: Runtime) -> Findings:
    """Only what is named here gets into the findings, so they hold nothing of the account."""
    jobs = await Jobs.on(runtime)

    async def try_out(settings: list[Setting]) -> list[tuple[Setting, Counts]]:
        counts = await gather([partial(runtime.measure, each.request) for each in settings])
        return list(zip(settings, counts, strict=True))

    tried, refused = await try_out(jobs.default), None
    try:
        tried += await try_out(jobs.short)
    except DelayRefusedError:
        refused = jobs.short[0].rep_delay
    # Last, since its bill is the least sure, and a budget stops a run before a job.
    await runtime.measure(jobs.rows)
    await runtime.settle(await_bills=True)

    provenance = runtime.history()["provenance"]
    bills = (_bill(runtime, name, requests) for name, requests in jobs.requests.items())
    return {
        "backend": (await runtime.device()).name,
        "simulated": not runtime.real,
        **{name: provenance[name] for name in ("calibrated", "qubits", "couplers", "versions")},
        "settings": [await _described(runtime, *each) for each in tried],
        "refused_delay": refused,
        "jobs": [bill for bill in bills if bill["executions"]],
        "short_rows": SHORT_ROWS,
        "usage": asdict(runtime.usage()),
    }


async def _described(runtime: Runtime, setting: Setting, counts: Counts) -> Findings:
    request = setting.request
    n_tiles, places = request.prepared.profile.tiles, request.layout.tiles
    # A later calibration would predict otherwise.
    models = await runtime.remember(f"checkup:{request.key}", partial(_predicted, runtime, request))
    columns = {"contrast": contrasts(counts, n_tiles).tolist(), **models}
    return {
        "rep_delay": setting.rep_delay,
        "tile_gap": setting.tile_gap,
        "seconds_per_execution": request.prepared.price,
        "shots_per_tile": request.shots * len(request.rows) // n_tiles,
        "tiles": [
            {"qubits": list(places[i % len(places)])}
            | {name: round(column[i], 4) for name, column in columns.items()}
            for i in range(n_tiles)
        ],
    }


async def _predicted(runtime: Runtime, request: Request) -> dict[str, list[float]]:
    """Each tile's contrast under each noise model, from the very rows that the device ran."""
    name, calibration = (await runtime.device()).name, await runtime.calibration()
    (whole,), found = replace(request, shots=_MODEL_SHOTS).missing([]), {}
    for noise in ("calibrated", "rough"):
        model = simulator_of(name, calibration, 1.0, rough=noise == "rough")
        (counts,) = model.result(model.submit([whole.pub(0)], noise, None), [])
        found[noise] = contrasts(counts, request.prepared.profile.tiles).tolist()
    return found


def _bill(runtime: Runtime, name: str, requests: list[Request]) -> Findings:
    """By the formula and by IBM. Jobs that failed or were copies say nothing of the price."""
    sent = runtime.history(request.key for request in requests)["jobs"]
    done = [job for job in sent if job["state"] == "done" and job["copy_of"] is None]
    billed = [job["seconds"] for job in done]
    return {
        "name": name,
        "executions": sum(job["executions"] for job in done),
        "forecast": round(sum(job["forecast"] for job in done), 3),
        "billed": None if None in billed else round(sum(billed), 3),
    }
