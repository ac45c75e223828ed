"""Where the records of a grid begin, and which line above them is the header."""

from dataclasses import dataclass
from itertools import pairwise, takewhile
from statistics import mode
from typing import NamedTuple, Self

from qkm_runtime.data.cells import is_missing, is_number, is_word, quoted, to_integer
from qkm_runtime.data.dataset import Cell
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.table import Grid, Line, row_unit
from qkm_runtime.errors import InputError

_SAMPLE_LINES = 200


class Start(NamedTuple):
    """Where a table begins: its header line, if it has one, and its first record."""

    header: Line | None
    first_record: int  # an index into the grid's lines


@dataclass(frozen=True)
class RecordShape:
    """What a record looks like, learnt from lines well below any title."""

    numeric: tuple[int, ...]
    width: int  # the usual one, without trailing empty cells
    max_cells: int

    @classmethod
    def of(cls, grid: Grid) -> Self:
        lines = [line for line in grid.lines if not str(line.cells[0]).startswith("# ")]
        lines = lines[:_SAMPLE_LINES]
        lines = [line for line in lines if any(map(is_number, line.cells))] or lines or grid.lines
        # Of two or three lines, the last may be the odd one; a tie goes to the wider.
        lines = lines[(len(lines) - 1) // 2 :]
        width = mode(sorted((line.width for line in lines), reverse=True))
        numeric = []
        for column in range(width):
            cells = [line.cells[column] for line in lines if column < len(line.cells)]
            if sum(map(is_number, cells)) >= max(1, sum(map(is_word, cells))):
                numeric.append(column)
        return cls(tuple(numeric), width, max(len(line.cells) for line in lines))

    def values(self, line: Line) -> list[Cell]:
        """The line's cells in the columns where records have numbers."""
        return [line.cells[i] if i < len(line.cells) else "" for i in self.numeric]

    def has_numbers(self, line: Line) -> bool:
        return any(map(is_number, self.values(line)))

    def is_complete(self, line: Line) -> bool:
        return bool(self.numeric) and all(map(is_number, self.values(line)))

    def could_be_header(self, line: Line) -> bool:
        return (
            self.width <= line.width <= self.max_cells
            and any(map(is_word, self.values(line)))
            and not self.has_numbers(line)
            and not self.is_comment(line)
        )

    def is_comment(self, line: Line) -> bool:
        first = str(line.cells[0])
        # "#N/A" and "#ff0000" can begin a record.
        if not first.startswith("#") or is_missing(first) or self.is_complete(line):
            return False
        return first.startswith("# ") or first == "#" or not self.has_numbers(line)


def find_start(grid: Grid, shape: RecordShape, options: ReadOptions) -> Start:
    lines = grid.lines
    detect_titles = options.skip_rows is None
    if detect_titles and options.header is not False:
        index = _evident_header(lines, shape)
        if index is not None:
            return Start(lines[index], index + 1)
    index = 0
    while index < len(lines) - 1 and (
        shape.is_comment(lines[index]) or (detect_titles and _is_title(lines[index], grid, shape))
    ):
        index += 1
    commented = _commented_header(lines[index - 1], grid, shape) if index else None
    if options.header is False:
        return Start(None, index)
    if commented and shape.has_numbers(lines[index]):
        return Start(commented, index)
    if options.header or _is_header(lines[index], grid, shape):
        return Start(lines[index], index + 1)
    return Start(None, index)


def _evident_header(lines: list[Line], shape: RecordShape) -> int | None:
    """The first line of words as wide as the records: a later one may be a faulty record."""
    above = list(takewhile(lambda line: not shape.is_complete(line), lines[:_SAMPLE_LINES]))
    found = [index for index, line in enumerate(above) if shape.could_be_header(line)]
    if len(found) > 1 and found[-1] + 1 < len(lines):
        before, last, record = (line.number for line in lines[found[-1] - 1 : found[-1] + 2])
        # An empty line above it and none below sets a header apart from wordy titles.
        if last - before > 1 and record - last == 1:
            return found[-1]
    return found[0] if found else None


def _is_title(line: Line, grid: Grid, shape: RecordShape) -> bool:
    filled = [cell for cell in line.cells if cell != ""]
    if shape.has_numbers(line) or shape.could_be_header(line) or not any(map(is_word, filled)):
        return False
    if grid.delimiter == " ":
        return line.width not in (shape.width, shape.width - 1) or line.width == 1 < shape.width
    return len(filled) == 1 and shape.width > 1


def _commented_header(line: Line, grid: Grid, shape: RecordShape) -> Line | None:
    """The names in a comment such as `# x y`, which `numpy.savetxt` writes."""
    if not shape.is_comment(line) or any(map(is_number, line.cells)):
        return None
    first, rest = str(line.cells[0]), line.cells[1:]
    if first == "#" and grid.delimiter == " " and len(rest) == shape.width:
        line = Line(line.number, rest)
    elif first != "#" and not first.startswith("# of "):
        line = Line(line.number, (first.lstrip("# "), *rest))
    return line if shape.width <= line.width <= shape.max_cells else None


def _is_header(line: Line, grid: Grid, shape: RecordShape) -> bool:
    """Judge the first line of the table by its cells, and stop if it could be either."""
    values = shape.values(line)
    words = list(filter(is_word, values))
    numbers = [to_integer(cell) for cell in values if is_number(cell)]
    if not numbers:
        return bool(words) or not shape.numeric
    # A data frame without names calls its columns 0, 1, 2.
    counts = numbers == list(range(len(numbers)))
    if counts and line.cells[0] == "" and len(numbers) == line.width - 1:
        return True
    if words:
        doubt = f"has {quoted(words[0])} among numbers"
    elif len(numbers) > 1 and ((counts and _is_bare(values)) or _is_scale(numbers)):
        doubt = f"counts {numbers[0]}, {numbers[1]}, ... as column names may"
    else:
        return False
    raise InputError(
        f"{row_unit(grid.delimiter)} {line.number} {doubt}. Give --header if it names the "
        "columns, --no-header if it is a record, or --skip-rows if it is a title."
    )


def _is_bare(values: list[Cell]) -> bool:
    return all(str(cell).isdigit() for cell in values)


def _is_scale(numbers: list[int | None]) -> bool:
    """Years, or evenly spaced readings such as wavelengths."""
    whole = [number for number in numbers if number is not None and number >= 100]
    steps = {after - before for before, after in pairwise(whole)}
    if len(whole) < len(numbers) or min(steps) <= 0:
        return False
    return (whole[0] >= 1900 and whole[-1] <= 2100) or (len(whole) > 2 and len(steps) == 1)
