"""`qkm study`, `qkm paper` and `qkm report`."""

from collections.abc import Sequence
from pathlib import Path

from qkm_runtime.checkup.page import checkup_page
from qkm_runtime.cli.console import show, show_json, tell
from qkm_runtime.cli.exits import repeatable
from qkm_runtime.cli.tally_bar import tally_bar
from qkm_runtime.errors import InputError, QkmError
from qkm_runtime.reports import style
from qkm_runtime.reports.page import Card
from qkm_runtime.reports.run_page import run_page
from qkm_runtime.reports.study_page import study_page
from qkm_runtime.reports.study_plots import overview_figure
from qkm_runtime.reports.study_rows import failures, median_table
from qkm_runtime.reports.text_table import table
from qkm_runtime.runs.stored import StoredRun
from qkm_runtime.studies import run_study
from qkm_runtime.studies.paper.replication import replicate
from qkm_runtime.studies.store import MANIFEST, Store


def study(
    file: Path, out: Path | None, workers: int | None, scheduler: str | None, *, as_json: bool
) -> None:
    out = out or file.with_name(f"{file.stem}-results")
    with repeatable(), tally_bar("Runs") as advance:
        rows = run_study(file, out, workers=workers, scheduler=scheduler, on_progress=advance)
    style.save(overview_figure(rows), out / "study.png")
    if as_json:
        show_json(rows)
    else:
        title = "Medians over seeds ± half the quartiles' span (simulated)"
        show(table(title, *median_table(rows)))
    tell(*failures(rows), f"Wrote {out / 'results.csv'} and {out / 'study.png'}")
    if all(row["status"] == "failed" for row in rows):
        raise QkmError("Every run of the study failed.")


def paper(name: str, out: Path, workers: int | None, scheduler: str | None, *, quick: bool) -> None:
    with repeatable(), tally_bar("Runs") as advance:
        page = replicate(name, out, workers, scheduler, advance, quick=quick)
    show_tables(page.cards)
    show(page.subtitle)
    tell(f"Wrote {out / name}.html, with each table and figure beside it")


def show_tables(cards: Sequence[Card]) -> None:
    for card in cards:
        if card.rows:
            show(table(card.title, card.header, card.rows, left=card.left))
            show(*([card.note, ""] if card.note else []))


def report(folder: Path, out: Path | None) -> None:
    if out is not None and out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out must name an .html file; got {out}.")
    if (folder / MANIFEST).is_file():
        store = Store(folder)
        page = study_page(folder.resolve().name, store.rows(), store.versions())
    else:
        run = StoredRun(folder)
        found = run.checkup and (run.checkup.result or run.checkup.settings.get("so_far"))
        page = checkup_page(found) if found else run_page(run)
    show(str(page.write(out or folder / "report.html")))
