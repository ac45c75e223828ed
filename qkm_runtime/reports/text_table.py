"""A table for the terminal that fits its width."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from rich import box
from rich.cells import cell_len
from rich.console import Console, ConsoleOptions
from rich.table import Table
from rich.text import Text

from qkm_runtime.utils.escaping import escape_controls

_GAP = 2


@dataclass(frozen=True)
class TextTable:
    """Every cell is plain text, never markup. The first `left` columns hold words.

    One that is too wide is shown in parts, each with those columns and some of the others.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: int

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> Iterator[Table]:
        widths = [
            max(cell_len(escape_controls(cell)) for cell in column) + _GAP
            for column in zip(self.header, *self.rows, strict=True)
        ]
        # Long words may be folded into half of the width. Figures never are.
        room = options.max_width - min(sum(widths[: self.left]), options.max_width // 2)
        parts: list[list[int]] = [[]]
        for column in range(self.left, len(widths)):
            if parts[-1] and sum(widths[i] for i in [*parts[-1], column]) > room:
                parts.append([])
            parts[-1].append(column)
        for number, part in enumerate(parts):
            yield self._part(
                "" if number else self.title,
                [*range(min(self.left, len(widths))), *part],
                options.max_width,
            )

    def _part(self, title: str, columns: list[int], width: int) -> Table:
        made = Table(
            title=Text(escape_controls(title), style="bold") if title else None,
            title_justify="left",
            box=box.SIMPLE_HEAD,
            show_header=any(self.header),
            min_width=min(len(title), width),
            collapse_padding=True,
            pad_edge=False,
        )
        for i in columns:
            words = i < self.left
            made.add_column(
                Text(escape_controls(self.header[i])),
                justify="left" if words else "right",
                overflow="fold",
                no_wrap=not words,
            )
        for row in self.rows:
            made.add_row(*(Text(escape_controls(row[i])) for i in columns))
        return made


def table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[object]], *, left: int = 1
) -> TextTable:
    return TextTable(title, header, [list(map(str, row)) for row in rows], left)
