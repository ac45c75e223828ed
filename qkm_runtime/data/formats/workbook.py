"""One sheet of an .xlsx workbook to a grid."""

import warnings
from contextlib import closing
from io import BytesIO
from typing import Any
from zipfile import ZipFile

from qkm_runtime.data import limits
from qkm_runtime.data.cells import is_number, quoted
from qkm_runtime.data.formats.typed import reporting_damage, to_cell
from qkm_runtime.data.names import find_name
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.table import Grid, Line, listing
from qkm_runtime.errors import InputError


def read_workbook(content: bytes, options: ReadOptions) -> Grid:
    from openpyxl import load_workbook

    with reporting_damage("workbook"), warnings.catch_warnings():
        # It warns of styles and extensions that it would lose on saving, which we never do.
        warnings.filterwarnings("ignore", module="openpyxl")
        _check_archive(content)
        book = load_workbook(BytesIO(content), read_only=True, data_only=True, keep_links=False)
        with closing(book):
            title, lines = _choose_sheet(book.worksheets, options)
            others = [quoted(sheet.title) for sheet in book.worksheets if sheet.title != title]
    notice = f"Read sheet {quoted(title)}; --sheet can choose {listing(others)}."
    return Grid(lines, notices=(notice,) if others and options.sheet is None else ())


def _check_archive(content: bytes) -> None:
    with ZipFile(BytesIO(content)) as archive:
        # The declared sizes can be trusted: zipfile never reads past them.
        limits.check_unpacked_bytes(sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                "this is a zip archive but no .xlsx workbook (.ods, .xlsb and .npz are not read). "
                "Save the table as .xlsx, CSV or .npy."
            )


def _choose_sheet(sheets: list[Any], options: ReadOptions) -> tuple[str, list[Line]]:
    """The sheet asked for, or else the first visible one that is more than a cover page."""
    if options.sheet is None:
        sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    else:
        titles = [sheet.title for sheet in sheets]
        sheets = [sheets[find_name(options.sheet, titles, "--sheet", "sheet")]]
    fallback: tuple[str, list[Line]] = ("", [])
    for sheet in sheets:
        lines = _lines(sheet, options.skip_rows or 0)
        if sum(any(map(is_number, line.cells)) for line in lines) > 1:
            return sheet.title, lines
        if not fallback[1]:
            fallback = sheet.title, lines
    return fallback


def _lines(sheet: Any, skipped: int) -> list[Line]:
    sheet.reset_dimensions()  # some programs declare a wrong size, which would cut rows off
    lines: list[Line] = []
    widest = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        if number <= skipped or values.count(None) == len(values):
            continue
        line = Line(number, tuple(map(to_cell, values)))
        if width := line.width:
            widest = max(widest, width)
            limits.check_shape(len(lines), widest)
            lines.append(Line(number, line.cells[:width]))
    return [Line(number, cells + ("",) * (widest - len(cells))) for number, cells in lines]
