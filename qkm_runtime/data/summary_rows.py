"""Totals and averages under a table, which are no records."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace

from qkm_runtime.data.cells import is_number, to_number
from qkm_runtime.data.dataset import Cell
from qkm_runtime.data.table import Table, line_listing

_LABEL = re.compile(r"((grand )?totals?|sum|average|avg|mean)\b", re.IGNORECASE)
_MOST_ROWS = 4
# A labelled figure may be shown rounded. An unlabelled one must be exact, or it is a record.
_ROUNDED, _EXACT = 0.01, 1e-9
_FEWEST_UNLABELLED = 5


def without_summary_rows(table: Table) -> Table:
    for count in range(min(_MOST_ROWS, len(table.lines) - 2), 0, -1):
        kept = len(table.lines) - count
        if all(_sums_up(table, kept, line.cells) for line in table.lines[kept:]):
            listing = line_listing(table.lines[kept:], table.delimiter)
            notice = f"Left out {listing}: totals or averages of the rows above."
            return replace(table, lines=table.lines[:kept], notices=(*table.notices, notice))
    return table


def _sums_up(table: Table, kept: int, row: tuple[Cell, ...]) -> bool:
    """The figures decide, since a record may be called "Total" and a total may have no name."""
    figures = [
        (cell, column) for cell, column in zip(row, table.columns, strict=True) if is_number(cell)
    ]
    if any(_LABEL.match(str(cell)) for cell in row):
        return not figures or any(
            math.isclose(value, total / n, rel_tol=_ROUNDED)
            for cell, column in figures
            for value, total, count in _readings(cell, column[:kept])
            for n in (1, count)
        )
    return (
        kept >= _FEWEST_UNLABELLED
        and len(figures) > 1
        and all(
            any(
                value != 0 and math.isclose(value, total, rel_tol=_EXACT)
                for value, total, _ in _readings(cell, column[:kept])
            )
            for cell, column in figures
        )
    )


def _readings(cell: Cell, above: tuple[Cell, ...]) -> Iterator[tuple[float, float, int]]:
    """The cell's value, and the sum and count of those above, under each decimal mark."""
    for decimal in ".,":
        if (value := to_number(cell, decimal)) is not None:
            numbers = [n for n in (to_number(each, decimal) for each in above) if n is not None]
            if numbers:
                yield value, sum(numbers), len(numbers)
