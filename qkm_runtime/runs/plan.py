"""What a fit would cost, with nothing submitted."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from qkm_runtime.clustering.lloyd import open_strategy
from qkm_runtime.clustering.margins.assign import open_margin_strategy
from qkm_runtime.clustering.settings import VARIANTS
from qkm_runtime.clustering.space import Frame
from qkm_runtime.clustering.strategy import Cost
from qkm_runtime.devices.prices import FREE_PLAN_SECONDS
from qkm_runtime.engine import EngineOptions, Forecast, Runtime
from qkm_runtime.errors import InputError
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.dry_run import NotSimulatedError, rehearsals
from qkm_runtime.runs.meter import EngineMeter
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.stored import StoredRun
from qkm_runtime.runs.summary import circuit_summary

Plan = dict[str, Any]


async def plan(
    problem: Problem, config: RunConfig, *, compare: bool = True, method: str = "fit"
) -> Plan:
    """The chosen variant's figures, and under "variants" those of each, if `compare`.

    For another `method` than "fit", the problem is that of `Predictor.as_problem`.
    """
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
            try:
                variants[other], _ = await _forecast(runtime, problem.as_variant(other))
            except InputError as error:
                variants[other] = {"error": str(error)}
        billing = await runtime.billing()
        if method == "transform":
            own["at_most"] = await _of_distances(problem, meter)
    rehearsed = method != "transform" and await _likely(problem, meter, own["at_most"])
    likely = own["likely"] = rehearsed or dict(own["at_most"])
    costs = [likely, *(each["at_most"] for each in variants.values() if "at_most" in each)]
    if run:
        for cost in costs:
            cost["qpu_seconds"] = run.prices.seconds(cost["qpu_seconds"], cost["jobs"])
    if billing is not None:
        own = own | {"billing": billing.quote(likely["jobs"], likely["qpu_seconds"])}
        for cost in costs:
            cost["qpu_seconds"] = billing.billed(cost["jobs"], cost["qpu_seconds"])
    likely |= {name: round(likely[name]) for name in ("iterations", "jobs", "executions")}
    opening = sentence(
        meter.device, own["likely"]["qpu_seconds"], own["at_most"]["qpu_seconds"], f"this {method}"
    )
    return {
        "forecast": f"{opening} {meter.reversal}" if meter.reversal else opening,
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
        EngineMeter(runtime, "plan", "plan", len(records), problem.comparator),
    )
    meter.check_direction_on(records)
    start = replace(problem, settings=replace(settings, n_init=1)).starts()[0]
    strategy = await open_strategy(
        meter, settings, frame.into(records), problem.weights, start.seed
    )
    outlook = strategy.outlook(frame.into(start.centroids))
    first = Forecast(0, 0, 0.0)
    if len(outlook.tiles):
        # The angles change nothing of the cost.
        rows = np.zeros((len(outlook.tiles), 0))
        request = runtime.request(meter.prepared, rows, outlook.tiles, outlook.shots, "plan")
        first = await runtime.forecast(request)

    steps = settings.n_clusters * (settings.init == "measured")
    most = Cost(*(a + steps * b for a, b in zip(outlook.most, outlook.seeding, strict=True)))
    # A large request takes several jobs.
    by_size = math.ceil(most.executions / runtime.options.max_job_executions) - 1
    jobs = most.jobs + max(by_size, (first.jobs - 1) * settings.max_iter)
    bound = (
        n * settings.n_init * bool(first.jobs) for n in (jobs, most.wide_rows, most.executions)
    )
    return {
        **circuit_summary(meter),
        **{name: getattr(outlook, name) for name in ("circuits", "shots", "rounds")},
        **asdict(first),
        "at_most": _cost(meter, settings.max_iter, *bound),
    }, meter


async def _of_distances(problem: Problem, meter: EngineMeter) -> Plan:
    """No count changes their shots, so the bound is what they will take."""
    settings, frame = problem.settings, Frame.for_settings(problem.records, problem.settings)
    points = frame.into(problem.records[: -settings.n_clusters])
    strategy = await open_margin_strategy(meter, settings, points, None, 0)
    return _cost(meter, 1, *strategy.distances(frame.into(np.array(settings.init))).cost())


async def _likely(problem: Problem, meter: EngineMeter, at_most: Plan) -> Plan:
    """From dry runs. Starts share their jobs, so the longest sets their number."""
    runtime, n_init = meter.runtime, problem.settings.n_init
    # A real device, like rough noise, loses about twice what its calibration says.
    roughness = runtime.options.noise_scale * (
        1 + (runtime.real or runtime.options.noise == "rough")
    )
    contrast = meter.prepared.profile.fidelity**roughness if meter.pricing().noisy else 1.0
    try:
        runs = await rehearsals(problem, meter, contrast)
    except NotSimulatedError:
        return dict(at_most)
    iterations, jobs, wide_rows, executions = runs.mean(axis=0).tolist()
    if n_init > 1:
        jobs, executions = (
            float(np.quantile(runs[:, 1], n_init / (n_init + 1))),
            executions * n_init,
        )
    jobs = max(jobs, executions / runtime.options.max_job_executions)
    likely = _cost(meter, iterations, jobs, wide_rows * n_init, executions)
    return {name: min(value, at_most[name]) for name, value in likely.items()}


def _cost(
    meter: EngineMeter, iterations: float, jobs: float, wide_rows: float, executions: float
) -> Plan:
    seconds = meter.pricing().seconds(jobs, wide_rows, executions)
    return {
        "iterations": iterations,
        "jobs": jobs,
        "executions": executions,
        "qpu_seconds": seconds,
    }
