"""`qkm status` and `qkm cancel`."""

from dataclasses import asdict
from functools import partial
from pathlib import Path

from qkm_runtime.cli.console import show, show_json
from qkm_runtime.engine import cancel_run, run_blocking
from qkm_runtime.reports.tables import status_tables
from qkm_runtime.runs.stored import StoredRun


def status(folder: Path, *, as_json: bool) -> None:
    run = StoredRun(folder)
    if not as_json:
        show(*status_tables(run))
        return
    show_json(
        {
            "state": run.state,
            "backend": run.device or run.backend,
            "instance": run.instance and run.instance["name"],
            "usage": asdict(run.usage),
            "max_qpu_seconds": run.max_qpu_seconds,
            "fits": [
                {"n_iter": len(fit.iterations), "finished": fit.summary is not None}
                for fit in run.fits
            ],
            "jobs": [
                {"id": job.id, "state": job.state, "qpu_seconds": seconds, "reason": job.reason}
                for job, seconds in run.jobs
            ],
            "open_sessions": [session.id for session in run.sessions if not session.ended],
        }
    )


def cancel(folder: Path) -> None:
    jobs, sessions = run_blocking(partial(cancel_run, folder.expanduser()))
    show(f"Cancelled {jobs} job(s) and closed {sessions} session(s).")
