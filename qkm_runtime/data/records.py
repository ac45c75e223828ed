"""A table to a data set: which rows are records, and their features and true labels."""

from pathlib import Path

import numpy as np

from qkm_runtime.data import limits
from qkm_runtime.data.categories import are_mixed_classes, read_categories, tell_categories
from qkm_runtime.data.cells import is_truths, is_word, to_text
from qkm_runtime.data.columns import choose_columns, first_text
from qkm_runtime.data.dataset import Dataset, Origin, Row
from qkm_runtime.data.decimals import read_numbers
from qkm_runtime.data.missing import filled_columns, rows_to_keep
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.summary_rows import without_summary_rows
from qkm_runtime.data.table import Table
from qkm_runtime.errors import InputError
from qkm_runtime.runs.preprocessing import Column, Preprocessing, gaps
from qkm_runtime.utils.arrays import Bools
from qkm_runtime.utils.gap_words import is_missing


def to_dataset(
    table: Table, options: ReadOptions, path: Path | None, like: Preprocessing | None
) -> Dataset:
    if not table.lines or not table.lines[0].cells:
        after = " after --skip-rows" if options.skip_rows else ""
        raise InputError(" ".join([f"there are no records{after}.", *table.notices]))
    all_lines = table.lines
    if not options.keep_totals:
        table = without_summary_rows(table)
    chosen, label, sparse = choose_columns(table, options)
    values, decimal = _read_columns(table, chosen, options, like)
    missing = {column: gaps(values[column]) for column in chosen}
    unlabelled = {} if label is None else {label: _missing_labels(table.columns[label])}
    rows = rows_to_keep(table, missing, unlabelled, options, sparse)

    kept, columns = table.of_rows(rows), [values[column][rows] for column in chosen]
    steps = like or _learn(kept, chosen, columns, options.fill_missing)
    for places, sentence in steps.unseen(columns):
        where = kept.where(*(kept.lines[row] for row in places))
        table.notices.append(f"Warning: {where}: {sentence}")
    filled: tuple[str, ...] = ()
    if options.fill_missing:
        missing = {column: missing[column][rows] for column in chosen}
        filled = filled_columns(kept, missing, [steps.fill[name] for name in steps.columns])
    positions = dict(zip(steps.columns, chosen, strict=True))
    sources = [(positions[name], kind) for name, kind in steps.sources]
    return Dataset(
        name=path.name if path else "stdin",
        features=steps.apply(columns),
        feature_names=tuple(table.names[i] + f"={kind}" * bool(kind) for i, kind in sources),
        truth=None if label is None else tuple(map(to_text, kept.columns[label])),
        notices=tuple(table.notices),
        origin=Origin(
            path=str(path.resolve()) if path else None,
            header=table.header or table.names,
            rows=tuple(line.cells for line in all_lines),
            record_rows=tuple(rows),
            feature_columns=tuple(None if kind else column for column, kind in sources),
            delimiter=table.delimiter or ",",
            decimal=decimal,
            filled=filled,
            unit=table.unit,
            record_lines=tuple(line.number for line in kept.lines),
        ),
        columns=tuple(table.names[column] for column in chosen),
        preprocessing=steps,
    )


def _read_columns(
    table: Table, chosen: list[int], options: ReadOptions, like: Preprocessing | None
) -> tuple[dict[int, Column], str]:
    """The values of each chosen column, and the decimal mark. A run's columns keep their kinds."""
    known: dict[int, list[str] | None]
    if like is None:
        known = {i: None for i in chosen if options.columns and _is_text(table.columns[i])}
    elif len(like.columns) == len(chosen):
        pairs = zip(chosen, like.columns, strict=True)
        known = {i: like.categories[name] for i, name in pairs if name in like.categories}
    else:
        raise InputError(
            f"the run has {len(like.columns)} column(s), and this gives {len(chosen)}. "
            "Choose them with --columns."
        )
    numeric = [i for i in chosen if i not in known]
    values, decimal = read_numbers(table, numeric, options.decimal, needed=like is not None)
    return values | {i: read_categories(table, i, known[i]) for i in known}, decimal


def _is_text(cells: Row) -> bool:
    return not is_truths(cells) and bool(first_text(cells, named=True) or are_mixed_classes(cells))


def _learn(table: Table, chosen: list[int], columns: list[Column], fill: bool) -> Preprocessing:
    for position, column in zip(chosen, columns, strict=True):
        if (empty := gaps(column)).all():
            table.refuse(position, empty, "no row has a value. Leave it out with --exclude.")
    steps = Preprocessing.learn([table.names[column] for column in chosen], columns, fill=fill)
    for name, categories in steps.categories.items():
        tell_categories(table, name, categories)
    limits.check_features(len(steps.sources))
    limits.check(len(table.lines) * len(steps.sources), limits.MAX_ENCODED_CELLS, "encoded cells")
    return steps


def _missing_labels(cells: Row) -> Bools:
    # Among names, "NA" or "None" may well be a class.
    names = any(map(is_word, cells)) or all(map(is_missing, cells))
    return np.array([cell == "" if names else is_missing(cell) for cell in cells])
