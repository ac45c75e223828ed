"""A checkup on an engine, journalled so that it resumes as a fit does."""

import math
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from qkm_runtime.checkup.bills import SHORT_JOB, Findings
from qkm_runtime.checkup.findings import concluded
from qkm_runtime.checkup.jobs import SHORT_ROWS, Jobs, Setting
from qkm_runtime.checkup.probes import contrasts
from qkm_runtime.devices.backends import simulator_of
from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.errors import DelayRefusedError
from qkm_runtime.devices.prices import session_seconds
from qkm_runtime.engine import CHECKUP, Request, Runtime, cap_for, gather, mismatch
from qkm_runtime.errors import BudgetError, InputError, QkmError
from qkm_runtime.runs.config import RunConfig

# So many that a model's figure has no shot noise to speak of.
_MODEL_SHOTS = 100_000
# The budget that is named for going on leaves this much room on the forecasts.
_SPARE = 1.2
_REFUSED = "checkup:refused_delay"


async def quote(config: RunConfig) -> dict[str, Any]:
    """Its `backend`, `jobs`, `executions`, `qpu_seconds` and `billing`. Nothing is submitted."""
    async with Runtime(config.backend, options=config.options, planning=True) as runtime:
        forecast = await (await Jobs.on(runtime)).forecast(runtime)
        billing, device = await runtime.billing(), await runtime.device()
    cost, figures = (forecast.jobs, forecast.qpu_seconds), asdict(forecast)
    if billing is not None:
        figures |= {"qpu_seconds": billing.billed(*cost), "billing": billing.quote(*cost)}
    return {"backend": device.name, **figures}


async def check(config: RunConfig, page: str | None) -> tuple[Findings, QkmError | None]:
    """Run the checkup, or go on with the one in the config's folder, and note its `page` there.

    Returns:
        The findings, and what stopped the checkup if they are only those paid for so far.
    """
    async with config.open(config.run_dir) as runtime:
        held, identity = runtime.tasks.find(only=CHECKUP), {CHECKUP: True}
        if not held:
            if runtime.tasks.find() or runtime.usage().jobs:
                raise mismatch(runtime.run_dir, {}, identity)
            runtime.tasks.add(CHECKUP, {"identity": identity}, b"")
        (task,) = runtime.tasks.find(only=CHECKUP)
        runtime.tasks.update(CHECKUP, notes := task.settings | {"out": page})
        # A bill that was late may have come by now. The counts are in the journal.
        if task.result and (task.result["simulated"] or task.result["other_seconds"]):
            return task.result, None
        try:
            measured, stop = await _measure(runtime)
        except InputError:
            runtime.tasks.forget_unless_paid()
            raise
        found = concluded(measured)
        if stop is None:
            runtime.tasks.finish(CHECKUP, found)
        else:
            runtime.tasks.update(CHECKUP, notes | {"so_far": found})
        return found, stop


async def _measure(runtime: Runtime) -> tuple[Findings, QkmError | None]:
    """Only what is named here gets into the findings, so they hold nothing of the account."""
    # Read now, since an outage may be what stops the jobs.
    jobs, calibration = await Jobs.on(runtime), await runtime.calibration()
    counts: dict[str, Counts] = {}
    # The short rows are last, since their bill is the least sure, and a budget stops before a job.
    due, stop = jobs.requests, None
    for name, requests in jobs.requests.items():
        try:
            counts |= await _counts(runtime, name, requests)
        except QkmError as error:
            if isinstance(error, BudgetError):
                error.enough = await _enough(runtime, list(due.values()), error.counted)
            if not counts or isinstance(error, InputError):
                raise
            stop = error
            break
        del due[name]
    await runtime.settle(await_bills=stop is None)

    provenance = runtime.history()["provenance"]
    bills = (_bill(runtime, name, requests) for name, requests in jobs.requests.items())
    done = [bill for bill in bills if bill["executions"] and bill["name"] not in due]
    return {
        "backend": (await runtime.device()).name,
        "simulated": not runtime.real,
        **{name: provenance[name] for name in ("calibrated", "qubits", "couplers", "versions")},
        "settings": [
            await _described(runtime, calibration, each, counts[each.request.key])
            for each in jobs.default + jobs.short
            if each.request.key in counts
        ],
        "refused_delay": runtime.keep(_REFUSED, None),
        "unchecked": list(due),
        "budget_needed": stop.enough if isinstance(stop, BudgetError) else None,
        "jobs": done,
        "other_seconds": _other_seconds(runtime, done),
        "bills_estimated": runtime.bills_estimated,
        "short_rows": SHORT_ROWS,
        "usage": asdict(runtime.usage()),
    }, stop


async def _counts(runtime: Runtime, job: str, requests: list[Request]) -> dict[str, Counts]:
    """By key. A short delay that is refused is a finding, and a resume does not send it again."""
    if job == SHORT_JOB and runtime.keep(_REFUSED, None):
        return {}
    try:
        counts = await gather([partial(runtime.measure, request) for request in requests])
    except DelayRefusedError:
        if job != SHORT_JOB:
            raise
        runtime.keep(_REFUSED, requests[0].prepared.rep_delay)
        return {}
    return {request.key: each for request, each in zip(requests, counts, strict=True)}


async def _enough(runtime: Runtime, due: list[list[Request]], counted: float) -> int:
    """A budget for the jobs that are `due`, if their bills come as the earlier ones did."""
    needs = [(await runtime.forecast(*job)).qpu_seconds for job in due]
    if counted > runtime.usage().qpu_seconds + 1:
        # Bills are missing, so each job will count at its cap when the next is let through.
        needs[:-1] = map(cap_for, needs[:-1])
    rest = sum(needs)
    rest = session_seconds(len(needs), rest) if runtime.options.mode == "session" else rest
    return math.ceil(counted + _SPARE * rest)


async def _described(
    runtime: Runtime, calibration: Calibration, setting: Setting, counts: Counts
) -> Findings:
    request = setting.request
    n_tiles, places = request.prepared.profile.tiles, request.layout.tiles
    # A later calibration would predict otherwise.
    predict = partial(_predicted, runtime, calibration, request)
    models = await runtime.remember(f"checkup:{request.key}", predict)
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


async def _predicted(
    runtime: Runtime, calibration: Calibration, request: Request
) -> dict[str, list[float]]:
    """Each tile's contrast under each noise model, from the very rows that the device ran."""
    name = (await runtime.device()).name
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


def _other_seconds(runtime: Runtime, done: list[Findings]) -> dict[str, float] | None:
    """The bill beyond the jobs that are `done`. None while any part of it is missing."""
    usage, bills = runtime.usage(), [j["seconds"] for j in runtime.history()["jobs"] if j["id"]]
    if None in bills or not (usage.billed or runtime.bills_estimated):
        return None
    return {
        "unused_jobs": round(sum(bills) - sum(job["billed"] for job in done), 2) + 0.0,
        "session_gaps": round(usage.qpu_seconds - sum(bills), 2) + 0.0,
    }
