"""Telling a header of numbers, such as years or 1, 2, 3, from a first record."""

from collections.abc import Iterator
from itertools import pairwise

from qkm_runtime.data.cells import is_number, to_text, to_value
from qkm_runtime.data.dataset import Cell
from qkm_runtime.data.table import Line

_FEWEST_TO_COMPARE = 4
_YEARS = frozenset(range(1800, 2101))


def may_be_names(line: Line, below: list[Line]) -> bool:
    """Whether the numbers are years, run in even steps, or are in order and unlike the records."""
    numbers, steps = line.numbers, steps_of(line)
    rising, falling = all(step > 0 for step in steps), all(step < 0 for step in steps)
    # Short runs happen by chance. A word beside one, as in `pupil,1,2`, counts as one more.
    length = len(numbers) + (line.has_words or line.cells[0] == "")
    if not numbers or (length > 1 and _are_years([line])):
        return bool(numbers) and (not _are_years(below) or (rising and bool(steps)))
    if rising and len(steps) < 2 and all(map(_is_bare, filter(is_number, line.cells))):
        # In a made-up table, such as 1,2,3 above 4,5,6, the first record runs as all others do.
        like_all = not line.has_words and all(steps_of(record) == steps for record in below)
        from_zero = numbers == list(range(len(numbers))) and (steps or line.cells[0] == "")
        long = length > (2 if numbers[:2] == [1, 2] else 3) and not like_all
        if from_zero or long or (len(numbers) > 2 and numbers[0] >= 100):
            return True
    lone = not steps and numbers != [0] and not _are_years([line])
    odd = (any if numbers == [1, 2] else all)(_oddities(line, below))
    return (rising or falling) and not lone and odd


def are_names(line: Line, below: list[Line]) -> bool:
    """Whether no doubt is left: they head row labels, or are close years above other figures."""
    if line.cells[0] == "" and all(record.cells[0] != "" for record in below):
        return len(line.numbers) == line.width - 1
    close = 0 < max(map(abs, steps_of(line)), default=0) <= 10
    enough = bool(below) and (len(line.numbers) > 2 or line.number > 1)  # a title counts too
    return close and enough and _are_years([line]) and not _are_years(below)


def steps_of(line: Line) -> set[float]:
    return {after - before for before, after in pairwise(line.numbers)}


def _are_years(lines: list[Line]) -> bool:
    """Whether most of the lines that have numbers have only years."""
    rows = filter(None, (line.numbers for line in lines))
    return sum(1 if all(number in _YEARS for number in row) else -1 for row in rows) > 0


def _is_bare(cell: Cell) -> bool:
    return to_text(cell).isdigit()


def _oddities(line: Line, below: list[Line]) -> Iterator[bool]:
    """For each number, whether it is far outside its column's range, or the only whole one."""
    for cell, *column in zip(*(r.fitted(line.width).cells for r in [line, *below]), strict=True):
        if (value := to_value(cell)) is not None:
            others = Line(0, tuple(column)).numbers
            low, high = min(others, default=0), max(others, default=0)
            far = not 2 * low - high <= value <= 2 * high - low or 0 < 10 * value < low
            only_whole = _is_bare(cell) and not any(map(_is_bare, column))
            yield len(others) >= _FEWEST_TO_COMPARE and (far or only_whole)
