"""Choose the columns that are features, and tell the user about the others."""

import re
from collections import defaultdict
from collections.abc import Iterator

from qkm_runtime.data import limits
from qkm_runtime.data.cells import (
    Cell,
    Row,
    fold_name,
    is_accounting_negative,
    is_boolean_column,
    is_flagged_number,
    is_number,
    is_symbol_run,
    is_word,
    listing,
    may_be_marker,
    quoted,
    unit_sign,
)
from qkm_runtime.data.identifiers import are_row_numbers, classify_column
from qkm_runtime.data.options import ReadOptions, find_columns, find_name
from qkm_runtime.data.table import Table
from qkm_runtime.errors import InputError
from qkm_runtime.utils.gap_words import is_missing

_LABEL_NAMES = ("label", "labels", "class", "target", "species", "category", "cluster")
_DATE_NAME = re.compile(r"(^|[ _])(date|timestamp)($|[ _])")
# Two neighbouring names, joined by a comma, that `--out` adds to a table.
_OUTPUT_NAMES = re.compile(r"cluster(_\d+|),confidence\1|confidence(_\d+|),filled\2")
_MAX_SHARE_OF_GAPS = 0.75


def choose_columns(table: Table, options: ReadOptions) -> tuple[list[int], int | None, list[int]]:
    """Return the indices of the features, of the true labels, and of the nearly empty columns.

    The features are those of --columns, or else all that have no reason to be left out.
    """
    label = None
    if options.label_column is not None:
        label = find_name(options.label_column, table.names, "--label-column")
    features, excluded = find_columns(options, table.names)
    candidates = [i for i in range(len(table.names)) if i != label and i not in excluded]
    reasons = dict.fromkeys(excluded - {label}, "in --exclude")  # why each column is left out
    nearly_empty: list[int] = []
    if features is None:
        for column in candidates:
            if reason := _reason_to_leave_out(table, column):
                reasons[column] = reason
        nearly_empty = _nearly_empty(table, [i for i in candidates if i not in reasons], options)
        reasons |= dict.fromkeys(nearly_empty, "nearly empty; --columns can include it")
        features = [column for column in candidates if column not in reasons]
    elif label in features:
        raise InputError(f"{options.label_column!r} is in both --columns and --label-column.")
    else:
        reasons |= dict.fromkeys(set(candidates) - set(features), "not in --columns")

    limits.check_features(len(features))
    left_out_notices = _describe_left_out(table, reasons)
    if not features:
        problem = " ".join(["no column holds features.", *left_out_notices, *table.notices])
        raise InputError(f"{problem} See --columns, or --delimiter, --skip-rows and --sheet.")
    table.notices.append(f"Columns used: {table.quoted_names(features)}.")
    table.notices.extend(left_out_notices)
    if label is not None:
        table.notices.append(f"True labels: {quoted(table.names[label])}.")
    if options.columns is None:
        table.notices.extend(_warnings_about_features(table, features))
        table.notices.extend(_warnings_about_text(table, [i for i in candidates if i in reasons]))
    return features, label, nearly_empty


def example_of_text(cells: Row, *, named: bool = False) -> Cell | None:
    """Return the first word of a column that is mostly words, or None for one of numbers.

    A few words do not make a column text: they are refused later, each with its place. A column
    that the user `named` counts as numbers wherever it can, so `(1)` in it is -1.
    """
    if not any(map(is_number, cells)):
        rating = next(filter(is_symbol_run, cells), None)  # such as ***
        if rating:
            return next(filter(is_word, cells), rating)
    values = [cell for cell in cells if not is_missing(cell)]
    only_markers = not named and all(map(may_be_marker, values))
    if not any(map(is_word, set(values))) and not only_markers:
        return None
    words = [c for c in values if is_word(c) or (not named and is_accounting_negative(c))]
    if len(words) < len(values):
        # Beside plain numbers, 16.2* is a measurement, however many are marked so.
        words = [word for word in words if not is_flagged_number(word)]
    return words[0] if len(words) > len(values) / 2 else None


def _reason_to_leave_out(table: Table, column: int) -> str | None:
    cells = table.columns[column]
    if all(map(is_missing, cells)) and not any(map(is_symbol_run, cells)):
        return "empty"
    if is_boolean_column(cells):
        return "true or false; --columns can include it"
    if word := example_of_text(cells):
        return f"text, such as {quoted(word)}"
    if column in table.declared_text:
        return "not declared numeric; --columns can include it"
    units = set(map(unit_sign, set(cells))) - {""}
    if len(units) > 1:
        return "in several currencies or units"
    if classify_column(table, column) == "key":
        return "row numbers, ids or codes; --columns can include it"
    with_previous = table.names[max(column - 1, 0) : column + 1]
    with_next = table.names[column : column + 2]
    if any(_OUTPUT_NAMES.fullmatch(",".join(pair)) for pair in (with_previous, with_next)):
        return "the result of an earlier clustering; --columns can include it"
    return None


def _nearly_empty(table: Table, columns: list[int], options: ReadOptions) -> list[int]:
    """Return those of `columns` that are left out for having too many gaps.

    None is left out if --drop-missing asks for the complete rows, and there are any.
    """
    gaps = {column: list(map(is_missing, table.columns[column])) for column in columns}
    max_gaps = _MAX_SHARE_OF_GAPS * len(table.lines)
    nearly_empty = [column for column in columns if sum(gaps[column]) > max_gaps]
    if nearly_empty and options.drop_missing and not options.fill_missing:
        has_complete_row = any(not any(row) for row in zip(*gaps.values(), strict=True))
        if has_complete_row:
            return []
    return nearly_empty


def _describe_left_out(table: Table, reasons: dict[int, str]) -> list[str]:
    """Return one notice that groups the columns by their reason, or none if none is left out."""
    if not reasons:
        return []
    by_reason = defaultdict(list)
    for column, reason in sorted(reasons.items()):
        by_reason[reason].append(column)
    groups = [f"{table.quoted_names(columns)} ({reason})" for reason, columns in by_reason.items()]
    return [f"Left out: {listing(groups, limit=30)}."]


def _warnings_about_features(table: Table, features: list[int]) -> Iterator[str]:
    """Yield a warning for each kind of doubt about the features that were chosen unasked."""
    by_doubt = defaultdict(list)
    for column in features:
        if doubt := _doubt_about_feature(table, column):
            by_doubt[doubt].append(column)
    for doubt, (first, *others) in by_doubt.items():
        warning = f"Warning: {quoted(table.names[first])} {doubt}"
        if others:
            warning += f" Likewise {table.quoted_names(others)}."
        yield warning


def _doubt_about_feature(table: Table, column: int) -> str | None:
    name = fold_name(table.names[column])
    cells = table.columns[column]
    advice = "If it is no feature, leave it out with --exclude."
    if len(cells) > 2 and are_row_numbers(cells):
        return f"counts up by one. {advice}"
    if _DATE_NAME.search(name):
        return f"is used as a number. {advice}"
    if name in _LABEL_NAMES:
        return "is used as a feature. If it holds classes, give --label-column."
    if classify_column(table, column):
        return f"may be a key or a code. {advice}"
    return None


def _warnings_about_text(table: Table, left_out: list[int]) -> Iterator[str]:
    """Yield a warning for each text column that may be measurements with many remarks."""
    for column in left_out:
        cells = table.columns[column]
        n_numbers = sum(is_number(cell) and not may_be_marker(cell) for cell in cells)
        if n_numbers < len(cells) / 10:
            continue
        if word := example_of_text(cells):
            yield (
                f"Warning: {quoted(table.names[column])} is left out as text, but {n_numbers:,} "
                f"of its cells are numbers. If it is a feature, correct those like {quoted(word)}."
            )
