"""Which delimiter a text file uses: the one that lays most numbers bare.

`csv.Sniffer` is no use here, since it takes decimal commas for delimiters.
"""

import csv
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from statistics import mode

from qkm_runtime.data.cells import is_number, is_word

_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 100_000


@dataclass(frozen=True)
class _Trial:
    """How the start of a file looks when split at one delimiter."""

    delimiter: str
    digits: int = 0  # in cells that are numbers
    header_fits: bool = False
    splits: bool = False
    words: str = ""  # all the text in rows that have numbers

    @property
    def rank(self) -> tuple[int, bool, bool]:
        return self.digits, self.header_fits, self.splits


def split_lines(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    """Rows of trimmed cells. The delimiter " " stands for any run of spaces and tabs."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict):
        yield [cell.strip() for cell in cells]


def detect_delimiter(lines: Iterable[str], decimal: str | None) -> str:
    sample = _sample(lines)
    # The first of equals wins.
    best = max((_try(sample, mark) for mark in "\t;,|"), key=lambda trial: trial.rank)
    if decimal == "," and best.delimiter == ",":
        unsplit = _try(sample, ";")
        best = unsplit if unsplit.digits >= best.digits else best
    return " " if _blanks_fit_better(_try(sample, " "), best) else best.delimiter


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


def _try(sample: list[str], delimiter: str) -> _Trial:
    try:
        rows = list(split_lines(sample, delimiter))
    except csv.Error:
        return _Trial(delimiter)
    numbers = [list(filter(is_number, row)) for row in rows]
    records = [row for row, found in zip(rows, numbers, strict=True) if found]
    if not records:
        return _Trial(delimiter, splits=any(len(row) > 1 for row in rows))
    width = mode(map(len, records))
    first = rows.index(records[0])
    return _Trial(
        delimiter,
        digits=sum(char.isdigit() for found in numbers for cell in found for char in cell),
        header_fits=first > 0 and len(rows[first - 1]) == width,
        splits=width > 1,
        words="".join(cell for row in records for cell in row if is_word(cell)),
    )


def _blanks_fit_better(blanks: _Trial, best: _Trial) -> bool:
    """Blanks need more evidence than other marks, as text like "Room 12" has them too."""
    if blanks.rank <= best.rank:
        return False
    if not (best.splits and best.digits):
        return True
    if blanks.header_fits != best.header_fits:
        return blanks.header_fits and best.delimiter not in blanks.words
    return not blanks.words if best.delimiter == "\t" else best.delimiter not in blanks.words
