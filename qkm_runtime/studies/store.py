"""A study's folder: a manifest, a JSON file for each finished cell, and the tidy CSV."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from qkm_runtime.data.writers import delimited_bytes
from qkm_runtime.errors import InputError
from qkm_runtime.legacy import Conventions, study_manifest
from qkm_runtime.reports.study_rows import COLUMNS, Row
from qkm_runtime.studies.cells import Cell, Outcome, tidy_row
from qkm_runtime.utils.files import write_atomically

FORMAT_VERSION = 1
MANIFEST = "study.json"


class Store:
    """Reads and writes one study's folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def conventions(self) -> Conventions:
        """What "auto" stood for when the study began."""
        if not (self.folder / MANIFEST).exists():
            return Conventions()
        manifest = self.manifest()
        return Conventions(manifest["auto"], manifest["max_iter"])

    def begin(self, cells: Sequence[Cell]) -> None:
        """Make `cells` the study's grid. Cells of an earlier grid stay, and may be used again."""
        grid = {cell.key: cell.factors for cell in cells}
        begun = self.conventions()
        manifest = {
            "format": FORMAT_VERSION,
            "auto": begun.auto_variant,
            "max_iter": begun.max_iter,
            "cells": grid,
        }
        try:
            (self.folder / "cells").mkdir(parents=True, exist_ok=True)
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
        stored = {"format": FORMAT_VERSION, "factors": cell.factors, "outcome": outcome}
        write_atomically(self._path(cell.key), json.dumps(stored).encode())

    def rows(self) -> list[Row]:
        grid = self.manifest()["cells"]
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


def write_csv(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    filled = (["" if cell is None else cell for cell in row] for row in rows)
    write_atomically(path, delimited_bytes(filled, ",", "."))
