"""Which delimiter a text file uses: the one that lays most numbers bare.

`csv.Sniffer` is no use here, since it takes decimal commas for delimiters.
"""

import csv
from collections.abc import Iterable, Iterator
from statistics import mode
from typing import NamedTuple

from qkm_runtime.data.cells import is_number, is_word

_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 100_000


class _Trial(NamedTuple):
    """How the start of a file looks when split at one delimiter. Higher is better, in order."""

    digits: int = 0  # in cells that are numbers
    header_fits: bool = False
    splits: bool = False


def split_lines(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    """Rows of trimmed cells. The delimiter " " stands for any run of spaces and tabs."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict):
        yield [cell.strip() for cell in cells]


def detect_delimiter(lines: Iterable[str], decimal: str | None) -> str:
    sample = _sample(lines)
    rows = {mark: _split(sample, mark) for mark in "\t;,| "}
    trials = {mark: _try(rows[mark]) for mark in rows}
    mark = max("\t;,|", key=trials.__getitem__)  # the first of equals wins
    if decimal == "," == mark and trials[";"].digits >= trials[","].digits:
        mark = ";"
    best, blanks = trials[mark], trials[" "]
    if blanks <= best or not (best.splits and best.digits):
        return mark if blanks <= best else " "
    # Blanks need more evidence than other marks, as text like "Room 12" has them too.
    records = (row for row in rows[" "] if any(map(is_number, row)))
    words = "".join(cell for row in records for cell in row if is_word(cell))
    if blanks.header_fits != best.header_fits:
        return " " if blanks.header_fits and mark not in words else mark
    return mark if mark in words or (mark == "\t" and words) else " "


def _sample(lines: Iterable[str]) -> list[str]:
    sample: list[str] = []
    size = 0
    for line in lines:
        if line.strip() and not line.startswith("# "):
            sample.append(line)
            size += len(line)
        if len(sample) == _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and len(sample) > 4):
            break
    return sample


def _split(sample: list[str], delimiter: str) -> list[list[str]]:
    try:
        return list(split_lines(sample, delimiter))
    except csv.Error:
        return []


def _try(rows: list[list[str]]) -> _Trial:
    records = [row for row in rows if any(map(is_number, row))]
    if not records:
        return _Trial(splits=any(len(row) > 1 for row in rows))
    width, first = mode(map(len, records)), rows.index(records[0])
    numbers = "".join(cell for row in records for cell in row if is_number(cell))
    header_fits = first > 0 and len(rows[first - 1]) == width
    return _Trial(sum(map(str.isdigit, numbers)), header_fits, splits=width > 1)
