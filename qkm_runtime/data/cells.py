"""What one cell holds: a number, a gap or a word.

A *gap* is a missing value, such as an empty cell or `NA`. A *word* is any cell that is neither a
gap nor a number.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from datetime import datetime, time
from decimal import Decimal

from qkm_runtime.utils.gap_words import is_missing, is_missing_category

# Text files hold only text. Spreadsheets and arrays also hold finite numbers. "" is an empty cell.
Cell = str | int | float
Row = tuple[Cell, ...]

BOOLEAN_VALUES = {"true": 1, "false": 0}

_CURRENCY_CODES = (
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|kr|Rs|zł|Kč"
)
# A code must stand clear of what follows, or the id EUR001 would be an amount.
_UNIT_SIGN = rf"%|[A-Z]{{0,2}}\$|[¢£¥฿円元\u20a0-\u20c0\uffe5]|(?:{_CURRENCY_CODES})\.?(?![\w-])"
# A percent or currency sign, before a number or at its end.
_UNIT = re.compile(rf"(?<![\d.,] )(?<![\d.,])({_UNIT_SIGN}) *| *({_UNIT_SIGN})(?=[)-]?$)")
# Accountants put a negative in brackets, or its sign behind it. A price of 12,- is not negative.
_ACCOUNTING_NEGATIVE = re.compile(r"\( *(.*?) *\)|(.*\d) ?-")
_MARKER = re.compile(r"\((19|20)?[0-9][0-9]\)|\([0-9]\)|[0-9]-")
_FLAGGED_NUMBER = re.compile(r"(.*\d) ?[*#†‡]+")
_ONLY_DIGITS_AND_PUNCTUATION = re.compile(r"[-\d.,]*")  # spares most cells the search for a unit
# Typeset minus signs, spaces and apostrophes, and the invisible marks that pasted text carries.
_TO_ASCII = str.maketrans(
    "\u2212\u2013\u00a0\u2009\u202f\u2019", "--   '", "\u200b\u200e\u200f\ufeff"
) | {0xFEE0 + code: code for code in range(0x21, 0x7F)}  # and the full-width forms
_MAX_QUOTED_LENGTH = 40


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of two are the Indian way: 12,34,567.
    grouped = (
        rf"[1-9]\d{{0,2}}(?P<group>[{thousands} '])\d{{3}}(?:(?P=group)\d{{3}})*"
        rf"|[1-9]\d?(?:,\d\d)+(?P<lakh>,)\d{{3}}"
    )
    mantissa = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:(?:{mantissa})(?:e[+-]?\d+)?|inf|infinity)", re.I | re.ASCII)


# Both are keyed by the decimal mark.
_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON_FLOAT = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


class Marker(str):
    """A cell such as `(1)` that is known to number a column or a footnote, and so is not -1."""

    __slots__ = ()


def to_cell(value: object) -> Cell:
    """Convert a typed value from a workbook, an array or JSON to a finite number or to text."""
    match value:
        case None:
            return ""
        case bool():
            return str(value).upper()
        case int():
            return value if value.bit_length() <= 64 else str(value)
        case float() | Decimal():
            number = float(value)
            return number if math.isfinite(number) else str(number)
        case datetime() if value.time() == time() and value.tzinfo is None:
            return value.date().isoformat()
        case bytes():
            return value.decode(errors="replace").strip()
    # JSON can spell half of a character, which no file could be written with.
    return str(value).strip().encode(errors="replace").decode()


def to_number(cell: Cell, decimal: str) -> float | None:
    """Return the cell's value when `decimal` is the decimal mark, or None if it has none then."""
    if not isinstance(cell, str):
        return float(cell)
    text = cell if cell.isascii() else cell.translate(_TO_ASCII)
    if not _ONLY_DIGITS_AND_PUNCTUATION.fullmatch(text):
        text = _UNIT.sub("", text, count=1)
    if text.endswith((")", "-")) and not isinstance(cell, Marker):
        negative = _ACCOUNTING_NEGATIVE.fullmatch(text)
        if negative:
            text = f"-{negative[1] or negative[2]}"
    match = _NUMBER[decimal].fullmatch(text)
    if match is None or (match["lakh"] and decimal == ","):
        return None
    return float(text.translate(_TO_PYTHON_FLOAT[decimal]))


def to_any_number(cell: Cell) -> float | None:
    """Return the cell's value with a decimal point, or else with a decimal comma, or else None."""
    value = to_number(cell, ".")
    return to_number(cell, ",") if value is None else value


def to_text(cell: Cell) -> str:
    """Return the cell as text, with a whole float such as 2.0 written as 2."""
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def unit_sign(cell: Cell) -> str:
    """Return the currency or percent sign of a number, or "" if it has none."""
    text = str(cell)
    if _ONLY_DIGITS_AND_PUNCTUATION.fullmatch(text):
        return ""
    match = _UNIT.search(text.translate(_TO_ASCII))
    return match[0].strip() if match and is_number(cell) else ""


def is_number(cell: Cell) -> bool:
    """Return whether the cell is a number with either decimal mark."""
    return to_any_number(cell) is not None


def is_word(cell: Cell) -> bool:
    """Return whether the cell is neither a gap nor a number."""
    return not is_missing(cell) and not is_number(cell)


def is_accounting_negative(cell: Cell) -> bool:
    """Return whether the cell is like `(2.5)` or `2.5-`, with no unit to prove it an amount."""
    if not isinstance(cell, str):
        return False
    return (
        cell.translate(_TO_ASCII).endswith((")", "-")) and is_number(cell) and not unit_sign(cell)
    )


def may_be_marker(cell: Cell) -> bool:
    """Return whether the cell is like `(1)`, `(2024)` or `2-`: a footnote, a year or a grade."""
    return isinstance(cell, str) and cell.endswith((")", "-")) and bool(_MARKER.fullmatch(cell))


def is_flagged_number(cell: Cell) -> bool:
    """Return whether the cell is a number with a footnote's mark, such as `16.2*` or `221.4#`."""
    match = _FLAGGED_NUMBER.fullmatch(str(cell))
    return match is not None and is_number(match[1])


def is_qualified_number(cell: Cell) -> bool:
    """Return whether the cell is a number, or a measurement such as `<0.1` or `16.2*`."""
    bound = re.fullmatch(r"[<>≤≥~]=? ?(.+)", str(cell))
    return is_flagged_number(cell) or is_number(bound[1] if bound else cell)


def is_symbol_run(cell: Cell) -> bool:
    """Return whether the cell is like `***` or `---`: a gap among numbers, and otherwise text."""
    return is_missing(cell) and not is_missing_category(str(cell)) and not str(cell).isalpha()


def is_zero_padded(text: str) -> bool:
    """Return whether the text is a whole number with a leading zero, such as 04170."""
    return len(text) > 1 and text[0] == "0" and text.isdecimal()


def is_boolean_column(cells: Row) -> bool:
    """Return whether a column holds True and False, and nothing else but gaps."""
    only_booleans = all(str(cell).lower() in BOOLEAN_VALUES or is_missing(cell) for cell in cells)
    return only_booleans and any(map(is_word, cells))


def fold_name(name: str) -> str:
    """Return a name in the form in which names are compared, whatever their case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def quoted(cell: Cell) -> str:
    """Return the cell as a message shows it: short, in quotes, with control characters escaped."""
    text = to_text(cell)
    if len(text) > _MAX_QUOTED_LENGTH:
        text = text[: _MAX_QUOTED_LENGTH - 3] + "..."
    return repr(text)


def listing(items: Sequence[str], limit: int = 12) -> str:
    """Join up to `limit` items with commas for a message, and say how many more there are."""
    text = ", ".join(items[:limit])
    if len(items) > limit:
        text += f" and {len(items) - limit:,} more"
    return text
