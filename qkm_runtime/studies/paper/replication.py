"""Run the paper's experiments, and write their tables and figures."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from qkm_runtime.errors import InputError, did_you_mean
from qkm_runtime.reports import style
from qkm_runtime.reports.page import Card, Page
from qkm_runtime.studies.paper import figures, tables
from qkm_runtime.studies.paper.experiment import Comparison, Experiment, Results
from qkm_runtime.studies.runner import ProgressCallback, run_missing_cells
from qkm_runtime.studies.spec import expand_spec
from qkm_runtime.studies.store import Store
from qkm_runtime.studies.tables import write_csv

_SEEDS = 10


def replicate(
    name: str,
    out: Path,
    workers: int | None,
    scheduler: str | None,
    on_progress: ProgressCallback,
    *,
    quick: bool,
) -> Page:
    """Run one experiment, or "all"; write its page, tables and figures, and return the page.

    The experiments share one study under `out`, so none repeats another's runs. `quick` makes a
    small version, with one seed. The other arguments are as for `run_study`.
    """
    seeds = 1 if quick else _SEEDS
    experiments = _experiments(seeds, quick)
    if name != "all":
        if name not in experiments:
            raise InputError(
                f"There is no experiment {name!r}.{did_you_mean(name, experiments)} "
                f"The names are {', '.join(experiments)} and all."
            )
        experiments = {name: experiments[name]}

    specs = [spec for experiment in experiments.values() for spec in experiment.specs]
    cells = {cell.key: cell for spec in specs for cell in expand_spec(spec)}
    store = Store(out / "study")
    run_missing_cells(store, list(cells.values()), workers, scheduler, on_progress)

    cards = []
    for file_stem, experiment in experiments.items():
        card = experiment.make_card(Results(store))
        if card.figure is not None:
            style.save_figure(card.figure, out / f"{file_stem}.png")
        if card.rows:
            write_csv(out / f"{file_stem}.csv", _csv_rows(card))
        cards.append(replace(card, wide=True))
    subtitle = (
        "A cell reads: ours (the paper's, the difference). "
        f"Ours are simulated, medians of {seeds} seed(s)."
    )
    page = Page("Poggiali et al., replicated", subtitle, cards)
    page.write(out / f"{name}.html")
    return page


def _experiments(seeds: int, quick: bool) -> dict[str, Experiment]:
    """Return the experiments by name. Their files take the same names."""
    return {
        "datasets": Experiment([], lambda _: figures.datasets()),
        "projection": Experiment([], lambda _: figures.projection()),
        "post-selection": figures.post_selection(quick),
        "synthetic": tables.synthetic_quality(seeds, quick),
        "m1": tables.block_size_sweep(seeds, quick),
        "confusion": tables.confusion(seeds, quick),
        "elbow": figures.elbow(seeds, quick),
        "real": tables.real_quality(seeds, quick),
        "circuits": Experiment([], lambda _: tables.circuit_sizes(quick)),
        "hardware": tables.hardware(seeds, quick),
    }


def _csv_rows(card: Card) -> list[Sequence[object]]:
    """Return a card's header and rows, with three columns for each comparison."""
    header = []
    for title, entry in zip(card.header, card.rows[0], strict=True):
        header.append(title)
        if isinstance(entry, Comparison):
            unit = " %" if entry.relative else ""
            header += [f"{title}, paper", f"{title}, difference{unit}"]
    body = [[field for entry in row for field in _csv_fields(entry)] for row in card.rows]
    return [header, *body]


def _csv_fields(entry: object) -> Sequence[object]:
    if isinstance(entry, Comparison):
        return entry.ours, entry.paper, entry.difference
    return (entry,)
