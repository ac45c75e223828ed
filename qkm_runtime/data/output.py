"""Write the user's table back as CSV, TSV or .xlsx, with each record's cluster and confidence.

No text is written in a way that a spreadsheet would run as a formula.
"""

import csv
import os
import re
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from io import BytesIO, StringIO
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from qkm_runtime.data.cells import Cell, Row, fold_name, is_number, is_zero_padded, listing
from qkm_runtime.data.dataset import Dataset, Origin
from qkm_runtime.errors import InputError
from qkm_runtime.utils.files import write_atomically
from qkm_runtime.utils.gap_words import is_missing

_SUFFIXES = (".csv", ".tsv", ".xlsx")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NOT_ALLOWED_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_MAX_WORKBOOK_CELL_LENGTH = 32_767
_MAX_WORKBOOK_DIGITS = 15


def check_output(path: str | Path, dataset: Dataset) -> None:
    """Refuse a path that `write_labelled` could not or must not write, before a fit is paid for."""
    try:
        problem = _problem_with_path(Path(path), dataset)
    except (OSError, RuntimeError) as error:  # a loop of links is a RuntimeError
        problem = f"this path cannot be used ({error})."
    if problem:
        raise InputError(f"--out {path}: {problem}")


def write_labelled(
    path: str | Path, dataset: Dataset, labels: ArrayLike, confidence: ArrayLike
) -> list[str]:
    """Write the input's rows and columns plus `cluster` and `confidence`, each (n_records,).

    Returns warnings about any text that the format could not hold.
    """
    check_output(path, dataset)
    path = Path(path)
    origin = dataset.origin or _origin_of_builtin(dataset)
    suffix = path.suffix.lower()
    warnings = []
    if suffix == ".xlsx":
        rows = _labelled_rows(_with_typed_cells(origin, dataset), labels, confidence)
        content = _workbook_bytes(rows)
        warnings = _workbook_losses(rows)
    else:
        rows = _labelled_rows(origin, labels, confidence)
        content = delimited_bytes(rows, _output_delimiter(suffix, origin), origin.decimal)
    try:
        write_atomically(path.resolve(), content)
    except OSError as error:
        raise InputError(f"--out {path}: the file cannot be written ({error.strerror}).") from error
    return warnings


def delimited_bytes(rows: Iterable[Sequence[Cell]], delimiter: str, decimal: str) -> bytes:
    """Return the rows as a UTF-8 file of delimited text, with the given decimal mark."""
    buffer = StringIO()
    writer = csv.writer(buffer, delimiter=delimiter)
    writer.writerows([_delimited_text(cell, decimal) for cell in row] for row in rows)
    text = buffer.getvalue()
    # Without a byte-order mark, Excel reads UTF-8 as the local code page.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _problem_with_path(path: Path, dataset: Dataset) -> str | None:
    target = path.resolve()
    if target.is_dir():
        return "this is a folder. Name a file in it."
    if dataset.origin and target.exists() and _is_input_file(target, dataset.origin):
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


def _is_input_file(target: Path, origin: Origin) -> bool:
    try:
        # Standard input may be redirected from the very file.
        source = Path(origin.path).stat() if origin.path else os.fstat(sys.stdin.fileno())
    except (OSError, ValueError, AttributeError):  # the input is gone, or there is no stdin
        return False
    return os.path.samestat(source, target.stat())


def _origin_of_builtin(dataset: Dataset) -> Origin:
    """Make up a table for a built-in set, of its features and true labels."""
    header = dataset.feature_names
    rows = [tuple(row) for row in dataset.features.tolist()]
    if dataset.truth is not None:
        header += ("label",)
        rows = [(*row, label) for row, label in zip(rows, dataset.truth, strict=True)]
    n_records, n_features = dataset.features.shape
    return Origin(None, header, tuple(rows), tuple(range(n_records)), tuple(range(n_features)))


def _labelled_rows(origin: Origin, labels: ArrayLike, confidence: ArrayLike) -> list[Row]:
    """Return the header and every row, with the new columns, which are blank for non-records."""
    labels = np.asarray(labels, dtype=np.int64)
    confidence = np.asarray(confidence, dtype=float)
    if not labels.shape == confidence.shape == (len(origin.record_rows),):
        raise InputError(
            f"{len(origin.record_rows)} records need as many labels and confidences, "
            f"not shapes {labels.shape} and {confidence.shape}."
        )
    new_columns: dict[str, Sequence[Cell]] = {
        "cluster": labels.tolist(),
        "confidence": [round(c, 6) if np.isfinite(c) else "" for c in confidence.tolist()],
    }
    if origin.filled:
        new_columns["filled"] = origin.filled
    header = origin.header + _unused_names(tuple(new_columns), origin.header)
    new_cells = dict(zip(origin.record_rows, zip(*new_columns.values(), strict=True), strict=True))
    blank = ("",) * len(new_columns)
    return [header, *(row + new_cells.get(index, blank) for index, row in enumerate(origin.rows))]


def _unused_names(wanted: tuple[str, ...], header: tuple[str, ...]) -> tuple[str, ...]:
    """Return the wanted names, all ending in _2, _3 and so on if the header has any of them."""
    in_use = set(map(fold_name, header))
    names = wanted
    number = 1
    while not in_use.isdisjoint(names):
        number += 1
        names = tuple(f"{name}_{number}" for name in wanted)
    return names


def _output_delimiter(suffix: str, origin: Origin) -> str:
    if suffix == ".tsv":
        return "\t"
    # The input's conventions are those of the spreadsheet that will open the output.
    return ";" if origin.delimiter == ";" or origin.decimal == "," else ","


def _delimited_text(cell: Cell, decimal: str) -> str:
    if not isinstance(cell, str):
        return str(cell).replace(".", decimal)
    if len(cell) > 1 and cell.startswith(_FORMULA_STARTS) and not is_number(cell):
        return "'" + cell
    return cell


def _with_typed_cells(origin: Origin, dataset: Dataset) -> Origin:
    """Return the table with numbers in place of their text, as a workbook needs.

    A feature becomes the number that was clustered. Codes and gaps stay as they are.
    """
    code_lengths = [
        {len(text) for text in map(str, cells) if is_zero_padded(text)}
        for cells in zip(*origin.rows, strict=True)
    ]
    rows = [
        [
            _typed_cell(cell, origin.decimal, lengths)
            for cell, lengths in zip(row, code_lengths, strict=True)
        ]
        for row in origin.rows
    ]
    for index, values in zip(origin.record_rows, dataset.features.tolist(), strict=True):
        for column, value in zip(origin.feature_columns, values, strict=True):
            if column is None:
                continue
            cell = origin.rows[index][column]
            if not is_missing(cell):
                rows[index][column] = cell if is_zero_padded(str(cell)) else value
    return replace(origin, rows=tuple(map(tuple, rows)))


def _typed_cell(cell: Cell, decimal: str, code_lengths: set[int]) -> Cell:
    """Return a plain number as a float, and any other cell as text.

    Ids too long for a spreadsheet stay text. So does 120 in a column with codes such as 007, whose
    lengths are `code_lengths`.
    """
    plain = re.fullmatch(rf"-?(0|[1-9][0-9]*)([{decimal}][0-9]+)?", str(cell))
    if plain and len(plain[1]) <= _MAX_WORKBOOK_DIGITS and len(plain[0]) not in code_lengths:
        return float(plain[0].replace(",", "."))
    return cell if isinstance(cell, float) else str(cell)


def _workbook_bytes(rows: Iterable[Sequence[Cell]]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("clusters")

    def to_sheet_cell(cell: Cell) -> object:
        if not isinstance(cell, str):
            return cell
        if not cell:
            return None
        text = WriteOnlyCell(sheet, _NOT_ALLOWED_IN_XML.sub("\ufffd", cell))
        text.data_type = "s"  # openpyxl would make a formula of anything that starts with "="
        return text

    for row in rows:
        sheet.append([to_sheet_cell(cell) for cell in row])
    buffer = BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _workbook_losses(rows: Sequence[Sequence[Cell]]) -> list[str]:
    """Return a warning for each way in which a workbook cannot hold the text of `rows`."""
    too_long = []
    with_controls = []
    for number, row in enumerate(rows, start=1):
        texts = [cell for cell in row if isinstance(cell, str)]
        if any(len(text) > _MAX_WORKBOOK_CELL_LENGTH for text in texts):
            too_long.append(str(number))
        if any(map(_NOT_ALLOWED_IN_XML.search, texts)):
            with_controls.append(str(number))
    losses = {
        f"long cells are cut to {_MAX_WORKBOOK_CELL_LENGTH:,} characters": too_long,
        "control characters are replaced": with_controls,
    }
    return [
        f"Warning: in row(s) {listing(numbers)} of the workbook, {loss}, since .xlsx cannot hold "
        "them. Give --out a .csv name to keep the text whole."
        for loss, numbers in losses.items()
        if numbers
    ]
