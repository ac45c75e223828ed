"""Columns of cells to numbers, once it is settled whether `1,234` is above or below two."""

import numpy as np

from qkm_runtime.data.categories import are_mixed_classes
from qkm_runtime.data.cells import (
    TRUTHS,
    is_bare_loss,
    is_flagged_number,
    is_truths,
    quoted,
    to_number,
    unit_of,
)
from qkm_runtime.data.table import Table, listing
from qkm_runtime.utils.arrays import Bools, Floats
from qkm_runtime.utils.gap_words import is_missing

# One column read with each decimal mark. NaN where that gives no number.
_Readings = dict[str, Floats]
_OTHER = {".": ",", ",": "."}


def read_numbers(
    table: Table, columns: list[int], decimal: str | None, *, needed: bool
) -> tuple[dict[int, Floats], str]:
    """Each column's values, NaN where missing, and the decimal mark they were read with.

    `needed` columns are a run's, so that leaving one out is no remedy.
    """
    readings = {column: _read(table, column, needed) for column in columns}
    evident = {mark for each in readings.values() for mark in ".," if _needs(each, mark).any()}
    marks = {i: decimal or _settle(table, i, each, evident) for i, each in readings.items()}
    for column, mark in marks.items():
        problem = f"{{}} is not a number when the decimal mark is {mark!r}. Use one mark per column"
        misfits = _needs(readings[column], _OTHER[mark])
        table.refuse(column, misfits, f"{problem}; --decimal says which.")
    if not decimal and "," in evident:
        table.notices.append("Read commas in numbers as decimal commas; --decimal sets the mark.")
    if not decimal:
        _warn_of_possible_thousands(table, readings, marks, evident)
    values = {column: readings[column][mark] for column, mark in marks.items()}
    return values, "," if set(marks.values()) == {","} else "."


def _warn_of_possible_thousands(
    table: Table, readings: dict[int, _Readings], marks: dict[int, str], evident: set[str]
) -> None:
    """Warn of columns in which every decimal mark could as well separate thousands.

    Another column's evidence settles it, unless this one also has whole numbers, as 870 beside
    116.250. Tables that were pasted together do mix the two conventions.
    """
    doubtful = []
    for column, mark in marks.items():
        values, other_values = readings[column][mark], readings[column][_OTHER[mark]]
        if (
            _needs(readings[column], mark).any()
            or not (np.abs(values) < np.abs(other_values)).any()
        ):
            continue
        if not evident or ((values == other_values) & (values != 0)).any():
            doubtful.append(column)
    if doubtful:
        first, mark = doubtful[0], marks[doubtful[0]]
        row = _differs(readings[first]).argmax()
        names = listing([quoted(table.names[column]) for column in doubtful])
        table.notices.append(
            f"Warning: read values like {quoted(table.columns[first][row])} in {names} as "
            f"decimals. If {mark!r} separates thousands there, give --decimal {_OTHER[mark]!r}."
        )


def _read(table: Table, column: int, needed: bool) -> _Readings:
    cells, name = table.columns[column], quoted(table.names[column])
    if is_truths(cells):
        table.notices.append(f"Read {name} as 1 for true and 0 for false.")
        cells = tuple(TRUTHS.get(str(cell).lower(), cell) for cell in cells)
    point, comma = (np.array([to_number(cell, mark) for cell in cells], float) for mark in ".,")
    words = np.isnan(point) & np.isnan(comma) & ~np.array(list(map(is_missing, cells)))
    advice = "Correct it." if needed else "Correct it, or leave the column out with --exclude."
    if not needed and words.any() and are_mixed_classes(cells):
        advice += " If it holds categories, name it in --columns."
    if is_flagged_number(cells[words.argmax()]):
        advice = f"It has a mark after its digits, which must be removed. {advice}"
    top = " If this is the header, give --skip-rows; if units, --header." if words[0] else ""
    table.refuse(column, words, f"{{}} is not a number. {advice}{top}")
    infinite = np.isinf(point) | np.isinf(comma)
    table.refuse(column, infinite, "{} is not finite. Correct it, or empty it for --drop-missing.")
    units = np.array(list(map(unit_of, cells)))
    if unit := next(filter(None, units), ""):
        # Beside 12%, a bare 0.5 may be 50%. Beside $12, a bare 5 can only be dollars.
        unlike = (units != unit) & ((units != "") | ((unit == "%") & (np.fmax(point, comma) > 0)))
        table.refuse(column, unlike, f"{{}} is not in {unit}, as other values are. {advice}")
        table.notices.append(f"Read {name} as numbers, without the {unit}.")
    negative = (cells[row] for row in np.flatnonzero(np.fmin(point, comma) < 0))
    if loss := next(filter(is_bare_loss, negative), None):
        table.notices.append(f"Read values like {quoted(loss)} in {name} as negative.")
    return {".": point, ",": comma}


def _needs(readings: _Readings, mark: str) -> Bools:
    """The rows that are numbers with this mark only."""
    return ~np.isnan(readings[mark]) & np.isnan(readings[_OTHER[mark]])


def _differs(readings: _Readings) -> Bools:
    """The rows that are one number with a decimal point, and another with a decimal comma."""
    return np.abs(readings["."] - readings[","]) > 0


def _settle(table: Table, column: int, readings: _Readings, evident: set[str]) -> str:
    """The column's own cells decide; failing that, the other columns."""
    if own := [mark for mark in ".," if _needs(readings, mark).any()]:
        return min(own, key=lambda mark: int(_needs(readings, mark).argmax()))
    if len(evident) == 1:
        return next(iter(evident))
    rows = _differs(readings)
    point, comma = (readings[mark][rows.argmax()] for mark in ".,")
    cells = table.columns[column]
    has_comma = any("," in str(cell) for cell in cells)
    is_money = unit_of(cells[rows.argmax()]) not in ("", "%")
    # Semicolons hint at decimal commas. Without them 1.234 is small, but money is likely $1,234.
    if evident or table.delimiter == ";" or has_comma != is_money:
        advice = f"Give --decimal '.' to read it as {point:g}, or --decimal ',' as {comma:g}."
        table.refuse(column, rows, f"{{}} is ambiguous. {advice}")
    return "."
