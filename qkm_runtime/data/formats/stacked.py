"""Column names that run over several rows, as merged cells and pandas write them."""

from itertools import zip_longest

from qkm_runtime.data.cells import is_word, to_text
from qkm_runtime.data.formats.notes import is_unit
from qkm_runtime.data.formats.shape import SAMPLE_LINES, RecordShape
from qkm_runtime.data.table import Line

_MOST_ROWS = 3


def header_rows(
    above: list[Line], header: Line, below: list[Line], shape: RecordShape
) -> list[Line]:
    """`header`, with the lines around it that hold the rest of its names."""
    rows = [header]
    for index, line in enumerate(below[:-1][: _MOST_ROWS - 1]):
        # pandas names the index in a row of its own.
        names_index = index and header.cells[0] == "" and line.width == 1 and line.has_words
        if line.number != rows[-1].number + 1 or not (
            names_index or _continues(header, line, below[index + 1 : SAMPLE_LINES], shape)
        ):
            break
        rows.append(line)
    # Names that repeat, as length and width do under stem and leaf, need the groups above them.
    repeats = len(set(header.filled)) < len(header.filled)
    if repeats and above and above[-1].number == header.number - 1:
        groups = above[-1]
        spans = 1 < len(set(groups.filled)) < groups.width <= shape.max_cells
        if spans and shape.is_wordy(groups):
            return [groups, *rows]
    return rows


def joined(rows: list[Line]) -> tuple[str, ...]:
    """A name for each column. A group's name reaches over the blank cells to its right."""
    names: list[str] = []
    for row in rows:
        group, longer = "", []
        for upper, cell in zip_longest(names, map(to_text, row.cells), fillvalue=""):
            group = (upper or group) if cell else ""
            upper = upper or group
            glue = "" if upper.endswith(("_", "-", ".")) else " "
            longer.append(upper if cell == upper else f"{upper}{glue}{cell}".strip())
        names = longer
    return tuple(names)


def _continues(header: Line, line: Line, records: list[Line], shape: RecordShape) -> bool:
    """Whether it holds names, and is neither units nor a record with words for its numbers."""
    words = shape.words(line)
    # Where the header alone cannot tell the columns apart, min beside max is no minute.
    enough = len(set(shape.words(header))) == len(shape.numeric)
    if not shape.is_wordy(line) or line.numbers or (any if enough else all)(map(is_unit, words)):
        return False
    later = {cell for record in records if record.numbers for cell in record.cells}
    if any(cell in later for cell in line.filled if is_word(cell)):
        return False
    lone = len(line.filled) == 1 < shape.width
    return (len(set(words)) > 1 or lone) and all(str(word)[0].isalpha() for word in words)
