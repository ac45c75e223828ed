"""`qkm cancel`."""

from functools import partial
from pathlib import Path

from qkm_runtime.cli.console import show
from qkm_runtime.engine import cancel_run, run_blocking


def cancel(folder: Path) -> None:
    jobs, sessions = run_blocking(partial(cancel_run, folder))
    show(f"Cancelled {jobs} job(s) and closed {sessions} session(s).")
