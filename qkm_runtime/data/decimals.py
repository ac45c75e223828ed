"""Columns of cells to numbers, once it is settled whether `1,234` is above or below two."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qkm_runtime._arrays import Floats
from qkm_runtime.data.cells import is_missing, quoted, to_number
from qkm_runtime.data.table import Table
from qkm_runtime.errors import InputError


class Numbers(NamedTuple):
    """A table's cells as numbers, with the decimal mark that they were read with."""

    values: Floats  # (rows, columns), NaN where missing
    decimal: str
    notices: list[str]


@dataclass(frozen=True)
class _Readings:
    """One column read with each decimal mark. NaN where that gives no number."""

    column: int
    by_mark: dict[str, Floats]

    def first_needing(self, mark: str) -> int | None:
        """The first row that is a number with this mark only."""
        other = self.by_mark["," if mark == "." else "."]
        rows = np.flatnonzero(~np.isnan(self.by_mark[mark]) & np.isnan(other))
        return int(rows[0]) if len(rows) else None

    def first_ambiguous(self) -> int | None:
        point, comma = self.by_mark["."], self.by_mark[","]
        rows = np.flatnonzero((point < comma) | (point > comma))
        return int(rows[0]) if len(rows) else None

    def evident_marks(self) -> set[str]:
        return {mark for mark in ".," if self.first_needing(mark) is not None}


def read_numbers(table: Table, columns: list[int], decimal: str | None) -> Numbers:
    readings = [_read(table, column) for column in columns]
    in_table = {mark for reading in readings for mark in reading.evident_marks()}
    marks = [decimal or _settle(table, reading, in_table) for reading in readings]
    for reading, mark in zip(readings, marks, strict=True):
        _check_fits(table, reading, mark)
    values = [reading.by_mark[mark] for reading, mark in zip(readings, marks, strict=True)]
    notices = [] if decimal else list(_assumptions(table, readings, in_table))
    return Numbers(np.column_stack(values), "," if set(marks) == {","} else ".", notices)


def _assumptions(table: Table, readings: list[_Readings], in_table: set[str]) -> Iterator[str]:
    if "," in in_table:
        yield "Read commas in numbers as decimal commas."
    ambiguous = any(reading.first_ambiguous() is not None for reading in readings)
    if ambiguous and not in_table and table.delimiter != ",":
        yield "Read points as decimal. If they mark thousands, give --decimal ','."


def _read(table: Table, column: int) -> _Readings:
    point, comma = [], []
    for row, cell in enumerate(table.columns[column]):
        as_point, as_comma = to_number(cell, "."), to_number(cell, ",")
        if as_point is None and as_comma is None and not is_missing(cell):
            raise InputError(
                f"{table.place(row, column)}: {quoted(cell)} is not a number. "
                "Correct it, or leave the column out with --columns."
                + (
                    " If this is the header, give --skip-rows; if units, remove them."
                    if row == 0
                    else ""
                )
            )
        if math.isinf(as_point or as_comma or 0):
            raise InputError(
                f"{table.place(row, column)}: {quoted(cell)} is not finite. "
                "Correct it, or empty the cell and give --drop-missing."
            )
        point.append(as_point)
        comma.append(as_comma)
    return _Readings(column, {".": np.array(point, float), ",": np.array(comma, float)})


def _settle(table: Table, reading: _Readings, in_table: set[str]) -> str:
    """The column's own cells decide; failing that, the other columns."""
    if own := reading.evident_marks():
        return min(own, key=lambda mark: reading.first_needing(mark) or 0)
    if len(in_table) == 1:
        return next(iter(in_table))
    cells = table.columns[reading.column]
    row = reading.first_ambiguous()
    if row is None:
        return "."
    # Points mark thousands only where commas are decimal, and semicolons hint at that.
    with_comma = next((i for i, cell in enumerate(cells) if "," in str(cell)), None)
    if with_comma is None and not in_table and table.delimiter != ";":
        return "."
    row = row if with_comma is None else with_comma
    point, comma = (reading.by_mark[mark][row] for mark in ".,")
    raise InputError(
        f"{table.place(row, reading.column)}: {quoted(cells[row])} is ambiguous. "
        f"Give --decimal '.' to read it as {point:g}, or --decimal ',' to read it as {comma:g}."
    )


def _check_fits(table: Table, reading: _Readings, mark: str) -> None:
    row = reading.first_needing("," if mark == "." else ".")
    if row is not None:
        raise InputError(
            f"{table.place(row, reading.column)}: {quoted(table.columns[reading.column][row])} "
            f"is not a number when the decimal mark is {mark!r}. "
            "Use one mark in the whole column; --decimal says which."
        )
