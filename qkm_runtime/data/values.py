"""Read a column of cells as numbers, or as categories.

The hard part of numbers is the decimal mark, since `1,234` is above a thousand or below two. So
each column is read with both marks, and the cells that only one of them can read decide.
"""

import re
from collections import Counter
from unicodedata import normalize

import numpy as np

from qkm_runtime.data.cells import (
    BOOLEAN_VALUES,
    Row,
    fold_name,
    is_accounting_negative,
    is_boolean_column,
    is_flagged_number,
    is_number,
    is_word,
    listing,
    quoted,
    to_number,
    to_text,
    unit_sign,
)
from qkm_runtime.data.limits import MAX_CATEGORIES
from qkm_runtime.data.table import Table
from qkm_runtime.errors import InputError
from qkm_runtime.runs.preprocessing import Column
from qkm_runtime.utils.arrays import Bools, Floats
from qkm_runtime.utils.gap_words import is_missing, is_missing_category

# One column's values under each decimal mark, with NaN where that mark gives no number.
_Readings = dict[str, Floats]
_OTHER_MARK = {".": ",", ",": "."}

_AMOUNT_WITH_UNIT = re.compile(r"[-+<>~]?[\d.,]+ ?[^\d\s]+")  # such as 12 kg
_CAPITAL_CODE = re.compile(r"[A-Z]{2,5}")  # such as EU or EMEA
# Such as 3+, 5 or more, 2-4 or <5.
_RANGE = re.compile(r"\d+ ?(\+|or \w+)|\d+ ?(-|–|to) ?\d+|[<>≤≥]=? ?\d+")
_MAX_MIXED_CATEGORIES = 20


def read_numbers(
    table: Table, columns: list[int], decimal: str | None, *, required: bool
) -> tuple[dict[int, Floats], str]:
    """Return each column's values, with NaN for gaps, and the table's decimal mark.

    Args:
        table: The records.
        columns: The indices of the columns to read.
        decimal: The mark that the user gave, if any.
        required: Whether a fitted run needs these columns, so that --exclude is no remedy.
    """
    readings = {column: _read_with_both_marks(table, column, required) for column in columns}
    proven_marks = {
        mark for each in readings.values() for mark in ".," if _readable_only_with(each, mark).any()
    }
    marks = {
        column: decimal or _choose_mark(table, column, readings[column], proven_marks)
        for column in columns
    }
    for column, mark in marks.items():
        table.check_cells(
            column,
            _readable_only_with(readings[column], _OTHER_MARK[mark]),
            f"{{}} is not a number when the decimal mark is {mark!r}. Use one mark per column; "
            "--decimal says which.",
        )
    if not decimal:
        if "," in proven_marks:
            notice = "Read commas in numbers as decimal commas; --decimal sets the mark."
            table.notices.append(notice)
        _warn_of_possible_thousands(table, readings, marks, proven_marks)
    values = {column: readings[column][mark] for column, mark in marks.items()}
    table_mark = "," if set(marks.values()) == {","} else "."
    return values, table_mark


def _read_with_both_marks(table: Table, column: int, required: bool) -> _Readings:
    """Read the column with each decimal mark, and refuse cells that neither can make sense of."""
    cells = table.columns[column]
    name = quoted(table.names[column])
    if is_boolean_column(cells):
        table.notices.append(f"Read {name} as 1 for true and 0 for false.")
        cells = tuple(BOOLEAN_VALUES.get(str(cell).lower(), cell) for cell in cells)
    with_point = np.array([to_number(cell, ".") for cell in cells], float)
    with_comma = np.array([to_number(cell, ",") for cell in cells], float)

    advice = "Correct it." if required else "Correct it, or leave the column out with --exclude."
    words = np.isnan(with_point) & np.isnan(with_comma) & ~np.array(list(map(is_missing, cells)))
    if words.any():
        if not required and are_mixed_categories(cells):
            advice += " If it holds categories, name it in --columns."
        if is_flagged_number(cells[words.argmax()]):
            advice = f"It has a mark after its digits, which must be removed. {advice}"
        if words[0]:
            advice += " If this is the header, give --skip-rows; if units, --header."
        table.check_cells(column, words, f"{{}} is not a number. {advice}")

    infinite = np.isinf(with_point) | np.isinf(with_comma)
    table.check_cells(
        column, infinite, "{} is not finite. Correct it, or empty it for --drop-missing."
    )

    units = np.array(list(map(unit_sign, cells)))
    if unit := next(filter(None, units), ""):
        in_other_unit = (units != unit) & (units != "")
        if unit == "%":
            # Beside 12%, a bare 0.5 may be 50%. Beside $12, a bare 5 can only be dollars.
            in_other_unit |= (units == "") & (np.fmax(with_point, with_comma) > 0)
        problem = f"{{}} is not in {unit}, as other values are. {advice}"
        table.check_cells(column, in_other_unit, problem)
        table.notices.append(f"Read {name} as numbers, without the {unit}.")

    negatives = (cells[row] for row in np.flatnonzero(np.fmin(with_point, with_comma) < 0))
    if example := next(filter(is_accounting_negative, negatives), None):
        table.notices.append(f"Read values like {quoted(example)} in {name} as negative.")
    return {".": with_point, ",": with_comma}


def _readable_only_with(readings: _Readings, mark: str) -> Bools:
    """Mark the rows that are numbers with this decimal mark, and not with the other."""
    return ~np.isnan(readings[mark]) & np.isnan(readings[_OTHER_MARK[mark]])


def _ambiguous(readings: _Readings) -> Bools:
    """Mark the rows that are one number with a decimal point, and another with a decimal comma."""
    return np.abs(readings["."] - readings[","]) > 0


def _choose_mark(table: Table, column: int, readings: _Readings, proven_marks: set[str]) -> str:
    """Choose a column's decimal mark by its own cells, or else by the other columns.

    `proven_marks` are those that some cell of the table needs. With no evidence, the mark is a
    point unless there is reason to doubt it, and then the user must say.
    """
    needed = [mark for mark in ".," if _readable_only_with(readings, mark).any()]
    if needed:
        # If both are needed, the earlier cell decides, and the later one is refused.
        return min(needed, key=lambda mark: int(_readable_only_with(readings, mark).argmax()))
    if len(proven_marks) == 1:
        return next(iter(proven_marks))
    ambiguous = _ambiguous(readings)
    first = ambiguous.argmax()
    cells = table.columns[column]
    has_comma = any("," in str(cell) for cell in cells)
    is_money = unit_sign(cells[first]) not in ("", "%")
    # Semicolons hint at decimal commas. Without them, 1.234 is small and $1,234 is large, but
    # 1,234 and $1.234 could be either.
    if proven_marks or table.delimiter == ";" or has_comma != is_money:
        table.check_cells(
            column,
            ambiguous,
            f"{{}} is ambiguous. Give --decimal '.' to read it as {readings['.'][first]:g}, "
            f"or --decimal ',' as {readings[','][first]:g}.",
        )
    return "."


def _warn_of_possible_thousands(
    table: Table, readings: dict[int, _Readings], marks: dict[int, str], proven_marks: set[str]
) -> None:
    """Warn of columns in which every decimal mark could as well separate thousands.

    Another column's evidence settles it, unless this one also has whole numbers, as 870 beside
    116.250. Tables that were pasted together do mix the two conventions. Commas between the cells
    settle it in the same way, since they go with a decimal point.
    """
    has_evidence = bool(proven_marks) or table.delimiter == ","
    doubtful = []
    for column, mark in marks.items():
        values = readings[column][mark]
        other_values = readings[column][_OTHER_MARK[mark]]
        is_proven = _readable_only_with(readings[column], mark).any()
        may_be_larger = (np.abs(values) < np.abs(other_values)).any()
        has_whole_numbers = ((values == other_values) & (values != 0)).any()
        if may_be_larger and not is_proven and (has_whole_numbers or not has_evidence):
            doubtful.append(column)
    if not doubtful:
        return
    first = doubtful[0]
    mark = marks[first]
    example = table.columns[first][_ambiguous(readings[first]).argmax()]
    table.notices.append(
        f"Warning: read values like {quoted(example)} in {table.quoted_names(doubtful)} as "
        f"decimals. If {mark!r} separates thousands there, give --decimal {_OTHER_MARK[mark]!r}."
    )


def are_mixed_categories(cells: Row) -> bool:
    """Return whether numbers and words are a few categories, as 1, 2 and 3+ are.

    Categories repeat. A word that stands once is a typo among figures, unless it is a range.
    """
    counts = Counter(to_text(cell) for cell in cells if not is_missing(cell))
    max_categories = min(max(counts.total() // 2, 3), _MAX_MIXED_CATEGORIES)
    if len(counts) > max_categories:
        return False
    words = list(filter(is_word, counts))
    return bool(words) and all(counts[word] > 1 or _RANGE.fullmatch(word) for word in words)


def read_categories(table: Table, column: int, known: list[str] | None) -> Column:
    """Return each cell's category, or "" for a gap. `known` are a fitted run's categories."""
    # macOS may write é as two characters, and that is no other category.
    texts = [normalize("NFC", to_text(cell)) for cell in table.columns[column]]
    gap_words = set(filter(is_missing_category, set(texts))) - set(known or ())
    if known is None and "NA" in gap_words:
        others = set(texts) - gap_words
        n_codes = sum(bool(_CAPITAL_CODE.fullmatch(text)) for text in others)
        if n_codes >= max(len(others) / 2, 1):
            gap_words.remove("NA")
            meaning = "a category, like the codes beside it. If it marks gaps, empty those cells"
        else:
            meaning = "a gap. If it is a category, give it another name"
        name = quoted(table.names[column])
        table.notices.append(f"Warning: 'NA' in {name} is taken as {meaning}.")
    return np.array(["" if text in gap_words else text for text in texts], dtype=object)


def check_categories(table: Table, name: str, categories: list[str]) -> None:
    """Refuse a column with too many categories. Otherwise say how it is encoded, and any doubts."""
    examples = listing(list(map(quoted, categories)), limit=6)
    if len(categories) > MAX_CATEGORIES:
        raise InputError(
            f"{quoted(name)} is text with {len(categories):,} categories, and the limit is "
            f"{MAX_CATEGORIES}: {examples}. Group them, or leave the column out of --columns."
        )
    table.notices.append(f"Encoded {quoted(name)} as a feature of 0 and 1 for each of {examples}.")
    if len({fold_name(category).rstrip(".") for category in categories}) < len(categories):
        table.notices.append(
            f"Warning: some categories of {quoted(name)} differ only in case, spaces or a stop."
        )
    word = next(filter(is_word, categories), None)
    if word and any(map(is_number, categories)):
        table.notices.append(
            f"Warning: {quoted(name)} has words such as {quoted(word)}, so its numbers are "
            "categories too, with no order. If it holds amounts, correct or empty those cells."
        )
    if len(categories) > 2 and all(map(_AMOUNT_WITH_UNIT.fullmatch, categories)):
        table.notices.append(
            f"Warning: if {quoted(name)} holds amounts, remove the unit. Categories have no order."
        )
