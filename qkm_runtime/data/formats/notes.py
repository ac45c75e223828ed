"""Lines beside the records that describe them: units above, and notes below."""

import re
from itertools import takewhile

from qkm_runtime.data.cells import is_flagged_number, is_number
from qkm_runtime.data.dataset import Cell
from qkm_runtime.data.formats.shape import RecordShape
from qkm_runtime.data.table import Line
from qkm_runtime.utils.gap_words import is_missing

_UNIT_OR_TYPE = re.compile(
    r"[(\[<{].*[)\]>}]|\D*[%°/µμ²³^$€£¥].*|deg.*|(in|per) .*|\d+[nsd]"
    r"|[kmcdnuh]?([mgslvawjn][23]?|pa|hz|mol|bar|wh|cal|b)|[cfhkt]|ha|ft|in|mi|lbs?|oz|mmhg|psi"
    r"|pp[mb]|[br]pm|[km]ph|pct|usd|eur|gbp|celsius|kelvin|percent|index|number|numeric|real"
    r"|(sec|second|min|minute|hr|hour|day|week|month|yr|year|unit|count|point|person|tonne|ton"
    r"|thousand|million|dollar|euro|\w*(gram|met(er|re)|lit(er|re)))s?"
    r"|(u?int|float)\d*|integer|double|decimal|long|num|dbl|continuous",
    re.IGNORECASE,
)
_CREDIT = re.compile(r"©|(data )?(source|note|footnote)s? ?:", re.IGNORECASE)
_PROSE = re.compile(r"^[*†(_]|:( |$)|( \S+){3}|( [a-z]+){2}")


def is_unit(word: Cell) -> bool:
    return bool(_UNIT_OR_TYPE.fullmatch(str(word)))


def is_credit(line: Line) -> bool:
    """Return whether the line begins with "Source:", "Note:" or the like."""
    return bool(_CREDIT.match(str(line.filled[0])))


def count_units(lines: list[Line], shape: RecordShape, header_is_certain: bool) -> int:
    """How many lines under the header give units or types. Other words may be the true header."""

    def has_units(line: Line) -> bool:
        if len(line.filled) > 1 and not "".join(map(str, line.filled)).strip("-–—"):
            return True  # each has no unit, or it is a rule under the names
        if any(map(_is_qualified_number, shape.words(line))):
            return False
        known = any(map(is_unit, shape.words(line)))
        return shape.is_wordy(line) and (known or header_is_certain)

    return len(list(takewhile(has_units, lines)))


def _is_qualified_number(cell: Cell) -> bool:
    """Return whether the cell is a measurement such as <0.1 or 16.2*."""
    bound = re.fullmatch(r"[<>≤≥~]=? ?(.+)", str(cell))
    return is_flagged_number(cell) or is_number(bound[1] if bound else cell)


def _may_be_record(line: Line, shape: RecordShape) -> bool:
    """Return whether the line has measurements, or marked gaps, where the records have numbers."""
    padded = line.fitted(shape.width).cells
    cells = [padded[column] for column in shape.numeric]
    if cells and all(cell != "" and is_missing(cell) for cell in cells):
        return True
    n_measurements = sum(map(_is_qualified_number, cells))
    n_words = sum(not is_missing(cell) for cell in cells) - n_measurements
    if n_measurements == 0 or n_measurements < n_words:
        return False
    if n_measurements > 1:
        return True
    # A note's one number may be its own number, a year, or follow a caption such as "Rows:".
    first = str(line.filled[0])
    is_footnote = is_number(first) and line.has_words
    has_year = any(re.fullmatch(r"(19|20)\d\d", str(cell)) for cell in cells)
    has_caption = ":" in first and not shape.is_complete(line)
    return not (is_footnote or has_year or has_caption)


def count_notes(lines: list[Line], shape: RecordShape) -> int:
    """How many last lines are notes: no records, and headed by one that is set apart or prose."""
    count = 0
    for index in range(len(lines) - 1, 0, -1):
        line = lines[index]
        if _may_be_record(line, shape):
            break
        credit, numbers = is_credit(line), shape.count_numbers(line)
        sparse = not numbers or shape.words(line) or line.width <= 2
        if not credit and (shape.is_complete(line) or not sparse or not shape.numeric):
            break
        apart = line.number - lines[index - 1].number > lines[1].number - lines[0].number
        short = (line.width if shape.words(line) else len(line.cells)) < shape.width
        prose = short or _PROSE.search(str(line.filled[0]))
        if credit or (line.has_words and (apart or (prose and not numbers))):
            count = len(lines) - index
    return count
