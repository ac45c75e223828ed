"""What a fit would cost, with nothing submitted."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from qkm_runtime.circuits.angles import n_angles
from qkm_runtime.clustering.lloyd import open_strategy
from qkm_runtime.clustering.settings import PAPER_ONLY, VARIANTS
from qkm_runtime.clustering.space import Frame
from qkm_runtime.devices.prices import FREE_PLAN_SECONDS
from qkm_runtime.engine import EngineOptions, Forecast, Runtime
from qkm_runtime.errors import InputError
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.dry_run import rehearsals
from qkm_runtime.runs.meter import EngineMeter
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.stored import StoredRun
from qkm_runtime.runs.summary import circuit_summary

Plan = dict[str, Any]


async def plan(problem: Problem, config: RunConfig, *, compare: bool = True) -> Plan:
    """The chosen variant's figures, and under "variants" those of each, if `compare`."""
    folder = config.folder_for(problem)
    run, options = folder and StoredRun.if_begun(folder), config.options or EngineOptions()
    if run:
        problem = run.continuing(problem)
        if run.instance and options.instance is None:
            options = replace(options, instance=run.instance["id"])
    chosen = problem.settings.variant
    async with Runtime(config.backend, options=options, planning=True) as runtime:
        own, meter = await _forecast(runtime, problem)
        variants = dict.fromkeys(VARIANTS if compare else [chosen], own)
        for other in [variant for variant in variants if variant != chosen]:
            settings = replace(
                problem.settings, variant=other, **(PAPER_ONLY if other == "1:2" else {})
            )
            try:
                variants[other], _ = await _forecast(runtime, replace(problem, settings=settings))
            except InputError as error:
                variants[other] = {"error": str(error)}
        billing = await runtime.billing()
    likely = own["likely"] = await _likely(problem, meter, own["at_most"])
    costs = [likely, *(each["at_most"] for each in variants.values() if "at_most" in each)]
    if run:
        for cost in costs:
            cost["qpu_seconds"] = run.prices.seconds(cost["qpu_seconds"], cost["jobs"])
    if billing is not None:
        own = own | {"billing": billing.quote(likely["jobs"], likely["qpu_seconds"])}
        for cost in costs:
            cost["qpu_seconds"] = billing.billed(cost["jobs"], cost["qpu_seconds"])
    likely |= {name: round(likely[name]) for name in ("iterations", "jobs", "executions")}
    opening = sentence(meter.device, own["likely"]["qpu_seconds"], own["at_most"]["qpu_seconds"])
    return {
        "forecast": opening,
        "backend": meter.device,
        "variant": chosen,
        **own,
        "variants": variants,
    }


def sentence(device: str, likely: float, most: float, what: str = "this fit") -> str:
    return (
        f"On {device} {what} will likely take about {likely:,.0f} QPU seconds, which is "
        f"{likely / FREE_PLAN_SECONDS:,.0%} of the free plan's {FREE_PLAN_SECONDS}, and at most "
        f"{most:,.0f}."
    )


async def _forecast(runtime: Runtime, problem: Problem) -> tuple[Plan, EngineMeter]:
    settings, records = problem.settings, problem.records
    frame, meter = (
        Frame.for_settings(records, settings),
        EngineMeter(runtime, "plan", "plan", len(records)),
    )
    start = replace(problem, settings=replace(settings, n_init=1)).starts()[0]
    strategy = await open_strategy(
        meter, settings, frame.into(records), problem.weights, start.seed
    )
    outlook = strategy.outlook(frame.into(start.centroids))
    first = Forecast(0, 0, 0.0)
    if len(outlook.tiles):
        # The angles' values change nothing of the cost.
        rows = np.zeros((len(outlook.tiles), n_angles(meter.shape)))
        request = runtime.request(meter.prepared, rows, outlook.tiles, outlook.shots, "plan")
        first = await runtime.forecast(request)

    executions = math.ceil(first.executions * outlook.growth)
    by_size = math.ceil(executions / runtime.options.max_job_executions)
    jobs = max(first.jobs, by_size) + outlook.rounds - 1 if first.jobs else 0
    times = settings.max_iter * settings.n_init
    return {
        **circuit_summary(meter),
        **{name: getattr(outlook, name) for name in ("circuits", "shots", "rounds")},
        **asdict(first),
        "at_most": _cost(meter, settings.max_iter, jobs * times, executions * times),
    }, meter


async def _likely(problem: Problem, meter: EngineMeter, at_most: Plan) -> Plan:
    """From dry runs. Starts share their jobs, so the longest sets their number."""
    runtime, n_init = meter.runtime, problem.settings.n_init
    # A real device, like rough noise, loses about twice what its calibration says.
    roughness = runtime.options.noise_scale * (
        1 + (runtime.real or runtime.options.noise == "rough")
    )
    contrast = meter.prepared.profile.fidelity**roughness if meter.pricing().noisy else 1.0
    runs = await rehearsals(problem, meter.pricing(), contrast)
    iterations, jobs, executions = runs.mean(axis=0).tolist()
    if n_init > 1:
        jobs, executions = (
            float(np.quantile(runs[:, 1], n_init / (n_init + 1))),
            executions * n_init,
        )
    jobs = max(jobs, executions / runtime.options.max_job_executions)
    likely = _cost(meter, iterations, jobs, executions)
    return {name: min(value, at_most[name]) for name, value in likely.items()}


def _cost(meter: EngineMeter, iterations: float, jobs: float, executions: float) -> Plan:
    seconds = (
        jobs * meter.pricing().seconds_per_job + executions * meter.pricing().seconds_per_execution
    )
    return {
        "iterations": iterations,
        "jobs": jobs,
        "executions": executions,
        "qpu_seconds": seconds,
    }
