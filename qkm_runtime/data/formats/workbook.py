"""Read one sheet of an .xlsx, .xls or .ods workbook as a grid.

openpyxl reads ordinary .xlsx files, because it streams their rows. calamine reads the others. It
lays out a whole sheet in memory, which takes gigabytes for one stray cell far out, so the size of a
zipped sheet is checked first.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from io import BytesIO
from typing import IO, NamedTuple
from xml.parsers import expat
from zipfile import ZipFile

from qkm_runtime.data import limits
from qkm_runtime.data.cells import listing, quoted
from qkm_runtime.data.formats.binary import reporting_damage
from qkm_runtime.data.options import ReadOptions, find_name
from qkm_runtime.data.table import Line, Table, collect_lines, lines_from_values
from qkm_runtime.errors import InputError

_ZIP_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_STRICT_NAMESPACE = b"purl.oclc.org/ooxml/spreadsheetml"


class _Sheet(NamedTuple):
    """A worksheet whose rows are read on demand."""

    name: str
    is_visible: bool
    rows: Iterable[Sequence[object]]


def is_workbook(content: bytes) -> bool:
    """Return whether the bytes begin as those of a workbook do."""
    return content.startswith((_XLS_SIGNATURE, _ZIP_SIGNATURE))


def read_workbook(content: bytes, options: ReadOptions) -> Table:
    """Return the sheet that --sheet names, or else the first that is more than a cover page."""
    n_skipped = options.skip_rows or 0
    with _reading_workbook():
        sheets = list(_open_sheets(content))
        names = [sheet.name for sheet in sheets]
        if options.sheet is not None:
            sheet = sheets[find_name(options.sheet, names, "--sheet", "sheet")]
            return Table(_read_lines(sheet, n_skipped))
        chosen, lines = _first_sheet_with_records(sheets, n_skipped)
    others = [quoted(name) for name in names if name != chosen]
    notice = f"Read sheet {quoted(chosen)}; --sheet can choose {listing(others)}."
    return Table(lines, notices=[notice] if others else [])


def has_sheet(content: bytes, wanted: str) -> bool:
    """Return whether the bytes are a workbook in which --sheet would find `wanted`."""
    if not is_workbook(content):
        return False
    with _reading_workbook():
        names = [sheet.name for sheet in _open_sheets(content)]
    try:
        find_name(wanted, names, "--sheet")
    except InputError:
        return False
    return True


@contextmanager
def _reading_workbook() -> Iterator[None]:
    with reporting_damage("workbook", ", or has a password"), warnings.catch_warnings():
        # It warns of styles and extensions that it would lose on saving, which we never do.
        warnings.filterwarnings("ignore", module="openpyxl")
        yield


def _first_sheet_with_records(sheets: list[_Sheet], n_skipped: int) -> tuple[str, list[Line]]:
    """Return the name and lines of the first visible sheet with numbers in two rows or more.

    Failing that, it is the first that is not empty.
    """
    fallback_name = ""
    fallback_lines: list[Line] = []
    for sheet in sheets:
        lines = _read_lines(sheet, n_skipped) if sheet.is_visible else []
        if sum(bool(line.numbers) for line in lines) > 1:
            return sheet.name, lines
        if not fallback_lines:
            fallback_name = sheet.name
            fallback_lines = lines
    return fallback_name, fallback_lines


def _read_lines(sheet: _Sheet, n_skipped: int) -> list[Line]:
    """Return the sheet's rows that are not empty, all as wide as the widest."""
    rows = (() if row.count(None) == len(row) else row for row in sheet.rows)  # styled, but empty
    lines = collect_lines(
        line.resized(line.width) for line in lines_from_values(rows) if line.number > n_skipped
    )
    width = max((line.width for line in lines), default=0)
    return [line.resized(width) for line in lines]


def _open_sheets(content: bytes) -> Iterator[_Sheet]:
    if content.startswith(_XLS_SIGNATURE):
        return _calamine_sheets(content)
    with ZipFile(BytesIO(content)) as archive:
        # The declared sizes can be trusted: zipfile never reads past them.
        limits.check_unpacked_bytes(sum(member.file_size for member in archive.infolist()))
        members = archive.namelist()
        if "xl/workbook.xml" in members:
            if _STRICT_NAMESPACE not in archive.read("xl/workbook.xml"):
                return _openpyxl_sheets(content)
            # openpyxl finds no sheets in Strict Open XML.
            for member in members:
                if member.startswith("xl/worksheets/") and member.endswith(".xml"):
                    with archive.open(member) as file:
                        _check_xlsx_sheet_size(file)
            return _calamine_sheets(content)
        if "content.xml" in members and "mimetype" in members:
            with archive.open("content.xml") as file:
                _check_ods_size(file)
            return _calamine_sheets(content)
    raise InputError(
        "this is a zip archive but no .xlsx workbook, nor .ods (.xlsb and .npz are not read). "
        "Save the table as .xlsx, CSV or .npy."
    )


def _openpyxl_sheets(content: bytes) -> Iterator[_Sheet]:
    from openpyxl import load_workbook

    book = load_workbook(BytesIO(content), read_only=True, data_only=True, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs declare a wrong size, which would cut rows off
        yield _Sheet(sheet.title, sheet.sheet_state == "visible", sheet.iter_rows(values_only=True))


def _calamine_sheets(content: bytes) -> Iterator[_Sheet]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(BytesIO(content))

    def rows(name: str) -> Iterator[Sequence[object]]:
        for row in book.get_sheet_by_name(name).to_python(skip_empty_area=False):
            # These formats store all numbers as floats, and 7 is to be written back as 7.
            yield [int(v) if isinstance(v, float) and v.is_integer() else v for v in row]

    for sheet in book.sheets_metadata:
        if sheet.typ == SheetTypeEnum.WorkSheet:
            yield _Sheet(sheet.name, sheet.visible == SheetVisibleEnum.Visible, rows(sheet.name))


def _check_xlsx_sheet_size(file: IO[bytes]) -> None:
    """Check a sheet's extent, from A1 to its farthest value."""
    from openpyxl.utils.cell import coordinate_to_tuple

    row = column = 0  # of the current cell, from 1
    height = width = 0

    def visit(tag: str, attributes: dict[str, str]) -> None:
        nonlocal row, column, height, width
        name = tag.rpartition(":")[2]
        if name == "row":
            row = int(attributes.get("r", row + 1))
            column = 0
        elif name == "c" and "r" in attributes:
            row, column = coordinate_to_tuple(attributes["r"])
        elif name == "c":
            column += 1
        elif name in ("v", "is"):  # a value, or an inline string
            height = max(height, row)
            width = max(width, column)
            limits.check_shape(height - 1, width)

    _visit_xml_elements(file, visit)


def _check_ods_size(file: IO[bytes]) -> None:
    """Check the extent of all sheets together, since calamine lays them all out at once.

    In this format, a few bytes can repeat a cell a billion times.
    """
    cells_of_earlier_sheets = 0
    row = column = 0  # of the current cell, from 1
    height = width = 0  # of the current sheet, up to its farthest value

    def visit(tag: str, attributes: dict[str, str]) -> None:
        nonlocal cells_of_earlier_sheets, row, column, height, width
        if tag == "table:table":
            cells_of_earlier_sheets += height * width
            row = height = width = 0
        elif tag == "table:table-row":
            row += int(attributes.get("table:number-rows-repeated", 1))
            column = 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            column += int(attributes.get("table:number-columns-repeated", 1))
            if any(name.startswith("office:") or name == "table:formula" for name in attributes):
                height = row
                width = max(width, column)
                limits.check_shape(height - 1, width)
                n_cells = cells_of_earlier_sheets + (height - 1) * width
                limits.check(n_cells, limits.MAX_CELLS, "cells")

    _visit_xml_elements(file, visit)


def _visit_xml_elements(file: IO[bytes], visit: Callable[[str, dict[str, str]], None]) -> None:
    """Call `visit` with each element's tag and attributes, without building a tree."""
    parser = expat.ParserCreate()
    parser.StartElementHandler = visit
    parser.ParseFile(file)
