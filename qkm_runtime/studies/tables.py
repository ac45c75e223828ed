"""Write a study's medians over seeds as CSV and as LaTeX."""

import itertools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from qkm_runtime.data.output import delimited_bytes
from qkm_runtime.errors import InputError
from qkm_runtime.reports.reliability import SIGNAL_LOST, UNRELIABLE
from qkm_runtime.reports.study_rows import (
    FACTORS,
    MEASURES,
    SHARES,
    Group,
    Row,
    checked_rows,
    count_measurement_failures,
    format_value,
    group_rows,
    main_measures,
    varying_factors,
)
from qkm_runtime.reports.study_tables import NO_VALUE, median_and_spread, short_title
from qkm_runtime.studies.latex import escape_latex, latex_table
from qkm_runtime.utils.checks import check_choice
from qkm_runtime.utils.files import write_atomically

# The CSV always has these factors, since they say which algorithm ran on what.
_NAMING_FACTORS = ("data", "method", "delta", "split_merge")
_FAILURE_MARKS = {SIGNAL_LOST: r"\dagger", UNRELIABLE: r"\ddagger"}


def write_table(
    rows: Sequence[Row], path: str | os.PathLike[str], measures: Sequence[str] | None = None
) -> Path:
    """Write a study's medians over seeds as CSV or as LaTeX, and return the file's path.

    The table has a line for each combination of factors, with its number of finished seeds.

    Args:
        rows: What `run_study` or `load_study` returns, a part of that, or a data frame of it.
        path: A ".csv" file gets each measure's median and quartiles. A ".tex" file gets a `tabular`
            of medians ± half the interquartile range, which needs no LaTeX package.
        measures: Numeric columns of the rows. The default is all of them for CSV. For LaTeX it is
            the ARI, the agreement, the SSE and the QPU seconds, if the quantum runs have them, and
            also `nearest` if some run is 1:2.

    Example:
        >>> from qkm_runtime.studies import run_study
        >>> rows = run_study({"data": "blobs3", "seeds": 2}, "my-study", workers=1)
        >>> print(write_table(rows, "ari.csv", ["ari"]).read_text())
        data,method,delta,split_merge,n_seeds,n_unfinished,n_unreliable,ari_median,ari_q1,ari_q3
        blobs3,quantum,,True,2,0,0,1.0,1.0,1.0
        blobs3,kmeans,,True,2,0,0,1.0,1.0,1.0
        blobs3,delta,0.1,True,2,0,0,1.0,1.0,1.0
        <BLANKLINE>
    """
    path = Path(path).expanduser()
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".tex"):
        raise InputError(f"A table is written to a .csv or a .tex file; got {path}.")
    rows = checked_rows(rows)
    if measures is None:
        measures = list(MEASURES) if suffix == ".csv" else main_measures(rows)
    elif isinstance(measures, str):
        measures = [measures]
    for measure in measures:
        check_choice("Each of measures", measure, tuple(MEASURES))
    path.parent.mkdir(parents=True, exist_ok=True)
    if suffix == ".csv":
        write_csv(path, _csv_rows(rows, measures))
    else:
        write_atomically(path, _latex(rows, measures).encode())
    return path


def write_csv(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    """Write rows as a CSV file in one step, with None as an empty field."""
    fields = (["" if value is None else value for value in row] for row in rows)
    write_atomically(path, delimited_bytes(fields, ",", "."))


def _csv_rows(rows: Sequence[Row], measures: Sequence[str]) -> list[list[Any]]:
    """Return a header and a row for each group, with every digit of its quartiles."""
    factors = list(dict.fromkeys([*_NAMING_FACTORS, *varying_factors(rows)]))
    header = [*factors, "n_seeds", "n_unfinished", "n_unreliable"]
    header += [f"{measure}_{part}" for measure in measures for part in ("median", "q1", "q3")]
    table = [header]
    for group in group_rows(rows):
        fields = [group.factors[name] for name in factors]
        n_unreliable = count_measurement_failures(group.runs).total()
        fields += [group.n_done, len(group.runs) - group.n_done, n_unreliable]
        for measure in measures:
            low, middle, high = group.quartiles(measure) or (None, None, None)
            fields += [middle, low, high]
        table.append(fields)
    return table


def _latex(rows: Sequence[Row], measures: Sequence[str]) -> str:
    """Return a `tabular` with a column for each factor that varies, and notes that explain it."""
    groups = group_rows(rows)
    factors = sorted(varying_factors(rows), key=lambda name: _count_changes(groups, name))
    if not factors or len({group.method_name for group in groups}) > 1:
        factors.insert(0, "method")
    data_names = list(dict.fromkeys(group.factors["data"] for group in groups))
    if len(data_names) > 1:
        factors.insert(0, "data")

    header = [escape_latex(FACTORS[name]) for name in factors] + ["Seeds"]
    for measure in measures:
        header.append(escape_latex(short_title(measure) + (" (%)" if measure in SHARES else "")))
    body = [
        [
            *(_latex_factor(group, name) for name in factors),
            _latex_seeds(group),
            *(_latex_entry(group, measure) for measure in measures),
        ]
        for group in groups
    ]
    notes = [r"Simulated. Median $\pm$ half the interquartile range."]
    if any(group.n_done < len(group.runs) for group in groups):
        notes.append("Seeds: the runs that finished, of those planned.")
    for kind in count_measurement_failures(rows):
        notes.append(f"${{}}^{{{_FAILURE_MARKS[kind]} n}}$ Includes $n$ run(s) with {kind}.")
    return latex_table(header, body, notes, text_columns=len(factors))


def _count_changes(groups: Sequence[Group], factor: str) -> int:
    """Count how often a factor changes down the table. The slowest makes the best first column."""
    values = (group.factors[factor] for group in groups)
    return sum(before != after for before, after in itertools.pairwise(values))


def _latex_factor(group: Group, factor: str) -> str:
    value = group.method_name if factor == "method" and group.is_baseline else group.factors[factor]
    return escape_latex(NO_VALUE if value is None else format_value(value))


def _latex_seeds(group: Group) -> str:
    """Write the number of finished seeds, with a mark that counts each kind of failure."""
    text = str(group.n_done)
    if group.n_done < len(group.runs):
        text += f" of {len(group.runs)}"
    for kind, count in count_measurement_failures(group.runs).items():
        text += f"${{}}^{{{_FAILURE_MARKS[kind]} {count}}}$"
    return text


def _latex_entry(group: Group, measure: str) -> str:
    figures = median_and_spread(group, measure)
    if figures is None:
        return escape_latex(NO_VALUE)
    median, spread = map(_latex_number, figures)
    # One seed has no spread, which is not the same as a spread of zero.
    return f"${median}$" if group.n_done == 1 else rf"${median} \pm {spread}$"


def _latex_number(text: str) -> str:
    """Rewrite a formatted number for a formula. The per cent sign is in its column's title."""
    text = text.removesuffix("%").replace(",", "{,}")
    mantissa, _, exponent = text.partition("e")
    return rf"{mantissa} \times 10^{{{int(exponent)}}}" if exponent else text
