"""Which columns of a table are features, and what to tell the user about the others."""

import re
from collections.abc import Iterator

from qkm_runtime.data import limits
from qkm_runtime.data.cells import (
    is_bare_loss,
    is_flagged_number,
    is_number,
    is_symbols,
    is_truths,
    is_word,
    may_be_mark,
    quoted,
    unit_of,
)
from qkm_runtime.data.dataset import Cell, Row
from qkm_runtime.data.identifiers import counts_rows, identify
from qkm_runtime.data.names import find_columns, find_name, fold
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.table import Table, listing
from qkm_runtime.errors import InputError
from qkm_runtime.utils.gap_words import is_missing

_LABEL_NAMES = ("label", "labels", "class", "target", "species", "category", "cluster")
_DATE_NAME = re.compile(r"(^|[ _])(date|timestamp)($|[ _])")
_OWN_OUTPUT = re.compile(r"cluster(_\d+|),confidence\1|confidence(_\d+|),filled\2")
_SPARSE = "nearly empty; --columns can include it"
_SPARSE_BELOW = 0.25


def choose_columns(table: Table, options: ReadOptions) -> tuple[list[int], int | None, list[int]]:
    """The positions of the features, of the true classes, and of the nearly empty columns."""
    wanted = options.label_column
    label = None if wanted is None else find_name(wanted, table.names, "--label-column")
    features, excluded = find_columns(options, table.names)
    others = [i for i in range(len(table.names)) if i != label and i not in excluded]
    reasons: dict[int, str | None] = dict.fromkeys(excluded - {label}, "in --exclude")
    sparse: list[int] = []
    if features is None:
        reasons |= {column: _reason_to_leave_out(table, column) for column in others}
        sparse = _nearly_empty(table, [i for i in others if reasons[i] is None], options)
        reasons |= dict.fromkeys(sparse, _SPARSE)
        features = [column for column in others if reasons[column] is None]
    elif label in features:
        raise InputError(f"{wanted!r} is in both --columns and --label-column.")
    else:
        reasons |= dict.fromkeys(set(others) - set(features), "not in --columns")
    limits.check_features(len(features))
    left_out = _left_out(table, reasons)
    if not features:
        told = " ".join(["no column holds features.", *left_out, *table.notices])
        raise InputError(f"{told} See --columns, or --delimiter, --skip-rows and --sheet.")
    used = listing([quoted(table.names[column]) for column in features])
    table.notices.extend([f"Columns used: {used}.", *left_out])
    if label is not None:
        table.notices.append(f"True labels: {quoted(table.names[label])}.")
    if options.columns is None:
        table.notices.extend(_doubts(table, features))
        table.notices.extend(_numbers_among_text(table, [i for i in others if i not in features]))
    return features, label, sparse


def first_text(cells: Row, *, named: bool = False) -> Cell | None:
    """The first word of a column that is text. A `named` one is numbers if it can be."""
    if not any(map(is_number, cells)) and (rating := next(filter(is_symbols, cells), None)):
        return next(filter(is_word, cells), rating)
    cells = tuple(cell for cell in cells if not is_missing(cell))
    has_words = any(map(is_word, set(cells)))
    if not has_words and (named or not all(map(may_be_mark, cells))):
        return None
    # A few words do not make a text column: they are reported later, each with its place.
    words = [cell for cell in cells if is_word(cell) or (not named and is_bare_loss(cell))]
    if len(words) < len(cells):
        # Beside plain numbers, 16.2* is a measurement, however many are marked so.
        words = [word for word in words if not is_flagged_number(word)]
    return words[0] if len(words) > len(cells) / 2 else None


def _reason_to_leave_out(table: Table, column: int) -> str | None:
    cells = [cell for cell in table.columns[column] if not is_missing(cell)]
    if not cells and not any(map(is_symbols, table.columns[column])):
        return "empty"
    if is_truths(table.columns[column]):
        return "true or false; --columns can include it"
    if word := first_text(table.columns[column]):
        return f"text, such as {quoted(word)}"
    if column in table.declared_text:
        return "not declared numeric; --columns can include it"
    if len(set(map(unit_of, set(cells))) - {""}) > 1:
        return "in several currencies or units"
    if identify(table, column) == "key":
        return "row numbers, ids or codes; --columns can include it"
    pairs = (table.names[max(start, 0) : start + 2] for start in (column - 1, column))
    if any(_OWN_OUTPUT.fullmatch(",".join(pair)) for pair in pairs):
        return "the result of an earlier clustering; --columns can include it"
    return None


def _nearly_empty(table: Table, columns: list[int], options: ReadOptions) -> list[int]:
    """Those to leave out for it. --drop-missing asks for the complete rows, if there are any."""
    empty = {column: list(map(is_missing, table.columns[column])) for column in columns}
    sparse = [i for i in columns if sum(empty[i]) > (1 - _SPARSE_BELOW) * len(table.lines)]
    drops = options.drop_missing and not options.fill_missing
    return (
        [] if sparse and drops and not all(map(any, zip(*empty.values(), strict=True))) else sparse
    )


def _left_out(table: Table, reasons: dict[int, str | None]) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    for column, reason in sorted(reasons.items()):
        if reason is not None:
            by_reason.setdefault(reason, []).append(quoted(table.names[column]))
    parts = [f"{listing(names)} ({reason})" for reason, names in by_reason.items()]
    return [f"Left out: {listing(parts, most=30)}."] if parts else []


def _doubts(table: Table, features: list[int]) -> Iterator[str]:
    by_doubt: dict[str | None, list[str]] = {}
    for column in features:
        by_doubt.setdefault(_doubt(table, column), []).append(quoted(table.names[column]))
    for doubt, (first, *more) in by_doubt.items():
        if doubt:
            yield f"Warning: {first} {doubt}" + f" Likewise {listing(more)}." * bool(more)


def _numbers_among_text(table: Table, left_out: list[int]) -> Iterator[str]:
    """Warn of columns that were left out as text, but may be measurements with many remarks."""
    for column in left_out:
        cells = table.columns[column]
        n_numbers = sum(is_number(cell) and not may_be_mark(cell) for cell in cells)
        if n_numbers >= len(cells) / 10 and (word := first_text(cells)):
            yield (
                f"Warning: {quoted(table.names[column])} is left out as text, but {n_numbers:,} "
                f"of its cells are numbers. If it is a feature, correct those like {quoted(word)}."
            )


def _doubt(table: Table, column: int) -> str | None:
    name, cells = table.names[column], table.columns[column]
    advice = "If it is no feature, leave it out with --exclude."
    if len(cells) > 2 and counts_rows(cells):
        return f"counts up by one. {advice}"
    if _DATE_NAME.search(fold(name)):
        return f"is used as a number. {advice}"
    if fold(name) in _LABEL_NAMES:
        return "is used as a feature. If it holds classes, give --label-column."
    if identify(table, column):
        return f"may be a key or a code. {advice}"
    return None
