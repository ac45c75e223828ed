"""What one cell holds: a number, a missing value or a word."""

import re

from qkm_runtime.data.dataset import Cell, Row
from qkm_runtime.utils.gap_words import is_missing, is_no_category

TRUTHS = {"true": 1, "false": 0}
# A code must stand clear of what follows, or the id EUR001 would be an amount.
_CODES = "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|kr|Rs|zł|Kč"
_SIGN = rf"%|[A-Z]{{0,2}}\$|[¢£¥฿円元\u20a0-\u20c0\uffe5]|(?:{_CODES})\.?(?![\w-])"
_UNIT = re.compile(rf"(?<![\d.,] )(?<![\d.,])({_SIGN}) *| *({_SIGN})(?=[)-]?$)")
# Accountants put a loss in brackets, or its sign behind it. A price of 12,- is no loss.
_LOSS = re.compile(r"\( *(.*?) *\)|(.*\d) ?-")
_MARK = re.compile(r"\((19|20)?[0-9][0-9]\)|\([0-9]\)|[0-9]-")
_FLAGGED = re.compile(r"(.*\d) ?[*#†‡]+")
_PLAIN = re.compile(r"[-\d.,]*")  # a quick test that spares most cells the search for a sign
# Typeset minus signs, spaces and apostrophes, and the invisible marks that pasted text carries.
_TO_ASCII = str.maketrans(
    "\u2212\u2013\u00a0\u2009\u202f\u2019", "--   '", "\u200b\u200e\u200f\ufeff"
) | {0xFEE0 + code: code for code in range(0x21, 0x7F)}  # and the full-width forms


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    # Groups of two are the Indian way: 12,34,567.
    grouped = (
        rf"[1-9]\d{{0,2}}(?P<group>[{grouping} '])\d{{3}}(?:(?P=group)\d{{3}})*"
        rf"|[1-9]\d?(?:,\d\d)+(?P<lakh>,)\d{{3}}"
    )
    mantissa = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:(?:{mantissa})(?:e[+-]?\d+)?|inf|infinity)", re.I | re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


class Mark(str):
    """Text such as (1), where it numbers a column or a footnote and is no loss."""

    __slots__ = ()


def to_number(cell: Cell, decimal: str) -> float | None:
    """The cell's value when `decimal` is the decimal mark, or None if it is no number then."""
    if not isinstance(cell, str):
        return float(cell)
    text = cell if cell.isascii() else cell.translate(_TO_ASCII)
    if not _PLAIN.fullmatch(text):
        text = _UNIT.sub("", text, count=1)
    if text.endswith((")", "-")) and (loss := _LOSS.fullmatch(text)) and not isinstance(cell, Mark):
        text = f"-{loss[1] or loss[2]}"
    match = _NUMBER[decimal].fullmatch(text)
    if match is None or (match["lakh"] and decimal == ","):
        return None
    return float(text.translate(_TO_PYTHON[decimal]))


def to_value(cell: Cell) -> float | None:
    """The cell's value with either decimal mark, the point first."""
    value = to_number(cell, ".")
    return to_number(cell, ",") if value is None else value


def unit_of(cell: Cell) -> str:
    """The currency or percent sign of a number, or "" if it has none."""
    found = not _PLAIN.fullmatch(text := str(cell)) and _UNIT.search(text.translate(_TO_ASCII))
    return found[0].strip() if found and is_number(cell) else ""


def is_bare_loss(cell: Cell) -> bool:
    """Whether it is like (2.5) or 2.5-, with no currency or percent sign to show it an amount."""
    text = cell.translate(_TO_ASCII) if isinstance(cell, str) else ""
    return text.endswith((")", "-")) and is_number(cell) and not unit_of(cell)


def may_be_mark(cell: Cell) -> bool:
    """Whether it is like (1), (2024) or 2-, which may be a footnote, a year or a school's grade."""
    return isinstance(cell, str) and cell.endswith((")", "-")) and bool(_MARK.fullmatch(cell))


def is_number(cell: Cell) -> bool:
    return to_value(cell) is not None


def is_word(cell: Cell) -> bool:
    return not is_missing(cell) and not is_number(cell)


def is_flagged_number(cell: Cell) -> bool:
    """Return whether the cell is a number with a footnote's mark, such as 16.2* or 221.4#."""
    match = _FLAGGED.fullmatch(str(cell))
    return match is not None and is_number(match[1])


def is_symbols(cell: Cell) -> bool:
    """Return whether the cell is like *** or ---: a gap among numbers, and otherwise text."""
    return is_missing(cell) and not is_no_category(str(cell)) and not str(cell).isalpha()


def is_truths(cells: Row) -> bool:
    """Whether a column holds True and False, and nothing else but missing values."""
    known = (str(cell).lower() in TRUTHS or is_missing(cell) for cell in cells)
    return all(known) and any(map(is_word, cells))


def to_text(cell: Cell) -> str:
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def quoted(cell: Cell) -> str:
    """The cell as a message shows it: short, and with control characters escaped."""
    text = to_text(cell)
    return repr(text if len(text) <= 40 else text[:37] + "...")
