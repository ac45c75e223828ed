"""What becomes of rows with gaps: they are refused, dropped or filled."""

import numpy as np

from qkm_runtime.data.cells import quoted
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.table import Table, listing
from qkm_runtime.errors import InputError
from qkm_runtime.runs.wording import amount
from qkm_runtime.utils.arrays import Bools

Gaps = dict[int, Bools]
"""For each column's position, which rows have no value."""


def rows_to_keep(
    table: Table, features: Gaps, labels: Gaps, options: ReadOptions, sparse: list[int]
) -> list[int]:
    """`sparse` are the nearly empty columns that were left out, as --drop-missing would not."""
    missing = labels if options.fill_missing else features | labels
    incomplete = np.any([np.zeros(len(table.lines), bool), *missing.values()], axis=0)
    if not incomplete.any():
        return list(range(len(incomplete)))
    share = f"{incomplete.sum():,} of {len(incomplete):,} rows"
    emptiest = [column for column in features if column in missing and missing[column].mean() > 0.5]
    blame = (
        f"Most values of {_named(table, emptiest)} are missing, and --exclude leaves columns out."
    )
    blame *= bool(emptiest)
    if not options.drop_missing:
        column = max(missing, key=lambda column: missing[column][incomplete.argmax()])
        ways = ["--fill-missing to fill gaps with the column's median"] * (column in features)
        if not incomplete.all():
            also = f" and --exclude for {_named(table, sparse)}" * bool(sparse)
            ways.append(f"--drop-missing{also} to leave out incomplete rows ({share})")
        advice = f"Give {', or '.join(ways) or 'another --label-column'}. {blame}".strip()
        table.refuse(column, incomplete, f"the value is missing ({{}}). {advice}")
    if incomplete.all():
        advice = blame or "Give --fill-missing in place of --drop-missing."
        raise InputError(f"every row has a missing value. {advice}")
    table.notices.append(f"Dropped {share} for missing values: {_where(table, incomplete)}.")
    if incomplete.mean() > 0.5:
        table.notices.append(f"Warning: most rows are gone. {blame or 'See --fill-missing.'}")
    return np.flatnonzero(~incomplete).tolist()


def filled_columns(table: Table, gaps: Gaps, fill: list[float | str]) -> tuple[str, ...]:
    """For each row, the names of its columns that were filled. `fill` is in the order of `gaps`."""
    told = [
        f"{rows.sum():,} in {quoted(table.names[column])} with "
        + (quoted(value) if isinstance(value, str) else amount(value, 6))
        for (column, rows), value in zip(gaps.items(), fill, strict=True)
        if rows.any()
    ]
    cells, names = np.column_stack(list(gaps.values())), np.take(table.names, list(gaps))
    if (marked := np.asarray(cells.any(axis=1))).any():
        table.notices.append(
            f"Filled gaps in {marked.sum():,} of {len(marked):,} rows, {_where(table, marked)}: "
            f"{listing(told)}."
        )
    if (blank := np.asarray(cells.all(axis=1))).any():
        table.notices.append(f"Warning: every feature is filled in {_where(table, blank)}.")
    return tuple(", ".join(names[row]) for row in cells)


def _named(table: Table, columns: list[int]) -> str:
    return listing([quoted(table.names[column]) for column in columns], most=30)


def _where(table: Table, rows: Bools) -> str:
    return table.where(*(table.lines[row] for row in np.flatnonzero(rows)))
