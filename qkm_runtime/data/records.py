"""A table to a data set: which rows are records, and their features and true labels."""

from pathlib import Path

import numpy as np

from qkm_runtime.data.cells import is_missing, is_word, quoted, to_text
from qkm_runtime.data.columns import choose_columns
from qkm_runtime.data.dataset import Dataset, Origin, Row
from qkm_runtime.data.decimals import read_numbers
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.summary_rows import without_summary_rows
from qkm_runtime.data.table import Table
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Bools


def to_dataset(table: Table, options: ReadOptions, path: Path | None) -> Dataset:
    if not table.lines or not table.lines[0].cells:
        after = " after --skip-rows" if options.skip_rows else ""
        raise InputError(" ".join([f"there are no records{after}.", *table.notices]))
    all_rows = tuple(line.cells for line in table.lines)
    table = without_summary_rows(table)
    features, label = choose_columns(table, options)
    values, decimal = read_numbers(table, features, options.decimal)
    missing = dict(zip(features, np.isnan(values).T, strict=True))
    if label is not None:
        missing[label] = _missing_labels(table.columns[label])
    rows = _complete_rows(table, missing, options.drop_missing)
    source = str(path.resolve()) if path else None
    header, delimiter = table.header or table.names, table.delimiter or ","
    return Dataset(
        name=path.name if path else "stdin",
        features=values[rows],
        feature_names=tuple(table.names[column] for column in features),
        truth=None if label is None else tuple(to_text(table.columns[label][i]) for i in rows),
        notices=tuple(table.notices),
        origin=Origin(source, header, all_rows, tuple(rows), tuple(features), delimiter, decimal),
    )


def _missing_labels(cells: Row) -> Bools:
    # Among names, "NA" or "None" may well be a class.
    names = any(map(is_word, cells)) or all(map(is_missing, cells))
    return np.array([cell == "" if names else is_missing(cell) for cell in cells])


def _complete_rows(table: Table, missing: dict[int, Bools], may_drop: bool) -> list[int]:
    incomplete = np.any(list(missing.values()), axis=0)
    share = f"{incomplete.sum():,} of {len(incomplete):,} rows"
    if not may_drop:
        column = max(missing, key=lambda column: missing[column][incomplete.argmax()])
        advice = f"--drop-missing to leave out incomplete rows ({share}), or other --columns"
        table.refuse(column, incomplete, f"the value is missing ({{}}). Give {advice}.")
    if incomplete.all():
        emptiest = table.names[max(missing, key=lambda column: missing[column].sum())]
        raise InputError(
            f"every row has a missing value, most of them in {quoted(emptiest)}. "
            "Leave that column out with --columns."
        )
    if dropped := [table.lines[row] for row in np.flatnonzero(incomplete)]:
        table.notices.append(f"Dropped {share} for missing values: {table.where(*dropped)}.")
    return np.flatnonzero(~incomplete).tolist()
