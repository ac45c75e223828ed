"""What one cell holds: a number, a missing value or a word."""

import re

from qkm_runtime.data.dataset import Cell

_MISSING = frozenset(
    {"", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "null", "none"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
)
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


def to_number(cell: Cell, decimal: str) -> float | None:
    """The cell's value when `decimal` is the decimal mark, or None if it is no number then."""
    if not isinstance(cell, str):
        return float(cell)
    text = cell if cell.isascii() else cell.translate(_TO_ASCII)
    match = _NUMBER[decimal].fullmatch(text)
    if match is None or (match["lakh"] and decimal == ","):
        return None
    return float(text.translate(_TO_PYTHON[decimal]))


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def is_word(cell: Cell) -> bool:
    return not is_missing(cell) and not is_number(cell)


def to_integer(cell: Cell) -> int | None:
    """The cell's value if it is a whole number, however it is written."""
    value = to_number(cell, ".")
    if value is None:
        value = to_number(cell, ",")
    return int(value) if value is not None and value.is_integer() else None


def to_text(cell: Cell) -> str:
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def quoted(cell: Cell) -> str:
    """The cell as a message shows it: short, and with control characters escaped."""
    text = to_text(cell)
    return repr(text if len(text) <= 40 else text[:37] + "...")
