"""Read a file of new records with the options that a run's own file was read with.

A new file may differ from the run's: it may lack the title that `--skip-rows` passed over, say. So
it inherits as many of the run's options as fit it, and a notice names those that do not.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

from qkm_runtime.data.cells import Row, is_number, is_word, to_number
from qkm_runtime.data.dataset import Origin
from qkm_runtime.data.formats import read_table
from qkm_runtime.data.formats.text import is_unicode
from qkm_runtime.data.formats.workbook import has_sheet
from qkm_runtime.data.options import ReadOptions, find_columns
from qkm_runtime.data.table import Table
from qkm_runtime.errors import InputError
from qkm_runtime.runs.preprocessing import Preprocessing
from qkm_runtime.utils.flag_names import flag_arguments

_Flags = dict[str, Any]  # some fields of ReadOptions, by name
_INHERITED_IF_THEY_FIT = ("sheet", "text_encoding", "decimal", "delimiter", "header", "skip_rows")


@dataclass(frozen=True)
class RunInput:
    """The options that a run's file was read with, and the table that they gave."""

    options: ReadOptions
    origin: Origin


def read_like_run(
    content: bytes, given: ReadOptions, run: RunInput, fitted: Preprocessing
) -> tuple[Table, ReadOptions]:
    """Return the new file's table, and the `given` options with those that it inherited."""
    run_flags = {
        name: getattr(run.options, name)
        for name in _INHERITED_IF_THEY_FIT
        if getattr(run.options, name) is not None and getattr(given, name) is None
    }
    candidates = dict(run_flags)
    if "text_encoding" in candidates and is_unicode(content):
        del candidates["text_encoding"]
    # A fault in the run's sheet is no reason to read another, so the sheet is settled first.
    sheet = candidates.pop("sheet", None)
    inherited: _Flags = {"sheet": sheet} if sheet and has_sheet(content, sheet) else {}
    table, fitting = _read_with_most_flags(
        content, replace(given, **inherited), candidates, run.origin, fitted
    )
    inherited |= fitting
    if run.options.keep_totals and not given.keep_totals:
        inherited["keep_totals"] = True
    options = replace(given, **inherited)

    # Decimal commas that the run detected by itself hold for a file with the same delimiter.
    detected_commas = run.origin.decimal == "," and "decimal" not in run_flags
    same_delimiter = (table.delimiter or ",") == run.origin.delimiter
    if detected_commas and same_delimiter and not options.decimal:
        with_commas = replace(options, decimal=",")
        if _fits(table, with_commas, fitted):
            options = with_commas
            table.notices.append("The decimal mark is a comma, as in the run.")

    if inherited:
        table.notices.append(f"Read with the run's {_command_line(inherited)}.")
    unused = {name: value for name, value in run_flags.items() if name not in inherited}
    if unused:
        table.notices.append(
            f"Read without the run's {_command_line(unused)}: this file is not like that."
        )
    return table, options


def _read_with_most_flags(
    content: bytes, given: ReadOptions, candidates: _Flags, origin: Origin, fitted: Preprocessing
) -> tuple[Table, _Flags]:
    """Return the table read with the largest subset of `candidates` that fits, and that subset."""
    for size in range(len(candidates), 0, -1):
        for flags in map(dict, combinations(candidates.items(), size)):
            with suppress(InputError):
                options = replace(given, **flags)
                table = read_table(content, options)
                if not _fits(table, options, fitted):
                    continue
                begins_as_run = table.lines[0].cells == origin.rows[0]
                if begins_as_run or not _cuts_off_records(content, options, flags, table, fitted):
                    return table, flags
    return read_table(content, given), {}


def _fits(table: Table, options: ReadOptions, fitted: Preprocessing) -> bool:
    """Return whether the run's columns are there, and none of their cells belies the options."""
    columns = _numeric_columns(table, options, fitted)
    if columns is None:
        return False
    if options.header is False and any(is_word(cells[0]) for cells in columns):
        return False
    if not options.decimal:
        return True
    distinct = {cell for cells in columns for cell in cells}
    return not any(
        to_number(cell, options.decimal) is None and is_number(cell) for cell in distinct
    )


def _cuts_off_records(
    content: bytes, options: ReadOptions, inherited: _Flags, table: Table, fitted: Preprocessing
) -> bool:
    """Return whether an inherited --skip-rows or --header hides records above those of `table`."""
    reset: _Flags = {name: None for name in ("skip_rows", "header") if inherited.get(name)}
    if not reset:
        return False
    with suppress(InputError):
        options = replace(options, **reset)
        uncut = read_table(content, options)
        columns = _numeric_columns(uncut, options, fitted)
        if columns is not None and len(uncut.lines) > len(table.lines):
            return all(is_number(cells[0]) for cells in columns)
    return False


def _numeric_columns(table: Table, options: ReadOptions, fitted: Preprocessing) -> list[Row] | None:
    """Return the cells of the run's numeric columns, or None if the table lacks a column."""
    try:
        indices, _ = find_columns(options, table.names)
    except InputError:
        return None
    if not table.lines:
        return None
    pairs = zip(indices or (), fitted.columns, strict=False)
    return [table.columns[index] for index, name in pairs if name not in fitted.categories]


def _command_line(flags: _Flags) -> str:
    words = (word for name, value in flags.items() for word in flag_arguments(name, value))
    return " ".join(word if word.startswith("--") else repr(word) for word in words)
