"""A fit on an engine, journalled so that the same call resumes it."""

from collections.abc import Awaitable, Callable
from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qkm_runtime.clustering.lloyd import Iteration, Start, cluster
from qkm_runtime.clustering.metrics import against_truth
from qkm_runtime.engine import Runtime, gather
from qkm_runtime.errors import InputError
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.meter import BudgetShare, EngineMeter
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.stored import Notes, StoredFit, check_same_fit, checkpoint, identities
from qkm_runtime.runs.summary import Finished, Summary, completed, fit_summary, iteration_summary


class Outcome(NamedTuple):
    """A fit's summary, and the `Runtime.history` of its jobs."""

    summary: Summary
    history: dict[str, Any]


_Bill = Callable[[list[str]], Awaitable[Summary]]
"""From the keys of a fit's requests to its usage."""


async def fit_shared(
    problem: Problem, notes: Notes, runtime: Runtime, budget: float | None = None
) -> Outcome:
    """Fit on an open engine that others may use too. Its usage and `budget` are its own share."""

    async def own_share(requests: list[str]) -> Summary:
        own.extend(requests)
        return asdict(runtime.usage(requests))

    own: list[str] = []
    problem = problem.under(runtime.conventions, identities(runtime))
    share = None if budget is None else BudgetShare(budget)
    return Outcome(
        await _fit(problem, notes, runtime, share, own_share), runtime.history(own or None)
    )


async def fit_alone(problem: Problem, notes: Notes, config: RunConfig) -> Outcome:
    """Fit on an engine and in a folder of its own. Its usage is the whole folder's."""

    async def whole_bill(requests: list[str]) -> Summary:
        await runtime.settle()
        return asdict(runtime.usage())

    async with config.open(config.folder_for(problem)) as runtime:
        held = identities(runtime)
        problem = problem.under(runtime.conventions, held) if held else problem
        check_same_fit(runtime.run_dir, runtime.tasks.find(), problem)
        try:
            return Outcome(await _fit(problem, notes, runtime, None, whole_bill), runtime.history())
        except InputError:
            runtime.tasks.forget_unless_paid()
            raise


async def _fit(
    problem: Problem, notes: Notes, runtime: Runtime, share: BudgetShare | None, bill: _Bill
) -> Summary:
    with checkpoint(runtime, problem, notes) as stored:
        summary = completed(
            stored.summary or await _run(stored, runtime, share, bill), stored.problem
        )
    # This call's true classes may not be those that the result was stored with.
    scores = against_truth(problem.truth, np.array(summary["labels"]))
    return summary | scores | {"run_dir": runtime.run_dir and str(runtime.run_dir)}


async def _run(fit: StoredFit, runtime: Runtime, share: BudgetShare | None, bill: _Bill) -> Summary:
    problem, comparator = fit.problem, fit.problem.comparator

    async def run_from(number: int, start: Start) -> Finished:
        name, n_records = f"{fit.id}/{number}", len(start.records)
        meter = EngineMeter(runtime, name, start.seed, n_records, comparator, share, fit.namesake)
        if number == 0:
            meter.check_direction_on(problem.records)
        requests: list[list[str]] = []

        def record(iteration: Iteration) -> None:
            requests.append(meter.requests[sum(map(len, requests)) :])
            step = iteration_summary(iteration, meter, requests[-1])
            # Until the best start is known, the first stands for the fit's progress.
            if number == 0:
                runtime.tasks.put_step(fit.id, iteration.number, step)
            told = {name: step[name] for name in ("iteration", "changed", "sse", "agreement")}
            k, n_init = problem.settings.n_clusters, problem.settings.n_init
            runtime.events.emit("iteration", **told, n_clusters=k, start=number, starts=n_init)

        return Finished(await cluster(start, meter, record), meter, requests)

    await runtime.device()
    # Side by side, so that the starts share jobs.
    starts = await gather(
        [partial(run_from, *numbered) for numbered in enumerate(problem.starts())]
    )
    if problem.own and problem.own_snapshot:
        # Other code has run while the fit waited for its jobs.
        problem.own_snapshot.check(problem.own)
    began = [start.result.iterations[0].began for start in starts]
    # The bill first, since IBM's figures for each iteration arrive with it.
    usage = await bill([key for start in starts for key in start.meter.requests])
    summary = completed({"usage": usage, **fit_summary(problem, starts)}, problem, began)
    summary |= against_truth(problem.truth, np.array(summary["labels"]))
    runtime.tasks.finish(fit.id, summary)
    return summary
