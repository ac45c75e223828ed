"""Define a study's rows, and group them over seeds.

A row describes one run: its *factors*, which are the settings that a study can vary, its seed and
status, and its *measures*, which are the figures of its result.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qkm_runtime.errors import InputError
from qkm_runtime.reports.reliability import SIGNAL_LOST, UNRELIABLE, measurement_failure

Row = dict[str, Any]

# Each factor and each measure, with its title in tables and plots.
FACTORS = {
    "data": "Data",
    "n_records": "Records",
    "k": "Clusters, k",
    "method": "Method",
    "delta": "δ",
    "variant": "Variant",
    "encoding": "Encoding",
    "embedding": "Embedding",
    "rule": "Rule",
    "shots": "Shots",
    "probes": "Probes",
    "block_size": "Block size",
    "backend": "Backend",
    "noise": "Noise",
    "noise_scale": "Noise scale",
    "tiling": "Tiling",
    "max_iter": "Maximum iterations",
    "tol": "Tolerance",
    "rep_delay": "Repetition delay (s)",
    "tile_gap": "Tile gap",
    "comparator": "Comparator",
    "init": "Start",
    "n_init": "Starts",
    "update": "Update",
    "split_merge": "Split and merge",
    "label_error": "Label error",
    "target_qpu_seconds": "Target QPU seconds",
    "feature_map": "Feature map",
    "n_landmarks": "Landmarks",
}
MEASURES = {
    "n_iter": "Iterations",
    "sse": "SSE",
    "silhouette": "Silhouette",
    "v_measure": "V-measure",
    "agreement": "Agreement with the nearest centroid",
    "similarity": "Agreement on the sphere",
    "jobs": "Jobs",
    "executions": "Executions",
    "qpu_seconds": "QPU seconds (forecast)",
    "samples": "Samples",
    "kept_share": "Samples kept",
    "qubits": "Qubits",
    "two_qubit_gates": "Two-qubit gates",
    "tiles": "Tiles",
    "nearest": "Final labels that are nearest",
    "ari": "Adjusted Rand index",
    "accuracy": "Accuracy",
    "changed_by_noise": "Labels changed by noise",
    "unlike_kmeans": "Choices unlike k-means",
    "kernel_sse": "SSE in the feature space",
    "landmarks_used": "Landmarks used",
}
COLUMNS = (*FACTORS, "seed", "status", *MEASURES, "note", "cell", "stopped", "reliable")
# The measures that are shares of a whole, and are shown in per cent.
SHARES = (
    "agreement",
    "similarity",
    "nearest",
    "kept_share",
    "accuracy",
    "changed_by_noise",
    "unlike_kmeans",
)
BASELINES = ("kmeans", "delta")

_MAIN_MEASURES = ("ari", "nearest", "agreement", "sse", "qpu_seconds")
# A value of one of these factors, such as "1:k" or "fake_manila", needs no name beside it.
_SELF_EXPLAINING = (
    "data",
    "comparator",
    "variant",
    "encoding",
    "embedding",
    "backend",
    "feature_map",
)
# The defaults of these depend on the method, so they may vary without being asked to.
_FOLLOW_THE_METHOD = ("max_iter", "split_merge", "n_init")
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

    @property
    def is_baseline(self) -> bool:
        """Return whether the runs are classical."""
        return self.factors["method"] in BASELINES

    @property
    def n_done(self) -> int:
        """Return the number of seeds whose runs have finished."""
        return sum(run["status"] == "done" for run in self.runs)

    @property
    def method_name(self) -> str:
        """Return the name of the group's algorithm."""
        moves = " + split-merge" if self.factors["split_merge"] else ""
        if self.factors["method"] == "kmeans":
            return f"k-means{moves}"
        if self.factors["method"] == "delta":
            return f"δ-k-means{moves}, δ={self.factors['delta']}"
        if self.factors["method"] == "kernel":
            return "kernel k-means"
        return "quantum k-means"

    def describe(self, shown: Sequence[str], *, titled: bool = False) -> str:
        """Return the group's name: its method, if not the usual one, and these factors' values.

        `titled` is as for `describe_value`.
        """
        parts = [] if self.factors["method"] == "quantum" else [self.method_name]
        for name in shown:
            is_in_method_name = self.is_baseline and name == "split_merge"
            if self.factors[name] is not None and not is_in_method_name:
                parts.append(describe_value(name, self.factors[name], titled=titled))
        return ", ".join(parts) or self.method_name

    def remarks(self) -> list[str]:
        """Return a few words on each way in which some runs are missing or cannot be trusted."""
        n_runs = len(self.runs)
        remarks = [f"{self.n_done} of {n_runs} done"] if self.n_done < n_runs else []
        for kind, count in count_measurement_failures(self.runs).items():
            remarks.append(f"{kind} in {count} of {n_runs}")
        return remarks


def format_value(value: object) -> str:
    """Write a factor's value for a reader: a switch as "on" or "off", and 2.0 as "2"."""
    if isinstance(value, bool):
        return "on" if value else "off"
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def describe_value(factor: str, value: object, *, titled: bool = False) -> str:
    """Write a factor's value, with its name if it needs one: a study's key, or with `titled` words.

    Examples:
        >>> describe_value("noise_scale", 2.0), describe_value("noise_scale", 2.0, titled=True)
        ('noise_scale=2', 'noise scale: 2')
    """
    if factor in _SELF_EXPLAINING:
        return str(value)
    if factor == "noise":
        return f"{value} noise" if titled else str(value)
    if not titled:
        return f"{factor}={value if isinstance(value, bool) else format_value(value)}"
    if factor == "k":
        return f"k = {format_value(value)}"
    title = FACTORS[factor]
    return f"{title[0].lower()}{title[1:]}: {format_value(value)}"


def checked_rows(rows: Any) -> list[Row]:
    """Return a study's rows, from a list of them or a data frame, with None for every gap.

    Raises:
        InputError: There are no rows, or they are not a study's.
    """
    listed = rows.to_dict("records") if hasattr(rows, "to_dict") else list(rows)
    if not listed:
        raise InputError("The study has no rows to show.")
    if not all(isinstance(row, Mapping) and "method" in row and "status" in row for row in listed):
        raise InputError(
            "rows must be what run_study or load_study returns, or a data frame of it."
        )
    return [{column: _none_if_gap(row.get(column)) for column in COLUMNS} for row in listed]


def _none_if_gap(value: object) -> object:
    return None if isinstance(value, float) and math.isnan(value) else value


def group_rows(rows: Sequence[Row]) -> list[Group]:
    """Group the rows that differ only in their seed, in the order of each group's first row."""
    runs: dict[tuple[Any, ...], list[Row]] = defaultdict(list)
    for row in rows:
        runs[tuple(row[factor] for factor in FACTORS)].append(row)
    return [Group(dict(zip(FACTORS, key, strict=True)), group) for key, group in runs.items()]


def varying_factors(rows: Sequence[Row]) -> list[str]:
    """Return the factors that are needed to tell apart the groups of runs on some data set.

    `method` and `delta` are left out, since a baseline's name always shows them.
    """
    values: dict[tuple[str, str], set[Any]] = defaultdict(set)
    for row in rows:
        for factor in FACTORS:
            if row[factor] is not None:
                values[row["data"], factor].add(row[factor])
    varying = {factor for (_, factor), distinct in values.items() if len(distinct) > 1}

    # None is a value like any other where two groups differ in nothing else, as a default does.
    groups = [group.factors for group in group_rows(rows)]
    for factor in FACTORS:
        others = {tuple(group[name] for name in FACTORS if name != factor) for group in groups}
        if len(others) < len(groups):
            varying.add(factor)
        elif factor in _FOLLOW_THE_METHOD:
            varying.discard(factor)
    return [name for name in FACTORS if name in varying - {"data", "method", "delta"}]


def naming_factors(rows: Sequence[Row]) -> list[str]:
    """Return the factors that name a group for a reader: those that vary, and the variant.

    The variant is named even if it does not vary, because a key such as `shots` can select it.
    """
    named = {"variant", *varying_factors(rows)}
    return [name for name in FACTORS if name in named]


def main_measures(rows: Sequence[Row]) -> list[str]:
    """Return the measures for a short table or an overview: those that the quantum runs have.

    `nearest` is among them only if some run is 1:2, whose `agreement` is low on purpose.
    """
    quantum = [row for row in rows if row["method"] not in BASELINES and row["status"] == "done"]
    judged = quantum or rows
    measures = [name for name in _MAIN_MEASURES if any(row[name] is not None for row in judged)]
    if any(row["variant"] == "1:2" for row in quantum):
        return measures
    return [name for name in measures if name != "nearest"]


def count_measurement_failures(rows: Sequence[Row]) -> Counter[str]:
    """Count the runs whose measurement failed, by the kind of failure."""
    return Counter(filter(None, map(measurement_failure, rows)))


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
