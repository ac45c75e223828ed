"""A study's folder: a manifest, a JSON file for each finished cell, its inputs, and the CSV."""

import io
import json
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from qkm_runtime.clustering.metrics import sse
from qkm_runtime.data.writers import delimited_bytes
from qkm_runtime.errors import InputError, QkmWarning
from qkm_runtime.legacy import Conventions, study_manifest
from qkm_runtime.reports.study_rows import COLUMNS, Row
from qkm_runtime.studies.cells import Cell, Outcome, tidy_row
from qkm_runtime.utils.arrays import Floats
from qkm_runtime.utils.files import write_atomically
from qkm_runtime.utils.hashing import digest, same_values

FORMAT_VERSION = 1
MANIFEST = "study.json"

# How far another machine's last digits may move a figure, as a share of its scale.
_TOLERANCE = 1e-7
# A cell's key rounds each column to 1e-7 of its range. Where the range is more than this many times
# the usual gap between values, that rounding may hide a change.
_COARSE_RANGE = 1e5


class Store:
    """Reads and writes one study's folder."""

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

    def conventions(self) -> Conventions:
        """What "auto" stood for when the study began."""
        if not (self.folder / MANIFEST).exists():
            return Conventions()
        manifest = self.manifest()
        return Conventions(manifest["auto"], manifest["max_iter"])

    def begin(self, cells: Sequence[Cell]) -> None:
        """Make `cells` the study's grid, and delete results of other input under their keys.

        Other cells of an earlier grid stay, and may be used again.
        """
        grid = {cell.key: cell.factors for cell in cells}
        begun = self.conventions()
        manifest = {
            "format": FORMAT_VERSION,
            "auto": begun.auto_variant,
            "max_iter": begun.max_iter,
            "cells": grid,
        }
        try:
            (self.folder / "cells").mkdir(exist_ok=True)
            (self.folder / "inputs").mkdir(exist_ok=True)
            # These go first, so that the new grid never lists them, even after a crash.
            for cell in cells:
                if not self._holds_result_of(cell):
                    self._path(cell.key).unlink(missing_ok=True)
            write_atomically(self.folder / MANIFEST, json.dumps(manifest).encode())
        except OSError as error:
            raise InputError(f"The study cannot be written to {self.folder}: {error}.") from error

    def manifest(self) -> dict[str, Any]:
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

    def outcome(self, key: str) -> Outcome | None:
        """A file that is missing or damaged is a cell to run."""
        try:
            outcome: Outcome = json.loads(self._path(key).read_bytes())["outcome"]
        except (OSError, ValueError, KeyError, TypeError):
            return None
        return outcome

    def is_done(self, key: str) -> bool:
        return (self.outcome(key) or {}).get("status") == "done"

    def put(self, cell: Cell, outcome: Outcome) -> None:
        stored = {
            "format": FORMAT_VERSION,
            "factors": cell.factors,
            "inputs": {kind: self._put_input(array) for kind, array in cell.inputs.items()},
            "outcome": outcome,
        }
        write_atomically(self._path(cell.key), json.dumps(stored).encode())

    def rows(self, cells: Sequence[Cell] | None = None) -> list[Row]:
        """Return a tidy row for each of `cells`, or by default for each cell of the stored grid."""
        grid = self.manifest()["cells"] if cells is None else {c.key: c.factors for c in cells}
        return [tidy_row(key, factors, self.outcome(key)) for key, factors in grid.items()]

    def versions(self) -> list[str]:
        """Each set of library versions that made some of the study's runs."""
        made_with = ((self.outcome(key) or {}).get("versions") for key in self.manifest()["cells"])
        return sorted({", ".join(map(" ".join, each.items())) for each in made_with if each})

    def write_csv(self, rows: Sequence[Row]) -> None:
        cells = ([row[column] for column in COLUMNS] for row in rows)
        write_csv(self.folder / "results.csv", [COLUMNS, *cells])

    def _path(self, key: str) -> Path:
        return self.folder / "cells" / f"{key}.json"

    def _input_path(self, name: str) -> Path:
        return self.folder / "inputs" / f"{name}.npy"

    def _put_input(self, array: Floats) -> str:
        """Store an array once for all the cells that use it, and return its name."""
        name = digest(array)
        if not self._input_path(name).exists():
            content = io.BytesIO()
            np.save(content, array)
            write_atomically(self._input_path(name), content.getvalue())
        return name

    def _holds_result_of(self, cell: Cell) -> bool:
        """Return whether the file under the cell's key is a result for the cell's own input."""
        try:
            stored = json.loads(self._path(cell.key).read_bytes())
            if "inputs" not in stored:
                return _summary_fits(stored["outcome"]["summary"], cell.data.records)
            names = stored["inputs"]
            return all(self._is_input(names[kind], array) for kind, array in cell.inputs.items())
        except (FileNotFoundError, EOFError, ValueError, LookupError, TypeError):
            return False

    def _is_input(self, name: str, array: Floats) -> bool:
        # The name is a hash of every digit, so an equal name spares reading the file.
        return name == digest(array) or same_values(np.load(self._input_path(name)), array)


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
    gaps = np.diff(np.unique(column))
    return len(gaps) > 0 and bool(gaps.sum() > _COARSE_RANGE * np.median(gaps))


def write_csv(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    filled = (["" if cell is None else cell for cell in row] for row in rows)
    write_atomically(path, delimited_bytes(filled, ",", "."))
