"""Telling row numbers and ids from features that happen to be whole numbers."""

import re
from collections.abc import Sequence

from qkm_runtime.data.cells import is_missing, to_integer
from qkm_runtime.data.dataset import Cell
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
    if is_first_unnamed or _ID_NAME.fullmatch(name) or _SAVED_INDEX_NAME.fullmatch(name):
        return all(is_missing(cell) or to_integer(cell) is not None for cell in cells)
    if _DISTINCT_NAME.fullmatch(name):
        values = set(map(to_integer, cells))
        return None not in values and len(values) == len(cells)
    return bool(_COUNTER_NAME.fullmatch(name)) and counts_rows(cells)


def counts_rows(cells: Sequence[Cell]) -> bool:
    """Whether the cells run 0, 1, 2, ... or 1, 2, 3, ..."""
    first = to_integer(cells[0])
    return first in (0, 1) and all(
        to_integer(cell) == count for count, cell in enumerate(cells, start=first or 0)
    )


def _words(name: str) -> str:
    """`customerID` and `customer_id` both become `customer id`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return " ".join(re.findall(r"[^\W_]+|#", spaced))
