"""Print a table so that it fits the terminal's width."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from rich import box
from rich.cells import cell_len
from rich.console import Console, ConsoleOptions
from rich.table import Table
from rich.text import Text

from qkm_runtime.utils.escaping import escape_controls

_COLUMN_GAP = 2


@dataclass(frozen=True)
class TextTable:
    """A table that Rich can print. Its text is never read as markup or as control characters.

    A table that is too wide is printed in parts, each with the text columns and some of the others.

    Attributes:
        title: The line above the table.
        header: The columns' titles. If all are empty, there is no header.
        rows: The text of each cell, row by row.
        text_columns: How many of the first columns hold text. The others hold numbers, and
            align right.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> Iterator[Table]:
        title = self.title
        for columns in self._split_columns(options.max_width):
            yield self._rich_table(title, columns, options.max_width)
            title = ""

    def _split_columns(self, max_width: int) -> list[list[int]]:
        """Return the indices of the columns in each part of the table."""
        widths = [
            max(cell_len(escape_controls(cell)) for cell in column) + _COLUMN_GAP
            for column in zip(self.header, *self.rows, strict=True)
        ]
        text_indices = list(range(min(self.text_columns, len(widths))))
        # Long text may be folded into half of the width. Numbers never are.
        room = max_width - min(sum(widths[: self.text_columns]), max_width // 2)
        parts: list[list[int]] = [[]]
        for column in range(self.text_columns, len(widths)):
            if parts[-1] and sum(widths[i] for i in parts[-1]) + widths[column] > room:
                parts.append([])
            parts[-1].append(column)
        return [text_indices + part for part in parts]

    def _rich_table(self, title: str, columns: list[int], max_width: int) -> Table:
        rich_table = Table(
            title=Text(escape_controls(title), style="bold") if title else None,
            title_justify="left",
            box=box.SIMPLE_HEAD,
            show_header=any(self.header),
            min_width=min(len(title), max_width),
            collapse_padding=True,
            pad_edge=False,
        )
        for column in columns:
            holds_text = column < self.text_columns
            rich_table.add_column(
                Text(escape_controls(self.header[column])),
                justify="left" if holds_text else "right",
                overflow="fold",
                no_wrap=not holds_text,
            )
        for row in self.rows:
            rich_table.add_row(*(Text(escape_controls(row[column])) for column in columns))
        return rich_table


def table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[object]], *, text_columns: int = 1
) -> TextTable:
    """Make a `TextTable` from rows of any objects, each shown by its `str`."""
    return TextTable(title, header, [list(map(str, row)) for row in rows], text_columns)
