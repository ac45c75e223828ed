"""Tell row numbers, keys and codes from features that happen to be whole numbers.

The evidence is a column's name and its values. The vaguer the name, the more the values must prove.
Names are matched in the form that `_name_as_words` gives them, such as `customer id`.
"""

import re
from itertools import pairwise
from typing import Literal

from qkm_runtime.data.cells import Row, is_word, is_zero_padded, to_any_number, to_text
from qkm_runtime.data.table import Table
from qkm_runtime.utils.gap_words import is_missing

Verdict = Literal["key", "doubtful"] | None
"""A key is left out. A doubtful column is a feature with a warning, and None is a plain feature."""

_ENTITIES = (
    "row|user|cust(omer)?|client|patient|sample|subject|record|account|acct|invoice|order|ticket|"
    "emp(loyee)?|student|member|person|product|item|store|site|serial|ref(erence)?|transaction|"
    "policy|case|part|card|tracking|object|session|device|(tele)?phone|tel|mobile"
)
# With one of these three names, any whole numbers are keys.
_ID_NAME = re.compile(
    rf"(.* )?(u?uid|guid|id|identifier)|id .*|({_ENTITIES}) ?(id|key|code)|(geo|tax)id|[fop]id"
)
_CODE_NAME = re.compile(
    r"(.* )?((?<!of )code|zip|(zip|post|postal|bar|pin)code|plz|postleitzahl|cep|fips|sku|ean|upc"
    r"|gtin|isbn|ssn) ?\d*|code (postal|insee|commune)|c[oó]digo( .*)?"
)
_SAVED_INDEX_NAME = re.compile(r"unnamed 0( \d+)?|index level \d+|level 0|row ?names?")
# With this name, they are keys if they all differ and look like the numbers of rows.
_INDEX_NAME = re.compile(r"#|index|idx|key|(row|line|record|serial) ?(no|nr|num|number)?")
# With this name, they are keys if they count the rows.
_COUNTER_NAME = re.compile(
    rf"(.* )?(no|nr|#)|(({_ENTITIES}) )?(num|number)"
    r"|i|obs|observation|case|sample|subject|patient|participant|item"
)
# Things that are numbered, and seldom counted or measured. Weaker signs in the values suffice.
_REFERENCE_NAME = re.compile(
    r"(.* )?(account|acct|invoice|serial|ref|reference|(tele)?phone|tel|order|ticket|policy|card"
    r"|tracking|transaction|part|mobile|house|flat|room|seat) ?(no|nr|num|number|#)"
    r"|account|acct|invoice|serial|(.* )?ref|reference|(tele)?phone|tel|.*nummer"
)
# This name fits a key, but also a count. Those weaker signs only earn a warning.
_NUMBERED_NAME = re.compile(rf"(.* )?(no|nr|num|number|#|key)|({_ENTITIES})(no|nr|num)?")
# With one of these two names, a column is never left out for its values alone.
_MEASURED_NUMBER_NAME = re.compile(rf"(?!({_ENTITIES}) ).+ (num|number)")  # Reynolds number
_QUANTITY_WORD = re.compile(
    r"\b([a-z]\d*|(age|year|month|week|day|date|hour|minute|second|time|timestamp|epoch|period"
    r"|step|rank|level|dose|size|count|total|amount|value|price|cost|score|point|room|unit|sale)s?"
    r"|qty|quantity|income|salary|revenue|balance|gdp|population|weight|mass|height|length|width"
    r"|depth|area|volume|distance|altitude|elevation|speed|pressure|temp|temperature|wavelength"
    r"|frequency|duration|[kmcn][gmsl]|k?hz|[hk]?pa|usd|eur|gbp|cents|bytes)\b"
)

_WHOLE_NUMBER = re.compile(r"([0-9]+)(\.0)?")
_LETTERED_CODE = re.compile(r"[\w ./#-]*\d[\w ./#-]*")  # such as 12B, or 02134-1021
# A time since 1970, in seconds or finer, or a date such as 20240131 with any time of day.
_TIME = re.compile(r"1\d{9}(\d{3})*|(19|20)\d\d[01]\d[0-3]\d+")
# Fewer rows than this count up, or all differ, by accident too easily.
_MIN_ROWS_FOR_A_PATTERN = 10


def classify_column(table: Table, column: int) -> Verdict:
    """Decide whether the column is a key or a code, may be one, or is not."""
    cells = table.columns[column]
    name = _name_as_words(table.header[column]) if table.header else ""
    if _is_key_by_name(table, column, name):
        return "key"
    if _ID_NAME.fullmatch(name) or (_CODE_NAME.fullmatch(name) and not _is_binary(cells)):
        # The name says so, but a value such as 12.1 or a word such as "count" says otherwise.
        return "doubtful"
    verdict = _classify_cells(cells, name, is_first=column == 0)
    if verdict is None:
        is_named_like_key = _INDEX_NAME.fullmatch(name) or _REFERENCE_NAME.fullmatch(name)
        return "doubtful" if is_named_like_key and _are_distinct_whole_numbers(cells) else None
    if not _REFERENCE_NAME.fullmatch(name):
        if _MEASURED_NUMBER_NAME.fullmatch(name):
            return "doubtful"
        if _QUANTITY_WORD.search(name):
            return "doubtful" if verdict == "key" else None
    return "doubtful" if len(table.columns) == 1 else verdict


def _classify_cells(cells: Row, name: str, *, is_first: bool) -> Verdict:
    """Judge a column by its cells. Only whole numbers, and codes such as 12B, can be keys."""
    digits_of_cell = {}
    has_letters = False
    for cell in set(cells):
        if number := _WHOLE_NUMBER.fullmatch(to_text(cell)):
            digits_of_cell[cell] = number[1]
        elif is_word(cell) and _LETTERED_CODE.fullmatch(str(cell)):
            has_letters = True
        elif not is_missing(cell):
            return "doubtful" if _REFERENCE_NAME.fullmatch(name) else None
    numerals = [digits_of_cell[cell] for cell in cells if cell in digits_of_cell]
    if not numerals:
        return None
    return _classify_numerals(numerals, name, has_letters=has_letters, is_first=is_first)


def are_row_numbers(cells: Row) -> bool:
    """Return whether the cells run 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(
        all(to_any_number(cell) == number for number, cell in enumerate(cells, start))
        for start in (0, 1)
    )


def _is_key_by_name(table: Table, column: int, name: str) -> bool:
    """Return whether the name, or the lack of one, says that it is a key, and the values agree."""
    cells = table.columns[column]
    if table.header is None:
        return column == 0 and len(cells) >= _MIN_ROWS_FOR_A_PATTERN and are_row_numbers(cells)
    if name.startswith("id ") and _QUANTITY_WORD.search(name):
        return False  # such as "ID (mm)", an inner diameter
    if name == "id" and "od" in map(_name_as_words, table.header):
        return False  # an inner diameter beside the outer one
    values = (value for value in map(to_any_number, cells) if value is not None)
    if _ID_NAME.fullmatch(name) or _SAVED_INDEX_NAME.fullmatch(name):
        return all(value.is_integer() for value in values)
    if _CODE_NAME.fullmatch(name):
        return all(value.is_integer() for value in values) and not _is_binary(cells)
    whole_numbers = (value for value in values if value.is_integer())
    if not name and not any(map(any, table.columns[:column])):
        # pandas leaves the name of its index blank, at the start of the header.
        return len(list(whole_numbers)) + sum(map(is_missing, cells)) == len(cells)
    if _INDEX_NAME.fullmatch(name):
        return _are_distinct_whole_numbers(cells) and _look_like_positions(list(whole_numbers))
    return bool(_COUNTER_NAME.fullmatch(name)) and are_row_numbers(cells)


def _are_distinct_whole_numbers(cells: Row) -> bool:
    """Return whether every cell is a whole number, and no two are equal."""
    values = {value for value in map(to_any_number, cells) if value is not None}
    return len(values) == len(cells) and all(value.is_integer() for value in values)


def _look_like_positions(values: list[float]) -> bool:
    """Return whether distinct whole numbers could number a table's rows, or a selection of them."""
    span = max(values) - min(values) + 1
    mean_gap = span / len(values)
    is_dense_from_zero = mean_gap <= 5 and 0 <= min(values) <= 2 * mean_gap
    rises_from_zero = values[0] in (0, 1) and values == sorted(values)
    return span == len(values) or is_dense_from_zero or rises_from_zero


def _is_binary(cells: Row) -> bool:
    """Return whether all the numbers are 0 or 1, which says only whether there is a code."""
    return set(map(to_any_number, cells)) <= {0, 1, None}


def _classify_numerals(
    numerals: list[str], name: str, *, has_letters: bool, is_first: bool
) -> Verdict:
    """Judge a column by the pattern of its whole numbers.

    Args:
        numerals: The whole numbers as they are written, with any leading zeros.
        name: The column's name, as words.
        has_letters: Whether other cells are codes such as 12B.
        is_first: Whether this is the table's first column.
    """
    values = list(map(float, numerals))
    n = len(values)
    lowest = min(values)
    span = max(values) - lowest + 1
    lengths = set(map(len, numerals))
    fixed_length = min(lengths) if len(lengths) == 1 else 0
    padded = any(map(is_zero_padded, set(numerals)))
    is_reference = bool(_REFERENCE_NAME.fullmatch(name))
    is_time = bool(_TIME.fullmatch(numerals[0]))
    distinct = n >= _MIN_ROWS_FOR_A_PATTERN and len(set(numerals)) == n
    rising = distinct and all(a < b for a, b in pairwise(values))
    # Dense values are too close together to all differ by accident. For n values drawn from the
    # span, the probability of that is exp(−n²/(2·span)), which is 1 in 1,000 at n² = 14·span.
    dense = distinct and (n * n > 14 * span or (rising and span <= 5 * n))

    are_years = 1800 <= lowest <= 2101 - span
    if are_years and not (is_reference or has_letters):
        return "doubtful" if dense else None

    # Nearly every number of a range, once each. A meter's readings and a sweep's steps leave gaps.
    serial = dense and span <= 1.1 * n and not is_time
    # Where it starts tells a count from a sweep in steps of one, such as 400 to 700.
    starts_like_count = (lowest <= 1 or lowest % 100 == 1) and (n >= 20 or lowest > 1000)
    # A few counts of five or six digits have one length by accident too easily.
    long_code = fixed_length >= (5 if n >= _MIN_ROWS_FOR_A_PATTERN else 7)
    # Bar codes and cards share their first digits, as amounts of that size do not.
    shares_prefix = distinct and fixed_length >= 12 and span < lowest / 10_000 and not is_time
    signs_of_a_key = (
        padded and (fixed_length >= 4 or distinct or is_reference or has_letters),
        is_reference and (has_letters or dense or long_code),
        is_first and dense and has_letters,
        is_first and serial and starts_like_count,
        (is_first or name) and serial and lowest >= 10_000,
        name and shares_prefix,
    )
    if any(signs_of_a_key):
        return "key"

    may_be_numbered = is_reference or _NUMBERED_NAME.fullmatch(name)
    weaker_signs = (
        may_be_numbered and (distinct or fixed_length >= 5),
        padded,
        dense,
        fixed_length >= 7,
        rising and n >= 20,
    )
    return "doubtful" if any(weaker_signs) else None


def _name_as_words(name: str) -> str:
    """Turn both `customerID` and `customer_id` into `customer id`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return " ".join(re.findall(r"[^\W_]+|#", spaced))
