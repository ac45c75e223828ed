"""Running the paper's experiments, and writing out what they show."""

from collections.abc import Sequence
from pathlib import Path

from qkm_runtime.errors import InputError, suggestion
from qkm_runtime.reports import style
from qkm_runtime.reports.page import Card, Page
from qkm_runtime.studies.paper import circuit_costs, hardware, pictures, quality
from qkm_runtime.studies.paper.exhibits import Compared, Exhibit, Results
from qkm_runtime.studies.runner import Progress, complete
from qkm_runtime.studies.spec import cells_of
from qkm_runtime.studies.store import Store, write_csv

EXPERIMENTS = {
    "datasets": pictures.datasets,
    "projection": pictures.projection,
    "post-selection": circuit_costs.post_selection,
    "synthetic": quality.synthetic,
    "m1": quality.block_sweep,
    "confusion": quality.confusion,
    "elbow": pictures.elbow,
    "real": quality.real,
    "circuits": circuit_costs.sizes,
    "hardware": hardware.hardware,
}
SEEDS = 10
READING = (
    "A cell reads: ours (the paper's, the difference). Ours are simulated, medians of {} seed(s)."
)


def replicate(
    name: str,
    out: Path,
    *,
    quick: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    on_progress: Progress | None = None,
) -> tuple[list[Exhibit], Page]:
    """One experiment, or "all". They share one study, so none repeats another's runs."""
    if name != "all" and name not in EXPERIMENTS:
        raise InputError(
            f"There is no experiment {name!r}.{suggestion(name, EXPERIMENTS)} "
            f"The names are {', '.join(EXPERIMENTS)} and all."
        )
    seeds = 1 if quick else SEEDS
    chosen = [make(seeds, quick) for key, make in EXPERIMENTS.items() if name in (key, "all")]
    cells = {cell.key: cell for each in chosen for spec in each.specs for cell in cells_of(spec)}
    store = Store(out / "study")
    complete(store, list(cells.values()), workers, scheduler, on_progress)
    exhibits = [exhibit for each in chosen for exhibit in each.present(Results(store))]
    for exhibit in exhibits:
        if exhibit.figure is not None:
            style.save(exhibit.figure, out / f"{exhibit.name}.png")
        if exhibit.rows:
            write_csv(out / f"{exhibit.name}.csv", _spread_out(exhibit))
    cards = [Card(e.title, e.note, e.figure, e.header, e.rows, e.left, wide=True) for e in exhibits]
    page = Page("Poggiali et al., replicated", READING.format(seeds), cards)
    page.write(out / f"{name}.html")
    return exhibits, page


def _spread_out(exhibit: Exhibit) -> list[Sequence[object]]:
    """Each comparison as three columns."""
    header: list[str] = []
    for title, *cells in zip(exhibit.header, *exhibit.rows, strict=True):
        header.append(str(title))
        if isinstance(cells[0], Compared):
            header += [f"{title}, paper", f"{title}, difference" + " %" * cells[0].relative]

    def parts(cell: object) -> Sequence[object]:
        return (cell.ours, cell.paper, cell.difference) if isinstance(cell, Compared) else (cell,)

    return [header, *([part for cell in row for part in parts(cell)] for row in exhibit.rows)]
