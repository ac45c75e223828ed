"""Rows to the bytes of a CSV or .xlsx file, in which no text can pass for a formula."""

import csv
import re
from collections.abc import Iterable, Sequence
from io import BytesIO, StringIO

from qkm_runtime.data.cells import is_number
from qkm_runtime.data.dataset import Cell
from qkm_runtime.data.table import listing

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NOT_ALLOWED_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_MAX_WORKBOOK_CELL_LENGTH = 32_767


def delimited_bytes(rows: Iterable[Sequence[Cell]], delimiter: str, decimal: str) -> bytes:
    buffer = StringIO()
    writer = csv.writer(buffer, delimiter=delimiter)
    writer.writerows([_as_text(cell, decimal) for cell in row] for row in rows)
    text = buffer.getvalue()
    # Without a byte-order mark, Excel reads UTF-8 as the local code page.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _as_text(cell: Cell, decimal: str) -> str:
    if not isinstance(cell, str):
        return str(cell).replace(".", decimal)
    if len(cell) > 1 and cell.startswith(_FORMULA_STARTS) and not is_number(cell):
        return "'" + cell
    return cell


def workbook_losses(rows: Sequence[Sequence[Cell]]) -> list[str]:
    """Return a warning for each way in which a workbook cannot hold the text of `rows`."""
    too_long, with_controls = [], []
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


def workbook_bytes(rows: Iterable[Sequence[Cell]]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("clusters")

    def typed(cell: Cell) -> object:
        if not isinstance(cell, str):
            return cell
        if not cell:
            return None
        text = WriteOnlyCell(sheet, _NOT_ALLOWED_IN_XML.sub("\ufffd", cell))
        text.data_type = "s"  # openpyxl would make a formula of anything that starts with "="
        return text

    for row in rows:
        sheet.append([typed(cell) for cell in row])
    buffer = BytesIO()
    book.save(buffer)
    return buffer.getvalue()
