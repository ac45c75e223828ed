"""Which columns of a table are features, and what to tell the user about the others."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from qkm_runtime.data import limits
from qkm_runtime.data.cells import is_missing, is_word, quoted
from qkm_runtime.data.identifiers import counts_rows, is_identifier
from qkm_runtime.data.names import find_columns, find_name, fold
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.table import Table, listing
from qkm_runtime.errors import InputError

_LABEL_NAMES = ("label", "labels", "class", "target", "species", "category", "cluster")
_DATE_NAME = re.compile(r"(^|[ _])(date|timestamp)($|[ _])")
_OWN_OUTPUT = re.compile(r"cluster(_\d+|),confidence\1")


class Choice(NamedTuple):
    """Which columns are features and which holds the true classes, by position."""

    features: list[int]
    label: int | None
    notices: list[str]


def choose_columns(table: Table, options: ReadOptions) -> Choice:
    label = None
    if options.label_column is not None:
        label = find_name(options.label_column, table.names, "--label-column")
    others = [column for column in range(len(table.names)) if column != label]
    if options.columns is None:
        reasons = {column: _reason_to_leave_out(table, column) for column in others}
        features = [column for column in others if reasons[column] is None]
    else:
        features = find_columns(options.columns, table.names)
        if label in features:
            raise InputError(f"{options.label_column!r} is in both --columns and --label-column.")
        reasons = dict.fromkeys(set(others) - set(features), "not in --columns")
    limits.check_features(len(features))
    left_out = list(_left_out(table, reasons))
    if not features:
        flags = "--delimiter, --skip-rows" if table.delimiter else "--sheet"
        raise InputError(
            " ".join(
                [
                    "no column holds features.",
                    *left_out,
                    *table.notices,
                    f"See {flags} and --columns.",
                ]
            )
        )
    notices = [f"Columns used: {listing([quoted(table.names[i]) for i in features])}.", *left_out]
    if label is not None:
        notices.append(f"True labels: {quoted(table.names[label])}.")
    if options.columns is None:
        notices += _doubts(table, features)
    return Choice(features, label, notices)


def _reason_to_leave_out(table: Table, column: int) -> str | None:
    cells = [cell for cell in table.columns[column] if not is_missing(cell)]
    if not cells:
        return "empty"
    # A few words do not make a text column: they are reported later, each with its place.
    words = list(filter(is_word, cells))
    if len(words) > len(cells) / 2:
        return f"text, such as {quoted(words[0])}"
    if is_identifier(table, column):
        return "row numbers or ids; --columns can include it"
    pairs = (table.names[max(start, 0) : start + 2] for start in (column - 1, column))
    if any(_OWN_OUTPUT.fullmatch(",".join(pair)) for pair in pairs):
        return "the result of an earlier clustering"
    return None


def _left_out(table: Table, reasons: dict[int, str | None]) -> Iterator[str]:
    by_reason: dict[str, list[str]] = {}
    for column, reason in sorted(reasons.items()):
        if reason is not None:
            by_reason.setdefault(reason, []).append(quoted(table.names[column]))
    if by_reason:
        parts = [f"{listing(names)} ({reason})" for reason, names in by_reason.items()]
        yield f"Left out: {listing(parts, most=30)}."


def _doubts(table: Table, features: list[int]) -> Iterator[str]:
    for column in features:
        name, cells = table.names[column], table.columns[column]
        if len(cells) > 2 and counts_rows(cells):
            yield f"{quoted(name)} counts up by one. If it is no feature, choose with --columns."
        elif _DATE_NAME.search(fold(name)):
            yield f"{quoted(name)} is used as a number. If it is no feature, choose with --columns."
        elif fold(name) in _LABEL_NAMES:
            yield f"{quoted(name)} is used as a feature. If it holds classes, give --label-column."
