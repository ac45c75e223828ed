"""What a fit would cost, with nothing submitted.

A plan has two forecasts. "at_most" is a bound, which the strategy works out from its own limits.
"likely" comes from dry runs of the algorithm on made-up counts.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from qkm_runtime.clustering.lloyd import TargetTooSmallError, check_target, open_strategy
from qkm_runtime.clustering.margins.strategy import open_margin_strategy
from qkm_runtime.clustering.settings import VARIANTS, Settings
from qkm_runtime.clustering.space import Frame
from qkm_runtime.clustering.strategy import Outlook
from qkm_runtime.devices.prices import FREE_PLAN_SECONDS
from qkm_runtime.engine import Forecast, Runtime
from qkm_runtime.errors import InputError
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.dry_run import NotSimulatedError, dry_runs
from qkm_runtime.runs.meter import EngineMeter
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.stored import StoredRun
from qkm_runtime.runs.summary import circuit_summary
from qkm_runtime.utils.contrast import MIN_CONTRAST

Plan = dict[str, Any]
"""A plan, or a part of it, with the keys that the reference lists."""

_NO_TILES = (
    "That is priced without tiles, since this simulator has no map of qubits. A device runs many "
    "circuits side by side, so plan on one such as fake_kingston for its price."
)


async def plan(
    problem: Problem,
    config: RunConfig,
    *,
    compare: bool = True,
    method: str = "fit",
    fitted_in: Path | None = None,
) -> Plan:
    """Forecast the circuit and the cost of a fit or a prediction.

    Args:
        problem: The fit. For another `method`, it is what `Predictor.as_problem` returns.
        config: Where it would run. If its folder holds a run, that run's prices apply.
        compare: Whether "variants" holds the figures of every variant, or only the chosen one's.
        method: "fit", "predict", "transform" or "measure".
        fitted_in: The folder of the model's last fit, whose prices apply if no run has begun.
    """
    folder = config.folder_for(problem)
    run = StoredRun.read_if_begun(folder) if folder else None
    if run:
        problem = run.resolve(problem)

    async with Runtime.for_plan(
        config.backend, config.options, folder, prices_from=fitted_in
    ) as runtime:
        figures, meter = await _forecast(runtime, problem)
        variants = await _forecast_variants(runtime, problem, figures, compare=compare)
        warning = None
        remark = None
        if method == "transform":
            figures["at_most"] = await _cost_of_distances(problem, meter)
            figures["likely"] = dict(figures["at_most"])
        else:
            figures["likely"], warning, remark = await _likely_cost(
                problem, meter, figures["at_most"]
            )
        others = [each for each in variants.values() if each is not figures and "at_most" in each]
        chosen = {"variant": problem.settings.variant, **figures}
        bounds = [each["at_most"] for each in others]
        plan = await finish_plan(meter, chosen, method, warning, bounds)
        if remark is not None:
            plan["forecast"] += f" {remark}"
        return plan | {"variants": variants}


async def finish_plan(
    meter: EngineMeter,
    figures: Plan,
    method: str,
    warning: str | None,
    other_costs: Sequence[Plan] = (),
) -> Plan:
    """Turn a plan's QPU seconds into those that would be billed, and add its opening sentence.

    Args:
        meter: The plan's meter, on a runtime that is still open.
        figures: The plan so far. Its costs "likely" and "at_most" are corrected in place.
        method: The estimator's method that is planned.
        warning: Why the result would be of little use, if there is a reason.
        other_costs: More costs to correct in place.
    """
    terms = await meter.runtime.terms()
    has_map = bool((await meter.runtime.calibration()).couplers)
    likely = figures["likely"]
    at_most = figures["at_most"]
    quote = terms.quote(Forecast(likely["jobs"], likely["executions"], likely["qpu_seconds"]))
    if "billing" in quote:
        figures = figures | {"billing": quote["billing"]}
    for cost in (likely, at_most, *other_costs):
        cost["qpu_seconds"] = terms.billed_seconds(cost["jobs"], cost["qpu_seconds"])
    for name in ("iterations", "jobs", "executions"):
        likely[name] = round(likely[name])

    forecast = forecast_sentence(
        meter.device, likely["qpu_seconds"], at_most["qpu_seconds"], f"this {method}"
    )
    # The dry run's warning comes first, since the cost matters little if the result is useless.
    sentences = (warning, forecast, None if has_map else _NO_TILES, meter.reversal)
    return {
        "forecast": " ".join(sentence for sentence in sentences if sentence),
        "warnings": [message for message in (warning, meter.reversal) if message],
        "backend": meter.device,
        **figures,
    }


def forecast_sentence(device: str, likely: float, at_most: float, what: str = "this fit") -> str:
    """Put the likely QPU seconds and their bound into the sentence that opens a plan."""
    return (
        f"On {device} {what} will likely take about {likely:,.0f} QPU seconds, which is "
        f"{likely / FREE_PLAN_SECONDS:,.0%} of the free plan's {FREE_PLAN_SECONDS}, and at most "
        f"{at_most:,.0f}."
    )


async def _forecast(runtime: Runtime, problem: Problem) -> tuple[Plan, EngineMeter]:
    """Return the figures of a fit's circuit, first round and bound, and the prepared meter."""
    settings = problem.settings
    frame = Frame.for_settings(problem.records, settings)
    meter = EngineMeter(
        runtime,
        problem.comparator,
        name="plan",
        salt="plan",
        n_records=len(problem.records),
        records_to_check=problem.records,
        has_target=problem.settings.target_qpu_seconds is not None,
    )
    start = problem.with_settings(n_init=1).starts()[0]
    points = frame.to_points(problem.records)
    strategy = await open_strategy(meter, settings, points, problem.weights, start.seed)
    centroids = frame.to_points(start.centroids)
    start = replace(start, settings=settings, goals=problem.start_goals)
    check_target(strategy, start, centroids, meter.pricing())
    strategy.set_goal(start.goals[-1], is_last=True)
    outlook = strategy.outlook(centroids)

    first_round = Forecast(0, 0, 0.0)
    if len(outlook.tiles):
        # The angles change nothing of the cost, so the rows need none.
        rows = np.zeros((len(outlook.tiles), 0))
        request = runtime.request(meter.prepared, rows, outlook.tiles, outlook.shots, "plan")
        first_round = await runtime.forecast(request)
    figures = {
        **circuit_summary(meter),
        "circuits": outlook.circuits,
        "shots": outlook.shots,
        "rounds": outlook.rounds,
        **asdict(first_round),
        "at_most": _bound(meter, settings, outlook, first_round),
    }
    return figures, meter


async def _forecast_variants(
    runtime: Runtime, problem: Problem, figures: Plan, *, compare: bool
) -> dict[str, Plan]:
    """Return the chosen variant's `figures` and, if `compare`, each other's figures or error."""
    chosen = problem.settings.variant
    if not compare:
        return {chosen: figures}
    variants: dict[str, Plan] = {}
    for variant in VARIANTS:
        if variant == chosen:
            variants[variant] = figures
            continue
        try:
            variants[variant], _ = await _forecast(runtime, problem.with_variant(variant))
        except InputError as error:
            variants[variant] = {"error": str(error)}
    return variants


def _bound(meter: EngineMeter, settings: Settings, outlook: Outlook, first_round: Forecast) -> Plan:
    """Bound the cost of all of a fit's starts, from the strategy's bound on one of them."""
    if not first_round.jobs:
        return priced(meter, settings.max_iter, 0, 0, 0)
    seeding_steps = settings.n_clusters if settings.init == "measured" else 0
    jobs, passes, executions = (
        for_iterations + seeding_steps * for_seeding
        for for_iterations, for_seeding in zip(
            outlook.max_cost, outlook.max_seeding_cost, strict=True
        )
    )
    # A large request takes several jobs.
    extra_for_executions = math.ceil(executions / meter.runtime.options.max_job_executions) - 1
    extra_for_first_rounds = (first_round.jobs - 1) * settings.max_iter
    jobs += max(extra_for_executions, extra_for_first_rounds)
    n_init = settings.n_init
    bound = priced(meter, settings.max_iter, n_init * jobs, n_init * passes, n_init * executions)
    if (target := settings.target_qpu_seconds) is not None:
        pricing = meter.pricing()
        bound["jobs"] = min(bound["jobs"], int(target / pricing.seconds_per_job))
        bound["executions"] = min(bound["executions"], int(target / pricing.seconds_per_execution))
        bound["qpu_seconds"] = min(bound["qpu_seconds"], target)
    return bound


async def _cost_of_distances(problem: Problem, meter: EngineMeter) -> Plan:
    """Return the cost of `transform`. No count changes its shots, so the bound is the cost."""
    settings = problem.settings
    frame = Frame.for_settings(problem.records, settings)
    # The problem's last records are the centres.
    points = frame.to_points(problem.records[: -settings.n_clusters])
    strategy = await open_margin_strategy(meter, settings, points, None, 0)
    return priced(meter, 1, *strategy.distances(frame.to_points(np.array(settings.init))).cost())


async def _likely_cost(
    problem: Problem, meter: EngineMeter, at_most: Plan
) -> tuple[Plan, str | None, str | None]:
    """Average the costs of dry runs. If there can be no dry run, the bound stands in.

    Returns:
        The cost, a warning if most of the runs ran out of shots, and a remark if most of them
        stopped at the target.
    """
    contrast = likely_contrast(meter)
    fitted = problem.fitted
    if fitted and fitted.contrast and fitted.device == meter.device and meter.runtime.is_paid:
        # What the fit measured on this device is better than a guess from its calibration.
        contrast = min(max(fitted.contrast, MIN_CONTRAST), 1.0)
    try:
        runs = await dry_runs(problem, meter, contrast)
    except (NotSimulatedError, TargetTooSmallError):
        # A target that is just enough for the data can fall short for the sample in its place.
        return dict(at_most), None, None
    cautions = [run.caution for run in runs if run.caution]
    warning = None
    if 2 * len(cautions) >= len(runs):
        warning = f"A dry run ended at the limit on shots, with unreliable labels. {cautions[0]}"
    remark = None
    if 2 * sum(run.stopped_at_target for run in runs) >= len(runs):
        remark = "The target will likely end it before it converges."

    costs = np.array([(run.iterations, run.jobs, run.passes, run.executions) for run in runs])
    iterations, jobs, passes, executions = costs.mean(axis=0).tolist()
    n_init = problem.settings.n_init
    if n_init > 1:
        # Starts share their jobs, so the longest one sets their number.
        jobs = float(np.quantile(costs[:, 1], n_init / (n_init + 1)))
        passes *= n_init
        executions *= n_init
    jobs = max(jobs, executions / meter.runtime.options.max_job_executions)
    likely = priced(meter, iterations, jobs, passes, executions)
    return {name: min(value, at_most[name]) for name, value in likely.items()}, warning, remark


def likely_contrast(meter: EngineMeter) -> float:
    """Estimate the share of the signal that the device will leave."""
    if not meter.pricing().noisy:
        return 1.0
    runtime = meter.runtime
    noise_factor = runtime.options.noise_scale
    if runtime.is_paid or runtime.options.noise == "rough":
        # A real device, like rough noise, loses about twice what its calibration says.
        noise_factor *= 2
    return float(meter.prepared.profile.fidelity**noise_factor)


def priced(
    meter: EngineMeter, iterations: float, jobs: float, passes: float, executions: float
) -> Plan:
    """Return an amount of work with its QPU seconds, as a plan's "likely" or "at_most"."""
    return {
        "iterations": iterations,
        "jobs": jobs,
        "executions": executions,
        "qpu_seconds": meter.pricing().seconds(jobs, passes, executions),
    }
