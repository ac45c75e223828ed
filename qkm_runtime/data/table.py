"""A file's cells on their way to a data set."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from qkm_runtime.data import limits
from qkm_runtime.data.cells import (
    Row,
    is_symbol_run,
    is_word,
    listing,
    quoted,
    to_any_number,
    to_cell,
)
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Bools


class Line(NamedTuple):
    """A row of cells, with the number that the user's editor shows for it."""

    number: int
    cells: Row

    @property
    def width(self) -> int:
        """Count the cells up to the last one that is not empty."""
        width = len(self.cells)
        while width and self.cells[width - 1] == "":
            width -= 1
        return width

    @property
    def nonempty(self) -> Row:
        """Return the cells that are not empty."""
        return tuple(cell for cell in self.cells if cell != "")

    @property
    def numbers(self) -> list[float]:
        """Return the values of the cells that are numbers."""
        return [value for value in map(to_any_number, self.cells) if value is not None]

    @property
    def has_words(self) -> bool:
        """Return whether any cell is neither a number nor a gap."""
        # Alone on its line, a run of stars or dashes is a ruled line and not a gap.
        is_ruled_line = len(self.nonempty) == 1 and is_symbol_run(self.nonempty[0])
        return is_ruled_line or any(map(is_word, self.cells))

    def resized(self, width: int) -> "Line":
        """Return the line cut, or padded with empty cells, to `width` cells."""
        padding = ("",) * (width - len(self.cells))
        return Line(self.number, self.cells[:width] + padding)


@dataclass(frozen=True)
class Table:
    """Lines of cells, with what has been learnt about them.

    At first it is a *grid*: all the lines of a text file or sheet, with any titles and notes.
    After `formats.layout.find_table` it holds only records, each as wide as the header.

    Attributes:
        lines: The lines that are not empty.
        delimiter: The character between cells, " " for any run of blanks, or None if not text.
        notices: What each step assumed, in sentences for the user. Copies share this list.
        header: The columns' names as the file gives them, if it does.
        declared_text: The columns that the file itself declares not to be numeric.
        has_quoted_row_names: Whether first cells are in quotes and numbers are not, as R writes.
        numbering: What the lines' numbers count, where the delimiter does not tell.
    """

    lines: list[Line]
    delimiter: str | None = None
    notices: list[str] = field(default_factory=list)
    header: tuple[str, ...] | None = None
    declared_text: tuple[int, ...] = ()
    has_quoted_row_names: bool = False
    numbering: str = ""

    @cached_property
    def columns(self) -> list[Row]:
        """Return the cells of each column. The lines must be equally long."""
        return list(zip(*(line.cells for line in self.lines), strict=True))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Return a name for each column, on one line and different from the others."""
        names: dict[str, None] = {}  # an ordered set
        for position, given in enumerate(self.header or [""] * len(self.columns), start=1):
            name = " ".join(given.split()) or f"column {position}"
            while name in names:
                name += f" ({position})"
            names[name] = None
        return tuple(names)

    @property
    def unit(self) -> str:
        """Return the word for one of the lines in a message: "line", "row" or "record"."""
        if self.numbering:
            return self.numbering
        return "line" if self.delimiter else "row"

    def select_rows(self, rows: list[int]) -> "Table":
        """Return a table of the given rows, which shares this one's notices."""
        return replace(self, lines=[self.lines[row] for row in rows])

    def quoted_names(self, columns: Iterable[int], limit: int = 12) -> str:
        """List the names of the given columns for a message."""
        return listing([quoted(self.names[column]) for column in columns], limit)

    def where(self, *lines: Line) -> str:
        """Name the lines for a message, such as "line 3" of text or "rows 3, 8" of a sheet."""
        unit = f"{self.unit}s" if len(lines) > 1 else self.unit
        return f"{unit} {listing([str(line.number) for line in lines])}"

    def check_cells(self, column: int, faulty: Bools, problem: str) -> None:
        """Raise an `InputError` at the first row of the column that `faulty` marks, if any.

        The cell takes the place of `{}` in `problem`.
        """
        if not faulty.any():
            return
        line = self.lines[faulty.argmax()]
        cell = quoted(line.cells[column]) if line.cells[column] != "" else "empty"
        place = f"{self.where(line)}, column {quoted(self.names[column])}"
        raise InputError(f"{place}: {problem.replace('{}', cell, 1)}")


def lines_from_values(rows: Iterable[Iterable[object]]) -> Iterator[Line]:
    """Convert rows of typed values to lines, numbered from 1."""
    return (Line(number, tuple(map(to_cell, row))) for number, row in enumerate(rows, start=1))


def collect_lines(lines: Iterable[Line]) -> list[Line]:
    """Return the lines that are not empty, and check the size limits as they are read."""
    collected: list[Line] = []
    max_cells = 0
    for line in lines:
        if line.width:
            max_cells = max(max_cells, len(line.cells))
            limits.check_shape(len(collected), max_cells)
            collected.append(line)
    return collected
