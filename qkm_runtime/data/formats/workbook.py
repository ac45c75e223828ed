"""One sheet of an .xlsx, .xls or .ods workbook to a grid."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from io import BytesIO
from typing import IO
from xml.parsers import expat
from zipfile import ZipFile

from qkm_runtime.data import limits
from qkm_runtime.data.cells import quoted
from qkm_runtime.data.formats.typed import reporting_damage, typed_lines
from qkm_runtime.data.names import find_name
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.table import Line, Table, collect, listing
from qkm_runtime.errors import InputError

ZIP, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_STRICT_NAMESPACE = b"purl.oclc.org/ooxml/spreadsheetml"
# A title, whether the sheet is visible, and rows that are read on demand.
_Sheet = tuple[str, bool, Iterable[Sequence[object]]]


def read_workbook(content: bytes, options: ReadOptions) -> Table:
    """The sheet asked for, or else the first visible one that is more than a cover page."""
    with _opening():
        sheets = list(_sheets(content))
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


def has_sheet(content: bytes, wanted: str) -> bool:
    if not content.startswith((XLS, ZIP)):
        return False
    with _opening():
        titles = [title for title, _, _ in _sheets(content)]
    try:
        find_name(wanted, titles, "--sheet")
    except InputError:
        return False
    return True


@contextmanager
def _opening() -> Iterator[None]:
    with reporting_damage("workbook", ", or has a password"), warnings.catch_warnings():
        # It warns of styles and extensions that it would lose on saving, which we never do.
        warnings.filterwarnings("ignore", module="openpyxl")
        yield


def _sheets(content: bytes) -> Iterator[_Sheet]:
    if content.startswith(XLS):
        return _calamine_sheets(content)
    with ZipFile(BytesIO(content)) as archive:
        # The declared sizes can be trusted: zipfile never reads past them.
        limits.check_unpacked_bytes(sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" in archive.namelist():
            if _STRICT_NAMESPACE not in archive.read("xl/workbook.xml"):
                return _xlsx_sheets(content)
            # openpyxl finds no sheets in Strict Open XML.
            for name in archive.namelist():
                if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                    with archive.open(name) as file:
                        _check_xlsx_sheet_size(file)
            return _calamine_sheets(content)
        if {"content.xml", "mimetype"} <= set(archive.namelist()):
            with archive.open("content.xml") as file:
                _check_ods_size(file)
            return _calamine_sheets(content)
    raise InputError(
        "this is a zip archive but no .xlsx workbook, nor .ods (.xlsb and .npz are not read). "
        "Save the table as .xlsx, CSV or .npy."
    )


def _xlsx_sheets(content: bytes) -> Iterator[_Sheet]:
    """openpyxl streams the rows. calamine would take gigabytes for one stray cell far out."""
    from openpyxl import load_workbook

    book = load_workbook(BytesIO(content), read_only=True, data_only=True, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs declare a wrong size, which would cut rows off
        yield sheet.title, sheet.sheet_state == "visible", sheet.iter_rows(values_only=True)


def _calamine_sheets(content: bytes) -> Iterator[_Sheet]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    def rows(name: str) -> Iterator[Sequence[object]]:
        for row in book.get_sheet_by_name(name).to_python(skip_empty_area=False):
            # These formats store all numbers as floats, and 7 is to be written back as 7.
            yield [int(v) if isinstance(v, float) and v.is_integer() else v for v in row]

    book = CalamineWorkbook.from_filelike(BytesIO(content))
    for sheet in book.sheets_metadata:
        if sheet.typ == SheetTypeEnum.WorkSheet:
            yield sheet.name, sheet.visible == SheetVisibleEnum.Visible, rows(sheet.name)


def _check_xlsx_sheet_size(file: IO[bytes]) -> None:
    """Check a sheet's extent from A1 to its farthest value, all of which calamine lays out."""
    from openpyxl.utils.cell import coordinate_to_tuple

    row = column = height = width = 0

    def count(tag: str, attributes: dict[str, str]) -> None:
        nonlocal row, column, height, width
        name = tag.rpartition(":")[2]
        if name == "row":
            row = int(attributes.get("r", row + 1))
            column = 0
        elif name == "c" and "r" in attributes:
            row, column = coordinate_to_tuple(attributes["r"])
        elif name == "c":
            column += 1
        elif name in ("v", "is"):
            height = max(height, row)
            width = max(width, column)
            limits.check_shape(height - 1, width)

    parser = expat.ParserCreate()
    parser.StartElementHandler = count
    parser.ParseFile(file)


def _check_ods_size(file: IO[bytes]) -> None:
    """A few bytes can repeat a cell a billion times, and calamine lays out every sheet at once."""
    earlier = rows = columns = height = width = 0

    def count(tag: str, attributes: dict[str, str]) -> None:
        nonlocal earlier, rows, columns, height, width
        if tag == "table:table":
            earlier, rows, height, width = earlier + height * width, 0, 0, 0
        elif tag == "table:table-row":
            rows, columns = rows + int(attributes.get("table:number-rows-repeated", 1)), 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            columns += int(attributes.get("table:number-columns-repeated", 1))
            if any(name.startswith("office:") or name == "table:formula" for name in attributes):
                height, width = rows, max(width, columns)
                limits.check_shape(height - 1, width)
                limits.check(earlier + (height - 1) * width, limits.MAX_CELLS, "cells")

    parser = expat.ParserCreate()
    parser.StartElementHandler = count
    parser.ParseFile(file)


def _lines(rows: Iterable[Sequence[object]], skipped: int) -> list[Line]:
    rows = (() if row.count(None) == len(row) else row for row in rows)  # styled, but empty
    lines = collect(line.fitted(line.width) for line in typed_lines(rows) if line.number > skipped)
    widest = max((line.width for line in lines), default=0)
    return [line.fitted(widest) for line in lines]
