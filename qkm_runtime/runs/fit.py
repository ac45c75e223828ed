"""A fit on an engine, journalled so that the same call resumes it."""

from collections.abc import Awaitable, Callable
from dataclasses import asdict

import numpy as np

from qkm_runtime.clustering.lloyd import Iteration, cluster
from qkm_runtime.clustering.metrics import against_truth
from qkm_runtime.engine import Engine, mismatch
from qkm_runtime.errors import InputError
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.meter import EngineMeter
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.stored import Notes, StoredFit, checkpoint
from qkm_runtime.runs.summary import Summary, fit_summary, iteration_summary

_Bill = Callable[[EngineMeter], Awaitable[Summary]]


async def fit_shared(
    problem: Problem, notes: Notes, engine: Engine, budget: float | None = None
) -> Summary:
    """Fit on an open engine that others may use too. Its usage and `budget` are its own share."""

    async def own_share(meter: EngineMeter) -> Summary:
        return asdict(engine.usage_of(meter.requests))

    return await _fit(problem, notes, engine, budget, own_share)


async def fit_alone(problem: Problem, notes: Notes, config: RunConfig) -> Summary:
    """Fit on an engine and in a folder of its own. Its usage is the whole folder's."""

    async def whole_bill(meter: EngineMeter) -> Summary:
        await (await engine.connect()).settle()
        return engine.usage

    async with config.open(config.folder_for(problem)) as engine:
        fits = [task.settings["identity"] for task in engine.tasks.find()]
        if fits and problem.identity not in fits:
            raise mismatch(engine.run_dir, fits[0], problem.identity)
        try:
            return await _fit(problem, notes, engine, None, whole_bill)
        except InputError:
            engine.tasks.forget_unless_paid()
            raise


async def _fit(
    problem: Problem, notes: Notes, engine: Engine, budget: float | None, bill: _Bill
) -> Summary:
    with checkpoint(engine, problem, notes) as stored:
        summary = stored.summary or await _run(stored, engine, budget, bill)
    # This call's true classes may not be those that the result was stored with.
    scores = against_truth(problem.truth, np.array(summary["labels"]))
    return summary | scores | {"run_dir": engine.run_dir and str(engine.run_dir)}


async def _run(fit: StoredFit, engine: Engine, budget: float | None, bill: _Bill) -> Summary:
    problem, seed = fit.problem, fit.problem.seed or 0
    meter = EngineMeter(engine, seed, len(problem.records), budget)
    requests: list[list[str]] = []

    def record(iteration: Iteration) -> None:
        requests.append(meter.requests[sum(map(len, requests)) :])
        step = iteration_summary(iteration, meter, requests[-1])
        engine.tasks.put_step(fit.id, iteration.number, step)
        told = ("iteration", "changed", "sse", "agreement")
        engine.events.emit("iteration", **{name: step[name] for name in told})

    result = await cluster(problem.records, problem.settings, meter, seed, record)
    # The bill first, since IBM's figures for each iteration arrive with it.
    summary = {"usage": await bill(meter), **fit_summary(problem, result, meter, requests)}
    summary |= against_truth(problem.truth, result.iterations[-1].assignment.labels)
    engine.tasks.finish(fit.id, summary)
    return summary
