"""Find a grid's header: the line or lines that name the columns.

Every line is judged against the `RecordShape`. Usually the header is the first line that has words
where the records have numbers, and all above it are titles. It may also be a comment, be made of
numbers such as years, run over several rows, or be followed by a row of units.
"""

import re
from collections.abc import Iterator
from itertools import pairwise, takewhile, zip_longest
from statistics import mode

from qkm_runtime.data.cells import (
    Cell,
    is_number,
    is_qualified_number,
    is_word,
    quoted,
    to_any_number,
    to_text,
    unit_sign,
)
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.table import Line, Table
from qkm_runtime.errors import InputError
from qkm_runtime.utils.gap_words import is_missing

_SAMPLE_LINES = 200
_MAX_HEADER_ROWS = 3
_MIN_VALUES_FOR_A_RANGE = 4
_YEARS = frozenset(range(1800, 2101))
_UNIT_OR_TYPE = re.compile(
    r"[(\[<{].*[)\]>}]|\D*[%°/µμ²³^$€£¥].*|deg.*|(in|per) .*|\d+[nsd]"
    r"|[kmcdnuh]?([mgslvawjn][23]?|pa|hz|mol|bar|wh|cal|b)|[cfhkt]|ha|ft|in|mi|lbs?|oz|mmhg|psi"
    r"|pp[mb]|[br]pm|[km]ph|pct|usd|eur|gbp|celsius|kelvin|percent|index|number|numeric|real"
    r"|(sec|second|min|minute|hr|hour|day|week|month|yr|year|unit|count|point|person|tonne|ton"
    r"|thousand|million|dollar|euro|\w*(gram|met(er|re)|lit(er|re)))s?"
    r"|(u?int|float)\d*|integer|double|decimal|long|num|dbl|continuous",
    re.IGNORECASE,
)


class RecordShape:
    """What a grid's records look like, learnt from lines well below any title.

    Attributes:
        width: The usual number of cells, without trailing empty ones.
        max_cells: The greatest number of cells, with trailing empty ones.
        numeric_columns: The indices of the columns that hold numbers.
    """

    def __init__(self, grid: list[Line]) -> None:
        lines = [line for line in grid if not str(line.cells[0]).startswith("# ")][:_SAMPLE_LINES]
        lines = [line for line in lines if line.numbers] or lines or grid
        # Numbered footnotes have one number each, and may outnumber the records.
        with_several_numbers = [line for line in lines if len(line.numbers) > 1]
        if len(with_several_numbers) > 2:
            lines = with_several_numbers
        # Take the later half. Of two or three lines take two, since the last may be the odd one.
        lines = lines[(len(lines) - 1) // 2 :]
        widths = sorted((line.width for line in lines), reverse=True)  # a tie goes to the wider
        self.width = mode(widths)
        self.max_cells = max(len(line.cells) for line in lines)
        columns = list(zip(*(line.resized(self.width).cells for line in lines), strict=True))
        self.numeric_columns = [
            index
            for index, cells in enumerate(columns)
            if sum(map(is_number, cells)) >= max(1, sum(map(is_word, cells)))
        ]
        self._percent_columns = {
            index for index in self.numeric_columns if "%" in map(unit_sign, columns[index])
        }

    def numeric_cells(self, line: Line) -> list[Cell]:
        """Return the line's cells in the numeric columns, whatever they hold."""
        cells = line.resized(self.width).cells
        return [cells[column] for column in self.numeric_columns]

    def words(self, line: Line) -> list[Cell]:
        """Return the line's words in the numeric columns. Above plain numbers, `95%` is a word."""
        return [
            cell
            for column, cell in zip(self.numeric_columns, self.numeric_cells(line), strict=True)
            if is_word(cell) or (column not in self._percent_columns and unit_sign(cell) == "%")
        ]

    def count_numbers(self, line: Line) -> int:
        """Count the line's numbers in the numeric columns."""
        n_values = sum(not is_missing(cell) for cell in self.numeric_cells(line))
        return n_values - len(self.words(line))

    def is_complete(self, line: Line) -> bool:
        """Return whether there are numeric columns, and the line has a number in each."""
        return bool(self.numeric_columns) and self.count_numbers(line) == len(self.numeric_columns)

    def has_only_words(self, line: Line) -> bool:
        """Return whether the line has words and no numbers in the numeric columns, as names do."""
        return bool(self.words(line)) and not self.count_numbers(line) and not self.is_comment(line)

    def names_every_column(self, line: Line) -> bool:
        """Return whether the line has a different word in each numeric column."""
        return len(set(self.words(line))) == len(self.numeric_columns)

    def spans_the_table(self, line: Line) -> bool:
        """Return whether the line is as wide as the records, with or without their empty cells."""
        return self.width <= line.width <= self.max_cells

    def is_comment(self, line: Line) -> bool:
        """Return whether the line begins with `#` and does not pass for a record."""
        first = str(line.cells[0])
        # "#N/A" and "#ff0000" can begin a record.
        if not first.startswith("#") or is_missing(first) or self.is_complete(line):
            return False
        has_numbers = self.count_numbers(line) > 0
        fits_a_record = line.width == self.width and not self.words(line)
        if first.startswith("# ") or first == "#":
            return not (has_numbers and fits_a_record)
        return not (has_numbers or fits_a_record)


def find_header(grid: Table, shape: RecordShape, options: ReadOptions) -> tuple[Line | None, int]:
    """Return the header's line, if there is one, and the index of the first line below it."""
    lines = grid.lines
    search_for_titles = options.skip_rows is None
    index = 0
    while index < len(lines) - 1:
        is_title = search_for_titles and _is_title(lines[index], grid, shape)
        if not is_title and not shape.is_comment(lines[index]):
            break
        index += 1
    if options.header is False:
        return None, index
    if search_for_titles:
        likeliest = _likeliest_header(lines[: index + _SAMPLE_LINES], shape)
        if likeliest is not None:
            index = likeliest

    line = lines[index]
    commented = _names_in_comment(lines[index - 1], grid, shape) if index else None
    if commented and shape.count_numbers(line) and not shape.words(line):
        grid.notices.append(f"Took the comment in {grid.where(commented)} as the header.")
        return commented, index
    if options.header:
        return line, index + 1
    where = grid.where(line)
    if _is_header(grid, index, shape):
        # Only words above numbers leave no doubt.
        if line.numbers or not shape.words(line):
            grid.notices.append(f"Took {where} as the header. If not, give --no-header.")
        return line, index + 1
    grid.notices.append(f"Found no header: {where} is a record. If it holds names, give --header.")
    return None, index


def _is_title(line: Line, grid: Table, shape: RecordShape) -> bool:
    """Return whether the line is words that do not fall into the table's columns."""
    if shape.count_numbers(line) or not line.has_words:
        return False
    if grid.delimiter == " " and line.width > 1:
        return line.width not in (shape.width, shape.width - 1)
    n_named_columns = shape.width - 1 if grid.has_quoted_row_names else shape.width
    return len(line.nonempty) == 1 and n_named_columns > 1


def _likeliest_header(lines: list[Line], shape: RecordShape) -> int | None:
    """Return the index of the line that looks most like names, of words or of numbers."""
    above_records = list(takewhile(lambda line: not shape.is_complete(line), lines))
    of_words = _likeliest_header_of_words(lines, len(above_records), shape)

    # Only the first line of figures can be a header of numbers. A title has one number at most.
    first_figures = len(above_records)
    for index, line in enumerate(above_records):
        if (len(line.numbers) > 1 or not line.has_words) and not shape.is_comment(line):
            first_figures = index
            break
    if first_figures == len(lines):
        return of_words
    figures, *below = lines[first_figures:]
    if not _may_be_names(figures, below):
        return of_words
    if of_words is None or _is_set_apart(lines, first_figures):
        return first_figures

    # There is one of each kind. Under a full set of names, only a run of single years is no record.
    words = lines[of_words]
    has_full_names = shape.spans_the_table(words) and shape.names_every_column(words)
    is_yearly = _steps(figures) in ({1}, {-1}) and figures.numbers[0] > 100
    if _are_surely_names(figures, below) and (is_yearly or not has_full_names):
        return max(first_figures, of_words)
    return of_words


def _likeliest_header_of_words(lines: list[Line], n_above: int, shape: RecordShape) -> int | None:
    """Return the index of the likeliest line of names among the `n_above` above the records."""
    wordy = [index for index in range(n_above) if shape.has_only_words(lines[index])]
    wide = [index for index in wordy if shape.spans_the_table(lines[index])]
    if wide:
        # Unless it is set apart, a later one may be units or a faulty record.
        return wide[-1] if _is_set_apart(lines, wide[-1]) else wide[0]
    if wordy and 1 < lines[wordy[-1]].width == shape.width - 1:
        return wordy[-1]  # R writes no name above its row names
    return None


def _is_set_apart(lines: list[Line], index: int) -> bool:
    """Return whether the line has an empty one above it and none below, as under titles."""
    if not 0 < index < len(lines) - 1:
        return False
    above, line, below = lines[index - 1 : index + 2]
    return line.number - above.number > 1 and below.number - line.number == 1


def _names_in_comment(line: Line, grid: Table, shape: RecordShape) -> Line | None:
    """Return the names in a comment such as `# x y`, which `numpy.savetxt` writes."""
    if not shape.is_comment(line) or line.numbers:
        return None
    first = str(line.cells[0])
    rest = line.cells[1:]
    if first == "#" and grid.delimiter == " " and len(rest) == shape.width:
        line = Line(line.number, rest)
    elif first != "#" and not first.startswith("# of "):  # "# of rooms" is itself a name
        line = Line(line.number, (first.lstrip("# "), *rest))
    return line if shape.spans_the_table(line) else None


def _is_header(grid: Table, index: int, shape: RecordShape) -> bool:
    """Return whether the table's first line holds names, and stop if it could be a record too."""
    line, *below = grid.lines[index : index + _SAMPLE_LINES]
    words = shape.words(line)
    if not shape.count_numbers(line):
        is_a_cell_short = line.width == len(line.cells) == shape.width - 1
        return bool(words) or not shape.numeric_columns or is_a_cell_short
    may_be_names = _may_be_names(line, below)
    if may_be_names and _are_surely_names(line, below):
        return True
    if words:
        doubt = f"has {quoted(words[0])} among numbers"
    elif may_be_names:
        first_numbers = ", ".join(f"{number:g}" for number in line.numbers[:2])
        doubt = f"counts {first_numbers}, as names may"
    else:
        return False
    raise InputError(
        f"{grid.where(line)} {doubt}. Give --header if it names the columns, "
        f"--no-header if it is a record, or --skip-rows {line.number} if it is a title."
    )


# Headers of numbers, such as years or 1, 2, 3


def _may_be_names(line: Line, below: list[Line]) -> bool:
    """Return whether the numbers are years, run in even steps, or are in order and unusual."""
    numbers = line.numbers
    if not numbers:
        return False
    steps = _steps(line)
    rising = all(step > 0 for step in steps)
    falling = all(step < 0 for step in steps)
    # Short runs happen by accident. A word beside one, as in `pupil,1,2`, counts as one more.
    has_label = line.has_words or line.cells[0] == ""
    length = len(numbers) + has_label
    if length > 1 and _are_years([line]):
        return not _are_years(below) or (rising and bool(steps))

    if rising and len(steps) < 2 and all(map(_is_digits, filter(is_number, line.cells))):
        counts_from_zero = numbers == list(range(len(numbers))) and (steps or line.cells[0] == "")
        # In a made-up table, such as 1,2,3 above 4,5,6, the first record runs as all others do.
        runs_like_records = not line.has_words and all(_steps(each) == steps for each in below)
        min_length = 3 if numbers[:2] == [1, 2] else 4
        is_long_run = length >= min_length and not runs_like_records
        starts_high = len(numbers) > 2 and numbers[0] >= 100
        if counts_from_zero or is_long_run or starts_high:
            return True

    is_lone_number = not steps and numbers != [0] and not _are_years([line])
    if is_lone_number or not (rising or falling):
        return False
    unusual = _unusual_in_their_columns(line, below)
    return any(unusual) if numbers == [1, 2] else all(unusual)


def _are_surely_names(line: Line, below: list[Line]) -> bool:
    """Return whether the numbers head row labels, or are close years above other figures."""
    if line.cells[0] == "" and all(record.cells[0] != "" for record in below):
        return len(line.numbers) == line.width - 1
    are_close = 0 < max(map(abs, _steps(line)), default=0) <= 10
    are_enough = len(line.numbers) > 2 or line.number > 1  # a title above them counts too
    return bool(below) and are_close and are_enough and _are_years([line]) and not _are_years(below)


def _steps(line: Line) -> set[float]:
    """Return the differences between the line's neighbouring numbers."""
    return {after - before for before, after in pairwise(line.numbers)}


def _are_years(lines: list[Line]) -> bool:
    """Return whether most of the lines that have numbers have only years."""
    rows = [line.numbers for line in lines if line.numbers]
    return sum(_YEARS.issuperset(numbers) for numbers in rows) > len(rows) / 2


def _is_digits(cell: Cell) -> bool:
    return to_text(cell).isdigit()


def _unusual_in_their_columns(line: Line, below: list[Line]) -> Iterator[bool]:
    """Yield for each number whether it is far outside its column's range, or its only integer."""
    rows = (each.resized(line.width).cells for each in [line, *below])
    for cell, *column in zip(*rows, strict=True):
        value = to_any_number(cell)
        if value is None:
            continue
        others = [number for number in map(to_any_number, column) if number is not None]
        if len(others) < _MIN_VALUES_FOR_A_RANGE:
            yield False
            continue
        low = min(others)
        high = max(others)
        is_far = not 2 * low - high <= value <= 2 * high - low or 0 < 10 * value < low
        is_only_integer = _is_digits(cell) and not any(map(_is_digits, column))
        yield is_far or is_only_integer


# Names over several rows, and units under them


def find_header_rows(
    above: list[Line], header: Line, below: list[Line], shape: RecordShape
) -> list[Line]:
    """Return `header` with the lines around it that hold the rest of its names.

    Merged cells and pandas write such names, as `stem` above `length` and `width`.
    """
    rows = [header]
    candidates = below[:-1][: _MAX_HEADER_ROWS - 1]  # one line must be left for a record
    for index, line in enumerate(candidates):
        if line.number != rows[-1].number + 1:
            break
        # pandas names the index in a row of its own.
        names_the_index = index > 0 and header.cells[0] == "" and line.width == 1 and line.has_words
        later_lines = below[index + 1 : _SAMPLE_LINES]
        if not names_the_index and not _continues_names(header, line, later_lines, shape):
            break
        rows.append(line)
    # Names that repeat, as length and width do under stem and leaf, need the groups above them.
    has_repeats = len(set(header.nonempty)) < len(header.nonempty)
    if has_repeats and above and above[-1].number == header.number - 1:
        groups = above[-1]
        spans_columns = 1 < len(set(groups.nonempty)) < groups.width <= shape.max_cells
        if spans_columns and shape.has_only_words(groups):
            return [groups, *rows]
    return rows


def join_names(rows: list[Line]) -> tuple[str, ...]:
    """Return a name for each column. A group's name reaches over the blank cells to its right."""
    names: list[str] = []
    for row in rows:
        group = ""
        joined = []
        for upper, lower in zip_longest(names, map(to_text, row.cells), fillvalue=""):
            group = (upper or group) if lower else ""
            prefix = upper or group
            separator = "" if prefix.endswith(("_", "-", ".")) else " "
            joined.append(prefix if lower == prefix else f"{prefix}{separator}{lower}".strip())
        names = joined
    return tuple(names)


def count_unit_rows(lines: list[Line], shape: RecordShape, header_is_certain: bool) -> int:
    """Count the first lines under the header that give units or types.

    One known unit is needed unless the header is certain, as other words may be the true header.
    """

    def gives_units(line: Line) -> bool:
        only_dashes = not "".join(map(str, line.nonempty)).strip("-–—")
        if only_dashes and len(line.nonempty) > 1:
            return True  # no column has a unit, or it is a ruled line under the names
        words = shape.words(line)
        if not shape.has_only_words(line) or any(map(is_qualified_number, words)):
            return False
        return header_is_certain or any(map(_is_unit, words))

    return len(list(takewhile(gives_units, lines)))


def _continues_names(header: Line, line: Line, later_lines: list[Line], shape: RecordShape) -> bool:
    """Return whether the line holds names, and not units or a record with words for numbers."""
    if not shape.has_only_words(line) or line.numbers:
        return False
    words = shape.words(line)
    # Where the header alone cannot tell the columns apart, min beside max is no minute.
    units = [_is_unit(word) for word in words]
    if all(units) or (any(units) and shape.names_every_column(header)):
        return False
    record_cells = {cell for record in later_lines if record.numbers for cell in record.cells}
    if any(cell in record_cells for cell in line.nonempty if is_word(cell)):
        return False
    is_lone_name = len(line.nonempty) == 1 and shape.width > 1
    return (len(set(words)) > 1 or is_lone_name) and all(str(word)[0].isalpha() for word in words)


def _is_unit(word: Cell) -> bool:
    return bool(_UNIT_OR_TYPE.fullmatch(str(word)))
