"""A file's cells on their way to a data set."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from qkm_runtime.data import limits
from qkm_runtime.data.cells import is_symbols, is_word, quoted, to_value
from qkm_runtime.data.dataset import Row
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Bools


class Line(NamedTuple):
    """A row of cells, with the number that the user's editor shows for it."""

    number: int
    cells: Row

    @property
    def width(self) -> int:
        """The number of cells up to the last one that holds something."""
        width = len(self.cells)
        while width and self.cells[width - 1] == "":
            width -= 1
        return width

    @property
    def filled(self) -> Row:
        return tuple(cell for cell in self.cells if cell != "")

    @property
    def numbers(self) -> list[float]:
        return [value for value in map(to_value, self.cells) if value is not None]

    @property
    def has_words(self) -> bool:
        # Alone on its line, a run of stars or dashes is a rule and not a gap.
        is_rule = len(self.filled) == 1 and is_symbols(self.filled[0])
        return is_rule or any(map(is_word, self.cells))

    def fitted(self, width: int) -> "Line":
        return Line(self.number, self.cells[:width] + ("",) * (width - len(self.cells)))


@dataclass(frozen=True)
class Table:
    """Records as wide as their header or, as a grid, all the lines of a text file or sheet."""

    lines: list[Line]
    delimiter: str | None = None  # None if the file is not text; " " for any run of blanks
    notices: list[str] = field(default_factory=list)  # each step adds what it assumed
    header: tuple[str, ...] | None = None
    declared_text: tuple[int, ...] = ()  # columns that the file itself says are no quantities
    quotes_labels: bool = False  # first cells are in quotes and numbers are not, as R writes
    place: str = ""  # what the lines' numbers count, where the delimiter does not tell

    @cached_property
    def columns(self) -> list[Row]:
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

    @property
    def unit(self) -> str:
        return self.place or ("line" if self.delimiter else "row")

    def of_rows(self, rows: list[int]) -> "Table":
        """Some of the rows. What is noticed of them is noticed of this table."""
        return replace(self, lines=[self.lines[row] for row in rows])

    def where(self, *lines: Line) -> str:
        """For example "line 3" of a text file, or "rows 3, 8" of a sheet."""
        unit = self.unit + ("s" if len(lines) > 1 else "")
        return f"{unit} {listing([str(line.number) for line in lines])}"

    def refuse(self, column: int, faulty: Bools, problem: str) -> None:
        """Stop at the column's first faulty row, if any. Its cell fills the {} in `problem`."""
        if faulty.any():
            line, name = self.lines[faulty.argmax()], quoted(self.names[column])
            cell = quoted(line.cells[column]) if line.cells[column] != "" else "empty"
            raise InputError(f"{self.where(line)}, column {name}: {problem.replace('{}', cell, 1)}")


def collect(lines: Iterable[Line]) -> list[Line]:
    """The lines that are not empty, held to the limits as they are read."""
    kept: list[Line] = []
    widest = 0
    for line in lines:
        if line.width:
            widest = max(widest, len(line.cells))
            limits.check_shape(len(kept), widest)
            kept.append(line)
    return kept


def listing(items: Sequence[str], most: int = 12) -> str:
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest
