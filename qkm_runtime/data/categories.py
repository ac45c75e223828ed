"""A text column as categories."""

import re
from collections import Counter
from unicodedata import normalize

import numpy as np

from qkm_runtime.data.cells import is_number, is_word, quoted, to_text
from qkm_runtime.data.dataset import Row
from qkm_runtime.data.limits import MAX_CATEGORIES
from qkm_runtime.data.names import fold
from qkm_runtime.data.table import Table, listing
from qkm_runtime.errors import InputError
from qkm_runtime.runs.preprocessing import Column
from qkm_runtime.utils.gap_words import is_missing, is_no_category

_MEASURE = re.compile(r"[-+<>~]?[\d.,]+ ?[^\d\s]+")  # such as 12 kg
_CODE = re.compile(r"[A-Z]{2,5}")  # such as EU or EMEA
# Such as 3+, 5 or more, 2-4 or <5.
_RANGE = re.compile(r"\d+ ?(\+|or \w+)|\d+ ?(-|–|to) ?\d+|[<>≤≥]=? ?\d+")
_MOST_MIXED_CLASSES = 20


def are_mixed_classes(cells: Row) -> bool:
    """Whether numbers and words are a few classes, as 1, 2 and 3+ are, and not figures with a typo.

    Classes repeat. A word that stands once is a typo, unless it is a range.
    """
    counts = Counter(to_text(cell) for cell in cells if not is_missing(cell))
    if len(counts) > min(max(counts.total() // 2, 3), _MOST_MIXED_CLASSES):
        return False
    words = list(filter(is_word, counts))
    return bool(words) and all(counts[word] > 1 or _RANGE.fullmatch(word) for word in words)


def read_categories(table: Table, column: int, known: list[str] | None) -> Column:
    """Each cell's category, or "" for a gap. `known` are those of the run that is being reused."""
    # macOS may write é as two characters, and that is no other category.
    texts = [normalize("NFC", to_text(cell)) for cell in table.columns[column]]
    blanks = set(filter(is_no_category, set(texts))) - set(known or ())
    if known is None and "NA" in blanks:
        others, name = set(texts) - blanks, quoted(table.names[column])
        if sum(bool(_CODE.fullmatch(text)) for text in others) >= max(len(others) / 2, 1):
            blanks.remove("NA")
            guess = "a category, like the codes beside it. If it marks gaps, empty those cells"
        else:
            guess = "a gap. If it is a category, give it another name"
        table.notices.append(f"Warning: 'NA' in {name} is taken as {guess}.")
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
    if len({fold(kind).rstrip(".") for kind in categories}) < len(categories):
        table.notices.append(
            f"Warning: some categories of {quoted(name)} differ only in case, spaces or a stop."
        )
    if any(map(is_number, categories)) and (word := next(filter(is_word, categories), None)):
        table.notices.append(
            f"Warning: {quoted(name)} has words such as {quoted(word)}, so its numbers are "
            "categories too, with no order. If it holds amounts, correct or empty those cells."
        )
    if len(categories) > 2 and all(map(_MEASURE.fullmatch, categories)):
        table.notices.append(
            f"Warning: if {quoted(name)} holds amounts, remove the unit. Categories have no order."
        )
