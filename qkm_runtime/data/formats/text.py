"""CSV, TSV and whitespace tables to a grid."""

import csv
import re
from collections.abc import Iterator

from qkm_runtime.data.formats.delimiters import detect_delimiter, split_lines
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.table import Line, Table, collect
from qkm_runtime.errors import InputError

_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
_BARE_NUMBER = re.compile(r'"[,;\t ]-?\d')


def read_text(lines: list[str], notices: list[str], options: ReadOptions) -> Table:
    skipped, delimiter = options.skip_rows or 0, options.delimiter
    if lines and (hint := _EXCEL_HINT.match(lines[0])):
        delimiter = delimiter or ReadOptions(delimiter=hint[1]).delimiter
        skipped = max(skipped, 1)
    delimiter = delimiter or detect_delimiter(lines[skipped:], options.decimal)
    rows = collect(_rows(lines, delimiter, skipped))
    if delimiter == "\t" and options.delimiter is None and _tabs_only_align(rows):
        rows = [Line(row.number, row.filled) for row in rows]
        notices.append("Read runs of tabs as one. If they mark empty cells, give --delimiter tab.")
    texts = [lines[row.number - 1] for row in rows]
    quotes = all(text[0] == '"' for text in texts) and any(map(_BARE_NUMBER.search, texts))
    return Table(rows, delimiter, notices, quotes_labels=quotes)


def _tabs_only_align(rows: list[Line]) -> bool:
    """Whether the rows are uneven as they stand, and even without their empty cells."""
    most = max((len(row.filled) for row in rows), default=0)
    full = [row for row in rows if len(row.filled) == most]
    uneven = len({row.width for row in full}) > 1 and len({len(row.cells) for row in full}) > 1
    return uneven and not any(row.numbers for row in rows if len(row.filled) < most)


def _rows(lines: list[str], delimiter: str, skipped: int) -> Iterator[Line]:
    start = skipped  # of the current row: a quoted cell may span several lines
    try:
        for last, cells in split_lines(lines[skipped:], delimiter):
            if skipped + last - start > 1:
                # The lenient reader, needed for padding, lets a stray quote swallow later rows.
                list(split_lines(lines[start : skipped + last], delimiter, strict=True))
            yield Line(start + 1, cells)
            start = skipped + last
    except csv.Error as error:
        raise InputError(
            f"line {start + 1} has a quote that is not closed, or a very long cell ({error}). "
            "Correct it, or pass over it with --skip-rows if it is above the table."
        ) from None
