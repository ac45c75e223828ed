"""Read CSV, TSV and whitespace tables: decode the bytes, detect the delimiter, split the lines."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate, islice
from statistics import mode
from typing import NamedTuple

from qkm_runtime.data import limits
from qkm_runtime.data.cells import is_number, is_word
from qkm_runtime.data.formats.layout import tag_markers
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.table import Line, Table, collect_lines
from qkm_runtime.errors import InputError

# UTF-32 comes first: its little-endian byte-order mark begins with that of UTF-16.
_UNICODE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_LINE_END = re.compile(r"\r?\r\n|[\r\u2028\u2029]")
# Digits and separators are the same in all Windows code pages, so a guess cannot change a number.
_CODE_PAGE_NOTICE = (
    "The file is not UTF-8, so it was read as Windows-1252. "
    "If names look wrong, give its code page with --text-encoding."
)
_EXCEL_DELIMITER_HINT = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
_NUMBER_AFTER_QUOTE = re.compile(r'"[,;\t ]-?\d')

_DELIMITERS = "\t;,|"  # in order of preference; blanks are tried besides
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 100_000


class _Score(NamedTuple):
    """How well a delimiter splits the start of a file. Higher is better, field by field."""

    n_digits: int = 0  # in cells that are numbers
    header_fits: bool = False
    splits: bool = False


def decode(content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """Return the text, and a notice if its encoding had to be guessed."""
    encoding = encoding or _evident_encoding(content)
    notices = []
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"--text-encoding {encoding!r} is unknown. Examples: utf-8, utf-16, cp1252, cp1251."
        ) from None
    except UnicodeError as error:
        if encoding:
            raise InputError(
                f"the file is not valid {encoding} ({error}). Name another with --text-encoding."
            ) from None
        text = content.decode("cp1252", errors="replace")
        notices.append(_CODE_PAGE_NOTICE)
    if "\0" in text:
        raise InputError(
            "this is not text, a workbook, .npy or Parquet. If it is text, give --text-encoding."
        )
    # Joined files carry byte-order marks in mid-text, and DOS tools end a file with Ctrl-Z.
    return text.replace("\ufeff", "").removesuffix("\x1a"), notices


def is_unicode(content: bytes) -> bool:
    """Return whether the bytes are evidently Unicode, and not just ASCII.

    Text in a code page is almost never valid UTF-8 by accident.
    """
    with suppress(UnicodeError):
        return bool(_evident_encoding(content)) or not content.decode().isascii()
    return False


def _evident_encoding(content: bytes) -> str | None:
    """Return the encoding that a byte-order mark or the pattern of zero bytes shows, if any."""
    for encoding in _UNICODE_ENCODINGS:
        if content.startswith("\ufeff".encode(encoding)):
            return encoding
    # In UTF-16 every other byte of a digit is zero.
    even = content[0:4096:2]
    odd = content[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 > low.count(0) * 4:
            return encoding
    return None


def to_lines(text: str) -> list[str]:
    """Split the text at any kind of line end, and check the number and length of its lines."""
    text = _LINE_END.sub("\n", text)
    limits.check_shape(text.count("\n") - 1, 1)
    lines = re.findall(r"[^\n]+\n?|\n", text)
    longest = max(map(len, lines), default=0)
    advice = "Put each record on a line of its own."
    limits.check(longest, limits.MAX_LINE_LENGTH, "characters in a line", advice)
    return lines


def read_text(lines: list[str], notices: list[str], options: ReadOptions) -> Table:
    """Split the lines into a grid of cells, which still holds any titles and notes."""
    n_skipped = options.skip_rows or 0
    delimiter = options.delimiter
    hint = _EXCEL_DELIMITER_HINT.match(lines[0]) if lines else None
    if hint:
        delimiter = delimiter or ReadOptions(delimiter=hint[1]).delimiter
        n_skipped = max(n_skipped, 1)
    delimiter = delimiter or _detect_delimiter(lines[n_skipped:], options.decimal)
    rows = collect_lines(_checked_rows(lines, delimiter, n_skipped))
    if delimiter == "\t" and options.delimiter is None and _tabs_only_align(rows):
        rows = [Line(row.number, row.nonempty) for row in rows]
        notices.append("Read runs of tabs as one. If they mark empty cells, give --delimiter tab.")
    texts = [lines[row.number - 1] for row in rows]
    all_begin_quoted = all(text[0] == '"' for text in texts)
    has_quoted_row_names = all_begin_quoted and any(map(_NUMBER_AFTER_QUOTE.search, texts))
    return Table(rows, delimiter, notices, has_quoted_row_names=has_quoted_row_names)


def _split(lines: list[str], delimiter: str, strict: bool = False) -> Iterator[Line]:
    """Return rows of trimmed cells, numbered by their last line. " " means any run of blanks."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    return (Line(reader.line_num, tuple(map(str.strip, cells))) for cells in reader)


def _checked_rows(lines: list[str], delimiter: str, n_skipped: int) -> Iterator[Line]:
    """Yield the rows, numbered by their first line, and refuse a quote that is not closed."""
    start = n_skipped  # the index of the row's first line: a quoted cell may span several
    try:
        for n_lines_read, cells in _split(lines[n_skipped:], delimiter):
            end = n_skipped + n_lines_read
            if end - start > 1:
                # The lenient reader, needed for padding, lets a stray quote swallow later rows.
                list(_split(lines[start:end], delimiter, strict=True))
            yield Line(start + 1, cells)
            start = end
    except csv.Error as error:
        raise InputError(
            f"line {start + 1} has a quote that is not closed, or a very long cell ({error}). "
            "Correct it, or pass over it with --skip-rows if it is above the table."
        ) from None


def _tabs_only_align(rows: list[Line]) -> bool:
    """Return whether the rows are uneven as they stand, and even without their empty cells."""
    n_columns = max((len(row.nonempty) for row in rows), default=0)
    full = [row for row in rows if len(row.nonempty) == n_columns]
    uneven = len({row.width for row in full}) > 1 and len({len(row.cells) for row in full}) > 1
    return uneven and not any(row.numbers for row in rows if len(row.nonempty) < n_columns)


def _detect_delimiter(lines: list[str], decimal: str | None) -> str:
    """Return the delimiter that turns the most digits into numbers, or " " for blanks.

    `csv.Sniffer` is no use here, since it takes decimal commas for delimiters.
    """
    sample = _sample(lines)
    rows: dict[str, list[Line]] = {delimiter: [] for delimiter in _DELIMITERS + " "}
    for delimiter in rows:
        with suppress(csv.Error):
            rows[delimiter] = tag_markers(list(_split(sample, delimiter)))
    scores = {delimiter: _score(rows[delimiter], delimiter) for delimiter in rows}
    best = max(_DELIMITERS, key=scores.__getitem__)  # the first of equals wins
    if best == "," and decimal == "," and scores[";"].n_digits >= scores[","].n_digits:
        best = ";"

    if scores[" "] <= scores[best]:
        return best
    if not scores[best].splits or not scores[best].n_digits:
        return " "
    # Both work. Blanks then need more evidence, as text like "Room 12" has them too.
    records = [row for row in rows[" "] if row.numbers]
    words = "".join(str(cell) for row in records for cell in row.cells if is_word(cell))
    if best in words:
        return best
    if scores[" "].header_fits != scores[best].header_fits:
        return " " if scores[" "].header_fits else best
    return best if best == "\t" and words else " "


def _sample(lines: list[str]) -> list[str]:
    """Return the first lines that are neither empty nor comments, and fewer if they are long."""
    content = (line for line in lines if line.strip() and not line.startswith("# "))
    sample = list(islice(content, _SAMPLE_LINES))
    n_fitting = sum(size <= _SAMPLE_CHARACTERS for size in accumulate(map(len, sample)))
    return sample[: max(n_fitting + 1, 5)]


def _score(rows: list[Line], delimiter: str) -> _Score:
    records = [row for row in rows if row.numbers]
    if not records:
        return _Score(splits=any(len(row.cells) > 1 for row in rows))
    width = mode(len(row.cells) for row in records)
    first_record = rows.index(records[0])
    if delimiter == " ":  # blanks also split off the numbers in titles and notes
        records = [row for row in records if len(row.cells) == width]
    numbers = "".join(str(cell) for row in records for cell in row.cells if is_number(cell))
    header_fits = first_record > 0 and len(rows[first_record - 1].cells) == width
    return _Score(sum(map(str.isdigit, numbers)), header_fits, splits=width > 1)
