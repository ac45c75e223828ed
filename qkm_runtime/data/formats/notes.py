"""Lines beside the records that describe them: units above, and notes below."""

import re
from itertools import takewhile

from qkm_runtime.data.dataset import Cell
from qkm_runtime.data.formats.shape import RecordShape
from qkm_runtime.data.table import Line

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


def count_units(lines: list[Line], shape: RecordShape, header_is_certain: bool) -> int:
    """How many lines under the header give units or types. Other words may be the true header."""

    def has_units(line: Line) -> bool:
        if len(line.filled) > 1 and not "".join(map(str, line.filled)).strip("-–—"):
            return True  # each has no unit, or it is a rule under the names
        known = any(map(is_unit, shape.words(line)))
        return shape.is_wordy(line) and (known or header_is_certain)

    return len(list(takewhile(has_units, lines)))


def count_notes(lines: list[Line], shape: RecordShape) -> int:
    """How many last lines are notes: no records, and headed by one that is set apart or prose."""
    count = 0
    for index in range(len(lines) - 1, 0, -1):
        line = lines[index]
        credit, numbers = _CREDIT.match(str(line.filled[0])), shape.count_numbers(line)
        sparse = not numbers or shape.words(line) or line.width <= 2
        if not credit and (shape.is_complete(line) or not sparse or not shape.numeric):
            break
        apart = line.number - lines[index - 1].number > lines[1].number - lines[0].number
        short = (line.width if shape.words(line) else len(line.cells)) < shape.width
        prose = short or _PROSE.search(str(line.filled[0]))
        if credit or (line.has_words and (apart or (prose and not numbers))):
            count = len(lines) - index
    return count
