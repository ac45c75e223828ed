"""Running the paper's experiments, and writing out what they show."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from qkm_runtime.errors import InputError, suggestion
from qkm_runtime.reports import style
from qkm_runtime.reports.page import Card, Page
from qkm_runtime.studies.paper import circuit_costs, hardware, pictures, quality
from qkm_runtime.studies.paper.exhibits import Compared, Experiment, Results
from qkm_runtime.studies.runner import Progress, complete
from qkm_runtime.studies.spec import cells_of
from qkm_runtime.studies.store import Store, write_csv
from qkm_runtime.utils.checks import check_integer

SEEDS = 10
READING = (
    "A cell reads: ours (the paper's, the difference). Ours are simulated, medians of {} seed(s)."
)


def _experiments(seeds: int, quick: bool) -> dict[str, Experiment]:
    """By the name of each, which its files take too."""
    return {
        "datasets": Experiment([], lambda _: pictures.datasets()),
        "projection": Experiment([], lambda _: pictures.projection()),
        "post-selection": circuit_costs.post_selection(quick),
        "synthetic": quality.synthetic(seeds, quick),
        "m1": quality.block_sweep(seeds, quick),
        "confusion": quality.confusion(seeds, quick),
        "elbow": pictures.elbow(seeds, quick),
        "real": quality.real(seeds, quick),
        "circuits": Experiment([], lambda _: circuit_costs.sizes(quick)),
        "hardware": hardware.hardware(seeds, quick),
    }


def replicate(
    name: str,
    out: Path,
    workers: int | None,
    scheduler: str | None,
    advance: Progress,
    *,
    quick: bool,
) -> Page:
    """One experiment, or "all". They share one study, so none repeats another's runs."""
    seeds = 1 if quick else SEEDS
    known = _experiments(seeds, quick)
    if name != "all" and name not in known:
        raise InputError(
            f"There is no experiment {name!r}.{suggestion(name, known)} "
            f"The names are {', '.join(known)} and all."
        )
    chosen = known if name == "all" else {name: known[name]}
    cells = {c.key: c for each in chosen.values() for spec in each.specs for c in cells_of(spec)}
    store = Store(out / "study")
    if workers is not None:
        check_integer("workers", workers, 1)
    with store.locked():
        complete(store, list(cells.values()), workers, scheduler, advance)
    cards = [replace(each.present(Results(store)), wide=True) for each in chosen.values()]
    for key, card in zip(chosen, cards, strict=True):
        if card.figure is not None:
            style.save(card.figure, out / f"{key}.png")
        if card.rows:
            write_csv(out / f"{key}.csv", _spread_out(card))
    page = Page("Poggiali et al., replicated", READING.format(seeds), cards)
    page.write(out / f"{name}.html")
    return page


def _spread_out(card: Card) -> list[Sequence[object]]:
    """Each comparison as three columns."""
    header: list[str] = []
    for title, *cells in zip(card.header, *card.rows, strict=True):
        header.append(str(title))
        if isinstance(cells[0], Compared):
            header += [f"{title}, paper", f"{title}, difference" + " %" * cells[0].relative]

    def parts(cell: object) -> Sequence[object]:
        return (cell.ours, cell.paper, cell.difference) if isinstance(cell, Compared) else (cell,)

    return [header, *([part for cell in row for part in parts(cell)] for row in card.rows)]
