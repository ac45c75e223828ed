"""CSV, TSV and whitespace tables to a grid."""

import csv
import re
from collections import deque
from collections.abc import Iterator

from qkm_runtime.data import limits
from qkm_runtime.data.formats.decoding import decode
from qkm_runtime.data.formats.delimiters import detect_delimiter, split_lines
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.table import Grid, Line
from qkm_runtime.errors import InputError

_LINE = re.compile(r"[^\r\n]+\n?|\n")
_LINE_END = re.compile(r"\r?\r\n|[\r\u2028\u2029]")
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)


def read_text(content: bytes, options: ReadOptions) -> Grid:
    text, notices = decode(content, options.text_encoding)
    text = _LINE_END.sub("\n", text)
    limits.check_shape(text.count("\n") - 1, 1)
    skipped = options.skip_rows or 0
    delimiter = options.delimiter
    if hint := _EXCEL_HINT.match(text):
        delimiter = delimiter or ReadOptions(delimiter=hint[1]).delimiter
        skipped = max(skipped, 1)
    lines = _LINE.findall(text)[skipped:]
    limits.check_line_length(max(map(len, lines), default=0))
    delimiter = delimiter or detect_delimiter(lines, options.decimal)
    _check_size(lines, delimiter, skipped)
    return Grid(list(_rows(lines, delimiter, skipped)), delimiter, notices)


def _check_size(lines: list[str], delimiter: str, skipped: int) -> None:
    """Count the cells without keeping them, if there are delimiters enough to pass a limit."""
    marks = " \t" if delimiter == " " else delimiter
    at_most = max((sum(map(line.count, marks)) + 1 for line in lines), default=0)
    if at_most > limits.MAX_COLUMNS or at_most * len(lines) > limits.MAX_CELLS:
        widest = 0
        for count, row in enumerate(_rows(lines, delimiter, skipped), start=1):
            widest = max(widest, len(row.cells))
            limits.check_shape(count - 1, widest)


def _rows(lines: list[str], delimiter: str, skipped: int) -> Iterator[Line]:
    taken: list[str] = []  # the lines of the current row: a quoted cell may span several

    def feed() -> Iterator[str]:
        for line in lines:
            taken.append(line)
            yield line

    number = skipped + 1
    try:
        for cells in split_lines(feed(), delimiter):
            if len(taken) > 1:
                # The lenient reader, needed for padding, lets a stray quote swallow later rows.
                deque(split_lines(taken, delimiter, strict=True), maxlen=0)
            if any(cells):
                yield Line(number, tuple(cells))
            number += len(taken)
            taken.clear()
    except csv.Error as error:
        raise InputError(
            f"line {number} has a quote that is not closed, or a very long cell ({error}). "
            "Correct it, or pass over it with --skip-rows if it is above the table."
        ) from None
