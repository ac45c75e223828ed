"""Build a data set from a table: choose its records, and refuse, drop or fill their gaps."""

from pathlib import Path

import numpy as np

from qkm_runtime.data import limits
from qkm_runtime.data.cells import Row, is_boolean_column, is_word, listing, quoted, to_text
from qkm_runtime.data.columns import choose_columns, example_of_text
from qkm_runtime.data.dataset import Dataset, Origin
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.table import Table
from qkm_runtime.data.totals import without_totals
from qkm_runtime.data.values import (
    are_mixed_categories,
    check_categories,
    read_categories,
    read_numbers,
)
from qkm_runtime.errors import InputError
from qkm_runtime.runs.preprocessing import Column, Preprocessing, gaps
from qkm_runtime.runs.wording import format_number
from qkm_runtime.utils.arrays import Bools
from qkm_runtime.utils.gap_words import is_missing

# For each column's index, which rows have no value.
_Gaps = dict[int, Bools]


def to_dataset(
    table: Table, options: ReadOptions, path: Path | None, fitted: Preprocessing | None
) -> Dataset:
    """Turn a table that was read from `path`, or from standard input, into a data set.

    With `fitted`, gaps are filled and categories encoded as in that run. Otherwise the medians
    and categories are learnt from this table.
    """
    if not table.lines or not table.lines[0].cells:
        after = " after --skip-rows" if options.skip_rows else ""
        raise InputError(" ".join([f"there are no records{after}.", *table.notices]))
    all_lines = table.lines
    if not options.keep_totals:
        table = without_totals(table)
    chosen, label, nearly_empty = choose_columns(table, options)
    values, decimal = _read_columns(table, chosen, options, fitted)

    feature_gaps = {column: gaps(values[column]) for column in chosen}
    label_gaps = {} if label is None else {label: _missing_labels(table.columns[label])}
    rows = _rows_to_keep(table, feature_gaps, label_gaps, options, nearly_empty)
    records = table.select_rows(rows)
    columns = [values[column][rows] for column in chosen]

    preprocessing = fitted or _learn_preprocessing(records, chosen, columns, options.fill_missing)
    for unseen_rows, sentence in preprocessing.unseen(columns):
        where = records.where(*(records.lines[row] for row in unseen_rows))
        table.notices.append(f"Warning: {where}: {sentence}")
    filled: tuple[str, ...] = ()
    if options.fill_missing:
        record_gaps = {column: feature_gaps[column][rows] for column in chosen}
        fill_values = [preprocessing.fill[name] for name in preprocessing.columns]
        filled = _report_filled_gaps(records, record_gaps, fill_values)

    index_of = dict(zip(preprocessing.columns, chosen, strict=True))
    sources = [(index_of[name], category) for name, category in preprocessing.sources]
    origin = Origin(
        path=str(path.resolve()) if path else None,
        header=table.header or table.names,
        rows=tuple(line.cells for line in all_lines),
        record_rows=tuple(rows),
        feature_columns=tuple(None if category else column for column, category in sources),
        delimiter=table.delimiter or ",",
        decimal=decimal,
        filled=filled,
        unit=table.unit,
        record_lines=tuple(line.number for line in records.lines),
    )
    return Dataset(
        name=path.name if path else "stdin",
        features=preprocessing.apply(columns),
        feature_names=tuple(
            f"{table.names[column]}={category}" if category else table.names[column]
            for column, category in sources
        ),
        truth=None if label is None else tuple(map(to_text, records.columns[label])),
        notices=tuple(table.notices),
        origin=origin,
        columns=tuple(table.names[column] for column in chosen),
        preprocessing=preprocessing,
    )


def _read_columns(
    table: Table, chosen: list[int], options: ReadOptions, fitted: Preprocessing | None
) -> tuple[dict[int, Column], str]:
    """Return the values of each chosen column, and the decimal mark.

    A column holds categories if it did in the fitted run, or if it is text that --columns names.
    """
    categorical: dict[int, list[str] | None]  # with the categories that the run knows
    if fitted is None:
        named = chosen if options.columns else []
        categorical = {i: None for i in named if _holds_categories(table.columns[i])}
    elif len(fitted.columns) == len(chosen):
        pairs = zip(chosen, fitted.columns, strict=True)
        categorical = {i: fitted.categories[name] for i, name in pairs if name in fitted.categories}
    else:
        raise InputError(
            f"the run has {len(fitted.columns)} column(s), and this gives {len(chosen)}. "
            "Choose them with --columns."
        )
    numeric = [column for column in chosen if column not in categorical]
    values, decimal = read_numbers(table, numeric, options.decimal, required=fitted is not None)
    for column, known in categorical.items():
        values[column] = read_categories(table, column, known)
    return values, decimal


def _holds_categories(cells: Row) -> bool:
    if is_boolean_column(cells):
        return False
    return bool(example_of_text(cells, named=True)) or are_mixed_categories(cells)


def _learn_preprocessing(
    table: Table, chosen: list[int], columns: list[Column], fill: bool
) -> Preprocessing:
    """Learn the columns' categories and, if `fill`, the values for their gaps."""
    for index, column in zip(chosen, columns, strict=True):
        missing = gaps(column)
        if missing.all():
            table.check_cells(index, missing, "no row has a value. Leave it out with --exclude.")
    names = [table.names[index] for index in chosen]
    preprocessing = Preprocessing.learn(names, columns, fill=fill)
    for name, categories in preprocessing.categories.items():
        check_categories(table, name, categories)
    n_features = len(preprocessing.sources)
    limits.check_features(n_features)
    limits.check(len(table.lines) * n_features, limits.MAX_ENCODED_CELLS, "encoded cells")
    return preprocessing


def _missing_labels(cells: Row) -> Bools:
    # Among names, "NA" or "None" may well be a class.
    if any(map(is_word, cells)) or all(map(is_missing, cells)):
        return np.array([cell == "" for cell in cells])
    return np.array([is_missing(cell) for cell in cells])


def _rows_to_keep(
    table: Table,
    feature_gaps: _Gaps,
    label_gaps: _Gaps,
    options: ReadOptions,
    nearly_empty: list[int],
) -> list[int]:
    """Return the indices of the rows that become records.

    A gap that is not to be filled drops its row with --drop-missing, and is an error without it.
    `nearly_empty` are the columns that were left out, which --drop-missing would bring back.
    """
    unfilled = label_gaps if options.fill_missing else feature_gaps | label_gaps
    incomplete = np.zeros(len(table.lines), bool)
    for column_gaps in unfilled.values():
        incomplete |= column_gaps
    if not incomplete.any():
        return list(range(len(incomplete)))

    share = f"{incomplete.sum():,} of {len(incomplete):,} rows"
    mostly_empty = [i for i in feature_gaps if i in unfilled and unfilled[i].mean() > 0.5]
    cause = ""
    if mostly_empty:
        names = table.quoted_names(mostly_empty, limit=30)
        cause = f"Most values of {names} are missing, and --exclude leaves columns out."

    if not options.drop_missing:
        first_row = incomplete.argmax()
        column = next(column for column in unfilled if unfilled[column][first_row])
        remedies = []
        if column in feature_gaps:
            remedies.append("--fill-missing to fill gaps with the column's median")
        if not incomplete.all():
            flags = "--drop-missing"
            if nearly_empty:
                flags += f" and --exclude for {table.quoted_names(nearly_empty, limit=30)}"
            remedies.append(f"{flags} to leave out incomplete rows ({share})")
        advice = f"Give {', or '.join(remedies) or 'another --label-column'}. {cause}".strip()
        table.check_cells(column, incomplete, f"the value is missing ({{}}). {advice}")
    if incomplete.all():
        advice = cause or "Give --fill-missing in place of --drop-missing."
        raise InputError(f"every row has a missing value. {advice}")

    table.notices.append(f"Dropped {share} for missing values: {_where(table, incomplete)}.")
    if incomplete.mean() > 0.5:
        table.notices.append(f"Warning: most rows are gone. {cause or 'See --fill-missing.'}")
    return np.flatnonzero(~incomplete).tolist()


def _report_filled_gaps(
    table: Table, column_gaps: _Gaps, fill_values: list[float | str]
) -> tuple[str, ...]:
    """Add notices of the gaps that are filled, and return each row's filled columns by name.

    `fill_values` are in the order of `column_gaps`.
    """
    descriptions = []
    for (column, rows), value in zip(column_gaps.items(), fill_values, strict=True):
        if rows.any():
            shown = quoted(value) if isinstance(value, str) else format_number(value, 6)
            descriptions.append(f"{rows.sum():,} in {quoted(table.names[column])} with {shown}")
    is_gap = np.column_stack(list(column_gaps.values()))  # (n_rows, n_columns)
    any_filled = np.asarray(is_gap.any(axis=1))
    if any_filled.any():
        table.notices.append(
            f"Filled gaps in {any_filled.sum():,} of {len(any_filled):,} rows, "
            f"{_where(table, any_filled)}: {listing(descriptions)}."
        )
    all_filled = np.asarray(is_gap.all(axis=1))
    if all_filled.any():
        table.notices.append(f"Warning: every feature is filled in {_where(table, all_filled)}.")
    names = np.take(table.names, list(column_gaps))
    return tuple(", ".join(names[row]) for row in is_gap)


def _where(table: Table, rows: Bools) -> str:
    return table.where(*(table.lines[row] for row in np.flatnonzero(rows)))
