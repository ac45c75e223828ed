"""The user's table written back, with each record's cluster and confidence."""

import os
import re
import sys
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from qkm_runtime.data.dataset import Cell, Dataset, Origin, Row
from qkm_runtime.data.identifiers import is_padded
from qkm_runtime.data.names import fold
from qkm_runtime.data.writers import delimited_bytes, workbook_bytes, workbook_losses
from qkm_runtime.errors import InputError
from qkm_runtime.utils.files import write_atomically
from qkm_runtime.utils.gap_words import is_missing

_SUFFIXES = (".csv", ".tsv", ".xlsx")
_SPREADSHEET_DIGITS = 15


def check_output(path: str | Path, dataset: Dataset) -> None:
    """Refuse a path that `write_labelled` could not or must not write, before a fit is paid for."""
    try:
        problem = _problem(Path(path), dataset)
    except (OSError, RuntimeError) as error:  # a loop of links is a RuntimeError
        problem = f"this path cannot be used ({error})."
    if problem:
        raise InputError(f"--out {path}: {problem}")


def write_labelled(
    path: str | Path, dataset: Dataset, labels: ArrayLike, confidence: ArrayLike
) -> list[str]:
    """Write the input's rows and columns plus `cluster` and `confidence`, given one per record.

    Returns warnings about any text that the format could not hold.
    """
    check_output(path, dataset)
    path = Path(path)
    origin = dataset.origin or _origin_of_builtin(dataset)
    suffix = path.suffix.lower()
    warnings = []
    if suffix == ".xlsx":
        rows = _labelled_rows(_with_numbers(origin, dataset), labels, confidence)
        content = workbook_bytes(rows)
        warnings = workbook_losses(rows)
    else:
        # The input's conventions are those of the spreadsheet that will open the output.
        comma = ";" if origin.delimiter == ";" or origin.decimal == "," else ","
        delimiter = "\t" if suffix == ".tsv" else comma
        rows = _labelled_rows(origin, labels, confidence)
        content = delimited_bytes(rows, delimiter, origin.decimal)
    try:
        write_atomically(path.resolve(), content)
    except OSError as error:
        raise InputError(f"--out {path}: the file cannot be written ({error.strerror}).") from error
    return warnings


def _problem(path: Path, dataset: Dataset) -> str | None:
    target = path.resolve()
    if target.is_dir():
        return "this is a folder. Name a file in it."
    if dataset.origin and target.exists() and _is_input(target, dataset.origin):
        return "this is the input file, which is never overwritten. Choose another name."
    if path.suffix.lower() not in _SUFFIXES:
        return f"the name must end in one of {', '.join(_SUFFIXES)}."
    if not target.parent.is_dir():
        return f"there is no folder {target.parent}. Create it first."
    if not os.access(target.parent, os.W_OK | os.X_OK):
        return f"the folder {target.parent} is not writable. Choose another."
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        return "this is not a writable file. Choose another name."
    return None


def _is_input(target: Path, origin: Origin) -> bool:
    try:
        # Standard input may be redirected from the very file.
        source = Path(origin.path).stat() if origin.path else os.fstat(sys.stdin.fileno())
    except (OSError, ValueError, AttributeError):  # the input is gone, or there is no stdin
        return False
    return os.path.samestat(source, target.stat())


def _origin_of_builtin(dataset: Dataset) -> Origin:
    header, rows = dataset.feature_names, [tuple(row) for row in dataset.features.tolist()]
    if dataset.truth is not None:
        header += ("label",)
        rows = [(*row, label) for row, label in zip(rows, dataset.truth, strict=True)]
    n_records, n_features = dataset.features.shape
    return Origin(None, header, tuple(rows), tuple(range(n_records)), tuple(range(n_features)))


def _labelled_rows(origin: Origin, labels: ArrayLike, confidence: ArrayLike) -> list[Row]:
    labels, confidence = np.asarray(labels, dtype=np.int64), np.asarray(confidence, dtype=float)
    if not labels.shape == confidence.shape == (len(origin.record_rows),):
        raise InputError(
            f"{len(origin.record_rows)} records need as many labels and confidences, "
            f"not shapes {labels.shape} and {confidence.shape}."
        )
    taken = set(map(fold, origin.header))
    endings = (f"_{number}" if number > 1 else "" for number in count(1))
    added = ("cluster", "confidence", "filled")[: 3 if origin.filled else 2]
    choices = (tuple(name + ending for name in added) for ending in endings)
    header = origin.header + next(names for names in choices if taken.isdisjoint(names))
    shown = [round(sure, 6) if np.isfinite(sure) else "" for sure in confidence.tolist()]
    columns = (labels.tolist(), shown, origin.filled)[: len(added)]
    results = dict(zip(origin.record_rows, zip(*columns, strict=True), strict=True))
    blank = ("",) * len(added)
    return [header, *(row + results.get(index, blank) for index, row in enumerate(origin.rows))]


def _with_numbers(origin: Origin, dataset: Dataset) -> Origin:
    """In a workbook, numbers have to be numbers and not text. Codes and gaps stay as they are."""
    columns = zip(*origin.rows, strict=True)
    widths = [{len(text) for text in map(str, cells) if is_padded(text)} for cells in columns]
    rows = [
        [_typed(cell, origin.decimal, codes) for cell, codes in zip(row, widths, strict=True)]
        for row in origin.rows
    ]
    for index, values in zip(origin.record_rows, dataset.features.tolist(), strict=True):
        for column, value in zip(origin.feature_columns, values, strict=True):
            if column is not None and not is_missing(cell := origin.rows[index][column]):
                rows[index][column] = cell if is_padded(str(cell)) else value
    return replace(origin, rows=tuple(map(tuple, rows)))


def _typed(cell: Cell, decimal: str, code_widths: set[int]) -> Cell:
    """Codes such as 007 and 120 beside it, and ids too long for a spreadsheet, stay text."""
    plain = re.fullmatch(rf"-?(0|[1-9][0-9]*)([{decimal}][0-9]+)?", str(cell))
    if plain and len(plain[1]) <= _SPREADSHEET_DIGITS and len(plain[0]) not in code_widths:
        return float(plain[0].replace(",", "."))
    return cell if isinstance(cell, float) else str(cell)
