"""Run the cells of a study that its folder does not hold yet."""

import contextlib
import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qkm_runtime.errors import InputError, QkmWarning
from qkm_runtime.reports.study_rows import Row
from qkm_runtime.studies.cells import Cell
from qkm_runtime.studies.spec import expand_spec, read_spec, unused_factor_warnings
from qkm_runtime.studies.store import Store
from qkm_runtime.studies.workers import run_cells
from qkm_runtime.utils.arrays import Ints
from qkm_runtime.utils.checks import check_integer

ProgressCallback = Callable[[int, int], object]


def run_study(
    study: Mapping[str, Any] | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    on_progress: ProgressCallback | None = None,
) -> list[Row]:
    """Make the runs of a study that its folder lacks, and return a row for each of its runs.

    Args:
        study: A TOML file, or a dict with the same keys.
        out: The study's folder. Runs that are finished there are not made again.
        workers: The number of processes on this machine. The default is one for each core.
        scheduler: A Dask scheduler's address, to run there instead.
        on_progress: Called with the number of runs that have ended, and the number in all.

    Returns:
        A dict for each run, with the columns of `results.csv`. A run that failed has the `status`
        "failed", and its reason under `note`.

    Raises:
        InputError: The description has a mistake, or another study is writing to the folder.

    Example:
        >>> study = {"data": "blobs3", "k": [2, 3], "seeds": 1, "baselines": []}
        >>> rows = run_study(study, "my-study", workers=1)
        >>> [(row["k"], row["status"]) for row in rows]
        [(2, 'done'), (3, 'done')]
        >>> load_study("my-study") == rows
        True
        >>> load_labels("my-study", rows[0]).shape
        (16,)
    """
    store = Store(Path(out).expanduser())
    data_folder = Path()
    if isinstance(study, str | os.PathLike):
        data_folder = Path(study).parent
        study = read_spec(study)
    cells = expand_spec(study, data_folder, store.auto_values())
    for message in unused_factor_warnings(study, cells):
        warnings.warn(message, QkmWarning, stacklevel=2)
    return run_missing_cells(store, cells, workers, scheduler, on_progress)


def load_study(out: str | os.PathLike[str]) -> list[Row]:
    """Return the rows of a stored study. A run that has not been made has the status "missing"."""
    return Store(Path(out).expanduser()).rows()


def load_labels(out: str | os.PathLike[str], row: Mapping[str, Any]) -> Ints:
    """Return the labels of one run of a stored study, with the shape (n_records,).

    Args:
        out: The study's folder.
        row: The run's row, from `run_study`, `load_study`, `results.csv` or a data frame of them.

    Raises:
        InputError: The folder holds no finished run for that row.
    """
    try:
        key = str(row["cell"])
    except (LookupError, TypeError):
        key = ""
    if not re.fullmatch("[0-9a-f]+", key):
        raise InputError("row must be one row of a study, with its column 'cell'.")
    result = Store(Path(out).expanduser()).result(key)
    if result is None:
        raise InputError(f"{out} holds no result for this row. Is it the folder of its study?")
    if result["status"] != "done":
        raise InputError(f"This run has no labels, since it failed: {result['reason']}")
    return np.array(result["summary"]["labels"])


def run_missing_cells(
    store: Store,
    cells: Sequence[Cell],
    workers: int | None,
    scheduler: str | None,
    on_progress: ProgressCallback | None,
) -> list[Row]:
    """Make `cells` the store's grid, run those that it lacks, and write and return all the rows.

    Each result is stored as it arrives, so an interruption loses only the cells under way.
    """
    if workers is not None:
        check_integer("workers", workers, 1)
    report_progress = on_progress or (lambda done, total: None)
    with store.locked():
        store.set_grid(cells)
        missing = [cell for cell in cells if not store.is_done(cell.key)]
        n_ended = len(cells) - len(missing)
        report_progress(n_ended, len(cells))
        # Closing the generator stops the workers, also after an interruption.
        with contextlib.closing(run_cells(missing, workers, scheduler)) as finished:
            for cell, result in finished:
                store.save_result(cell, result)
                n_ended += 1
                report_progress(n_ended, len(cells))
        rows = store.rows(cells)
        store.save_rows(rows)
    return rows
