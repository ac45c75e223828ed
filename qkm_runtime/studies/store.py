"""Read and write a study's folder.

study.json        the manifest: the format, what "auto" stands for, and each cell's factors
                  and the name of its true classes
cells/KEY.json    a cell's factors, the names of its inputs, and its result
inputs/NAME.npy   records, classes and the like, stored once for all the cells that use them
results.csv       a row for each cell, derived from the files above
table.csv, .tex   the medians over seeds, derived likewise
study.lock        held by the study that is writing to the folder
"""

import io
import json
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from qkm_runtime.clustering.metrics import pair_confusion, sse
from qkm_runtime.data import BUILTIN_NAMES
from qkm_runtime.errors import InputError, QkmWarning
from qkm_runtime.legacy import study_manifest
from qkm_runtime.reports.study_rows import COLUMNS, Row
from qkm_runtime.runs.validation import true_classes
from qkm_runtime.studies.cells import Cell, CellResult, same_input, tidy_row
from qkm_runtime.studies.data_sets import load_built_in
from qkm_runtime.studies.methods import AutoValues
from qkm_runtime.studies.tables import write_csv, write_table
from qkm_runtime.utils.arrays import Floats, Ints
from qkm_runtime.utils.files import write_atomically
from qkm_runtime.utils.hashing import digest

FORMAT_VERSION = 1
MANIFEST = "study.json"

# How far another machine's last digits may move a figure, as a share of its scale.
_TOLERANCE = 1e-7
# A cell's key rounds each column to 1e-7 of its range. Where the range is more than this many times
# the usual gap between values, that rounding may hide a change.
_COARSE_RANGE = 1e5


class Store:
    """One study's folder. Call the methods that write to it inside `locked`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Make the folder, and keep other studies from writing to it meanwhile.

        Raises:
            InputError: Another study is writing to the folder, or it cannot be made.
        """
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"The study cannot be written to {self.folder}: {error}.") from error
        lock = FileLock(self.folder / "study.lock", timeout=0, thread_local=False)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"Another study is already writing to {self.folder}. Wait for it, or use another "
                "folder (--out)."
            ) from None
        except (OSError, NotImplementedError) as error:
            # Some clusters' file systems have no locks, and a study alone needs none.
            message = f"{self.folder} cannot be locked ({error}). Run one study at a time in it."
            warnings.warn(message, QkmWarning, stacklevel=2)
        try:
            yield
        finally:
            lock.release()

    def auto_values(self) -> AutoValues:
        """Return what "auto" stood for when the study began."""
        if not (self.folder / MANIFEST).exists():
            return AutoValues()
        manifest = self.manifest()
        return AutoValues(manifest["auto"], manifest["max_iter"], manifest["split_merge"])

    def set_grid(self, cells: Sequence[Cell]) -> None:
        """Make `cells` the study's grid, and delete results of other input under their keys.

        Other cells of an earlier grid stay, and may be used again.
        """
        grid = {cell.key: cell.factors for cell in cells}
        auto = self.auto_values()
        manifest = {
            "format": FORMAT_VERSION,
            "auto": auto.variant,
            "max_iter": auto.max_iter,
            "split_merge": auto.split_merge,
            "cells": grid,
        }
        try:
            (self.folder / "cells").mkdir(exist_ok=True)
            (self.folder / "inputs").mkdir(exist_ok=True)
            manifest["classes"] = self._save_classes(cells)
            # These go first, so that the new grid never lists them, even after a crash.
            for cell in cells:
                if not self._holds_result_of(cell):
                    self._cell_path(cell.key).unlink(missing_ok=True)
            write_atomically(self.folder / MANIFEST, json.dumps(manifest).encode())
        except OSError as error:
            raise InputError(f"The study cannot be written to {self.folder}: {error}.") from error

    def manifest(self) -> dict[str, Any]:
        """Return the content of `study.json`, with whatever an earlier release left out.

        Raises:
            InputError: It is missing or damaged, or has a newer format.
        """
        try:
            manifest: dict[str, Any] = json.loads((self.folder / MANIFEST).read_bytes())
            version = int(manifest["format"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self.folder} holds no study that can be read: {error}.") from error
        if version > FORMAT_VERSION:
            raise InputError(
                f"The study in {self.folder} has format {version}, which is newer than the format "
                f"{FORMAT_VERSION} that this qkm_runtime reads. Upgrade qkm_runtime."
            )
        return study_manifest(manifest)

    def result(self, key: str) -> CellResult | None:
        """Return a cell's stored result, or None if its file is missing or damaged."""
        try:
            result: CellResult = json.loads(self._cell_path(key).read_bytes())["outcome"]
        except (OSError, ValueError, KeyError, TypeError):
            return None
        return result

    def is_done(self, key: str) -> bool:
        """Return whether a cell has been run and did not fail."""
        result = self.result(key) or {}
        return result.get("status") == "done"

    def save_result(self, cell: Cell, result: CellResult) -> None:
        """Store a cell's result, together with the inputs that it came from."""
        stored = {
            "format": FORMAT_VERSION,
            "factors": cell.factors,
            "inputs": {kind: self._save_input(array) for kind, array in cell.inputs.items()},
            "outcome": result,
        }
        write_atomically(self._cell_path(cell.key), json.dumps(stored).encode())

    def rows(self, cells: Sequence[Cell] | None = None) -> list[Row]:
        """Return a tidy row for each of `cells`, or by default for each cell of the stored grid."""
        if cells is not None:
            return [
                tidy_row(cell.key, cell.factors, self.result(cell.key), cell.data.classes)
                for cell in cells
            ]
        manifest = self.manifest()
        load_classes = cache(self._load_classes)
        built_in_classes = cache(_built_in_classes)
        rows = []
        for key, factors in manifest["cells"].items():
            result = self.result(key)
            if "classes" in manifest:
                classes = load_classes(manifest["classes"].get(key))
            else:
                # Earlier releases stored no classes, but a built-in set's can be made again.
                classes = built_in_classes(factors["data"], factors["n_records"])
            if not _was_scored_against(result, classes):
                classes = None
            rows.append(tidy_row(key, factors, result, classes))
        return rows

    def versions(self) -> list[str]:
        """Return a line of text for each set of library versions that made some of the runs."""
        lines = set()
        for key in self.manifest()["cells"]:
            result = self.result(key) or {}
            if versions := result.get("versions"):
                lines.add(", ".join(f"{name} {version}" for name, version in versions.items()))
        return sorted(lines)

    def save_rows(self, rows: Sequence[Row]) -> None:
        """Write `results.csv`, and the medians over seeds as `table.csv` and `table.tex`."""
        body = ([row[column] for column in COLUMNS] for row in rows)
        write_csv(self.folder / "results.csv", [COLUMNS, *body])
        write_table(rows, self.folder / "table.csv")
        write_table(rows, self.folder / "table.tex")

    def _cell_path(self, key: str) -> Path:
        return self.folder / "cells" / f"{key}.json"

    def _input_path(self, name: str) -> Path:
        return self.folder / "inputs" / f"{name}.npy"

    def _save_input(self, array: Floats | Ints) -> str:
        """Store an array once for all the cells that use it, and return its name."""
        name = digest(array)
        if not self._input_path(name).exists():
            content = io.BytesIO()
            np.save(content, array)
            write_atomically(self._input_path(name), content.getvalue())
        return name

    def _save_classes(self, cells: Sequence[Cell]) -> dict[str, str]:
        """Store each data set's true classes, and return their name for each cell that has any."""
        data_sets = {cell.data for cell in cells}
        names = {
            data: self._save_input(data.classes) for data in data_sets if data.classes is not None
        }
        return {cell.key: names[cell.data] for cell in cells if cell.data in names}

    def _load_classes(self, name: str | None) -> Ints | None:
        """Return the classes that have this name, or None if their file is missing or damaged."""
        if name is None:
            return None
        try:
            return np.asarray(np.load(self._input_path(name)))
        except (OSError, EOFError, ValueError):
            return None

    def _holds_result_of(self, cell: Cell) -> bool:
        """Return whether the file under the cell's key is a result for the cell's own input."""
        try:
            stored = json.loads(self._cell_path(cell.key).read_bytes())
            if "inputs" not in stored:
                return _summary_fits(stored["outcome"]["summary"], cell.data.records)
            names = stored["inputs"]
            return all(
                self._is_stored_input(kind, names[kind], array)
                for kind, array in cell.inputs.items()
            )
        except (FileNotFoundError, EOFError, ValueError, LookupError, TypeError):
            return False

    def _is_stored_input(self, kind: str, name: str, array: Floats) -> bool:
        # The name is a hash of every digit, so an equal name spares reading the file.
        return name == digest(array) or same_input(kind, np.load(self._input_path(name)), array)


def _built_in_classes(name: str, n_records: int) -> Ints | None:
    """Return the true classes of the built-in set of this name, or None if there is no such set."""
    if name not in BUILTIN_NAMES:
        return None
    dataset = load_built_in(name, n_records)
    return true_classes(dataset.truth, len(dataset.features))


def _was_scored_against(result: CellResult | None, classes: Ints | None) -> bool:
    """Return whether a result's labels and these classes give the pair confusion that it stored."""
    summary = (result or {}).get("summary", {})
    stored = summary.get("pair_confusion")
    if classes is None or not stored or len(classes) != len(summary["labels"]):
        return False
    shares = pair_confusion(classes, summary["labels"])
    return all(math.isclose(share, stored[name]) for name, share in shares.items())


def _summary_fits(summary: dict[str, Any], records: Floats) -> bool:
    """Return whether a summary's labels, centroids and SSE hold for these records.

    This is all that a cell of an earlier release can prove, since it stored no records.
    """
    labels = np.array(summary["labels"])
    centroids = np.array(summary["centroids"])
    if not math.isclose(sse(records, centroids, labels), summary["sse"], rel_tol=_TOLERANCE):
        return False
    if not any(_is_hashed_coarsely(column) for column in records.T):
        return True
    # A far value can swamp the SSE as it does the hash, so each cluster must fit by itself too.
    rounding = 16 * np.spacing(np.abs(records).max(axis=0))
    for label in np.unique(labels):
        members = records[labels == label]
        error = np.abs(members.mean(axis=0) - centroids[label])
        if np.any(error > rounding + _TOLERANCE * np.ptp(members, axis=0)):
            return False
    return True


def _is_hashed_coarsely(column: Floats) -> bool:
    """Return whether far values make a cell's key blind to changes in this column."""
    gaps = np.diff(np.unique(column))
    return len(gaps) > 0 and bool(gaps.sum() > _COARSE_RANGE * np.median(gaps))
