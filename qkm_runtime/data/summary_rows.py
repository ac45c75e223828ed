"""Totals and averages under a table, which are no records."""

import math
import re
from dataclasses import replace

from qkm_runtime.data.cells import is_number, to_number
from qkm_runtime.data.dataset import Cell, Row
from qkm_runtime.data.table import Table

_LABEL = re.compile(r"((grand )?totals?|sum|average|avg|mean)\b", re.IGNORECASE)
_MOST_ROWS = 4
# A labelled figure may be shown rounded. An unlabelled one must be exact, or it is a record.
_ROUNDED, _EXACT = 0.01, 1e-9
_FEWEST_UNLABELLED = 5


def without_summary_rows(table: Table) -> Table:
    for count in range(min(_MOST_ROWS, len(table.lines) - 2), 0, -1):
        kept = len(table.lines) - count
        if all(_sums_up(table, kept, line.cells) for line in table.lines[kept:]):
            where = table.where(*table.lines[kept:])
            table.notices.append(f"Left out {where}: totals or averages of the rows above.")
            return replace(table, lines=table.lines[:kept])
    return table


def _sums_up(table: Table, kept: int, row: Row) -> bool:
    """The figures decide, since a record may be called "Total" and a total may have no name."""
    labelled = any(_LABEL.match(str(cell)) for cell in row)
    figures = [column for column, cell in enumerate(row) if is_number(cell)]
    fits = (_fits(row[column], table.columns[column][:kept], labelled) for column in figures)
    if labelled:
        return not figures or any(fits)
    return kept >= _FEWEST_UNLABELLED and len(figures) > 1 and all(fits)


def _fits(cell: Cell, above: Row, labelled: bool) -> bool:
    """Whether the cell is the sum of those above or, if labelled, their mean, with either mark."""
    for decimal in ".,":
        value = to_number(cell, decimal)
        numbers = [n for n in (to_number(each, decimal) for each in above) if n is not None]
        if value is not None and numbers and (labelled or value != 0):
            shares, tolerance = ((1, len(numbers)), _ROUNDED) if labelled else ((1,), _EXACT)
            if any(math.isclose(value, sum(numbers) / n, rel_tol=tolerance) for n in shares):
                return True
    return False
