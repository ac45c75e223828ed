"""Run a checkup on a runtime. It is journalled, so that it resumes as a fit does."""

import math
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from qkm_runtime.checkup.bills import SHORT_JOB, Findings
from qkm_runtime.checkup.dry_run import dry_run_largest_job
from qkm_runtime.checkup.findings import draw_conclusions
from qkm_runtime.checkup.jobs import N_SHORT_ROWS, CheckupJobs, Setting, design_jobs, tile_contrasts
from qkm_runtime.devices.backends import simulator_from_calibration
from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.errors import DelayRefusedError
from qkm_runtime.engine import CHECKUP, Request, Runtime, Task, cap_for, gather, mismatch_error
from qkm_runtime.errors import BudgetError, InputError, QkmError
from qkm_runtime.runs.config import RunConfig

# With this many shots, a noise model's prediction has next to no shot noise.
_MODEL_SHOTS = 100_000
# The budget that a stopped checkup asks for is this many times the forecast of the rest.
_BUDGET_MARGIN = 1.2
_REFUSED_DELAY = "checkup:refused_delay"
_DRY_RUN = "checkup:dry_run"


async def quote_checkup(config: RunConfig, folder: Path) -> dict[str, Any]:
    """Forecast the cost of a checkup in `folder`. Nothing is submitted.

    Returns:
        Its `backend`, `jobs`, `executions` and `qpu_seconds`, and on a real device its `billing`.
    """
    async with Runtime.for_plan(config.backend, config.options, folder) as runtime:
        jobs = await design_jobs(runtime)
        terms = await runtime.terms()
        device = await runtime.device()
        return {"backend": device.name, **terms.quote(await jobs.forecast(runtime))}


async def run_checkup(config: RunConfig, page: str | None) -> tuple[Findings, QkmError | None]:
    """Run a checkup, or go on with the one in the config's folder.

    Args:
        config: The backend, the folder and the budget.
        page: The path of the page that the user asked for. It is journalled for `qkm resume`.

    Returns:
        The findings, and None. If an error stopped the checkup after its first job, the findings
        of the jobs that were paid for, and that error.
    """
    async with config.open(config.run_dir) as runtime:
        task = _find_or_add_task(runtime)
        task_settings = task.settings | {"out": page}
        runtime.tasks.update(CHECKUP, task_settings)
        # A finished checkup with a late bill goes through its jobs again, since the bill may have
        # come by now. That costs nothing, because the counts are in the journal.
        if task.result and (task.result["simulated"] or task.result["other_seconds"]):
            return task.result, None
        try:
            measurements, stop = await _measure(runtime)
        except InputError:
            runtime.tasks.clear_journal_if_unpaid()
            raise
        findings = draw_conclusions(measurements)
        if stop is None:
            runtime.tasks.finish(CHECKUP, findings)
        else:
            runtime.tasks.update(CHECKUP, task_settings | {"so_far": findings})
        return findings, stop


def _find_or_add_task(runtime: Runtime) -> Task:
    """Return the checkup's entry in the journal. A folder that holds other work is refused."""
    if not runtime.tasks.find(only=CHECKUP):
        identity = {CHECKUP: True}
        if runtime.tasks.find() or runtime.usage().jobs:
            raise mismatch_error(runtime.run_dir, {}, identity)
        runtime.tasks.add(CHECKUP, {"identity": identity}, b"")
    (task,) = runtime.tasks.find(only=CHECKUP)
    return task


async def _measure(runtime: Runtime) -> tuple[Findings, QkmError | None]:
    """Run the jobs, and return their figures and any error that stopped them.

    Only what is named here gets into the findings, so they hold nothing about the user's account.
    """
    jobs = await design_jobs(runtime)
    # The calibration is read first, since an outage may be what stops the jobs.
    calibration = await runtime.calibration()
    if not runtime.usage().jobs:
        await runtime.decisions.once_async(_DRY_RUN, partial(dry_run_largest_job, runtime))
    counts, unchecked, stop = await _run_jobs(runtime, jobs)
    await runtime.settle(await_bills=stop is None)

    provenance = runtime.history()["provenance"]
    bills = [
        _job_bill(runtime, name, requests)
        for name, requests in jobs.requests.items()
        if name not in unchecked
    ]
    bills = [bill for bill in bills if bill["executions"]]
    device = await runtime.device()
    measurements = {
        "backend": device.name,
        "simulated": not runtime.is_paid,
        "random_data": runtime.is_mock,
        "dry_run": runtime.decisions.get(_DRY_RUN),
        **{name: provenance[name] for name in ("calibrated", "qubits", "couplers", "versions")},
        "settings": [
            await _describe_setting(runtime, calibration, setting, counts[setting.request.key])
            for setting in jobs.default_delay + jobs.short_delay
            if setting.request.key in counts
        ],
        "refused_delay": runtime.decisions.get(_REFUSED_DELAY),
        "unchecked": unchecked,
        "budget_needed": stop.budget_needed if isinstance(stop, BudgetError) else None,
        "jobs": bills,
        "other_seconds": _other_seconds(runtime, bills),
        "bills_estimated": runtime.bills_estimated,
        "short_rows": N_SHORT_ROWS,
        "usage": asdict(runtime.usage()),
    }
    return measurements, stop


async def _run_jobs(
    runtime: Runtime, jobs: CheckupJobs
) -> tuple[dict[str, Counts], list[str], QkmError | None]:
    """Run the jobs one by one, until an error stops them. One in the first job is raised.

    Returns:
        The counts by their request's key, the names of the jobs that are left, and the error.
    """
    counts: dict[str, Counts] = {}
    remaining = jobs.requests
    for name, requests in jobs.requests.items():
        try:
            counts |= await _run_job(runtime, name, requests)
        except QkmError as error:
            if isinstance(error, BudgetError):
                error.budget_needed = await _budget_needed(
                    runtime, remaining, error.counted_seconds
                )
            if not counts or isinstance(error, InputError):
                raise
            return counts, list(remaining), error
        del remaining[name]
    return counts, [], None


async def _run_job(runtime: Runtime, name: str, requests: list[Request]) -> dict[str, Counts]:
    """Return the counts of a job's requests by key, or none if the device refuses a short delay.

    The refusal is a finding. It is journalled, so that a resume does not send the job again.
    """
    if name == SHORT_JOB and runtime.decisions.get(_REFUSED_DELAY):
        return {}
    try:
        results = await gather([partial(runtime.measure, request) for request in requests])
    except DelayRefusedError:
        if name != SHORT_JOB:
            raise
        runtime.decisions.once(_REFUSED_DELAY, lambda: requests[0].prepared.rep_delay)
        return {}
    return {request.key: counts for request, counts in zip(requests, results, strict=True)}


async def _describe_setting(
    runtime: Runtime, calibration: Calibration, setting: Setting, counts: Counts
) -> Findings:
    """Return a setting's findings, with each tile's measured and predicted contrast."""
    request = setting.request
    n_tiles = request.prepared.profile.tiles
    tile_qubits = request.layout.tiles
    # The predictions are journalled, since a later calibration would give others.
    predictions = await runtime.decisions.once_async(
        f"checkup:{request.key}", partial(_predict_contrasts, runtime, calibration, request)
    )
    contrasts = {"contrast": tile_contrasts(counts, n_tiles).tolist(), **predictions}
    return {
        "rep_delay": setting.rep_delay,
        "tile_gap": setting.tile_gap,
        "seconds_per_execution": request.prepared.price,
        "shots_per_tile": request.shots * len(request.rows) // n_tiles,
        "tiles": [
            {"qubits": list(tile_qubits[tile % len(tile_qubits)])}
            | {name: round(values[tile], 4) for name, values in contrasts.items()}
            for tile in range(n_tiles)
        ],
    }


async def _predict_contrasts(
    runtime: Runtime, calibration: Calibration, request: Request
) -> dict[str, list[float]]:
    """Simulate the rows that the device ran, and return each tile's contrast by noise model."""
    device = await runtime.device()
    # With nothing measured, one piece holds the whole request.
    (piece,) = replace(request, shots=_MODEL_SHOTS).missing([])
    predictions = {}
    for noise in ("calibrated", "rough"):
        simulator = simulator_from_calibration(device.name, calibration, 1.0, noise=noise)
        job_id = simulator.submit([piece.to_pub(0)], noise, None)
        (counts,) = simulator.result(job_id, [])
        predictions[noise] = tile_contrasts(counts, request.prepared.profile.tiles).tolist()
    return predictions


async def _budget_needed(
    runtime: Runtime, remaining: dict[str, list[Request]], counted_seconds: float
) -> int:
    """Return a budget for the remaining jobs, if they are billed as the earlier ones were."""
    forecasts = [(await runtime.forecast(*requests)).qpu_seconds for requests in remaining.values()]
    if counted_seconds > runtime.usage().qpu_seconds + 1:
        # Bills are missing, so each job will count at its cap when the next is let through.
        forecasts[:-1] = map(cap_for, forecasts[:-1])
    terms = await runtime.terms()
    seconds = terms.billed_seconds(len(forecasts), sum(forecasts))
    return math.ceil(counted_seconds + _BUDGET_MARGIN * seconds)


def _job_bill(runtime: Runtime, name: str, requests: list[Request]) -> Findings:
    """Return a job's seconds by our forecast and by IBM's bill, which is None while it is missing.

    Attempts that failed, and second copies, say nothing about the price and are left out.
    """
    attempts = runtime.history(request.key for request in requests)["jobs"]
    done = [job for job in attempts if job["state"] == "done" and job["copy_of"] is None]
    billed = [job["seconds"] for job in done]
    return {
        "name": name,
        "executions": sum(job["executions"] for job in done),
        "forecast": round(sum(job["forecast"] for job in done), 3),
        "billed": None if None in billed else round(sum(billed), 3),
    }


def _other_seconds(runtime: Runtime, bills: list[Findings]) -> dict[str, float] | None:
    """Return the seconds billed beyond the finished jobs, or None while any bill is missing."""
    usage = runtime.usage()
    job_seconds = [job["seconds"] for job in runtime.history()["jobs"] if job["id"]]
    if None in job_seconds or not (usage.billed or runtime.bills_estimated):
        return None
    # Adding 0.0 turns −0.0 into 0.0.
    return {
        "unused_jobs": round(sum(job_seconds) - sum(bill["billed"] for bill in bills), 2) + 0.0,
        "session_gaps": round(usage.qpu_seconds - sum(job_seconds), 2) + 0.0,
    }
