"""`qkm fit`, `qkm plan` and `qkm resume`."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from qkm_runtime.cli.checking import finish_checkup
from qkm_runtime.cli.consent import agreed, show_plans
from qkm_runtime.cli.console import show, show_json, tell, working
from qkm_runtime.cli.exits import resumable
from qkm_runtime.cli.flags import ProblemFlags
from qkm_runtime.cli.inputs import config_from, problems_from, with_options
from qkm_runtime.cli.reading import data_arguments
from qkm_runtime.clustering.settings import Settings
from qkm_runtime.data import Dataset, check_output, write_labelled
from qkm_runtime.devices.backends import is_named
from qkm_runtime.engine import EngineOptions, run_blocking
from qkm_runtime.errors import InputError
from qkm_runtime.reports.repeating import to_repeat
from qkm_runtime.reports.tables import summary_parts, sweep_rows
from qkm_runtime.reports.text_table import table
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.fit import fit_alone
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.progress import progress_display
from qkm_runtime.runs.source import Source
from qkm_runtime.runs.stored import Notes, StoredRun
from qkm_runtime.runs.summary import Summary
from qkm_runtime.runs.sweep import sweep, swept_fits
from qkm_runtime.utils.flag_names import with_flags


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
    config = replace(config_from(flags), run_dir=run_dir, max_qpu_seconds=budget)
    problems, source = problems_from(flags, dataset)
    notes = source.as_notes() | {"arguments": data_arguments(flags)}
    if out is not None:
        check_output(out, dataset)
    folder = config.folder_for(*problems)
    if folder is not None:
        # Kept so that a resume can write `--out` with the input file gone.
        notes |= {"dataset": dataset.to_json(), "out": out and str(out.absolute())}
        if config.runtime().real and not yes and budget is None:
            config = agreed(config, folder, problems)
        if run_dir is None:
            tell(f"The run's journal is in {folder}")
    _run(problems, notes, replace(config, run_dir=folder), dataset, out, as_json)


def show_plan(flags: ProblemFlags, dataset: Dataset, *, as_json: bool) -> None:
    problems, _ = problems_from(flags, dataset)
    plans = show_plans(problems, config_from(flags), (lambda *parts: None) if as_json else show)
    if as_json:
        show_json(plans if len(plans) > 1 else plans[0])


def resume(
    folder: Path, budget: float | None, instance: str | None, *, out: Path | None, as_json: bool
) -> None:
    run = StoredRun(folder)
    if run.checkup is not None:
        if out is None and (page := run.checkup.settings.get("out")) and Path(page).parent.is_dir():
            out = Path(page)
        finish_checkup(config_of(run, budget, instance), out, as_json=as_json)
        return
    fits = swept_fits(run) or run.fits[: len(run.fits) == 1]
    if not fits or not is_named(run.backend):
        raise InputError(
            f"{run.folder} does not hold one fit on a named backend, so the command line cannot "
            "rebuild it. Run the script that made it again, which resumes it."
        )
    problem, notes = fits[0].problem, fits[0].notes
    stored = notes.get("dataset")
    names = tuple(Source.of(problem, notes).feature_names)
    dataset = Dataset.from_json(stored) if stored else Dataset("data", problem.records, names)
    if out is None and notes.get("out"):
        out = Path(notes["out"])
        out = out if not run.finished or _is_still_due(out, run) else None
    if out is not None:
        check_output(out, dataset)
    problems = [each.problem for each in fits]
    _run(problems, notes, config_of(run, budget, instance), dataset, out, as_json)


def _is_still_due(out: Path, run: StoredRun) -> bool:
    """Whether the run was stopped between its last job and writing its file."""
    ended = max((job.ended or 0 for job, _ in run.jobs), default=0)
    return out.stat().st_mtime < ended if out.exists() else out.parent.is_dir()


def config_of(run: StoredRun, budget: float | None, instance: str | None) -> RunConfig:
    """The run's own config, but for what the user now gives."""
    config = RunConfig.of_run(run)
    config = with_options(config, instance=instance) if instance else config
    return config if budget is None else replace(config, max_qpu_seconds=budget)


def _run(
    problems: list[Problem],
    notes: Notes,
    config: RunConfig,
    dataset: Dataset,
    out: Path | None,
    as_json: bool,
) -> None:
    folder, options = config.folder_for(*problems), config.options or EngineOptions()
    with resumable(folder), progress_display(sweep=len(problems) > 1) as hook:
        config = with_options(config, on_event=hook)
        if len(problems) > 1:
            summary = run_blocking(partial(sweep, problems, notes, config))
        else:
            summary = run_blocking(partial(fit_alone, problems[0], notes, config)).summary
    summary = Source.of(problems[0], notes).presented(summary)
    # The file first: whatever goes wrong with the display, the result has been paid for.
    try:
        if out is not None:
            tell(*write_labelled(out, dataset, summary["labels"], summary["confidence"]))
    finally:
        _show(summary, as_json)
    if out is not None:
        tell(f"Wrote {out}")
    if "choice" in summary:
        _save_elbow(summary["choice"], folder, out, dataset)
    kept = replace(problems[0], settings=Settings(**summary["settings"]))
    notes = notes | {"sweep": [fit["k"] for fit in summary.get("choice", {}).get("fits", [])]}
    command = to_repeat(kept, notes, summary["backend"], vars(options), summary["seed"])
    tell(f"To repeat this run: {command}")


def _show(summary: Summary, as_json: bool) -> None:
    tell(*(f"Warning: {with_flags(message)}" for message in summary["warnings"].values()))
    if as_json:
        show_json(summary)
        return
    if choice := summary.get("choice"):
        show(choice["reason"], "", table("The fits", *sweep_rows(choice), left=2))
    show(*summary_parts(summary))


def _save_elbow(choice: Summary, folder: Path | None, out: Path | None, dataset: Dataset) -> None:
    with working("Drawing"):
        from qkm_runtime.reports import style
        from qkm_runtime.reports.fit_plots import draw_elbow

        figure = style.drawn(partial(draw_elbow, choice), 3.6, width=6)
        beside = out or Path(Path(dataset.name).name)
        path = folder / "elbow.png" if folder else beside.with_name(f"{beside.stem}-elbow.png")
        style.save(figure, path)
    tell(f"Wrote {path}")
