"""One sheet of an .xlsx or .xls workbook to a grid."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from io import BytesIO, StringIO
from typing import Any
from zipfile import ZipFile

from qkm_runtime.data import limits
from qkm_runtime.data.cells import quoted
from qkm_runtime.data.formats.typed import reporting_damage, typed_lines
from qkm_runtime.data.names import find_name
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.table import Line, Table, collect, listing
from qkm_runtime.errors import InputError

XLSX, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# A title, whether the sheet is visible, and rows that are read on demand.
_Sheet = tuple[str, bool, Iterable[Sequence[object]]]


def read_workbook(content: bytes, options: ReadOptions) -> Table:
    """The sheet asked for, or else the first visible one that is more than a cover page."""
    with reporting_damage("workbook", ", or has a password"), warnings.catch_warnings():
        # It warns of styles and extensions that it would lose on saving, which we never do.
        warnings.filterwarnings("ignore", module="openpyxl")
        sheets = list(_xls_sheets(content) if content.startswith(XLS) else _xlsx_sheets(content))
        titles = [title for title, _, _ in sheets]
        if options.sheet is not None:
            sheets = [sheets[find_name(options.sheet, titles, "--sheet", "sheet")]]
        title, lines = "", list[Line]()
        for name, visible, rows in sheets:
            found = _lines(rows, options.skip_rows or 0) if visible or options.sheet else []
            if sum(bool(line.numbers) for line in found) > 1:
                title, lines = name, found
                break
            title, lines = (title, lines) if lines else (name, found)
    others = [quoted(other) for other in titles if other != title]
    notice = f"Read sheet {quoted(title)}; --sheet can choose {listing(others)}."
    return Table(lines, notices=[notice] if others and options.sheet is None else [])


def _xlsx_sheets(content: bytes) -> Iterator[_Sheet]:
    from openpyxl import load_workbook

    with ZipFile(BytesIO(content)) as archive:
        # The declared sizes can be trusted: zipfile never reads past them.
        limits.check_unpacked_bytes(sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                "this is a zip archive but no .xlsx workbook (.ods, .xlsb and .npz are not read). "
                "Save the table as .xlsx, CSV or .npy."
            )
    book = load_workbook(BytesIO(content), read_only=True, data_only=True, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs declare a wrong size, which would cut rows off
        yield sheet.title, sheet.sheet_state == "visible", sheet.iter_rows(values_only=True)


def _xls_sheets(content: bytes) -> Iterator[_Sheet]:
    import xlrd

    def value(cell: Any) -> object:
        """The file stores dates, truth values and errors as numbers."""
        match cell.ctype:
            case xlrd.XL_CELL_DATE:
                return xlrd.xldate_as_datetime(cell.value, book.datemode)
            case xlrd.XL_CELL_BOOLEAN:
                return bool(cell.value)
            case xlrd.XL_CELL_ERROR:
                return xlrd.error_text_from_code[cell.value]
            case xlrd.XL_CELL_NUMBER if cell.value.is_integer():
                return int(cell.value)
        return cell.value

    book = xlrd.open_workbook(file_contents=content, logfile=StringIO(), ragged_rows=True)
    for sheet in book.sheets():
        yield sheet.name, not sheet.visibility, (list(map(value, row)) for row in sheet)


def _lines(rows: Iterable[Sequence[object]], skipped: int) -> list[Line]:
    rows = (() if row.count(None) == len(row) else row for row in rows)  # styled, but empty
    lines = collect(line.fitted(line.width) for line in typed_lines(rows) if line.number > skipped)
    widest = max((line.width for line in lines), default=0)
    return [line.fitted(widest) for line in lines]
