"""Find the table in a grid: leave out titles, units and notes, and make the records one width."""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise
from statistics import median_low

from qkm_runtime.data.cells import (
    Marker,
    Row,
    is_accounting_negative,
    is_flagged_number,
    is_number,
    is_qualified_number,
    is_word,
    listing,
    may_be_marker,
    quoted,
)
from qkm_runtime.data.formats.header import (
    RecordShape,
    count_unit_rows,
    find_header,
    find_header_rows,
    join_names,
)
from qkm_runtime.data.identifiers import are_row_numbers
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.table import Line, Table
from qkm_runtime.errors import InputError
from qkm_runtime.utils.gap_words import is_missing

_CREDIT = re.compile(r"©|(data )?(source|note|footnote)s? ?:", re.IGNORECASE)
# A footnote's symbol, a colon, four words, or three of which two are in lower case.
_PROSE = re.compile(r"^[*†(_]|:( |$)|( \S+){3}|( [a-z]+){2}")
_YEAR = re.compile(r"(19|20)\d\d")


def find_table(grid: Table, options: ReadOptions) -> Table:
    """Return the grid's records and their header, with a notice of each line that is left out."""
    if not grid.lines:
        return grid
    grid = replace(grid, lines=tag_markers(grid.lines))
    shape = RecordShape(grid.lines)
    header_rows, body = _split_off_header(grid, shape, options)

    start = count_unit_rows(body, shape, bool(options.header)) if header_rows else 0
    end = len(body) - _count_notes(body[start:], shape)
    _report_skipped(grid, body[:start], "units or types")
    _report_skipped(grid, body[end:], "notes under the table")
    table = replace(grid, lines=body[start:end])
    if not table.lines:
        return table
    last = table.lines[-1]
    if _is_credit(last):
        table.notices.append(
            f"Warning: kept {table.where(last)} as a record for its numbers, though it begins "
            f"{quoted(last.nonempty[0])}. If it is a note, delete it."
        )
    if options.delimiter is None and options.decimal is None:
        _check_whole_number_pairs(table)

    names = join_names(header_rows)
    if len(header_rows) > 1:
        table.notices.append(
            f"Joined {table.where(*header_rows)} into the columns' names. If the first is a title, "
            "give --skip-rows; if the others hold units, --header."
        )
    if names and _has_row_names(table, len(names), options):
        table.notices.append("The header is a cell short, so the first column holds row names.")
        names = ("", *names)
    return _with_one_width(table, names, shape, options)


def _split_off_header(
    grid: Table, shape: RecordShape, options: ReadOptions
) -> tuple[list[Line], list[Line]]:
    """Return the header's lines and the lines below them, without titles and comments."""
    header, first_below = find_header(grid, shape, options)
    body = [line for line in grid.lines[first_below:] if not shape.is_comment(line)]
    header_rows = []
    if header is not None:
        header_rows = [header]
        if header.numbers and header.has_words:
            # Repeated further down, a header of numbers would pass for a record.
            body = [line for line in body if line.cells != header.cells]
        # With --header, lines of words under it are units and not more names.
        if not options.header:
            above = grid.lines[: first_below - 1] if options.skip_rows is None else []
            header_rows = find_header_rows(above, header, body, shape)
            body = [line for line in body if line.number > header_rows[-1].number]
    used = {line.number for line in [*header_rows, *body]}
    skipped = [line for line in grid.lines if line.number not in used]
    _report_skipped(grid, skipped, "title or comment")
    return header_rows, body


def _report_skipped(grid: Table, skipped: list[Line], kind: str) -> None:
    if skipped:
        beginning = quoted(skipped[0].nonempty[0])
        grid.notices.append(f"Skipped {grid.where(*skipped)} as {kind}, beginning {beginning}.")


# Notes under the table


def _count_notes(lines: list[Line], shape: RecordShape) -> int:
    """Count the last lines that are notes.

    None of them may be a record, and the first must be a credit, be set apart, or read as prose.
    """
    n_notes = 0
    for index in range(len(lines) - 1, 0, -1):
        line = lines[index]
        if _may_be_record(line, shape):
            break
        is_credit = _is_credit(line)
        has_numbers = shape.count_numbers(line) > 0
        words = shape.words(line)
        like_a_record = shape.is_complete(line) or (has_numbers and not words and line.width > 2)
        if not is_credit and (like_a_record or not shape.numeric_columns):
            break
        usual_spacing = lines[1].number - lines[0].number
        is_set_apart = line.number - lines[index - 1].number > usual_spacing
        n_cells = line.width if words else len(line.cells)
        is_prose = n_cells < shape.width or _PROSE.search(str(line.nonempty[0]))
        if is_credit or (line.has_words and (is_set_apart or (is_prose and not has_numbers))):
            n_notes = len(lines) - index
    return n_notes


def _may_be_record(line: Line, shape: RecordShape) -> bool:
    """Return whether the line has measurements, or marked gaps, in the numeric columns."""
    cells = shape.numeric_cells(line)
    if cells and all(cell != "" and is_missing(cell) for cell in cells):
        return True
    n_measurements = sum(map(is_qualified_number, cells))
    n_words = sum(not is_missing(cell) for cell in cells) - n_measurements
    if n_measurements == 0 or n_measurements < n_words:
        return False
    if n_measurements > 1:
        return True
    # A note's one number may be its own number, a year, or follow a caption such as "Rows:".
    first = str(line.nonempty[0])
    is_footnote = is_number(first) and line.has_words
    has_year = any(_YEAR.fullmatch(str(cell)) for cell in cells)
    has_caption = ":" in first and not shape.is_complete(line)
    return not (is_footnote or has_year or has_caption)


def _is_credit(line: Line) -> bool:
    """Return whether the line begins with "Source:", "Note:" or the like."""
    return bool(_CREDIT.match(str(line.nonempty[0])))


# The number of columns


def _check_whole_number_pairs(table: Table) -> None:
    """Warn or stop if all lines are like `1,5`: two columns, or one with decimal commas."""
    if table.delimiter != "," or any(len(line.cells) != 2 for line in table.lines):
        return
    texts = (",".join(map(str, line.cells)) for line in table.lines)
    if not all(re.fullmatch(r"[+-]?\d+,\d+", text) for text in texts):
        return
    for number, (whole, fraction) in table.lines:
        if re.match(r"0\d", str(fraction)) or whole == "-0":
            raise InputError(
                f"line {number} is '{whole},{fraction}', which may be one number or two. "
                "Give --decimal ',' for one, or --delimiter ',' for two."
            )
    notice = "Read two columns of whole numbers. If the commas are decimal, give --decimal ','."
    table.notices.append(notice)


def _has_row_names(table: Table, n_names: int, options: ReadOptions) -> bool:
    """Return whether the first column holds row names, which R and pandas print with no header."""
    if not table.delimiter or any(len(line.cells) <= n_names for line in table.lines):
        return False
    has_one_more = [line.width == n_names + 1 for line in table.lines]
    # R may write nothing for a missing value, so with its quotes not every line need be full.
    if not (any(has_one_more) if table.has_quoted_row_names else all(has_one_more)):
        return False
    rows = [line.cells for line in table.lines]
    first_cells = tuple(row[0] for row in rows)
    if table.has_quoted_row_names and len(set(first_cells)) == len(rows):
        return True
    if not (are_row_numbers(first_cells) or all(map(is_word, first_cells))):
        return False
    # Between commas, one cell too many may as well be a number that lacks its quotes.
    may_be_split = (
        all(is_number(f"{row[i]},{row[i + 1]}") for row in rows) for i in range(n_names)
    )
    if table.delimiter == "," and options.delimiter is None and any(may_be_split):
        raise InputError(
            f"{table.where(table.lines[0])} has {n_names + 1} cells, one more than the header. "
            "If the first is a row name, give --delimiter ','. If a number has a comma, quote it."
        )
    return True


def _with_one_width(
    table: Table, names: tuple[str, ...], shape: RecordShape, options: ReadOptions
) -> Table:
    """Return the records padded to one width, without trailing separators.

    A line with more cells than the table has columns is an error.
    """
    # A worksheet's rows are all equally long; of lines without a header, believe the majority.
    usual_length = median_low(len(line.cells) for line in table.lines)
    n_columns = len(names) if names else max(shape.width, usual_length)
    too_long = next((line for line in table.lines if line.width > n_columns), None)
    if too_long is not None:
        raise InputError(
            f"{table.where(too_long)} has {too_long.width} cells, but the table has {n_columns} "
            f"columns. {_overflow_advice(table, too_long, n_columns)}"
        )
    width = max(line.width for line in [Line(0, names), *table.lines])
    # Nothing tells which cell a short line lacks, so the user has to hear of it.
    short = [line for line in table.lines if len(line.cells) < width]
    if short and table.delimiter == " " and not options.drop_missing and short[0].numbers:
        raise InputError(
            f"line {short[0].number} has {len(short[0].cells)} cells, but the table has {width} "
            "columns. Write NA for a missing value and quote text with spaces, "
            "or give --delimiter or --drop-missing."
        )
    if short:
        table.notices.append(f"Too few cells in {table.where(*short)}: the last count as empty.")
    records = [_untag_markers(line).resized(width) for line in table.lines]
    return replace(table, lines=records, header=names[:width] or None)


def _overflow_advice(table: Table, line: Line, n_columns: int) -> str:
    """Say what to do about a line with too many cells, and about any marks after numbers."""
    extra = [cell for cell in line.cells[n_columns:] if cell != ""]
    last = line.cells[n_columns - 1]
    if not is_number(extra[0]) and (is_number(last) or is_flagged_number(last)):
        remark = quoted(" ".join(map(str, extra)))
        advice = f"It ends with the remark {remark}: remove it, or give it a column in the header."
    else:
        advice = (
            f"Quote cells that contain {table.delimiter!r}, or give --delimiter, "
            "or --skip-rows if a title was taken for the header."
        )
    flagged = [each for each in table.lines if any(map(is_flagged_number, each.cells))]
    if flagged:
        cells = (cell for each in flagged for cell in each.cells if is_flagged_number(cell))
        example_of_mark = {str(cell)[-1]: quoted(cell) for cell in cells}
        examples = listing(list(example_of_mark.values()))
        advice += f" Also remove the marks from values like {examples}, in {table.where(*flagged)}."
    return advice


# Markers: (1) as the number of a column or a footnote, and not as an accountant's -1


def tag_markers(lines: list[Line]) -> list[Line]:
    """Return the lines with each cell like `(1)` that is not an amount made a `Marker`.

    A marker counts as a word while the header and the notes are found.
    """
    candidate_rows: dict[int, list[int]] = defaultdict(list)  # by column
    for row, line in enumerate(lines):
        for column, cell in enumerate(line.cells):
            if may_be_marker(cell):
                candidate_rows[column].append(row)
    if not candidate_rows:
        return lines

    figure_rows = [row for row, line in enumerate(lines) if _has_figures(line.cells)] or [-1]
    # The first line with figures may be a header, so only the later ones are surely records.
    first_record = figure_rows[1] if len(figure_rows) > 1 else figure_rows[0] + 2
    numbering_rows = {
        row for row, line in enumerate(lines[:first_record]) if _numbers_the_columns(line)
    }
    record_rows = range(figure_rows[0] + 1, figure_rows[-1] + 1)
    records = [lines[row] for row in record_rows if row not in numbering_rows]

    markers = set()
    for column, rows in candidate_rows.items():
        cells = tuple(line.cells[column] for line in records if column < len(line.cells))
        if any(map(may_be_marker, cells)) and not _has_figures(cells):
            marker_rows = rows  # the column holds nothing else
        else:
            marker_rows = list(numbering_rows.intersection(rows))
            if not any(map(is_accounting_negative, cells)):
                marker_rows += _footnote_rows(lines, rows, column)
        markers |= {(row, column) for row in marker_rows}
    return [
        Line(number, tuple(Marker(c) if (row, i) in markers else c for i, c in enumerate(cells)))
        for row, (number, cells) in enumerate(lines)
    ]


def _untag_markers(line: Line) -> Line:
    return Line(line.number, tuple(str(c) if isinstance(c, Marker) else c for c in line.cells))


def _has_figures(cells: Row) -> bool:
    """Return whether any cell is a number that cannot be a marker."""
    return any(is_number(cell) and not may_be_marker(cell) for cell in cells)


def _numbers_the_columns(line: Line) -> bool:
    """Return whether the line runs (1), (2), (3), which as amounts are -1, -2, -3."""
    numbers = line.numbers
    if len(numbers) < 2 or numbers[0] < -2 or _has_figures(line.cells):
        return False
    return all(before - after == 1 for before, after in pairwise(numbers))


def _footnote_rows(lines: list[Line], rows: list[int], column: int) -> list[int]:
    """Return the `rows` that begin with their only number, if it is a year or counts from (1)."""
    bracketed = {
        row: -lines[row].numbers[0]
        for row in rows
        if len(lines[row].numbers) == 1 and not any(lines[row].cells[:column])
    }
    not_years = {number for number in bracketed.values() if number < 1900}
    count_from_one = not_years == set(range(1, len(not_years) + 1))
    return [row for row, number in bracketed.items() if count_from_one or number >= 1900]
