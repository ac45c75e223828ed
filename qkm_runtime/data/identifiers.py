"""Telling row numbers and ids from features that happen to be whole numbers."""

import re

from qkm_runtime.data.cells import is_missing, to_value
from qkm_runtime.data.dataset import Row
from qkm_runtime.data.table import Table

# The vaguer the name, the more the values have to prove.
_ID_NAME = re.compile(r"(.* )?id|id .*|(row|user|customer|patient|sample|subject|record)id")
_SAVED_INDEX_NAME = re.compile(r"unnamed 0( \d+)?|index level \d+|level 0|row ?names?")
_DISTINCT_NAME = re.compile(r"#|index|idx|key|(row|line|record|serial) ?(no|nr|num|number)?")
_COUNTER_NAME = re.compile(
    r"(.* )?(no|nr|num|number|#)|i|obs|observation|case|sample|subject|patient|participant|item"
)
# Without a name, fewer rows than this count up by chance too easily.
_ROWS_TO_TRUST_A_COUNT = 10


def is_identifier(table: Table, column: int) -> bool:
    cells = table.columns[column]
    if table.header is None:
        return column == 0 and len(cells) >= _ROWS_TO_TRUST_A_COUNT and counts_rows(cells)
    name = _words(table.header[column])
    is_first_unnamed = not name and all(not any(before) for before in table.columns[:column])
    values = (value for value in map(to_value, cells) if value is not None and value.is_integer())
    if is_first_unnamed or _ID_NAME.fullmatch(name) or _SAVED_INDEX_NAME.fullmatch(name):
        return len(list(values)) + sum(map(is_missing, cells)) == len(cells)
    if _DISTINCT_NAME.fullmatch(name):
        return len(set(values)) == len(cells)
    return bool(_COUNTER_NAME.fullmatch(name)) and counts_rows(cells)


def counts_rows(cells: Row) -> bool:
    """Whether the cells run 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(all(to_value(c) == n for n, c in enumerate(cells, first)) for first in (0, 1))


def _words(name: str) -> str:
    """`customerID` and `customer_id` both become `customer id`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return " ".join(re.findall(r"[^\W_]+|#", spaced))
