"""Telling row numbers, keys and codes from features that happen to be whole numbers."""

import re
from itertools import pairwise
from typing import Literal

from qkm_runtime.data.cells import is_word, to_text, to_value
from qkm_runtime.data.dataset import Row
from qkm_runtime.data.table import Table
from qkm_runtime.utils.gap_words import is_missing

_THINGS = (
    "row|user|cust(omer)?|client|patient|sample|subject|record|account|acct|invoice|order|ticket|"
    "emp(loyee)?|student|member|person|product|item|store|site|serial|ref(erence)?|transaction|"
    "policy|case|part|card|tracking|object|session|device|(tele)?phone|tel|mobile"
)
# The vaguer the name, the more the values have to prove.
_ID_NAME = re.compile(
    rf"(.* )?(u?uid|guid|id|identifier)|id .*|({_THINGS}) ?(id|key|code)|(geo|tax)id|[fop]id"
)
_CODE_NAME = re.compile(
    r"(.* )?((?<!of )code|zip|(zip|post|postal|bar|pin)code|plz|postleitzahl|cep|fips|sku|ean|upc"
    r"|gtin|isbn|ssn) ?\d*|code (postal|insee|commune)|c[oó]digo( .*)?"
)
_SAVED_INDEX_NAME = re.compile(r"unnamed 0( \d+)?|index level \d+|level 0|row ?names?")
_DISTINCT_NAME = re.compile(r"#|index|idx|key|(row|line|record|serial) ?(no|nr|num|number)?")
_COUNTER_NAME = re.compile(
    rf"(.* )?(no|nr|#)|(({_THINGS}) )?(num|number)"
    r"|i|obs|observation|case|sample|subject|patient|participant|item"
)
# Things that are numbered, and seldom counted or measured.
_REFERENCE_NAME = re.compile(
    r"(.* )?(account|acct|invoice|serial|ref|reference|(tele)?phone|tel|order|ticket|policy|card"
    r"|tracking|transaction|part|mobile|house|flat|room|seat) ?(no|nr|num|number|#)"
    r"|account|acct|invoice|serial|(.* )?ref|reference|(tele)?phone|tel|.*nummer"
)
# These fit a key, but also a count or a measurement: cell number, Reynolds number.
_NUMBERED_NAME = re.compile(rf"(.* )?(no|nr|num|number|#|key)|({_THINGS})(no|nr|num)?")
_MEASURED_NUMBER_NAME = re.compile(rf"(?!({_THINGS}) ).+ (num|number)")
# With one of these words in its name, a column is never left out for its values alone.
_QUANTITY = re.compile(
    r"\b([a-z]\d*|(age|year|month|week|day|date|hour|minute|second|time|timestamp|epoch|period"
    r"|step|rank|level|dose|size|count|total|amount|value|price|cost|score|point|room|unit|sale)s?"
    r"|qty|quantity|income|salary|revenue|balance|gdp|population|weight|mass|height|length|width"
    r"|depth|area|volume|distance|altitude|elevation|speed|pressure|temp|temperature|wavelength"
    r"|frequency|duration|[kmcn][gmsl]|k?hz|[hk]?pa|usd|eur|gbp|cents|bytes)\b"
)
_DIGITS = re.compile(r"([0-9]+)(\.0)?")
_CODE = re.compile(r"[\w ./#-]*\d[\w ./#-]*")  # such as 12B, or 02134-1021
# A time since 1970, in seconds or finer, or a date such as 20240131 with any time of day.
_TIME = re.compile(r"1\d{9}(\d{3})*|(19|20)\d\d[01]\d[0-3]\d+")
# Fewer rows than this count up, or all differ, by chance too easily.
_ROWS_TO_TRUST_A_COUNT = 10

Finding = Literal["key", "doubtful"] | None


def identify(table: Table, column: int) -> Finding:
    """Whether the column is a key or a code, or only may be one."""
    cells = table.columns[column]
    name = _words(table.header[column]) if table.header else ""
    if _is_named_as_key(table, column, name):
        return "key"
    if _ID_NAME.fullmatch(name) or (_CODE_NAME.fullmatch(name) and not _is_binary(cells)):
        # The name says so, but a value such as 12.1 or a word such as "count" says otherwise.
        return "doubtful"
    whole, codes = {}, set()
    for cell in set(cells):
        if number := _DIGITS.fullmatch(to_text(cell)):
            whole[cell] = number[1]
        elif is_word(cell) and _CODE.fullmatch(str(cell)):
            codes.add(cell)
        elif not is_missing(cell):
            return "doubtful" if _REFERENCE_NAME.fullmatch(name) else None
    digits = [whole[cell] for cell in cells if cell in whole]
    found = _by_values(digits, bool(codes), name, column == 0) if digits else None
    if not _REFERENCE_NAME.fullmatch(name):
        if _MEASURED_NUMBER_NAME.fullmatch(name):
            return found and "doubtful"
        if _QUANTITY.search(name):
            return "doubtful" if found == "key" else None
    return found and "doubtful" if len(table.columns) == 1 else found


def counts_rows(cells: Row) -> bool:
    """Whether the cells run 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(all(to_value(c) == n for n, c in enumerate(cells, first)) for first in (0, 1))


def is_padded(text: str) -> bool:
    """Whether it is a whole number with a leading zero, such as 04170."""
    return len(text) > 1 and text[0] == "0" and text.isdecimal()


def _is_binary(cells: Row) -> bool:
    """Return whether all the numbers are 0 or 1, which says only whether there is a code."""
    return set(map(to_value, cells)) <= {0, 1, None}


def _is_named_as_key(table: Table, column: int, name: str) -> bool:
    cells = table.columns[column]
    if table.header is None:
        return column == 0 and len(cells) >= _ROWS_TO_TRUST_A_COUNT and counts_rows(cells)
    values = (value for value in map(to_value, cells) if value is not None)
    if name.startswith("id ") and _QUANTITY.search(name):
        return False  # such as "ID (mm)", an inner diameter
    if _ID_NAME.fullmatch(name) or _SAVED_INDEX_NAME.fullmatch(name):
        return all(value.is_integer() for value in values)
    if _CODE_NAME.fullmatch(name):
        return all(value.is_integer() for value in values) and not _is_binary(cells)
    whole = (value for value in values if value.is_integer())
    if not name and all(not any(before) for before in table.columns[:column]):
        return len(list(whole)) + sum(map(is_missing, cells)) == len(cells)
    if _DISTINCT_NAME.fullmatch(name):
        return len(set(whole)) == len(cells)
    return bool(_COUNTER_NAME.fullmatch(name)) and counts_rows(cells)


def _by_values(digits: list[str], lettered: bool, name: str, is_first: bool) -> Finding:
    """`digits` are the column's whole numbers as written. If `lettered`, others are like 12B."""
    values, widths = list(map(float, digits)), set(map(len, digits))
    n, low, span = len(values), min(values), max(values) - min(values) + 1
    width = min(widths) if len(widths) == 1 else 0
    padded, numbered = any(map(is_padded, set(digits))), bool(_REFERENCE_NAME.fullmatch(name))
    distinct = len(set(digits)) == n >= _ROWS_TO_TRUST_A_COUNT
    rising = distinct and all(a < b for a, b in pairwise(values))
    # n values drawn from the span all differ with a chance of exp(−n²/2·span): here, 1 in 1,000.
    dense = distinct and (n * n > 14 * span or (rising and span <= 5 * n))
    if 1800 <= low <= 2101 - span and not (numbered or lettered):
        return "doubtful" if dense else None  # years, most likely
    # Nearly every number of a range, once each. A meter's readings and a sweep's steps leave gaps.
    serial = dense and span <= 1.1 * n and not _TIME.fullmatch(digits[0])
    # Where it starts tells a count from a sweep in steps of one, such as 400 to 700.
    counted = (low <= 1 or low % 100 == 1) and (n >= 20 or low > 1000)
    signs_of_a_key = (
        padded and (width >= 4 or distinct or numbered or lettered),
        numbered and (lettered or dense or width >= 5 or (distinct and (rising or width >= 4))),
        is_first and ((dense and lettered) or (serial and (counted or low >= 10_000))),
        serial and low >= 10_000 and name,
        # Bar codes and cards share their first digits, as amounts of that size do not.
        distinct
        and width >= 12
        and span < low / 10_000
        and name
        and not _TIME.fullmatch(digits[0]),
    )
    if any(signs_of_a_key):
        return "key"
    may_be_numbered = numbered or bool(_NUMBERED_NAME.fullmatch(name))
    if may_be_numbered and (distinct or width >= 5):
        return "doubtful"
    doubtful = padded or dense or width >= 7 or (rising and n >= 20)
    return "doubtful" if doubtful else None


def _words(name: str) -> str:
    """`customerID` and `customer_id` both become `customer id`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return " ".join(re.findall(r"[^\W_]+|#", spaced))
