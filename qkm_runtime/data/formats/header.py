"""Which line of a grid is the header, and where the records begin."""

from itertools import pairwise, takewhile

from qkm_runtime.data.cells import quoted
from qkm_runtime.data.formats.numbered import are_names, may_be_names, steps_of
from qkm_runtime.data.formats.shape import SAMPLE_LINES, RecordShape
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.table import Line, Table
from qkm_runtime.errors import InputError


def find_header(grid: Table, shape: RecordShape, options: ReadOptions) -> tuple[Line | None, int]:
    """The header, if there is one, and the index of the line that follows it."""
    lines, search = grid.lines, options.skip_rows is None
    index = 0
    while index < len(lines) - 1 and (
        shape.is_comment(lines[index]) or (search and _is_title(lines[index], grid, shape))
    ):
        index += 1
    if options.header is False:
        return None, index
    found = _below_titles(lines[: index + SAMPLE_LINES], shape) if search else None
    index = index if found is None else found
    commented = _commented_header(lines[index - 1], grid, shape) if index else None
    if commented and shape.count_numbers(lines[index]) and not shape.words(lines[index]):
        grid.notices.append(f"Took the comment in {grid.where(commented)} as the header.")
        return commented, index
    line, where = lines[index], grid.where(lines[index])
    if options.header or _is_header(grid, index, shape):
        # Only words above numbers leave no doubt.
        if not options.header and (line.numbers or not shape.words(line)):
            grid.notices.append(f"Took {where} as the header. If not, give --no-header.")
        return line, index + 1
    grid.notices.append(f"Found no header: {where} is a record. If it holds names, give --header.")
    return None, index


def _below_titles(lines: list[Line], shape: RecordShape) -> int | None:
    """The line that looks like names, of words or of numbers. All above it are titles."""
    head = list(takewhile(lambda line: not shape.is_complete(line), lines))
    wordy = [i for i, line in enumerate(head) if shape.is_wordy(line)]
    wide = [i for i in wordy if shape.width <= head[i].width <= shape.max_cells]
    # The first is the header, as a later one may be units or a faulty record. R's is a cell short.
    found = wide[:1] or [i for i in wordy[-1:] if 1 < head[i].width == shape.width - 1]
    if wide and _is_set_apart(lines, wide[-1]):
        found = wide[-1:]
    # The line that is a header of numbers, if any is: titles have words, and one number at most.
    figures = [i for i, line in enumerate(head) if len(line.numbers) > 1 or not line.has_words]
    top = next((i for i in figures if not shape.is_comment(head[i])), len(head))
    if top == len(lines) or not may_be_names(lines[top], lines[top + 1 :]):
        return found[0] if found else None
    if not found or _is_set_apart(lines, top):
        return top
    # Under a full set of names, only a run of single years is no record.
    named = wide and len(set(shape.words(head[found[0]]))) == len(shape.numeric)
    yearly = steps_of(lines[top]) in ({1}, {-1}) and lines[top].numbers[0] > 100
    wins = are_names(lines[top], lines[top + 1 :]) and (yearly or not named)
    return max(top, found[0]) if wins else found[0]


def _is_set_apart(lines: list[Line], index: int) -> bool:
    """An empty line above it and none below sets a header apart from wordy titles."""
    gaps = [b.number - a.number for a, b in pairwise(lines[max(index - 1, 0) : index + 2])]
    return len(gaps) == 2 and gaps[0] > gaps[1] == 1


def _is_title(line: Line, grid: Table, shape: RecordShape) -> bool:
    if shape.count_numbers(line) or not line.has_words:
        return False
    if grid.delimiter == " " and line.width > 1:
        return line.width not in (shape.width, shape.width - 1)
    return len(line.filled) == 1 and shape.width > (2 if grid.quotes_labels else 1)


def _commented_header(line: Line, grid: Table, shape: RecordShape) -> Line | None:
    """The names in a comment such as `# x y`, which `numpy.savetxt` writes."""
    if not shape.is_comment(line) or line.numbers:
        return None
    first, rest = str(line.cells[0]), line.cells[1:]
    if first == "#" and grid.delimiter == " " and len(rest) == shape.width:
        line = Line(line.number, rest)
    elif first != "#" and not first.startswith("# of "):
        line = Line(line.number, (first.lstrip("# "), *rest))
    return line if shape.width <= line.width <= shape.max_cells else None


def _is_header(grid: Table, index: int, shape: RecordShape) -> bool:
    """Judge the first line of the table by its cells, and stop if it could be either."""
    line, *below = grid.lines[index : index + SAMPLE_LINES]
    words, numbered = shape.words(line), may_be_names(line, below)
    if not shape.count_numbers(line):
        return bool(words) or not shape.numeric or line.width == shape.width - 1 == len(line.cells)
    if numbered and are_names(line, below):
        return True
    if not words and not numbered:
        return False
    shown = ", ".join(f"{number:g}" for number in line.numbers[:2])
    doubt = f"has {quoted(words[0])} among numbers" if words else f"counts {shown}, as names may"
    raise InputError(
        f"{grid.where(line)} {doubt}. Give --header if it names the columns, "
        f"--no-header if it is a record, or --skip-rows {line.number} if it is a title."
    )
