"""A fit on a runtime, journalled so that the same call resumes it.

A fit stores no state of its loop. When it is resumed, it starts again from its first iteration with
the stored records and seed. So it makes the same requests, and the journal answers those that are
already paid for from the journal.
"""

import shutil
import tempfile
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qkm_runtime.clustering.lloyd import Iteration, Start, cluster
from qkm_runtime.clustering.metrics import scores_against_truth
from qkm_runtime.devices.backends import is_named
from qkm_runtime.engine import Runtime, gather, run_blocking
from qkm_runtime.errors import InputError, RunStoppedError
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.meter import BudgetShare, EngineMeter
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.stored import (
    Notes,
    StoredFit,
    StoredRun,
    check_same_fit,
    checkpoint,
    stored_identities,
    with_stored_digits,
)
from qkm_runtime.runs.summary import (
    FinishedStart,
    Summary,
    fit_summary,
    iteration_summary,
    progress_from_summary,
    progress_record,
    with_verdict,
)
from qkm_runtime.utils.arrays import Floats, Ints

GetUsage = Callable[[list[str]], Awaitable[Summary]]
"""A function that takes the keys of a fit's requests, and returns the usage to report for it."""

RunFit = Callable[[StoredFit, Runtime, BudgetShare | None, GetUsage], Awaitable[Summary]]
"""A function that runs a fit to its end, and stores and returns its summary."""


class FitResult(NamedTuple):
    """A fit's summary, and the `Runtime.history` of its jobs, which the plots use."""

    summary: Summary
    history: dict[str, Any]


class IterationState(NamedTuple):
    """What an estimator's `callback` gets after each iteration.

    Attributes:
        number: The iteration, counted from 1.
        centers: The centroids, with the shape (n_clusters, n_features).
        labels: Each record's cluster, or -1 for a record that is outside an early sample.
        sse: The sum of squared distances, scaled up to all the records if only a sample has labels.
        qpu_seconds: What the fit has spent so far, with all its starts.
        start: Which of the `n_init` starts this is, counted from 0.
    """

    number: int
    centers: Floats
    labels: Ints
    sse: float
    qpu_seconds: float
    start: int


class _Callback:
    """The user's callback for all the starts of one fit, and whether it has ended that fit."""

    def __init__(self, problem: Problem, meters: list[EngineMeter]) -> None:
        self.has_ended_fit = False
        self._function = problem.callback
        self._meters = meters

    def show(self, iteration: Iteration, start: int) -> None:
        """Call the function with an iteration, unless it has already ended the fit."""
        if self._function is None or self.has_ended_fit:
            return
        keys = [key for meter in self._meters for key in meter.request_keys]
        state = IterationState(
            iteration.number,
            iteration.centroids.copy(),
            iteration.assignment.labels.copy(),
            iteration.sse,
            self._meters[start].runtime.usage(keys).qpu_seconds,
            start,
        )
        answer = self._function(state)
        # Only True counts, since a function that logs may return a length or a handle.
        self.has_ended_fit = isinstance(answer, bool | np.bool_) and bool(answer)


async def fit_alone(
    problem: Problem, notes: Notes, config: RunConfig, run_fit: RunFit | None = None
) -> FitResult:
    """Fit on a runtime and in a folder of the fit's own. The usage is the whole folder's.

    `run_fit` is the algorithm, which is k-means by default.

    Raises:
        InputError: The folder holds another fit.
    """

    async def usage_of_folder(request_keys: list[str]) -> Summary:
        await runtime.settle()
        return asdict(runtime.usage())

    async with config.open(config.folder_for(problem)) as runtime:
        identities = stored_identities(runtime)
        if identities:
            problem = problem.with_conventions(runtime.conventions, identities)
        tasks = runtime.tasks.find()
        problem = with_stored_digits(runtime.run_dir, tasks, problem)
        check_same_fit(runtime.run_dir, tasks, problem)
        try:
            summary = await _find_or_run(problem, notes, runtime, None, usage_of_folder, run_fit)
        except InputError:
            # The corrected call should find the folder free.
            runtime.tasks.clear_journal_if_unpaid()
            raise
        return FitResult(summary, runtime.history())


async def fit_shared(
    problem: Problem,
    notes: Notes,
    runtime: Runtime,
    budget: float | None = None,
    run_fit: RunFit | None = None,
) -> FitResult:
    """Fit on an open runtime that others may use too.

    The usage is this fit's share of the run's jobs, and `budget` limits that, in QPU seconds.
    """
    fit_keys: list[str] = []

    async def usage_of_requests(request_keys: list[str]) -> Summary:
        fit_keys.extend(request_keys)
        return asdict(runtime.usage(request_keys))

    problem = problem.with_conventions(runtime.conventions, stored_identities(runtime))
    problem = with_stored_digits(runtime.run_dir, runtime.tasks.find(), problem)
    share = None if budget is None else BudgetShare(budget)
    summary = await _find_or_run(problem, notes, runtime, share, usage_of_requests, run_fit)
    # A result from the journal made no requests, and gets the history of the whole run.
    return FitResult(summary, runtime.history(fit_keys or None))


def recover_progress(run: StoredRun, fit: StoredFit) -> Summary | None:
    """Return the last labels of a fit that an earlier release left unfinished, as its progress.

    Those releases stored no labels, so the fit is replayed from its counts, with a budget of 0 and
    in a copy of its journal. The result is None if that would take the network or the user's code.
    """
    needs_code = fit.problem.comparator_hash is not None or not is_named(run.backend)
    if needs_code or run.live or not fit.iterations:
        return None
    config = replace(RunConfig.from_run(run), max_qpu_seconds=0)
    if config.runtime().is_paid:
        return None

    async def replay(folder: Path) -> None:
        async with config.open(folder) as runtime:
            runtime.may_announce_resume = False
            await fit_shared(fit.problem, fit.notes, runtime)

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file in run.folder.glob("journal.sqlite*"):
            shutil.copyfile(file, folder / file.name)
        with suppress(RunStoppedError):
            run_blocking(partial(replay, folder))
        replayed = StoredRun(folder)
    summary = next(task.result for task, _ in replayed.tasks if task.id == fit.id)
    return replayed.progress[fit.id] if summary is None else progress_from_summary(summary)


async def _find_or_run(
    problem: Problem,
    notes: Notes,
    runtime: Runtime,
    share: BudgetShare | None,
    get_usage: GetUsage,
    run_fit: RunFit | None,
) -> Summary:
    """Return the problem's summary from the journal, or run the fit if it is not there."""
    run_fit = run_fit or run_kmeans_fit
    with checkpoint(runtime, problem, notes) as fit:
        summary = fit.summary or await run_fit(fit, runtime, share, get_usage)
        summary = with_verdict(summary, fit.problem)
    # This call's true classes may not be those that the result was stored with.
    scores = scores_against_truth(problem.truth, np.array(summary["labels"]))
    run_dir = None if runtime.run_dir is None else str(runtime.run_dir)
    return summary | scores | {"fit": fit.id, "run_dir": run_dir}


async def run_kmeans_fit(
    fit: StoredFit, runtime: Runtime, share: BudgetShare | None, get_usage: GetUsage
) -> Summary:
    """Run all of a fit's starts side by side, so that they share jobs, and store the summary."""
    problem = fit.problem
    meters: list[EngineMeter] = []
    callback = _Callback(problem, meters)
    runs = []
    for number, start in enumerate(problem.starts()):
        meters.append(_meter_for(fit, number, start, runtime, share))
        runs.append(partial(_run_start, fit, number, start, meters[-1], callback))
    await runtime.device()
    starts = await gather(runs)
    # Other code has run while the fit waited for its jobs.
    problem.check_functions_unchanged()

    # The usage comes first, since IBM's figures for each iteration arrive with the bill.
    usage = await get_usage([key for start in starts for key in start.meter.request_keys])
    summary = {"usage": usage, **fit_summary(problem, starts)}
    initial_centroids = [start.result.iterations[0].previous_centroids for start in starts]
    summary = with_verdict(summary, problem, initial_centroids)
    summary |= scores_against_truth(problem.truth, np.array(summary["labels"]))
    runtime.tasks.finish(fit.id, summary)
    return summary


def _meter_for(
    fit: StoredFit, number: int, start: Start, runtime: Runtime, share: BudgetShare | None
) -> EngineMeter:
    return EngineMeter(
        runtime,
        fit.problem.comparator,
        name=f"{fit.id}/{number}",
        salt=start.seed,
        n_records=len(start.records),
        share=share,
        collision=fit.collision,
        # One warning is enough for all the starts.
        records_to_check=start.records if number == 0 else None,
        has_target=any(goal.target_qpu_seconds is not None for goal in start.goals),
    )


async def _run_start(
    fit: StoredFit, number: int, start: Start, meter: EngineMeter, callback: _Callback
) -> FinishedStart:
    """Run the k-means loop from one start, and report each iteration as it ends."""
    runtime = meter.runtime
    keys_by_iteration: list[list[str]] = []
    # A resume replays the earlier iterations, which must not replace the labels of a later one.
    stored_progress = runtime.tasks.progress(fit.id) or {"n_iter": 0}

    def report(iteration: Iteration) -> None:
        n_earlier = sum(len(keys) for keys in keys_by_iteration)
        keys_by_iteration.append(meter.request_keys[n_earlier:])
        meter.iteration = iteration.number + 1
        figures = iteration_summary(iteration, meter, keys_by_iteration[-1])
        # Until the best start is known, the first stands for the fit's progress.
        if number == 0:
            runtime.tasks.put_step(fit.id, iteration.number, figures)
            if runtime.run_dir is not None and iteration.number >= stored_progress["n_iter"]:
                runtime.tasks.put_progress(fit.id, progress_record(iteration, meter))
        runtime.events.emit(
            "iteration",
            fit=fit.id,
            iteration=iteration.number,
            changed=iteration.changed,
            sse=iteration.sse,
            agreement=iteration.agreement,
            n_clusters=start.settings.n_clusters,
            start=number,
            starts=start.settings.n_init,
        )
        callback.show(iteration, number)

    result = await cluster(start, meter, report, lambda: callback.has_ended_fit)
    return FinishedStart(result, meter, keys_by_iteration)
