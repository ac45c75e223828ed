"""The commands that look after runs: `qkm status`, `qkm runs` and `qkm cancel`.

The first two only read journals. This module imports no large library, so that they start at once.
"""

import time
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from qkm_runtime.cli.console import loading_libraries, show, show_json, warn
from qkm_runtime.engine import RunSnapshot, runs_folder
from qkm_runtime.errors import QkmError
from qkm_runtime.reports.tables import status_tables
from qkm_runtime.reports.text_table import table
from qkm_runtime.runs.wording import cluster_count


def show_status(folder: Path, *, as_json: bool) -> None:
    """Show the progress, the jobs and the cost of the run in a folder."""
    run = RunSnapshot(folder)
    if as_json:
        show_json(_status_json(run))
    else:
        show(*status_tables(run))
        warn(*_label_warnings(run))


def _status_json(run: RunSnapshot) -> dict[str, Any]:
    return {
        "state": run.state,
        "backend": run.device or run.backend,
        "account": run.address.account if run.address else None,
        "calibration_id": run.address.calibration_id if run.address else None,
        "random_data": run.is_mock,
        "instance": run.instance["name"] if run.instance else None,
        "usage": asdict(run.usage),
        "max_qpu_seconds": run.max_qpu_seconds,
        "fits": [
            {
                "n_iter": task.result["n_iter"] if task.result else len(steps),
                "finished": task.result is not None,
            }
            for task, steps in run.tasks
        ],
        "jobs": [
            {"id": job.id, "state": job.state, "qpu_seconds": seconds, "reason": job.reason}
            for job, seconds in run.jobs
        ],
        "open_sessions": [session.id for session in run.sessions if not session.ended],
        "warnings": _label_warnings(run),
    }


def _label_warnings(run: RunSnapshot) -> list[str]:
    """Return the warning of each finished fit whose labels are unreliable, with its k."""
    summaries = [task.result for task, _ in run.tasks if task.result]
    return [
        f"The fit for k={cluster_count(summary)}: {summary['warnings']['labels']}"
        for summary in summaries
        if "labels" in summary["warnings"]
    ]


def list_runs(parent: Path | None, *, as_json: bool) -> None:
    """Show the runs in a folder, or in the default one, newest first."""
    folder = (parent or runs_folder()).resolve()
    runs = [_describe_run(journal.parent) for journal in folder.glob("*/journal.sqlite")]
    runs.sort(key=lambda run: run["started"] or 0, reverse=True)
    if as_json:
        show_json(runs)
        return
    if not runs:
        message = f"There are no runs in {folder}."
        if parent is None:
            message += " Runs on real devices go there, unless they have a --run-dir."
        show(message)
        return

    header = ["Name", "State", "Data", "Begun", "QPU s"]
    show(table("Runs, newest first", header, map(_table_row, runs), text_columns=4))
    message = f"They are in {folder}."
    if parent is None:
        message += " Other commands take a run's name."
    show(message)
    if any(run["warnings"] for run in runs):
        show("`qkm status` says why a run's labels are unreliable.")


def _describe_run(folder: Path) -> dict[str, Any]:
    """Return a run's entry in the list. One that cannot be read must not hide the others."""
    entry: dict[str, Any] = {
        "name": folder.name,
        "run_dir": str(folder),
        "state": "unreadable",
        "backend": None,
        "data": None,
        "k": [],
        "started": None,
        "qpu_seconds": 0.0,
        "warnings": [],
    }
    try:
        run = RunSnapshot(folder)
    except QkmError:
        return entry
    fits = [task.settings for task, _ in run.tasks]
    if fits:
        entry["data"] = fits[0]["context"].get("name", "data")
    elif run.checkup:
        entry["data"] = run.checkup.id
    return entry | {
        "state": run.state,
        "backend": run.device or run.backend,
        "k": sorted({fit["identity"]["n_clusters"] for fit in fits}),
        "started": run.provenance["started"] if run.provenance else None,
        "qpu_seconds": run.usage.qpu_seconds,
        "warnings": _label_warnings(run),
    }


def _table_row(run: dict[str, Any]) -> list[str]:
    state = run["state"]
    if run["warnings"]:
        state += ", unreliable"
    data = run["data"] or ""
    if run["k"]:
        data += f", k={','.join(map(str, run['k']))}"
    day = time.strftime("%Y-%m-%d", time.localtime(run["started"])) if run["started"] else ""
    return [run["name"], state, data, day, f"{run['qpu_seconds']:,.0f}"]


def cancel(folder: Path, account: str | None, *, give_up_results: bool) -> None:
    """Cancel the open jobs of the run in a folder, close its sessions, and say how many."""
    with loading_libraries():
        from qkm_runtime.engine import cancel_run, run_blocking
    done = run_blocking(partial(cancel_run, folder, account, give_up_results=give_up_results))
    show(f"Cancelled {done.jobs} job(s) and closed {done.sessions} session(s).")
    for job_id in done.kept_results:
        show(f"Job {job_id} has finished, so it is kept. A resume collects its result.")
    for job_id in done.given_up_results:
        show(f"Gave up job {job_id}, whose result could not be fetched. A resume pays again.")
