"""Find totals and averages under a table, which are not records.

A name proves nothing, since a shop may be called "Total Fitness" and a grade "average". A row is
left out only if its figures agree with the rows above. Any other stays, with a warning if its
name suggests a total.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import Decimal

from qkm_runtime.data.cells import Cell, Row, is_number, to_number
from qkm_runtime.data.table import Line, Table

_SUM_WORDS = r"(grand |overall |sub-? ?)?(totals?|sum)"
_MEAN_WORDS = r"(grand |overall )?(averages?|avg|mean)"
# The whole cell, such as "Total", "Mean:" or "Total (5 shops)".
_SUMMARY_LABEL = re.compile(rf"({_SUM_WORDS}|{_MEAN_WORDS})\.? ?(\(.*\))? ?:?", re.IGNORECASE)
# The start of a cell, such as "Total sales" or "Total Fitness".
_STARTS_LIKE_SUM = re.compile(rf"{_SUM_WORDS}\b", re.IGNORECASE)
_STARTS_LIKE_MEAN = re.compile(rf"{_MEAN_WORDS}\b", re.IGNORECASE)

_MAX_SUMMARY_ROWS = 4
_MIN_ROWS_FOR_A_MEAN = 3
_MIN_ROWS_WITHOUT_LABEL = 5
_ROUNDED_SUM_TOLERANCE = 0.01  # relative; the terms and the sum may each be shown rounded
_ROWS_TO_JUDGE_ROUNDING = 200


@dataclass(frozen=True)
class _Figure:
    """A number in a possible summary row, and the numbers above it in its column."""

    value: float
    above: list[float]

    @property
    def n_terms(self) -> int:
        """Count the numbers above that add something to their sum."""
        return sum(number != 0 for number in self.above)

    def is_exact_sum(self) -> bool:
        """Return whether the value is the sum of at least three numbers, to the last digit."""
        return self.n_terms > 2 and math.isclose(self.value, sum(self.above)) and self.value != 0

    def is_sum(self) -> bool:
        """Return whether the value is the sum, allowing for rounding."""
        return math.isclose(self.value, sum(self.above), rel_tol=_ROUNDED_SUM_TOLERANCE)

    def is_mean(self) -> bool:
        """Return whether the value is the mean, rounded to the digits that the column shows.

        A relative tolerance would not do: every body temperature is within 1% of the mean.
        """
        if len(self.above) < _MIN_ROWS_FOR_A_MEAN:
            return False
        shown = [self.value, *self.above[:_ROWS_TO_JUDGE_ROUNDING]]
        last_digit = 10.0 ** -max(map(_decimal_places, shown))
        mean = sum(self.above) / len(self.above)
        return math.isclose(self.value, mean, abs_tol=0.501 * last_digit)


def without_totals(table: Table) -> Table:
    """Return the table without its last rows, if they hold the sums or means of the others."""
    n_rows = len(table.lines)
    for n_records in range(max(n_rows - _MAX_SUMMARY_ROWS, 2), n_rows):
        last_lines = table.lines[n_records:]
        if all(_is_summary(line, table, n_records) for line in last_lines):
            table.notices.append(
                f"Left out {table.where(*last_lines)}: totals or averages of the rows above. "
                "If they are records, give --keep-totals."
            )
            table = replace(table, lines=table.lines[:n_records])
            break
    _warn_of_possible_totals(table)
    return table


def _is_summary(line: Line, table: Table, n_records: int) -> bool:
    """Return whether the line sums up the table's first `n_records` rows.

    The weaker its label, the more its figures must prove. After a plain "Total" or "Average",
    most must be sums or means. Beside a longer name such as "Total sales", most must be sums.
    With no label, all must be exact sums.
    """
    has_label = _has_summary_label(line, table, n_records)
    if not line.numbers:
        # A formula without a saved result is empty, or is its own text.
        return has_label and all(str(cell).startswith("=") for cell in line.nonempty[1:])
    columns = (
        _readings(cell, table.columns[column][:n_records])
        for column, cell in enumerate(line.cells)
        if is_number(cell)
    )
    if has_label or any(_STARTS_LIKE_SUM.match(str(cell)) for cell in line.cells):
        agreements = [
            any(figure.is_sum() or (has_label and figure.is_mean()) for figure in readings)
            for readings in _informative(list(columns))
        ]
        return sum(agreements) > len(agreements) / 2
    if n_records < _MIN_ROWS_WITHOUT_LABEL or len(line.numbers) < 2:
        return False
    return all(any(figure.is_exact_sum() for figure in readings) for readings in columns)


def _has_summary_label(line: Line, table: Table, n_records: int) -> bool:
    """Return whether the line begins with a plain label that no record has in that column."""
    if not line.nonempty or not _SUMMARY_LABEL.fullmatch(str(line.nonempty[0])):
        return False
    label = line.nonempty[0]
    cells_above = table.columns[line.cells.index(label)][:n_records]
    return str(label).lower() not in (str(cell).lower() for cell in cells_above)


def _readings(cell: Cell, cells_above: Row) -> list[_Figure]:
    """Read a cell and its column with each decimal mark, since the mark is not yet settled."""
    readings = []
    for decimal in ".,":
        value = to_number(cell, decimal)
        above = list(_finite_numbers(cells_above, decimal))
        if value is not None and math.isfinite(value) and above:
            readings.append(_Figure(value, above))
    # A mark under which some of the cells are no numbers is the wrong one.
    n_numbers = max((len(figure.above) for figure in readings), default=0)
    return [figure for figure in readings if len(figure.above) == n_numbers]


def _finite_numbers(cells: Row, decimal: str) -> Iterator[float]:
    for cell in cells:
        number = to_number(cell, decimal)
        if number is not None and math.isfinite(number):
            yield number


def _informative(columns: list[list[_Figure]]) -> list[list[_Figure]]:
    """Return the columns in which an ordinary record would not match by accident.

    Every record equals the mean of a constant column, and any 1 is the sum of a single 1. A
    constant column does count when the figure differs from it, as the sum of a column of ones does.
    """
    return [
        readings
        for readings in columns
        if readings and readings[0].n_terms > 1 and set(readings[0].above) != {readings[0].value}
    ]


def _decimal_places(number: float) -> int:
    exponent = Decimal(repr(number)).normalize().as_tuple().exponent
    return max(-int(exponent), 0)


def _warn_of_possible_totals(table: Table) -> None:
    """Warn of records that are named like a total anywhere, or like an average at the end."""
    first_of_last_rows = len(table.lines) - _MAX_SUMMARY_ROWS
    suspects = []
    for row, line in enumerate(table.lines):
        name = next((text for text in map(str, line.cells) if text[:1].isalpha()), "")
        is_last = row >= first_of_last_rows
        if _STARTS_LIKE_SUM.match(name) or (is_last and _STARTS_LIKE_MEAN.match(name)):
            suspects.append(line)
    if suspects:
        table.notices.append(
            f"Warning: kept {table.where(*suspects)} among the records, though named like a total "
            "or an average. Delete any such row from the file; --keep-totals ends this warning."
        )
