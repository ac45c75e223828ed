"""Which delimiter a text file uses: the one that lays most numbers bare.

`csv.Sniffer` is no use here, since it takes decimal commas for delimiters.
"""

import csv
from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate, islice
from statistics import mode
from typing import NamedTuple

from qkm_runtime.data.cells import is_number, is_word
from qkm_runtime.data.formats.marks import with_marks
from qkm_runtime.data.table import Line

_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 100_000


class _Trial(NamedTuple):
    """How the start of a file looks when split at one delimiter. Higher is better, in order."""

    digits: int = 0  # in cells that are numbers
    header_fits: bool = False
    splits: bool = False


def split_lines(lines: list[str], delimiter: str, strict: bool = False) -> Iterator[Line]:
    """Rows of trimmed cells, numbered by their last line. " " stands for any run of blanks."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    return (Line(reader.line_num, tuple(map(str.strip, cells))) for cells in reader)


def detect_delimiter(lines: list[str], decimal: str | None) -> str:
    sample = list(islice((x for x in lines if x.strip() and not x.startswith("# ")), _SAMPLE_LINES))
    fitting = sum(size <= _SAMPLE_CHARACTERS for size in accumulate(map(len, sample)))
    sample = sample[: max(fitting + 1, 5)]
    rows: dict[str, list[Line]] = {mark: [] for mark in "\t;,| "}
    for mark in rows:
        with suppress(csv.Error):
            rows[mark] = with_marks(list(split_lines(sample, mark)))
    trials = {mark: _try(rows[mark], mark) for mark in rows}
    mark = max("\t;,|", key=trials.__getitem__)  # the first of equals wins
    if decimal == "," == mark and trials[";"].digits >= trials[","].digits:
        mark = ";"
    best, blanks = trials[mark], trials[" "]
    if blanks <= best or not (best.splits and best.digits):
        return mark if blanks <= best else " "
    # Blanks need more evidence than other marks, as text like "Room 12" has them too.
    words = "".join(str(c) for row in rows[" "] if row.numbers for c in row.cells if is_word(c))
    if blanks.header_fits != best.header_fits:
        return " " if blanks.header_fits and mark not in words else mark
    return mark if mark in words or (mark == "\t" and words) else " "


def _try(rows: list[Line], delimiter: str) -> _Trial:
    records = [row for row in rows if row.numbers]
    if not records:
        return _Trial(splits=any(len(row.cells) > 1 for row in rows))
    width, first = mode(len(row.cells) for row in records), rows.index(records[0])
    if delimiter == " ":  # blanks also lay bare the numbers in titles and notes
        records = [row for row in records if len(row.cells) == width]
    numbers = "".join(str(cell) for row in records for cell in row.cells if is_number(cell))
    header_fits = first > 0 and len(rows[first - 1].cells) == width
    return _Trial(sum(map(str.isdigit, numbers)), header_fits, splits=width > 1)
