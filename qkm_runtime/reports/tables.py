"""Tables for the terminal."""

import time
from collections import Counter
from collections.abc import Iterable, Sequence

from rich import box
from rich.table import Table
from rich.text import Text

from qkm_runtime.engine import Job
from qkm_runtime.runs.plan import Plan
from qkm_runtime.runs.stored import StoredRun
from qkm_runtime.runs.summary import Summary

DOUBTFUL_BELOW = 0.9
_RECENT_JOBS = 10
# In a table this narrow, the words can take all the wrapping and leave the figures whole.
_FEW_COLUMNS = 5


def table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[object]], *, left: int = 1
) -> Table:
    """Every cell is plain text, never markup. The first `left` columns are aligned left."""
    made = Table(
        title=Text(title, style="bold"),
        title_justify="left",
        box=box.SIMPLE_HEAD,
        show_header=any(header),
        min_width=len(title),
        collapse_padding=True,
        pad_edge=False,
    )
    for i, name in enumerate(header):
        made.add_column(
            Text(name),
            justify="left" if i < left else "right",
            overflow="fold",
            no_wrap=i >= left and len(header) <= _FEW_COLUMNS,
        )
    for row in rows:
        made.add_row(*(Text(str(cell)) for cell in row))
    return made


def figure(value: float | None, form: str) -> str:
    return "–" if value is None else format(value, form)


def seconds_basis(usage: Summary) -> str:
    return "billed by IBM" if usage["billed"] else "forecast"


def nearest_share(summary: Summary) -> float:
    """For 1:2, of the final labels. For the paper's variants, their mean over iterations."""
    return float(summary["nearest" if summary["settings"]["variant"] == "1:2" else "agreement"])


def result_rows(summary: Summary) -> list[tuple[str, str]]:
    usage, settings = summary["usage"], summary["settings"]
    doubtful = sum(confidence < DOUBTFUL_BELOW for confidence in summary["confidence"])
    choices = f", {settings['encoding']}, {settings['rule']} rule"
    return [
        ("Backend", summary["backend"] + " (simulated)" * summary["simulated"]),
        ("Circuit", settings["variant"] + choices * (settings["variant"] != "1:2")),
        ("Iterations", f"{summary['n_iter']} (stopped by {summary['stopped']})"),
        ("SSE", f"{summary['sse']:.5g}"),
        ("Silhouette", figure(summary["silhouette"], ".3f")),
        ("V-measure", figure(summary["v_measure"], ".3f")),
        ("Labels that name the nearest centroid", f"{nearest_share(summary):.1%}"),
        (f"Labels under {DOUBTFUL_BELOW:.0%} confidence", f"{doubtful:,}"),
        ("Jobs", f"{usage['jobs']:,}"),
        ("Executions", f"{usage['executions']:,}"),
        ("QPU seconds", f"{usage['qpu_seconds']:,.1f} ({seconds_basis(usage)})"),
    ]


def cluster_rows(summary: Summary) -> list[list[str]]:
    sizes: Counter[int] = Counter(summary["labels"])
    return [
        [str(label), f"{sizes[label]:,}", *(f"{value:.4g}" for value in centroid)]
        for label, centroid in enumerate(summary["centroids"])
    ]


def ledger_rows(summary: Summary) -> list[list[str]]:
    ledger, rates = summary["ledger"], summary["post_selection"]
    return [
        [name, f"{ledger[name]:,}", *(figure(rates[kind].get(name), ".1%") for kind in rates)]
        for name in ("kept", "register", "ancilla", "padding", "probes", "total")
    ]


def summary_tables(summary: Summary) -> list[Table]:
    columns = summary["columns"]
    header, rows = ["Cluster", "Records", *columns], cluster_rows(summary)
    if len(columns) > len(rows):
        header, *rows = (list(column) for column in zip(header, *rows, strict=True))
    return [
        table("Result", ["", ""], result_rows(summary), left=2),
        table("Centroids", header, rows),
        table(
            "Where the samples went", ["", "Samples", "Observed", "Theory"], ledger_rows(summary)
        ),
    ]


def plan_table(plan: Plan) -> Table:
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


def plan_notes(plan: Plan) -> list[str]:
    notes = [f"{name}: {v['error']}" for name, v in plan["variants"].items() if "error" in v]
    if plan["rounds"] > 1:
        notes.append(
            "An iteration's figures are for its first round. Labels in doubt get more rounds, "
            "which 'at most' includes."
        )
    return [*notes, "Retried jobs and top-up shots come on top."]


def billing_lines(billing: Summary | None) -> list[str]:
    """Who gets the bill of a real device, and for what."""
    if billing is None:
        return []
    left = billing["allowance"]
    allowance = "It states no allowance." if left is None else f"It has {left:,.0f} seconds left."
    how = f"It runs in {billing['mode']} mode, which bills QPU time alone."
    if billing["mode"] == "session":
        how = (
            "It runs in a Session, which bills its whole clock, the gaps between jobs too: about "
            f"{billing['session_seconds']:,.0f} seconds. A Batch would cost about "
            f"{billing['batch_seconds']:,.0f}, and may queue for longer (--mode batch)."
        )
    payer = (
        f"The bill goes to the instance {billing['instance']!r} ({billing['plan'].title()} plan)."
    )
    return [f"{payer} {allowance}", how]


def plan_parts(plan: Plan) -> list[Table | str]:
    return [
        plan["forecast"],
        *billing_lines(plan.get("billing")),
        "",
        plan_table(plan),
        *plan_notes(plan),
    ]


def state_of(job: Job) -> str:
    return {"intended": "submitting", "unsent": "not sent"}.get(job.state, job.state)


def job_counts(run: StoredRun) -> str:
    states = Counter(state_of(job) for job, _ in run.jobs)
    return ", ".join(f"{n} {state}" for state, n in states.items()) or "none"


def status_tables(run: StoredRun) -> list[Table]:
    usage = run.usage
    overview = [
        ("State", run.state),
        ("Backend", run.device or run.backend or "–"),
        *([("Instance", run.instance["name"])] if run.instance else []),
        *(
            (f"Fit, k={fit.problem.settings.n_clusters}", _progress(fit.iterations, fit.summary))
            for fit in run.fits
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
    latest = f", SSE {iterations[-1]['sse']:.5g}" if iterations else ""
    return (
        f"{'finished after' if summary else 'unfinished,'} {len(iterations)} iteration(s){latest}"
    )


def _clock(moment: float) -> str:
    return time.strftime("%m-%d %H:%M:%S", time.localtime(moment))
