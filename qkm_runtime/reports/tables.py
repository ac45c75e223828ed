"""Tabulate a fit's result, a plan and a run's status, for the terminal and for reports.

`qkm status` uses this module, so it must import neither Qiskit nor matplotlib.
"""

import math
import time
from collections import Counter
from collections.abc import Iterable

from qkm_runtime.engine import Job, RunSnapshot
from qkm_runtime.reports.reliability import measurement_failure, with_failure
from qkm_runtime.reports.text_table import TextTable, table
from qkm_runtime.runs.wording import (
    Summary,
    billing_lines,
    format_number,
    format_optional,
    result_rows,
    seconds_basis,
)

# The ledger counts a fit's samples by what became of them.
_LEDGER_LABELS = {
    "kept": "used for labels",
    "register": "lost to the register",
    "ancilla": "lost to the ancilla",
    "padding": "lost to padding",
    "probes": "spent on probes",
    "total": "in all",
}
# A plan's rows, by their keys in a variant's figures, and then in its bound, `at_most`.
_PLAN_LABELS = {
    "qubits": "Qubits",
    "two_qubit_gates": "Two-qubit gates",
    "depth": "Depth",
    "tiles": "Tiles",
    "block_size": "Records in a circuit",
    "circuits": "An iteration: circuits",
    "shots": "  shots",
    "jobs": "  jobs",
    "executions": "  executions",
    "qpu_seconds": "  QPU seconds",
}
_BOUND_LABELS = {
    "iterations": "At most: iterations",
    "jobs": "  jobs",
    "executions": "  executions",
    "qpu_seconds": "  QPU seconds",
}
_RECENT_JOBS = 10


def format_column(values: Iterable[float]) -> list[str]:
    """Format a column's numbers with enough digits to tell them apart, and no rounding noise."""
    values = list(values)
    largest = max(map(abs, values))
    span = max(values) - min(values)
    shared_digits = int(math.log10(largest / span)) if span > 1e-12 * largest else 0
    digits = max(4, shared_digits + 3)
    return [format_number(value if abs(value) > 1e-13 * largest else 0, digits) for value in values]


# A fit's result


def summary_parts(summary: Summary) -> list[TextTable | str]:
    """Return the sentences and tables that the terminal shows for a finished fit."""
    ledger_header, ledger_rows, ledger_note = ledger_table(summary)
    ledger_title = "The ledger"
    if "choice" in summary:
        # A sweep's cost is that of all its fits, but its ledger is the kept one's.
        ledger_title += f" of k={len(summary['centroids'])} alone"
    return [
        summary["verdict"],
        "",
        table("Result", ["", ""], result_rows(summary), text_columns=2),
        table(with_failure("Centroids", summary), *centroid_table(summary)),
        table(f"{ledger_title}: where the samples went", ledger_header, ledger_rows),
        ledger_note,
    ]


def centroid_table(summary: Summary) -> tuple[list[str], list[list[str]]]:
    """Return the header and the rows of the centroids' table, with its longer side downwards."""
    sizes: Counter[int] = Counter(summary["labels"])
    columns = map(format_column, zip(*summary["centroids"], strict=True))
    header = ["Cluster", "Records", *summary["columns"]]
    rows = [
        [str(label), f"{sizes[label]:,}", *centroid]
        for label, centroid in enumerate(zip(*columns, strict=True))
    ]
    if len(summary["columns"]) > len(rows):
        header, *rows = (list(column) for column in zip(header, *rows, strict=True))
    return header, rows


def ledger_table(summary: Summary) -> tuple[list[str], list[list[str]], str]:
    """Return the header, the rows and the note of the table of where a fit's samples went.

    If post-selection discarded any, the shares stand beside those of a noiseless device.
    """
    ledger = summary["ledger"]
    if ledger["kept"] + ledger["probes"] == ledger["total"]:
        header = ["", "Samples", "Share"]
        share_columns = [{name: count / (ledger["total"] or 1) for name, count in ledger.items()}]
        denominator = "all samples"
    else:
        header = ["", "Samples", "Share", "With no noise"]
        share_columns = [summary["post_selection"]["observed"], summary["post_selection"]["theory"]]
        denominator = "the samples that were not probes"
    rows = [
        [
            label,
            f"{ledger[name]:,}",
            *(format_optional(shares.get(name), ".1%") for shares in share_columns),
        ]
        for name, label in _LEDGER_LABELS.items()
        if ledger[name] or name == "total"
    ]
    return header, rows, f"A sample is one shot on one tile. Shares are of {denominator}."


def sweep_rows(choice: Summary) -> tuple[list[str], list[list[str]]]:
    """Return the header and the rows of a sweep over k. Bars draw the SSE, to show its elbow."""
    fits = choice["fits"]
    largest_sse = max(fit["sse"] for fit in fits) or 1.0
    # The remark on a failed measurement takes some of the bars' room.
    bar_width = 12 if any(map(measurement_failure, fits)) else 24
    rows = []
    for fit in fits:
        label = f"{fit['k']} (kept)" if fit["k"] == choice["kept"] else str(fit["k"])
        rows.append(
            [
                with_failure(label, fit),
                "#" * round(bar_width * fit["sse"] / largest_sse),
                format_number(fit["sse"], 5),
                format_optional(fit["silhouette"], ".3f"),
                f"{fit['qpu_seconds']:,.1f}",
            ]
        )
    return ["k", "", "SSE", "Silhouette", "QPU seconds"], rows


# A plan


def plan_parts(plan: Summary) -> list[TextTable | str]:
    """Return the sentences and the table that the terminal shows for a plan."""
    return [
        plan["forecast"],
        *billing_lines(plan.get("billing")),
        "",
        _plan_table(plan),
        *_plan_notes(plan),
    ]


def _plan_table(plan: Summary) -> TextTable:
    """Tabulate the variants side by side. One that cannot run has no figures."""

    def make_rows(labels: dict[str, str], columns: list[Summary]) -> list[list[str]]:
        rows = []
        for key, label in labels.items():
            format_spec = ",.1f" if key == "qpu_seconds" else ","
            rows.append(
                [label, *(format_optional(column.get(key), format_spec) for column in columns)]
            )
        return rows

    variants = list(plan["variants"].values())
    bounds = [variant.get("at_most", {}) for variant in variants]
    rows = make_rows(_PLAN_LABELS, variants) + make_rows(_BOUND_LABELS, bounds)
    names = [f"{name} *" if name == plan["variant"] else name for name in plan["variants"]]
    return table(f"Forecast for {plan['backend']} (* the chosen variant)", ["", *names], rows)


def _plan_notes(plan: Summary) -> list[str]:
    notes = [
        f"{name}: {variant['error']}"
        for name, variant in plan["variants"].items()
        if "error" in variant
    ]
    if plan["rounds"] > 1:
        notes.append(
            "An iteration's figures are for its first round. Labels in doubt get more rounds, "
            "which 'at most' includes."
        )
    notes.append(
        "'At most' leaves out work that is repeated because a job failed, or because too many "
        "shots were discarded."
    )
    return notes


# A run's status


def status_tables(run: RunSnapshot) -> list[TextTable]:
    """Return the tables of `qkm status`: the run as a whole, and its latest jobs."""
    backend = run.device or run.backend or "–"
    overview = [
        ("State", run.state),
        ("Backend", f"{backend} (random data)" if run.is_mock else backend),
    ]
    if run.address and run.address.calibration_id:
        overview.append(("Calibration", run.address.calibration_id))
    if run.address and run.address.account:
        overview.append(("Account", run.address.account))
    if run.instance:
        overview.append(("Instance", run.instance["name"]))
    for number, (task, iterations) in enumerate(run.tasks, start=1):
        identity = task.settings["identity"]
        name = "Fit"
        progress = _fit_progress(iterations, task.result)
        if len(run.tasks) > 1:
            name += f" {number}"
            method = identity.get("method") or identity["variant"]
            progress += f"; {method}, seed {task.settings['seed']}"
        overview.append((f"{name}, k={identity['n_clusters']}", progress))
    open_sessions = [session.id for session in run.sessions if not session.ended]
    overview += [
        ("Jobs", job_counts(run)),
        ("QPU seconds", f"{run.usage.qpu_seconds:,.1f} ({seconds_basis(vars(run.usage))})"),
        ("Budget", format_optional(run.max_qpu_seconds, "g")),
        ("Open sessions", ", ".join(open_sessions) or "none"),
    ]
    header = ["Job", "State", "Created", "Executions", "Seconds"]
    jobs = [_job_row(job, seconds) for job, seconds in run.jobs[-_RECENT_JOBS:]]
    return [
        table("Run", ["", ""], overview, text_columns=2),
        table("Latest jobs", header, jobs, text_columns=3),
    ]


def job_state(job: Job) -> str:
    """Return a job's state in the words that users see."""
    return {"intended": "submitting", "unsent": "not sent"}.get(job.state, job.state)


def job_counts(run: RunSnapshot) -> str:
    """Count a run's jobs by state, as in "3 done, 1 failed"."""
    states = Counter(job_state(job) for job, _ in run.jobs)
    return ", ".join(f"{count} {state}" for state, count in states.items()) or "none"


def _job_row(job: Job, seconds: float) -> list[str]:
    created = time.strftime("%m-%d %H:%M:%S", time.localtime(job.created))
    return [job.id or "–", job_state(job), created, f"{job.executions:,}", f"{seconds:.1f}"]


def _fit_progress(iterations: list[Summary], summary: Summary | None) -> str:
    """Say how far a fit has come. `summary` is None until it finishes."""
    if summary:
        iterations = summary["iterations"]
    progress = f"{len(iterations)} iteration(s)"
    if iterations:
        progress += f", SSE {format_number(iterations[-1]['sse'], 5)}"
    if summary:
        return with_failure(f"finished after {progress}", summary)
    return f"unfinished, {progress}"
