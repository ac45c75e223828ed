"""A grid to a table: titles, units and notes go, and every record gets the header's width."""

import re
from dataclasses import replace
from statistics import median_low

from qkm_runtime.data.cells import is_flagged_number, is_number, is_word, quoted
from qkm_runtime.data.formats.header import find_header
from qkm_runtime.data.formats.marks import with_marks, without_marks
from qkm_runtime.data.formats.notes import count_notes, count_units, is_credit
from qkm_runtime.data.formats.shape import RecordShape
from qkm_runtime.data.formats.stacked import header_rows, joined
from qkm_runtime.data.identifiers import counts_rows
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.table import Line, Table, listing
from qkm_runtime.errors import InputError


def find_table(grid: Table, options: ReadOptions) -> Table:
    if not grid.lines:
        return grid
    grid = replace(grid, lines=with_marks(grid.lines))
    shape = RecordShape(grid.lines)
    header, first = find_header(grid, shape, options)
    lines = [line for line in grid.lines[first:] if not shape.is_comment(line)]
    if header and header.numbers and header.has_words:
        # Repeated further down, a header of numbers would pass for a record.
        lines = [line for line in lines if line.cells != header.cells]
    rows = [header] if header else []
    # With --header, lines of words under it are units.
    if header and not options.header:
        above = grid.lines[: first - 1] if options.skip_rows is None else []
        rows = header_rows(above, header, lines, shape)
        lines = [line for line in lines if line.number > rows[-1].number]
    used = {line.number for line in [*rows, *lines]}
    _tell(grid, [line for line in grid.lines if line.number not in used], "title or comment")
    start = count_units(lines, shape, bool(options.header)) if header else 0
    end = len(lines) - count_notes(lines[start:], shape)
    _tell(grid, lines[:start], "units or types")
    _tell(grid, lines[end:], "notes under the table")
    table = replace(grid, lines=lines[start:end])
    if not table.lines:
        return table
    if is_credit(last := table.lines[-1]):
        grid.notices.append(
            f"Warning: kept {grid.where(last)} as a record for its numbers, though it begins "
            f"{quoted(last.filled[0])}. If it is a note, delete it."
        )
    if options.delimiter is None and options.decimal is None:
        _check_whole_number_pairs(table)
    names = joined(rows)
    if len(rows) > 1:
        grid.notices.append(
            f"Joined {grid.where(*rows)} into the columns' names. If the first is a title, give "
            "--skip-rows; if the others hold units, --header."
        )
    if names and _has_row_names(table, len(names), options):
        grid.notices.append("The header is a cell short, so the first column holds row names.")
        names = ("", *names)
    return _fitted(table, names, shape.width, options)


def _tell(grid: Table, skipped: list[Line], kind: str) -> None:
    if skipped:
        start = quoted(skipped[0].filled[0])
        grid.notices.append(f"Skipped {grid.where(*skipped)} as {kind}, beginning {start}.")


def _check_whole_number_pairs(table: Table) -> None:
    """Lines like `1,5` are two columns of CSV, or one with decimal commas."""
    texts = (",".join(map(str, line.cells)) for line in table.lines)
    if table.delimiter != "," or not all(re.fullmatch(r"[+-]?\d+,\d+", text) for text in texts):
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
    """R, and a printed data frame, give the column of row names no cell in the header."""
    # R may write nothing for a missing value, so with its quotes not every line need be full.
    full = (any if table.quotes_labels else all)(line.width == n_names + 1 for line in table.lines)
    if not (table.delimiter and full and all(len(line.cells) > n_names for line in table.lines)):
        return False
    rows = [line.cells for line in table.lines]
    firsts = tuple(row[0] for row in rows)
    if table.quotes_labels and len(set(firsts)) == len(rows):
        return True
    if not (counts_rows(firsts) or all(map(is_word, firsts))):
        return False
    # Between commas, one cell too many may as well be a number that lacks its quotes.
    split = (all(is_number(f"{row[i]},{row[i + 1]}") for row in rows) for i in range(n_names))
    if table.delimiter == "," and options.delimiter is None and any(split):
        raise InputError(
            f"{table.where(table.lines[0])} has {n_names + 1} cells, one more than the header. "
            "If the first is a row name, give --delimiter ','. If a number has a comma, quote it."
        )
    return True


def _overflow_advice(table: Table, line: Line, n_columns: int) -> str:
    """Say what to do about a line with too many cells, and about any marks after numbers."""
    extra = [cell for cell in line.cells[n_columns:] if cell != ""]
    advice = (
        f"Quote cells that contain {table.delimiter!r}, or give --delimiter, "
        "or --skip-rows if a title was taken for the header."
    )
    last = line.cells[n_columns - 1]
    if not is_number(extra[0]) and (is_number(last) or is_flagged_number(last)):
        remark = quoted(" ".join(map(str, extra)))
        advice = f"It ends with the remark {remark}: remove it, or give it a column in the header."
    flagged = [each for each in table.lines if any(map(is_flagged_number, each.cells))]
    if flagged:
        cells = (cell for each in flagged for cell in each.cells if is_flagged_number(cell))
        by_mark = {str(cell)[-1]: quoted(cell) for cell in cells}
        examples = listing(list(by_mark.values()))
        advice += f" Also remove the marks from values like {examples}, in {table.where(*flagged)}."
    return advice


def _fitted(table: Table, names: tuple[str, ...], least: int, options: ReadOptions) -> Table:
    """Records of one width, without trailing separators. One that overflows it is an error."""
    # A worksheet's rows are all equally long; of lines without a header, believe the majority.
    usual = median_low(len(line.cells) for line in table.lines)
    room = len(names) if names else max(least, usual)
    for line in table.lines:
        if line.width > room:
            raise InputError(
                f"{table.where(line)} has {line.width} cells, but the table has {room} columns. "
                + _overflow_advice(table, line, room)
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
    records = [without_marks(line).fitted(width) for line in table.lines]
    return replace(table, lines=records, header=names[:width] or None)
