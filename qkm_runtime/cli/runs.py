"""`qkm status` and `qkm runs`. They read journals alone, and so start at once."""

import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

from qkm_runtime.cli.console import show, show_json, tell
from qkm_runtime.engine import RunSnapshot, runs_folder
from qkm_runtime.errors import QkmError
from qkm_runtime.reports.tables import status_tables
from qkm_runtime.reports.text_table import table
from qkm_runtime.utils.flag_names import with_flags


def show_status(folder: Path, *, as_json: bool) -> None:
    run = RunSnapshot(folder)
    if not as_json:
        show(*status_tables(run))
        tell(*(f"Warning: {with_flags(warning)}" for warning in _label_warnings(run)))
        return
    show_json(
        {
            "state": run.state,
            "backend": run.device or run.backend,
            "instance": run.instance and run.instance["name"],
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
    )


def list_runs(parent: Path | None, *, as_json: bool) -> None:
    folder = (parent or runs_folder()).resolve()
    found = [_described(journal.parent) for journal in folder.glob("*/journal.sqlite")]
    found.sort(key=lambda run: run["started"] or 0, reverse=True)
    if as_json:
        show_json(found)
    elif not found:
        hint = " Runs on real devices go there, unless they have a --run-dir."
        show(f"There are no runs in {folder}." + hint * (parent is None))
    else:
        rows = [
            (
                run["name"],
                f"{run['state']}, unreliable" if run["warnings"] else run["state"],
                f"{run['data']}, k={','.join(map(str, run['k']))}"
                if run["k"]
                else run["data"] or "",
                time.strftime("%Y-%m-%d", time.localtime(run["started"])) if run["started"] else "",
                f"{run['qpu_seconds']:,.0f}",
            )
            for run in found
        ]
        show(table("Runs, newest first", ["Name", "State", "Data", "Begun", "QPU s"], rows, left=4))
        show(f"They are in {folder}." + " Other commands take a run's name." * (parent is None))
        if any(run["warnings"] for run in found):
            show("`qkm status` says why a run's labels are unreliable.")


def _label_warnings(run: RunSnapshot) -> list[str]:
    """Return the warning of each finished fit whose labels are unreliable, with its k."""
    return [
        f"The fit for k={len(task.result['centroids'])}: {task.result['warnings']['labels']}"
        for task, _ in run.tasks
        if task.result and "labels" in task.result["warnings"]
    ]


def _described(folder: Path) -> dict[str, Any]:
    """One that cannot be read is listed as such, and hides no other."""
    place = {"name": folder.name, "run_dir": str(folder)}
    try:
        run = RunSnapshot(folder)
    except QkmError:
        blank = dict.fromkeys(("backend", "data", "started"))
        return place | blank | {"state": "unreadable", "k": [], "qpu_seconds": 0.0, "warnings": []}
    settings = [task.settings for task, _ in run.tasks]
    return place | {
        "state": run.state,
        "backend": run.device or run.backend,
        "data": next(
            (each["context"].get("name", "data") for each in settings),
            run.checkup and run.checkup.id,
        ),
        "k": sorted({each["identity"]["n_clusters"] for each in settings}),
        "started": run.provenance and run.provenance["started"],
        "qpu_seconds": run.usage.qpu_seconds,
        "warnings": _label_warnings(run),
    }
