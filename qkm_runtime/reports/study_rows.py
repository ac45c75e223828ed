"""Define a study's rows, group them over seeds, and tabulate their medians.

A row describes one run: its *factors*, which are the settings that a study can vary, its seed and
status, and its *measures*, which are the figures of its result.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qkm_runtime.reports.reliability import SIGNAL_LOST, UNRELIABLE, measurement_failure
from qkm_runtime.runs.wording import format_number

Row = dict[str, Any]

FACTORS = (
    "data", "n_records", "k", "method", "delta", "variant", "encoding", "embedding", "rule",
    "shots", "probes", "block_size", "backend", "noise", "noise_scale", "tiling",
    "max_iter", "tol", "rep_delay", "tile_gap", "comparator",
)  # fmt: skip
MEASURES = (
    "n_iter", "sse", "silhouette", "v_measure", "agreement", "similarity", "jobs",
    "executions", "qpu_seconds", "samples", "kept_share", "qubits", "two_qubit_gates", "tiles",
    "nearest",
)  # fmt: skip
COLUMNS = (*FACTORS, "seed", "status", *MEASURES, "note", "cell", "stopped", "reliable")

# The measures in the table of medians, with their titles and formats.
_TABLE_COLUMNS = {
    "agreement": ("Agreement", ".1%"),
    "sse": ("SSE", ""),
    "v_measure": ("V-measure", ".2f"),
    "qpu_seconds": ("QPU s", ",.1f"),
}
# A value of one of these factors, such as "1:k" or "fake_manila", needs no name beside it.
_SELF_EXPLAINING = ("comparator", "variant", "encoding", "embedding", "backend", "noise")
_MAX_REASONS = 3
_FAILURE_ADVICE = {
    SIGNAL_LOST: "They stopped early, so their cost is too low and their labels may be guesses.",
    UNRELIABLE: "The column `note` of results.csv says why.",
}


@dataclass(frozen=True)
class Group:
    """The runs that share all their factors, one for each seed."""

    factors: Row
    runs: list[Row]

    def quartiles(self, measure: str) -> tuple[float, float, float] | None:
        """Return a measure's three quartiles over the runs that have it, or None if none has."""
        values = [run[measure] for run in self.runs if run[measure] is not None]
        if not values:
            return None
        low, middle, high = np.percentile(values, [25, 50, 75]).tolist()
        return low, middle, high

    def median(self, measure: str) -> float | None:
        """Return a measure's median over the runs that have it, or None if none has."""
        quartiles = self.quartiles(measure)
        return quartiles[1] if quartiles else None

    def describe(self, shown: Sequence[str]) -> str:
        """Return the group's name: its baseline, if it is one, and its values of these factors."""
        parts = []
        if self.factors["method"] == "kmeans":
            parts.append("k-means")
        elif self.factors["method"] == "delta":
            parts.append(f"δ-k-means, δ={self.factors['delta']}")
        for name in shown:
            value = self.factors[name]
            if value is None:
                continue
            if name in _SELF_EXPLAINING:
                parts.append(str(value))
            else:
                parts.append(f"{name}={value}".removesuffix(".0"))
        return ", ".join(parts) or "quantum k-means"


def group_rows(rows: Sequence[Row]) -> list[Group]:
    """Group the rows that differ only in their seed, in the order of each group's first row."""
    runs: dict[tuple[Any, ...], list[Row]] = defaultdict(list)
    for row in rows:
        runs[tuple(row[factor] for factor in FACTORS)].append(row)
    return [Group(dict(zip(FACTORS, key, strict=True)), group) for key, group in runs.items()]


def varying_factors(rows: Sequence[Row]) -> list[str]:
    """Return the factors that take more than one value on some data set.

    `method` and `delta` are left out, since a baseline's name always shows them.
    """
    values: dict[tuple[str, str], set[Any]] = defaultdict(set)
    for row in rows:
        for factor in FACTORS:
            if row[factor] is not None and factor not in ("method", "delta"):
                values[row["data"], factor].add(row[factor])
    varying = {factor for (_, factor), distinct in values.items() if len(distinct) > 1}
    return [factor for factor in FACTORS if factor in varying]


def count_measurement_failures(rows: Sequence[Row]) -> Counter[str]:
    """Count the runs whose measurement failed, by the kind of failure."""
    return Counter(filter(None, map(measurement_failure, rows)))


def median_table(rows: Sequence[Row]) -> tuple[list[str], list[list[str]]]:
    """Return the header and the rows of a table with each group's medians over its seeds."""
    shown = varying_factors(rows)
    header = ["Runs", *(title for title, _ in _TABLE_COLUMNS.values())]
    body = [
        [_table_label(group, shown), *(_format_median(group, name) for name in _TABLE_COLUMNS)]
        for group in group_rows(rows)
    ]
    return header, body


def _table_label(group: Group, shown: Sequence[str]) -> str:
    """Name a group, with a remark if some of its runs are missing or cannot be trusted."""
    n_runs = len(group.runs)
    n_done = sum(run["status"] == "done" for run in group.runs)
    remarks = [f"{n_done} of {n_runs} done"] if n_done < n_runs else []
    for kind, count in count_measurement_failures(group.runs).items():
        remarks.append(f"{kind} in {count} of {n_runs}")
    label = f"{group.factors['data']}: {group.describe(shown)}"
    return f"{label} ({'; '.join(remarks)})" if remarks else label


def _format_median(group: Group, measure: str) -> str:
    """Format a median ± half the distance between the quartiles, unless that rounds to zero."""
    quartiles = group.quartiles(measure)
    if quartiles is None:
        return "–"
    low, middle, high = quartiles
    if measure == "sse":
        # Its size depends on the data's units, so it gets significant digits.
        median = format_number(middle, 5)
        spread = format_number((high - low) / 2, 2)
    else:
        _, format_spec = _TABLE_COLUMNS[measure]
        median = format(middle, format_spec)
        spread = format((high - low) / 2, format_spec).removesuffix("%")
    return f"{median}\N{NO-BREAK SPACE}±{spread}" if spread.strip("0.") else median


def failure_messages(rows: Sequence[Row]) -> list[str]:
    """Return sentences on the runs that failed, and on those whose measurement did."""
    reasons = Counter(row["note"] for row in rows if row["status"] == "failed")
    lines = [f"{n} run(s) failed: {reason}" for reason, n in reasons.most_common(_MAX_REASONS)]
    if len(reasons) > _MAX_REASONS:
        lines.append(f"results.csv has {len(reasons) - _MAX_REASONS} more reason(s) for failure.")
    for kind, count in count_measurement_failures(rows).items():
        lines.append(
            f"{count} run(s) ended with {kind}. {_FAILURE_ADVICE[kind]} The medians that include "
            "them are marked."
        )
    return lines
