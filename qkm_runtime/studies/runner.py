"""Running the cells of a study that its folder does not hold yet."""

import contextlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from qkm_runtime.reports.study_rows import Row
from qkm_runtime.studies.cells import Cell
from qkm_runtime.studies.spec import Spec, cells_of, read_spec
from qkm_runtime.studies.store import Store
from qkm_runtime.studies.workers import run_cells
from qkm_runtime.utils.checks import check_integer

Progress = Callable[[int, int], object]


def run_study(
    study: Spec | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    on_progress: Progress | None = None,
) -> list[Row]:
    """Run a study's missing cells, and return a tidy row for each of its runs.

    Args:
        study: A TOML file, or a dict with the same keys.
        out: The study's folder. Cells that are finished there are not run again.
        workers: Processes on this machine. The default is one for each core.
        scheduler: A Dask scheduler's address, to run there instead.
        on_progress: Called with the number of cells that have ended, and the number in all.
    """
    store, base = Store(Path(out).expanduser()), Path()
    if isinstance(study, str | os.PathLike):
        base = Path(study).parent
        study = read_spec(study)
    cells = cells_of(study, base, store.conventions())
    if workers is not None:
        check_integer("workers", workers, 1)
    with store.locked():
        return complete(store, cells, workers, scheduler, on_progress)


def load_study(out: str | os.PathLike[str]) -> list[Row]:
    """The rows of a stored study. A run that has not been made has the status "missing"."""
    return Store(Path(out).expanduser()).rows()


def complete(
    store: Store,
    cells: Sequence[Cell],
    workers: int | None,
    scheduler: str | None,
    on_progress: Progress | None,
) -> list[Row]:
    report = on_progress or (lambda done, total: None)
    store.begin(cells)
    missing = [cell for cell in cells if not store.is_done(cell.key)]
    kept = len(cells) - len(missing)
    report(kept, len(cells))
    with contextlib.closing(run_cells(missing, workers, scheduler)) as finished:
        for done, (cell, outcome) in enumerate(finished, start=kept + 1):
            store.put(cell, outcome)
            report(done, len(cells))
    rows = store.rows(cells)
    store.write_csv(rows)
    return rows
