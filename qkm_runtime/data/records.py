"""A table to a data set: which rows are records, and their features and true labels."""

from collections.abc import Iterator

import numpy as np

from qkm_runtime._arrays import Bools
from qkm_runtime.data.cells import is_missing, is_word, quoted, to_text
from qkm_runtime.data.columns import choose_columns
from qkm_runtime.data.dataset import Dataset, Origin
from qkm_runtime.data.decimals import read_numbers
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.summary_rows import without_summary_rows
from qkm_runtime.data.table import Table, line_listing
from qkm_runtime.errors import InputError


def to_dataset(table: Table, options: ReadOptions, name: str, path: str | None) -> Dataset:
    all_rows = tuple(line.cells for line in table.lines)
    table = without_summary_rows(table)
    features, label, column_notices = choose_columns(table, options)
    values, decimal, number_notices = read_numbers(table, features, options.decimal)
    missing, checked = np.isnan(values), features
    if label is not None:
        missing = np.column_stack([missing, _missing_labels(table, label)])
        checked = [*features, label]
    notices = [*table.notices, *column_notices, *number_notices]
    notices += _dropped(table, missing, checked, options.drop_missing)
    rows = np.flatnonzero(~missing.any(axis=1)).tolist()
    return Dataset(
        name=name,
        features=values[rows],
        feature_names=tuple(table.names[column] for column in features),
        truth=None if label is None else tuple(to_text(table.columns[label][i]) for i in rows),
        notices=tuple(notices),
        origin=Origin(
            path=path,
            header=table.header or table.names,
            rows=all_rows,
            record_rows=tuple(rows),
            feature_columns=tuple(features),
            delimiter=table.delimiter or ",",
            decimal=decimal,
        ),
    )


def _missing_labels(table: Table, column: int) -> list[bool]:
    cells = table.columns[column]
    # Among names, "NA" or "None" may well be a class.
    if any(map(is_word, cells)) or all(map(is_missing, cells)):
        return [cell == "" for cell in cells]
    return list(map(is_missing, cells))


def _dropped(table: Table, missing: Bools, columns: list[int], allowed: bool) -> Iterator[str]:
    rows = np.flatnonzero(missing.any(axis=1))
    if not len(rows):
        return
    share = f"{len(rows):,} of {len(missing):,} rows"
    if not allowed:
        row, column = int(rows[0]), columns[missing[rows[0]].argmax()]
        cell = table.columns[column][row]
        raise InputError(
            f"{table.place(row, column)}: the value is missing"
            f"{f' ({quoted(cell)})' if cell else ''}. Give --drop-missing to leave out "
            f"incomplete rows ({share}), or choose other columns with --columns."
        )
    if len(rows) == len(missing):
        emptiest = table.names[columns[missing.sum(axis=0).argmax()]]
        raise InputError(
            f"every row has a missing value, most of them in {quoted(emptiest)}. "
            "Leave that column out with --columns."
        )
    lines = line_listing([table.lines[row] for row in rows], table.delimiter)
    yield f"Dropped {share} for missing values: {lines}."
