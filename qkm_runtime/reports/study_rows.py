"""A study's tidy rows: grouping them over seeds, and their medians."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qkm_runtime.reports.reliability import SIGNAL_LOST, UNRELIABLE, measurement_failure
from qkm_runtime.runs.wording import amount

Row = dict[str, Any]

FACTORS = (
    *("data", "n_records", "k", "method", "delta", "variant", "encoding", "embedding", "rule"),
    *("shots", "probes", "block_size", "backend", "noise", "noise_scale", "tiling"),
    *("max_iter", "tol", "rep_delay", "tile_gap", "comparator"),
)
MEASURES = (
    *("n_iter", "sse", "silhouette", "v_measure", "agreement", "similarity", "jobs"),
    *("executions", "qpu_seconds", "samples", "kept_share", "qubits", "two_qubit_gates", "tiles"),
    "nearest",
)
COLUMNS = (*FACTORS, "seed", "status", *MEASURES, "note", "cell", "stopped", "reliable")
TITLES = {
    "agreement": "agreement with the nearest centroid",
    "sse": "SSE",
    "qpu_seconds": "QPU seconds (forecast)",
}
_SHOWN = {"agreement": ".1%", "sse": ".5g", "v_measure": ".2f", "qpu_seconds": ",.1f"}
_MOST_REASONS = 3
_CONSEQUENCES = {
    SIGNAL_LOST: "They stopped early, so their cost is too low and their labels may be guesses.",
    UNRELIABLE: "The column `note` of results.csv says why.",
}
_SELF_EXPLAINING = ("comparator", "variant", "encoding", "embedding", "backend", "noise")


@dataclass(frozen=True)
class Group:
    """The runs of one configuration, one for each seed."""

    factors: Row
    runs: list[Row]

    def quartiles(self, measure: str) -> tuple[float, float, float] | None:
        values = [run[measure] for run in self.runs if run[measure] is not None]
        if not values:
            return None
        low, middle, high = np.percentile(values, [25, 50, 75]).tolist()
        return low, middle, high

    def measurement_failures(self) -> Counter[str]:
        """Count the runs whose measurement failed, by the kind of failure."""
        return Counter(filter(None, map(measurement_failure, self.runs)))

    def median(self, measure: str) -> float | None:
        quartiles = self.quartiles(measure)
        return quartiles[1] if quartiles else None


def grouped(rows: Sequence[Row]) -> list[Group]:
    runs: dict[tuple[Any, ...], list[Row]] = defaultdict(list)
    for row in rows:
        runs[tuple(row[factor] for factor in FACTORS)].append(row)
    return [Group(dict(zip(FACTORS, key, strict=True)), group) for key, group in runs.items()]


def varying(rows: Sequence[Row]) -> list[str]:
    """The factors that take more than one value on some data set."""
    seen: dict[tuple[str, str], set[Any]] = defaultdict(set)
    for row in rows:
        for factor in FACTORS:
            if row[factor] is not None and factor not in ("method", "delta"):
                seen[row["data"], factor].add(row[factor])
    return [f for f in FACTORS if any(len(v) > 1 for (_, name), v in seen.items() if name == f)]


def describe(factors: Row, shown: Sequence[str]) -> str:
    parts = [
        str(factors[name])
        if name in _SELF_EXPLAINING
        else f"{name}={factors[name]}".removesuffix(".0")
        for name in shown
        if factors[name] is not None
    ]
    method = {"kmeans": ["k-means"], "delta": [f"δ-k-means, δ={factors['delta']}"]}
    return ", ".join(method.get(factors["method"], []) + parts) or "quantum k-means"


def median_table(rows: Sequence[Row]) -> tuple[list[str], list[list[str]]]:
    """Each cell is a median over seeds, ± half the distance between the quartiles."""
    shown = varying(rows)

    def spread(group: Group, measure: str, form: str) -> str:
        if (quartiles := group.quartiles(measure)) is None:
            return "–"
        low, middle, high = quartiles
        median, half = f"{middle:{form}}", f"{(high - low) / 2:{form}}".removesuffix("%")
        if measure == "sse":
            median, half = amount(middle, 5), amount((high - low) / 2, 2)
        return median + f"\N{NO-BREAK SPACE}±{half}" * bool(half.strip("0."))

    def name(group: Group) -> str:
        done = sum(run["status"] == "done" for run in group.runs)
        total = len(group.runs)
        remarks = [f"{done} of {total} done"] if done < total else []
        remarks += [f"{kind} in {n} of {total}" for kind, n in group.measurement_failures().items()]
        label = f"{group.factors['data']}: {describe(group.factors, shown)}"
        return f"{label} ({'; '.join(remarks)})" if remarks else label

    body = [
        [name(group), *(spread(group, measure, form) for measure, form in _SHOWN.items())]
        for group in grouped(rows)
    ]
    return ["Runs", "Agreement", "SSE", "V-measure", "QPU s"], body


def failures(rows: Sequence[Row]) -> list[str]:
    """Return sentences on the runs that failed, and on those whose measurement did."""
    reasons = Counter(row["note"] for row in rows if row["status"] == "failed")
    lines = [f"{n} run(s) failed: {reason}" for reason, n in reasons.most_common(_MOST_REASONS)]
    if len(reasons) > _MOST_REASONS:
        lines.append(f"results.csv has {len(reasons) - _MOST_REASONS} more reason(s) for failure.")
    for kind, count in Counter(filter(None, map(measurement_failure, rows))).items():
        lines.append(
            f"{count} run(s) ended with {kind}. {_CONSEQUENCES[kind]} The medians that include "
            "them are marked."
        )
    return lines
