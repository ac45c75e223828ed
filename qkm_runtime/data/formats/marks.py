"""Telling (1) as the mark of a column or a footnote from (1) as a loss."""

from collections import defaultdict
from itertools import pairwise

from qkm_runtime.data.cells import Mark, is_bare_loss, is_number, may_be_mark
from qkm_runtime.data.dataset import Row
from qkm_runtime.data.table import Line


def with_marks(lines: list[Line]) -> list[Line]:
    """The lines, with each such cell that is no loss made a `Mark`."""
    found: dict[int, list[int]] = defaultdict(list)
    for row, line in enumerate(lines):
        for column, cell in enumerate(line.cells):
            if may_be_mark(cell):
                found[column].append(row)
    if not found:
        return lines
    figures = [row for row, line in enumerate(lines) if _has_figures(line.cells)] or [-1]
    # The first line with figures may be a header, so only the later ones are surely records.
    top = range(figures[1] if len(figures) > 1 else figures[0] + 2)
    numbering = {row for row in top[: len(lines)] if _numbers_the_columns(lines[row])}
    records = [lines[row] for row in range(figures[0] + 1, figures[-1] + 1) if row not in numbering]
    marks = set()
    for column, rows in found.items():
        cells = tuple(line.cells[column] for line in records if column < len(line.cells))
        if _has_figures(cells) or not any(map(may_be_mark, cells)):
            notes = [] if any(map(is_bare_loss, cells)) else _notes(lines, rows, column)
            rows = [*numbering.intersection(rows), *notes]
        marks |= {(row, column) for row in rows}
    return [
        Line(number, tuple(Mark(c) if (row, i) in marks else c for i, c in enumerate(cells)))
        for row, (number, cells) in enumerate(lines)
    ]


def without_marks(line: Line) -> Line:
    return Line(line.number, tuple(str(c) if isinstance(c, Mark) else c for c in line.cells))


def _has_figures(cells: Row) -> bool:
    return any(is_number(cell) and not may_be_mark(cell) for cell in cells)


def _numbers_the_columns(line: Line) -> bool:
    numbers = line.numbers
    counts = len(numbers) > 1 and numbers[0] >= -2 and all(a - b == 1 for a, b in pairwise(numbers))
    return counts and not _has_figures(line.cells)


def _notes(lines: list[Line], rows: list[int], column: int) -> list[int]:
    """The rows that begin with their only number, if it is a year or counts footnotes from (1)."""
    alone = {
        row: -lines[row].numbers[0]
        for row in rows
        if len(lines[row].numbers) == 1 and not any(lines[row].cells[:column])
    }
    small = {number for number in alone.values() if number < 1900}
    counts = small == set(range(1, len(small) + 1))
    return [row for row, number in alone.items() if counts or number >= 1900]
