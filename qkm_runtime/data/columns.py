"""Which columns of a table are features, and what to tell the user about the others."""

import re

from qkm_runtime.data import limits
from qkm_runtime.data.cells import is_missing, is_truths, is_word, quoted, unit_of
from qkm_runtime.data.identifiers import counts_rows, is_identifier
from qkm_runtime.data.names import find_columns, find_name, fold
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.table import Table, listing
from qkm_runtime.errors import InputError
from qkm_runtime.utils.checks import MAX_FEATURES

_LABEL_NAMES = ("label", "labels", "class", "target", "species", "category", "cluster")
_DATE_NAME = re.compile(r"(^|[ _])(date|timestamp)($|[ _])")
_OWN_OUTPUT = re.compile(r"cluster(_\d+|),confidence\1")


def choose_columns(table: Table, options: ReadOptions) -> tuple[list[int], int | None]:
    """The positions of the features, and of the true classes."""
    wanted = options.label_column
    label = None if wanted is None else find_name(wanted, table.names, "--label-column")
    others = [column for column in range(len(table.names)) if column != label]
    if options.columns is None:
        reasons = {column: _reason_to_leave_out(table, column) for column in others}
        features = [column for column in others if reasons[column] is None]
    else:
        features = find_columns(options.columns, table.names)
        if label in features:
            raise InputError(f"{wanted!r} is in both --columns and --label-column.")
        reasons = dict.fromkeys(set(others) - set(features), "not in --columns")
    advice = f"Of its {len(features):,} features, choose up to {MAX_FEATURES:,} with --columns."
    limits.check(len(features), MAX_FEATURES, "features", advice)
    left_out = _left_out(table, reasons)
    if not features:
        told = " ".join(["no column holds features.", *left_out, *table.notices])
        raise InputError(f"{told} See --columns, or --delimiter, --skip-rows and --sheet.")
    used = listing([quoted(table.names[column]) for column in features])
    table.notices.extend([f"Columns used: {used}.", *left_out])
    if label is not None:
        table.notices.append(f"True labels: {quoted(table.names[label])}.")
    if options.columns is None:
        table.notices.extend(filter(None, (_doubt(table, column) for column in features)))
    return features, label


def _reason_to_leave_out(table: Table, column: int) -> str | None:
    cells = [cell for cell in table.columns[column] if not is_missing(cell)]
    if not cells:
        return "empty"
    if is_truths(table.columns[column]):
        return "true or false; --columns can include it"
    # A few words do not make a text column: they are reported later, each with its place.
    words = list(filter(is_word, cells))
    if len(words) > len(cells) / 2:
        return f"text, such as {quoted(words[0])}"
    if column in table.declared_text:
        return "not declared numeric; --columns can include it"
    if len(set(map(unit_of, cells)) - {""}) > 1:
        return "in several currencies or units"
    if is_identifier(table, column):
        return "row numbers or ids; --columns can include it"
    pairs = (table.names[max(start, 0) : start + 2] for start in (column - 1, column))
    if any(_OWN_OUTPUT.fullmatch(",".join(pair)) for pair in pairs):
        return "the result of an earlier clustering"
    return None


def _left_out(table: Table, reasons: dict[int, str | None]) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    for column, reason in sorted(reasons.items()):
        if reason is not None:
            by_reason.setdefault(reason, []).append(quoted(table.names[column]))
    parts = [f"{listing(names)} ({reason})" for reason, names in by_reason.items()]
    return [f"Left out: {listing(parts, most=30)}."] if parts else []


def _doubt(table: Table, column: int) -> str | None:
    name, cells = table.names[column], table.columns[column]
    if len(cells) > 2 and counts_rows(cells):
        return f"{quoted(name)} counts up by one. If it is no feature, choose with --columns."
    if _DATE_NAME.search(fold(name)):
        return f"{quoted(name)} is used as a number. If it is no feature, choose with --columns."
    if fold(name) in _LABEL_NAMES:
        return f"{quoted(name)} is used as a feature. If it holds classes, give --label-column."
    return None
