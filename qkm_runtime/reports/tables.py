"""Results, plans and runs as tables for the terminal."""

import math
import time
from collections import Counter
from collections.abc import Iterable

from qkm_runtime.engine import Job, RunSnapshot
from qkm_runtime.reports.reliability import measurement_failure, with_failure
from qkm_runtime.reports.text_table import TextTable, table
from qkm_runtime.runs.wording import (
    Summary,
    amount,
    billing_lines,
    figure,
    result_rows,
    seconds_basis,
)

_FATES = {
    "kept": "used for labels",
    "register": "lost to the register",
    "ancilla": "lost to the ancilla",
    "padding": "lost to padding",
    "probes": "spent on probes",
    "total": "in all",
}
_RECENT_JOBS = 10


def amounts(values: Iterable[float]) -> list[str]:
    """One column's figures, with the digits that tell them apart and no rounding noise."""
    values = list(values)
    largest, span = max(map(abs, values)), max(values) - min(values)
    alike = int(math.log10(largest / span)) if span > 1e-12 * largest else 0
    return [amount(v if abs(v) > 1e-13 * largest else 0, max(4, alike + 3)) for v in values]


def centroid_table(summary: Summary) -> tuple[list[str], list[list[str]]]:
    """Its header and its rows, with the longer side down the page."""
    sizes: Counter[int] = Counter(summary["labels"])
    columns = map(amounts, zip(*summary["centroids"], strict=True))
    header = ["Cluster", "Records", *summary["columns"]]
    rows = [
        [str(label), f"{sizes[label]:,}", *centroid]
        for label, centroid in enumerate(zip(*columns, strict=True))
    ]
    if len(summary["columns"]) > len(rows):
        header, *rows = (list(column) for column in zip(header, *rows, strict=True))
    return header, rows


def ledger_table(summary: Summary) -> tuple[list[str], list[list[str]], str]:
    """Its header, its rows and a note. It has only the fates that some sample met."""
    ledger, rates = summary["ledger"], summary["post_selection"]
    header, base = ["", "Samples", "Share", "With no noise"], "the samples that were not probes"
    shares = [rates["observed"], rates["theory"]]
    if ledger["kept"] + ledger["probes"] == ledger["total"]:
        header, base = header[:-1], "all samples"
        shares = [{name: count / (ledger["total"] or 1) for name, count in ledger.items()}]
    rows = [
        [fate, f"{ledger[name]:,}", *(figure(share.get(name), ".1%") for share in shares)]
        for name, fate in _FATES.items()
        if ledger[name] or name == "total"
    ]
    return header, rows, f"A sample is one shot on one tile. Shares are of {base}."


def summary_parts(summary: Summary) -> list[TextTable | str]:
    ledger_header, ledger_rows, ledger_note = ledger_table(summary)
    # A sweep's cost is that of all its fits, and the rest is the kept one's.
    whose = f" of k={len(summary['centroids'])} alone" * ("choice" in summary)
    return [
        summary["verdict"],
        "",
        table("Result", ["", ""], result_rows(summary), left=2),
        table(with_failure("Centroids", summary), *centroid_table(summary)),
        table(f"The ledger{whose}: where the samples went", ledger_header, ledger_rows),
        ledger_note,
    ]


def sweep_rows(choice: Summary) -> tuple[list[str], list[list[str]]]:
    """The header and rows of a sweep over k. The bars draw the SSE, so that its elbow shows."""
    largest = max(fit["sse"] for fit in choice["fits"]) or 1.0
    # The remark on a failed measurement takes some of the bars' room.
    bar_width = 12 if any(map(measurement_failure, choice["fits"])) else 24
    rows = [
        [
            with_failure(
                f"{fit['k']} (kept)" if fit["k"] == choice["kept"] else str(fit["k"]), fit
            ),
            "#" * round(bar_width * fit["sse"] / largest),
            amount(fit["sse"], 5),
            figure(fit["silhouette"], ".3f"),
            f"{fit['qpu_seconds']:,.1f}",
        ]
        for fit in choice["fits"]
    ]
    return ["k", "", "SSE", "Silhouette", "QPU seconds"], rows


def plan_table(plan: Summary) -> TextTable:
    lines = (
        ("Qubits", "qubits"),
        ("Two-qubit gates", "two_qubit_gates"),
        ("Depth", "depth"),
        ("Tiles", "tiles"),
        ("Records in a circuit", "block_size"),
        ("An iteration: circuits", "circuits"),
        ("  shots", "shots"),
        ("  jobs", "jobs"),
        ("  executions", "executions"),
        ("  QPU seconds", "qpu_seconds"),
        ("At most: iterations", "most_iterations"),
        ("  jobs", "most_jobs"),
        ("  executions", "most_executions"),
        ("  QPU seconds", "most_qpu_seconds"),
    )
    columns = [
        figures | {f"most_{name}": value for name, value in figures.get("at_most", {}).items()}
        for figures in plan["variants"].values()
    ]
    rows = [
        [label, *(figure(c.get(key), ",.1f" if "seconds" in key else ",") for c in columns)]
        for label, key in lines
    ]
    header = ["", *(name + " *" * (name == plan["variant"]) for name in plan["variants"])]
    return table(f"Forecast for {plan['backend']} (* the chosen variant)", header, rows)


def plan_notes(plan: Summary) -> list[str]:
    notes = [f"{name}: {v['error']}" for name, v in plan["variants"].items() if "error" in v]
    if plan["rounds"] > 1:
        notes.append(
            "An iteration's figures are for its first round. Labels in doubt get more rounds, "
            "which 'at most' includes."
        )
    return [*notes, "Retried jobs and top-up shots come on top."]


def plan_parts(plan: Summary) -> list[TextTable | str]:
    return [
        plan["forecast"],
        *billing_lines(plan.get("billing")),
        "",
        plan_table(plan),
        *plan_notes(plan),
    ]


def state_of(job: Job) -> str:
    return {"intended": "submitting", "unsent": "not sent"}.get(job.state, job.state)


def job_counts(run: RunSnapshot) -> str:
    states = Counter(state_of(job) for job, _ in run.jobs)
    return ", ".join(f"{n} {state}" for state, n in states.items()) or "none"


def status_tables(run: RunSnapshot) -> list[TextTable]:
    usage = run.usage
    overview = [
        ("State", run.state),
        ("Backend", run.device or run.backend or "–"),
        *([("Instance", run.instance["name"])] if run.instance else []),
        *(
            (f"Fit, k={task.settings['identity']['n_clusters']}", _progress(steps, task.result))
            for task, steps in run.tasks
        ),
        ("Jobs", job_counts(run)),
        ("QPU seconds", f"{usage.qpu_seconds:,.1f} ({seconds_basis(vars(usage))})"),
        ("Budget", figure(run.max_qpu_seconds, "g")),
        ("Open sessions", ", ".join(s.id for s in run.sessions if not s.ended) or "none"),
    ]
    jobs = [
        (job.id or "–", state_of(job), _clock(job.created), f"{job.executions:,}", f"{seconds:.1f}")
        for job, seconds in run.jobs[-_RECENT_JOBS:]
    ]
    header = ["Job", "State", "Created", "Executions", "Seconds"]
    return [table("Run", ["", ""], overview, left=2), table("Latest jobs", header, jobs, left=3)]


def _progress(iterations: list[Summary], summary: Summary | None) -> str:
    iterations = summary["iterations"] if summary else iterations
    latest = f", SSE {amount(iterations[-1]['sse'], 5)}" if iterations else ""
    progress = f"{len(iterations)} iteration(s){latest}"
    if summary:
        return with_failure(f"finished after {progress}", summary)
    return f"unfinished, {progress}"


def _clock(moment: float) -> str:
    return time.strftime("%m-%d %H:%M:%S", time.localtime(moment))
