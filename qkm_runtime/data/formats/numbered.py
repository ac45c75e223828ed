"""Telling a header of numbers, such as years or 1, 2, 3, from a first record."""

from itertools import pairwise

from qkm_runtime.data.cells import is_number, to_text, to_value
from qkm_runtime.data.dataset import Cell
from qkm_runtime.data.table import Line

_FEWEST_TO_COMPARE = 4


def may_be_names(line: Line, below: list[Line]) -> bool:
    """Whether the numbers are years, run in even steps, or are in order and unlike the records."""
    numbers, steps = line.numbers, steps_of(line)
    # Short runs happen by chance. A word beside one, as in `pupil,1,2`, counts as one more.
    length = len(numbers) + line.has_words
    if length > 1 and _are_years(line):
        return not _mostly_years(below) or min(steps, default=0) > 0
    if not steps or min(steps) <= 0 <= max(steps):
        return False
    if len(steps) == 1 and all(map(_is_bare, filter(is_number, line.cells))):
        if steps == {1} and numbers[0] in (0, 1):
            counts_on = bool(below) and below[0].numbers == [n + len(numbers) for n in numbers]
            return numbers[0] == 0 or (length > 2 and not counts_on) or _stands_apart(line, below)
        usual = all(len(steps_of(record)) == 1 for record in below)
        if len(numbers) > 2 and (numbers[0] >= 100 or (length > 3 and not usual)):
            return True
    return _stands_apart(line, below)


def are_names(line: Line, below: list[Line]) -> bool:
    """Whether no doubt is left: they head row labels, or are close years above other figures."""
    if line.cells[0] == "" and all(record.cells[0] != "" for record in below):
        return len(line.numbers) == line.width - 1
    close = 0 < max(map(abs, steps_of(line)), default=0) <= 10
    enough = len(line.numbers) > 2 or line.number > 1  # a title above is evidence too
    return close and enough and _are_years(line) and not _mostly_years(below)


def steps_of(line: Line) -> set[float]:
    return {after - before for before, after in pairwise(line.numbers)}


def _are_years(line: Line) -> bool:
    return all(1800 <= number <= 2100 and number.is_integer() for number in line.numbers)


def _mostly_years(lines: list[Line]) -> bool:
    return sum(1 if _are_years(line) else -1 for line in lines if line.numbers) > 0


def _is_bare(cell: Cell) -> bool:
    return to_text(cell).isdigit()


def _stands_apart(line: Line, below: list[Line]) -> bool:
    """Whether each number is far outside its column's range, or the only whole one in it."""
    columns = zip(*(each.fitted(line.width).cells for each in [line, *below]), strict=True)
    return all(_is_odd(cell, Line(0, tuple(rest))) for cell, *rest in columns if is_number(cell))


def _is_odd(cell: Cell, column: Line) -> bool:
    if len(others := column.numbers) < _FEWEST_TO_COMPARE:
        return False
    low, high = min(others), max(others)
    near = 2 * low - high <= (to_value(cell) or 0) <= 2 * high - low
    return not near or (_is_bare(cell) and not any(map(_is_bare, column.cells)))
