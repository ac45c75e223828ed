"""`qkm fit`, `qkm plan` and `qkm resume`."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from qkm_runtime.cli.consent import agreed
from qkm_runtime.cli.console import show, show_json, tell
from qkm_runtime.cli.exits import resumable
from qkm_runtime.cli.flags import ProblemFlags
from qkm_runtime.cli.inputs import config_from, dataset_from, problem_from
from qkm_runtime.cli.progress import progress_display
from qkm_runtime.data import Dataset, check_output, write_labelled
from qkm_runtime.devices.backends import is_named, is_real
from qkm_runtime.engine import EngineOptions, run_blocking
from qkm_runtime.errors import InputError
from qkm_runtime.reports.source import Source
from qkm_runtime.reports.tables import plan_parts, summary_tables
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.fit import fit_alone
from qkm_runtime.runs.plan import Plan, plan
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.stored import Notes, StoredRun


def fit(
    flags: ProblemFlags,
    run_dir: Path | None,
    budget: float | None,
    *,
    yes: bool,
    out: Path | None,
    as_json: bool,
) -> None:
    config = replace(config_from(flags), run_dir=run_dir, max_qpu_seconds=budget)
    dataset = dataset_from(flags)
    problem, source = problem_from(flags, dataset)
    notes = source.as_notes()
    if out is not None:
        check_output(out, dataset)
    folder = config.folder_for(problem)
    if folder is not None:
        # Kept so that a resume can write `--out` with the input file gone.
        notes |= {"dataset": dataset.to_json(), "out": out and str(out.absolute())}
        if is_real(config.backend) and not yes and budget is None:
            config = agreed(config, folder, [problem], partial(_show_plan, problem))
        if run_dir is None:
            tell(f"The run's journal is in {folder}")
    _run(problem, notes, replace(config, run_dir=folder), dataset, out, as_json)


def show_plan(flags: ProblemFlags, *, as_json: bool) -> None:
    config = config_from(flags)
    forecast = run_blocking(partial(plan, problem_from(flags, dataset_from(flags))[0], config))
    if as_json:
        show_json(forecast)
    else:
        show(*plan_parts(forecast))


def resume(
    folder: Path, budget: float | None, instance: str | None, *, out: Path | None, as_json: bool
) -> None:
    run = StoredRun(folder)
    if len(run.fits) != 1 or not is_named(run.backend):
        raise InputError(
            f"{run.folder} does not hold one fit on a named backend, so the command line cannot "
            "rebuild it. Run the script that made it again, which resumes it."
        )
    problem, notes = run.fits[0].problem, run.fits[0].notes
    stored = notes.get("dataset")
    names = tuple(Source.of(problem, notes).feature_names)
    dataset = Dataset.from_json(stored) if stored else Dataset("data", problem.records, names)
    if out is None and not run.finished and notes.get("out"):
        out = Path(notes["out"])
    if out is not None:
        check_output(out, dataset)
    budget = run.max_qpu_seconds if budget is None else budget
    # The journal has the run's instance, unless the run stopped before it reached IBM.
    instance = instance or (None if run.instance else run.engine_options.get("instance"))
    config = RunConfig(
        run.backend,
        run.folder,
        budget,
        replace(EngineOptions(**run.engine_options), instance=instance),
    )
    _run(problem, notes, config, dataset, out, as_json)


def _show_plan(problem: Problem, config: RunConfig) -> list[Plan]:
    forecast = run_blocking(partial(plan, problem, config))
    tell(*plan_parts(forecast))
    return [forecast]


def _run(
    problem: Problem,
    notes: Notes,
    config: RunConfig,
    dataset: Dataset,
    out: Path | None,
    as_json: bool,
) -> None:
    folder = config.folder_for(problem)
    with resumable(folder), progress_display() as hook:
        options = replace(config.options or EngineOptions(), on_event=hook)
        summary = run_blocking(partial(fit_alone, problem, notes, replace(config, options=options)))
    summary = Source.of(problem, notes).presented(summary)
    tell(*(f"Warning: {message}" for message in summary["warnings"].values()))
    if as_json:
        show_json(summary)
    else:
        show(*summary_tables(summary))
    if out is not None:
        write_labelled(out, dataset, np.array(summary["labels"]), np.array(summary["confidence"]))
        tell(f"Wrote {out}")
