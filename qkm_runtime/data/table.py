"""A file's cells on their way to a data set: first a grid, then a table with a header."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from qkm_runtime.data.cells import quoted
from qkm_runtime.data.dataset import Cell, Row


class Line(NamedTuple):
    """A row that is not empty, with the number that the user's editor shows for it."""

    number: int
    cells: Row

    @property
    def width(self) -> int:
        """The number of cells up to the last one that holds something."""
        width = len(self.cells)
        while width and self.cells[width - 1] == "":
            width -= 1
        return width


@dataclass(frozen=True)
class Grid:
    """All that a text file or a worksheet holds: titles, comments, header and records."""

    lines: list[Line]
    delimiter: str | None = None  # None for a worksheet; " " for any run of blanks
    notices: tuple[str, ...] = ()


@dataclass(frozen=True)
class Table:
    """Records that are all as wide as the header."""

    header: tuple[str, ...] | None
    lines: list[Line]
    delimiter: str | None = None
    notices: tuple[str, ...] = ()

    @cached_property
    def columns(self) -> list[tuple[Cell, ...]]:
        return list(zip(*(line.cells for line in self.lines), strict=True))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """A name for each column, on one line and different from the others."""
        names: dict[str, None] = {}
        for position, given in enumerate(self.header or [""] * len(self.columns), start=1):
            name = " ".join(given.split()) or f"column {position}"
            while name in names:
                name += f" ({position})"
            names[name] = None
        return tuple(names)

    def place(self, row: int, column: int) -> str:
        unit = row_unit(self.delimiter)
        return f"{unit} {self.lines[row].number}, column {quoted(self.names[column])}"


def row_unit(delimiter: str | None) -> str:
    """What the user calls a row: text files have lines."""
    return "row" if delimiter is None else "line"


def listing(items: Sequence[str], most: int = 12) -> str:
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def line_listing(lines: Sequence[Line], delimiter: str | None) -> str:
    """For example "line 3" or "rows 3, 8"."""
    unit = row_unit(delimiter) + ("s" if len(lines) > 1 else "")
    return f"{unit} {listing([str(line.number) for line in lines])}"
