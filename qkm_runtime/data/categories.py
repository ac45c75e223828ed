"""A text column as categories."""

import re

import numpy as np

from qkm_runtime.data.cells import quoted, to_text
from qkm_runtime.data.dataset import Row
from qkm_runtime.data.limits import MAX_CATEGORIES
from qkm_runtime.data.names import fold
from qkm_runtime.data.table import Table, listing
from qkm_runtime.errors import InputError
from qkm_runtime.runs.preprocessing import Column
from qkm_runtime.utils.gap_words import is_missing

_MEASURE = re.compile(r"[-+<>~]?[\d.,]+ ?[^\d\s]+")  # such as 12 kg


def read_categories(cells: Row, known: list[str] | None = None) -> Column:
    """Each cell's category, or "" for a gap. `known` are those of the run that is being reused."""
    texts = list(map(to_text, cells))
    blanks = {text for text in set(texts) if is_missing(text) and text.lower() != "none"}
    if known is not None:
        blanks -= set(known)
    elif all(text.isupper() and len(text) <= 5 for text in set(texts) - blanks):
        # Among codes such as EU and AS, NA is one too. Beside single letters it is a gap.
        blanks -= {"NA"} if any(len(text) == 2 for text in set(texts) - blanks) else set()
    return np.array(["" if text in blanks else text for text in texts], dtype=object)


def tell_categories(table: Table, name: str, categories: list[str]) -> None:
    """Say how a column is encoded, or refuse one with too many categories."""
    shown = listing(list(map(quoted, categories)), most=6)
    if len(categories) > MAX_CATEGORIES:
        raise InputError(
            f"{quoted(name)} is text with {len(categories):,} categories, and the limit is "
            f"{MAX_CATEGORIES}: {shown}. Group them, or leave the column out of --columns."
        )
    table.notices.append(f"Encoded {quoted(name)} as a feature of 0 and 1 for each of {shown}.")
    if len(set(map(fold, categories))) < len(categories):
        table.notices.append(
            f"Warning: some categories of {quoted(name)} differ only in letter case or spaces."
        )
    if len(categories) > 2 and all(map(_MEASURE.fullmatch, categories)):
        table.notices.append(
            f"Warning: if {quoted(name)} holds amounts, remove the unit. Categories have no order."
        )
