"""Reading a new file as a run's own was read, as far as the file allows."""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

from qkm_runtime.data.cells import is_number, is_word, to_number
from qkm_runtime.data.dataset import Origin, Row
from qkm_runtime.data.formats import read_table
from qkm_runtime.data.formats.decoding import is_unicode
from qkm_runtime.data.formats.workbook import has_sheet
from qkm_runtime.data.names import find_columns
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.table import Table
from qkm_runtime.errors import InputError
from qkm_runtime.runs.preprocessing import Preprocessing
from qkm_runtime.utils.flag_names import flag_words

_Flags = dict[str, Any]
_INHERITED = ("sheet", "text_encoding", "decimal", "delimiter", "header", "skip_rows")


@dataclass(frozen=True)
class Habits:
    """The options that a run's table was read with, and the table that they gave."""

    options: ReadOptions
    origin: Origin


def read_alike(
    content: bytes, given: ReadOptions, habits: Habits, like: Preprocessing
) -> tuple[Table, ReadOptions]:
    """The table, and `given` with as many of the run's options as fit it."""
    run = habits.origin
    usual = {name: getattr(habits.options, name) for name in _INHERITED}
    usual = {k: v for k, v in usual.items() if v is not None and getattr(given, k) is None}
    flags = dict(usual)
    if "text_encoding" in flags and is_unicode(content):
        del flags["text_encoding"]
    # A fault in the run's sheet is no reason to read another, so it is settled apart.
    sheet = flags.pop("sheet", None)
    fixed = {"sheet": sheet} if sheet and has_sheet(content, sheet) else {}
    table, taken = _best(content, replace(given, **fixed), flags, run, like)
    if habits.options.keep_totals and not given.keep_totals:
        taken = taken | {"keep_totals": True}
    options = replace(given, **fixed, **taken)
    # Decimal commas that the run's file showed by itself hold for files of the same make.
    if not options.decimal and run.decimal == "," and (table.delimiter or ",") == run.delimiter:
        commas = replace(options, decimal=",")
        if "decimal" not in usual and _fits(table, commas, like):
            options = commas
            table.notices.append("The decimal mark is a comma, as in the run.")
    if used := fixed | taken:
        table.notices.append(f"Read with the run's {_typed(used)}.")
    if unfit := {name: value for name, value in usual.items() if name not in used}:
        table.notices.append(f"Read without the run's {_typed(unfit)}: this file is not like that.")
    return table, options


def _best(
    content: bytes, given: ReadOptions, flags: _Flags, run: Origin, like: Preprocessing
) -> tuple[Table, _Flags]:
    """The reading with the most `flags` that fits, or else the one with none."""
    for size in range(len(flags), 0, -1):
        for taken in map(dict, combinations(flags.items(), size)):
            with suppress(InputError):
                table = read_table(content, options := replace(given, **taken))
                # Without titles or a header in this file, these would swallow its first records.
                cuts: _Flags = {name: None for name in ("skip_rows", "header") if taken.get(name)}
                may_cut = cuts and table.lines and table.lines[0].cells != run.rows[0]
                if _fits(table, options, like) and not (
                    may_cut and _has_more(content, replace(options, **cuts), table, like)
                ):
                    return table, taken
    return read_table(content, given), {}


def _fits(table: Table, options: ReadOptions, like: Preprocessing) -> bool:
    """Whether the run's columns are there, and no cell of theirs contradicts the options."""
    if (columns := _numeric(table, options, like)) is None:
        return False
    if options.header is False and any(is_word(cells[0]) for cells in columns):
        return False
    mark = options.decimal
    cells = set[Any]().union(*columns)
    return not (mark and any(to_number(c, mark) is None and is_number(c) for c in cells))


def _has_more(content: bytes, options: ReadOptions, cut: Table, like: Preprocessing) -> bool:
    """Whether these options find records above the first of `cut`."""
    with suppress(InputError):
        table = read_table(content, options)
        columns = _numeric(table, options, like)
        if columns is not None and len(table.lines) > len(cut.lines):
            return all(is_number(cells[0]) for cells in columns)
    return False


def _numeric(table: Table, options: ReadOptions, like: Preprocessing) -> list[Row] | None:
    """The cells of the run's columns of numbers, or None if the table lacks a column."""
    try:
        found, _ = find_columns(options, table.names)
    except InputError:
        return None
    if not table.lines:
        return None
    pairs = zip(found or (), like.columns, strict=False)
    return [table.columns[i] for i, name in pairs if name not in like.categories]


def _typed(flags: _Flags) -> str:
    words = (word for flag in flags.items() for word in flag_words(*flag))
    return " ".join(word if word.startswith("--") else repr(word) for word in words)
