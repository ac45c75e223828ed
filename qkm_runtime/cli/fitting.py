"""The commands that run a fit or forecast one: `qkm fit`, `qkm resume` and `qkm plan`.

Each works on a list of problems, with one for each k. Several make a *sweep*, whose fits share
jobs and of which the best is kept. A fit's *notes* are JSON values that the journal stores beside
it, such as the columns' names and scaling, so that `resume` and `predict` need no input file.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from qkm_runtime.cli.consent import confirm_fits, describe_plans, make_plans
from qkm_runtime.cli.console import notify, show, show_json, spinner, warn
from qkm_runtime.cli.devices import finish_checkup
from qkm_runtime.cli.exits import advise_resuming
from qkm_runtime.cli.flags import ProblemFlags
from qkm_runtime.cli.inputs import config_from_flags, problems_from_flags, with_engine_options
from qkm_runtime.cli.reading import data_arguments
from qkm_runtime.clustering.settings import Settings, with_goal
from qkm_runtime.clustering.strategy import Goal
from qkm_runtime.data import Dataset, check_output, write_labelled
from qkm_runtime.devices.address import Address
from qkm_runtime.devices.backends import is_named
from qkm_runtime.engine import EngineOptions, Task, run_blocking
from qkm_runtime.errors import BudgetError, InputError
from qkm_runtime.reports.repeating import repeat_command
from qkm_runtime.reports.tables import summary_parts, sweep_rows
from qkm_runtime.reports.text_table import table
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.fit import fit_alone
from qkm_runtime.runs.problem import KernelProblem, Problem
from qkm_runtime.runs.progress import progress_display
from qkm_runtime.runs.source import Source
from qkm_runtime.runs.stored import Notes, StoredFit, StoredRun
from qkm_runtime.runs.summary import Summary
from qkm_runtime.runs.sweep import kernel_fit_error, sweep, swept_fits
from qkm_runtime.utils.shell import join_command


def fit(
    flags: ProblemFlags,
    dataset: Dataset,
    run_dir: Path | None,
    budget: float | None,
    *,
    yes: bool,
    out: Path | None,
    as_json: bool,
) -> None:
    """Cluster a data set. On a real device, choose a folder and ask before spending anything."""
    config = replace(config_from_flags(flags), run_dir=run_dir, max_qpu_seconds=budget)
    problems, source = problems_from_flags(flags, dataset)
    notes = source.as_notes() | {"arguments": data_arguments(flags)}
    if out is not None:
        check_output(out, dataset)
    folder = config.folder_for(*problems)
    if folder is not None:
        # With these, a resume can write `--out` even if the input file is gone.
        notes["dataset"] = dataset.to_json()
        notes["out"] = str(out.absolute()) if out else None
        if config.runtime().is_paid and not yes and budget is None:
            config = confirm_fits(config, folder, problems)
        if run_dir is None:
            notify(f"The run's journal is in {folder}")
    config = replace(config, run_dir=folder)
    _run_and_report(problems, notes, config, dataset, out, as_json=as_json)


def show_plan(flags: ProblemFlags, dataset: Dataset, *, as_json: bool) -> None:
    """Show the forecast of the fit that the flags describe, or of each fit in a sweep."""
    problems, _ = problems_from_flags(flags, dataset)
    plans = make_plans(problems, config_from_flags(flags))
    if as_json:
        show_json(plans if len(plans) > 1 else plans[0])
    else:
        show(*describe_plans(problems, plans))


def resume(
    folder: Path,
    budget: float | None,
    account: str | None,
    instance: str | None,
    *,
    goal: Mapping[str, float],
    out: Path | None,
    as_json: bool,
) -> None:
    """Rebuild a fit, a sweep or a checkup from its folder, and run what is left of it.

    `goal` holds a new `target_qpu_seconds` or `label_error` for the fits, if either was given.
    """
    run = StoredRun(folder)
    if run.checkup is not None:
        if goal:
            raise InputError(f"{folder} holds a checkup, which takes no {next(iter(goal))}.")
        page = out or _requested_page(run.checkup)
        finish_checkup(resumed_config(run, budget, account, instance), page, as_json=as_json)
        return

    fits = _resumable_fits(run)
    notes = fits[0].notes
    dataset = _stored_dataset(fits[0])
    problems = [
        replace(stored_fit.problem, settings=with_goal(stored_fit.problem.settings, goal))
        for stored_fit in fits
    ]
    if budget is None:
        _check_target_is_within(run.max_qpu_seconds, goal.get("target_qpu_seconds"))
    has_new_goal = problems[0].settings.goal != fits[0].problem.settings.goal
    out = out or _unwritten_output(run, notes, has_new_goal=has_new_goal)
    if out is not None:
        check_output(out, dataset)
    config = resumed_config(run, budget, account, instance)
    _run_and_report(problems, notes, config, dataset, out, as_json=as_json)


def _check_target_is_within(budget: float | None, target: float | None) -> None:
    """Refuse a new target that the run's old budget would stop, leaving the fit unfinished."""
    if budget is not None and target is not None and target > budget:
        raise InputError(
            f"The run's limit of {budget:g} QPU seconds would stop it before a target of "
            f"{target:g}. Raise max_qpu_seconds too."
        )


def resumed_config(
    run: StoredRun, budget: float | None, account: str | None, instance: str | None
) -> RunConfig:
    """Return the config that a run last had, with the budget and the payer if they are given."""
    config = RunConfig.from_run(run)
    if account:
        config = with_engine_options(config, account=account)
    if instance:
        config = with_engine_options(config, instance=instance)
    if budget is not None:
        config = replace(config, max_qpu_seconds=budget)
    return config


def _requested_page(checkup: Task) -> Path | None:
    """Return the `--out` that a checkup was given, if its folder still exists."""
    page = checkup.settings.get("out")
    return Path(page) if page and Path(page).parent.is_dir() else None


def _resumable_fits(run: StoredRun) -> list[StoredFit]:
    """Return the fits of a run's sweep, or its only fit."""
    fits = swept_fits(run)
    if not fits and len(run.fits) == 1:
        fits = run.fits
        if isinstance(fits[0].problem, KernelProblem):
            raise kernel_fit_error(run, fits[0])
    if not fits or not is_named(run.backend):
        raise InputError(
            f"{run.folder} does not hold one fit on a named backend, so the command line cannot "
            "rebuild it. Run the script that made it again, which resumes it."
        )
    return fits


def _stored_dataset(stored_fit: StoredFit) -> Dataset:
    """Return the table that `qkm fit` read, or just the records if a script made the fit."""
    if stored_fit.notes.get("dataset"):
        return Dataset.from_json(stored_fit.notes["dataset"])
    source = Source.from_notes(stored_fit.problem, stored_fit.notes)
    return Dataset("data", stored_fit.problem.records, tuple(source.feature_names))


def _unwritten_output(run: StoredRun, notes: Notes, *, has_new_goal: bool) -> Path | None:
    """Return the `--out` that the run was given, unless it already has the labels to come."""
    if not notes.get("out"):
        return None
    out = Path(notes["out"])
    if not run.finished:
        return out
    # A finished run may have been stopped between its last job and the writing of its file.
    if has_new_goal or not out.exists():
        return out if out.parent.is_dir() else None
    last_job_ended = max((job.ended or 0 for job, _ in run.jobs), default=0)
    return out if out.stat().st_mtime < last_job_ended else None


def _run_and_report(
    problems: list[Problem],
    notes: Notes,
    config: RunConfig,
    dataset: Dataset,
    out: Path | None,
    *,
    as_json: bool,
) -> None:
    """Run the fits, write `out`, and show the result and the command that would repeat it."""
    folder = config.folder_for(*problems)
    try:
        with advise_resuming(folder):
            summary = _run_fits(problems, notes, config)
    except BudgetError as stop:
        _advise_a_target(stop, folder, problems, config.max_qpu_seconds)
        raise
    summary = Source.from_notes(problems[0], notes).summary_in_table_units(summary)
    # The result has been paid for, so neither the file nor the display may depend on the other.
    try:
        if out is not None:
            notify(*write_labelled(out, dataset, summary["labels"], summary["confidence"]))
    finally:
        _show_summary(summary, as_json=as_json)
    if out is not None:
        notify(f"Wrote {out}")
    if "choice" in summary:
        _save_elbow_plot(summary["choice"], _elbow_path(folder, out, dataset))
    if summary["stopped"] == "target" and folder is not None:
        command = join_command(["qkm", "resume", folder, "--target-qpu-seconds", "SECONDS"])
        if config.max_qpu_seconds is not None:
            command += " --max-qpu-seconds SECONDS"
        notify(f"To refine these labels with more time: {command}")
    notify(f"To repeat this run: {_command_to_repeat(problems[0], notes, config, summary)}")


def _advise_a_target(
    stop: BudgetError, folder: Path | None, problems: list[Problem], budget: float | None
) -> None:
    """Add a note on how a single fit can still end within the budget that has stopped it."""
    if folder is None or not budget or len(problems) > 1:
        return
    target = problems[0].settings.target_qpu_seconds
    has_labels = any(fit.iterations for fit in StoredRun(folder).fits)
    if has_labels and (target is None or target > budget):
        command = join_command(["qkm", "resume", folder, "--target-qpu-seconds", f"{budget:g}"])
        stop.add_note(f"To finish within this budget, with rougher labels: {command}")


def _run_fits(problems: list[Problem], notes: Notes, config: RunConfig) -> Summary:
    """Return the summary of a single fit, or of the fit that a sweep keeps."""
    is_sweep = len(problems) > 1
    with progress_display(sweep=is_sweep) as on_event:
        config = with_engine_options(config, on_event=on_event)
        if is_sweep:
            return run_blocking(partial(sweep, problems, notes, config))
        return run_blocking(partial(fit_alone, problems[0], notes, config)).summary


def _show_summary(summary: Summary, *, as_json: bool) -> None:
    warn(*summary["warnings"].values())
    if as_json:
        show_json(summary)
        return
    if "choice" in summary:
        choice = summary["choice"]
        show(choice["reason"], "", table("The fits", *sweep_rows(choice), text_columns=2))
    show(*summary_parts(summary))


def _elbow_path(folder: Path | None, out: Path | None, dataset: Dataset) -> Path:
    """Return a path in the run's folder, or else beside `out`, or else in the current folder."""
    if folder is not None:
        return folder / "elbow.png"
    if out is not None:
        return out.with_name(f"{out.stem}-elbow.png")
    return Path(f"{Path(dataset.name).stem}-elbow.png")


def _save_elbow_plot(choice: Summary, path: Path) -> None:
    with spinner("Drawing"):
        from qkm_runtime.reports import style
        from qkm_runtime.reports.fit_plots import draw_elbow

        figure = style.single_plot(partial(draw_elbow, choice), 3.6, width=6)
        style.save_figure(figure, path)
    notify(f"Wrote {path}")


def _command_to_repeat(problem: Problem, notes: Notes, config: RunConfig, summary: Summary) -> str:
    """Return the command that repeats a run, with the settings and the seed that it really had."""
    # The summaries of earlier releases have no goals.
    earlier_goals = tuple(Goal(**goal) for goal in summary.get("earlier_goals", []))
    settings = Settings(**summary["settings"])
    problem = replace(problem, settings=settings, earlier_goals=earlier_goals)
    swept = summary["choice"]["fits"] if "choice" in summary else []
    notes = notes | {"sweep": [swept_fit["k"] for swept_fit in swept]}
    options = config.options or EngineOptions()
    address = Address.from_name(config.backend)
    payer = {
        "account": options.account or address.account,
        "instance": options.instance or address.instance,
    }
    return repeat_command(problem, notes, summary["backend"], vars(options), summary["seed"], payer)
