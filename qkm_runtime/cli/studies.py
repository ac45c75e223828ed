"""The commands that make tables and pages: `qkm study`, `paper`, `hw-demo` and `report`."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qkm_runtime.checkup.page import checkup_page
from qkm_runtime.cli.consent import confirm_fits
from qkm_runtime.cli.console import notify, progress_bar, show, show_json, warn
from qkm_runtime.cli.exits import advise_repeating
from qkm_runtime.cli.inputs import with_engine_options
from qkm_runtime.devices.address import is_mock
from qkm_runtime.devices.backends import IDEAL, backend_name, is_real
from qkm_runtime.engine import EngineOptions, run_blocking
from qkm_runtime.errors import InputError, QkmError, QkmWarning
from qkm_runtime.reports import style
from qkm_runtime.reports.page import Card, Page
from qkm_runtime.reports.run_page import run_page
from qkm_runtime.reports.study_report import overview_figure, study_page
from qkm_runtime.reports.study_rows import failure_messages
from qkm_runtime.reports.study_tables import median_table
from qkm_runtime.reports.text_table import table
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.progress import progress_display
from qkm_runtime.runs.stored import StoredRun
from qkm_runtime.runs.wording import seconds_basis
from qkm_runtime.studies import run_study
from qkm_runtime.studies.paper.demo import (
    DemoRun,
    demo_cards,
    demo_figure,
    demo_problems,
    run_demo_fits,
)
from qkm_runtime.studies.paper.replication import replicate
from qkm_runtime.studies.store import MANIFEST, Store
from qkm_runtime.utils.checks import check_choice


def study(
    file: Path,
    out: Path | None,
    workers: int | None,
    scheduler: str | None,
    *,
    figure_format: str,
    as_json: bool,
) -> None:
    """Run the study that a TOML file describes, plot it, and show its medians."""
    out = out or file.with_name(f"{file.stem}-results")
    check_choice("--figure-format", figure_format, ("png", "pdf", "svg"))
    with advise_repeating(), progress_bar("Runs") as on_progress, warnings.catch_warnings():
        # A warning about the grid is shown at once, and without Python's file and line.
        warnings.simplefilter("always", QkmWarning)
        warnings.showwarning = lambda message, *_, **__: notify(f"Warning: {message}")
        rows = run_study(file, out, workers=workers, scheduler=scheduler, on_progress=on_progress)
    figure = style.save_figure(overview_figure(rows), out / f"study.{figure_format}")
    if as_json:
        show_json(rows)
    else:
        title = "Medians over seeds ± half the quartiles' span (simulated)"
        show(table(title, *median_table(rows, narrow=True)))
    notify(
        *failure_messages(rows),
        f"Wrote results.csv, table.csv, table.tex and {figure.name} in {out}",
    )
    if all(row["status"] == "failed" for row in rows):
        raise QkmError("Every run of the study failed.")


def paper(name: str, out: Path, workers: int | None, scheduler: str | None, *, quick: bool) -> None:
    """Replicate one of the paper's experiments, or all, and show the tables."""
    with advise_repeating(), progress_bar("Runs") as on_progress:
        page = replicate(name, out, workers, scheduler, on_progress, quick=quick)
    _show_tables(page.cards)
    show(page.subtitle)
    notify(f"Wrote {out / name}.html, with each table and figure beside it")


def hw_demo(
    backend: str,
    out: Path,
    seed: int,
    budget: float | None,
    account: str | None,
    instance: str | None,
    *,
    yes: bool,
) -> None:
    """Run the paper's hardware experiment on the ideal simulator and on `backend`, and compare."""
    problems = demo_problems(seed)
    config = RunConfig(
        backend_name(backend),
        max_qpu_seconds=budget,
        options=EngineOptions(account=account, instance=instance),
    )
    out.mkdir(parents=True, exist_ok=True)
    if is_real(backend):
        folder = out / f"run-{backend}-seed-{seed}"
        notify(f"The run's journal is in {folder}")
        config = replace(config, run_dir=folder)
        if not yes and budget is None:
            config = confirm_fits(config, folder, problems)

    with advise_repeating(), progress_display() as show_event:

        def on_event(event: dict[str, Any]) -> None:
            # The iterations of six fits at once would only confuse.
            if event["event"] != "iteration":
                show_event(event)

        config = with_engine_options(config, on_event=on_event)
        ideal_runs: list[DemoRun] = []
        if backend != IDEAL:
            ideal_config = RunConfig(IDEAL, options=config.options)
            ideal_runs, _ = run_blocking(partial(run_demo_fits, problems, ideal_config))
        device_runs, usage = run_blocking(partial(run_demo_fits, problems, config))

    runs = ideal_runs + device_runs
    _show_tables(demo_cards(runs))
    for run in runs:
        if run.summary["stopped"] == "signal lost":
            warn(f"the signal was lost in {' on '.join(run.names)}.")
    basis = seconds_basis(usage)
    if not is_real(backend):
        basis += "; our rows are all simulated"
    elif is_mock(backend):
        basis += "; it is a mock device, so its rows are random data"
    device = device_runs[-1].summary["backend"]
    show(f"QPU seconds of the six fits on {device}: {usage['qpu_seconds']:.0f} ({basis})")
    plot = style.save_figure(demo_figure(runs, len(problems)), out / "clusters.png")
    notify(f"Wrote {plot}")


def _show_tables(cards: Sequence[Card]) -> None:
    for card in cards:
        if not card.rows:
            continue
        show(table(card.title, card.header, card.rows, text_columns=card.text_columns))
        if card.note:
            show(card.note, "")


def report(folder: Path, out: Path | None) -> None:
    """Write the HTML page of the study, the checkup or the run in a folder, and show its path."""
    if out is not None and out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out must name an .html file; got {out}.")
    path = _page_for(folder).write(out or folder / "report.html")
    show(str(path))


def _page_for(folder: Path) -> Page:
    if (folder / MANIFEST).is_file():
        store = Store(folder)
        return study_page(folder.resolve().name, store.rows(), store.versions())
    run = StoredRun(folder)
    if run.checkup is not None:
        findings = run.checkup.result or run.checkup.settings.get("so_far")
        if findings:
            return checkup_page(findings)
    return run_page(run)
