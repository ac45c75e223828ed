"""The engine's events as a live line in a terminal, and as plain lines anywhere else."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from qkm_runtime.engine import LOGGER_NAME

_LINES = {
    "iteration": "Iteration {iteration}: SSE {sse:.5g}, {changed} label(s) changed",
    "session_opened": "Opened {mode} {session}",
    "session_expired": "Session {session} expired",
    "job_reattached": "Re-attached to job {job}",
    "job_failed": "A job gave no counts: {reason}",
    "copy_cancelled": "Found job {job}, a second copy, which is now {state}",
}
_ACTIVITIES = {
    "device": "Preparing the circuit for {name}",
    "job_submitted": "Waiting for {executions:,} executions",
    "job_running": "Job {job} is running",
    "job_done": "Reading the counts",
    "retry": "Could not {what}; try {attempt} failed, waiting {wait} s",
}
_QUIET = logging.NullHandler()

Hook = Callable[[dict[str, Any]], None]


@contextmanager
def progress_display() -> Iterator[Hook]:
    # The hook shows the notices, which Python's last-resort handler would print again.
    logging.getLogger(LOGGER_NAME).addHandler(_QUIET)
    console = Console(stderr=True, markup=False, highlight=False, emoji=False)
    columns = (SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    progress = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    task = progress.add_task("Starting")
    simulated, jobs, seconds = True, 0, 0.0

    def on_event(event: dict[str, Any]) -> None:
        nonlocal simulated, jobs, seconds
        kind = event["event"]
        simulated = event.get("simulated", simulated)
        line = event.get("message") or _LINES.get(kind, "").format(**event)
        if kind in _ACTIVITIES:
            activity = _ACTIVITIES[kind].format(**event)
            jobs, seconds = jobs + (kind == "job_submitted"), seconds + event.get("forecast", 0)
            so_far = f"{jobs} job(s), about {seconds:,.0f} QPU s. " * (jobs > 0)
            progress.update(task, description=so_far + activity)
            # A log of a paid run should show each job and each retry.
            if not simulated and kind == "job_submitted":
                line = "Submitted job {job}: {executions:,} executions".format(**event)
            elif kind == "retry" and not console.is_terminal:
                line = activity
        if line:
            console.print(line, soft_wrap=True)

    progress.start()
    try:
        yield on_event
    finally:
        if console.is_terminal:
            progress.stop()
