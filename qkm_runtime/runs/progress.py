"""The engine's events as a live line in a terminal, and as plain lines anywhere else."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from qkm_runtime.engine import LOGGER_NAME
from qkm_runtime.runs.wording import amount

_ITERATION = "Iteration {iteration}{which}: SSE {shown}, {moved}{seconds:,.0f} {unit} so far"
_LINES = {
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

Hook = Callable[[dict[str, Any]], None]


@contextmanager
def progress_display(*, stderr: bool = True, sweep: bool = False) -> Iterator[Hook]:
    """Gives the hook to pass the events to. In a `sweep`, each iteration says which k it is of."""
    # The hook shows the notices, which Python's last-resort handler would print again.
    logger, quiet = logging.getLogger(LOGGER_NAME), logging.NullHandler()
    logger.addHandler(quiet)
    # Rich's live display would need a widget in Jupyter, where plain lines always work.
    live = (sys.stderr if stderr else sys.stdout).isatty() and "ipykernel" not in sys.modules
    console = Console(
        stderr=stderr,
        force_jupyter=False,
        force_terminal=live,
        markup=False,
        highlight=False,
        emoji=False,
    )
    columns = (SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    progress = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    task = progress.add_task("Starting")
    simulated, jobs, seconds = True, 0, 0.0

    def on_event(event: dict[str, Any]) -> None:
        nonlocal simulated, jobs, seconds
        kind = event["event"]
        simulated = event.get("simulated", simulated)
        unit = "simulated " * simulated + "QPU s"
        line = event.get("message") or _LINES.get(kind, "").format(**event)
        if kind == "device":
            # What an earlier attempt paid for.
            jobs, seconds = event["jobs"], event["qpu_seconds"]
        if kind == "iteration":
            which = f" of k={event['n_clusters']}" * sweep
            which += f", start {event['start'] + 1}" * (event["starts"] > 1)
            moved = f"{event['changed']:,} label(s) changed, " * (event["iteration"] > 1)
            told = event | {"shown": amount(event["sse"], 5)}
            line = _ITERATION.format(**told, which=which, moved=moved, seconds=seconds, unit=unit)
        if kind in _ACTIVITIES:
            activity = _ACTIVITIES[kind].format(**event)
            jobs, seconds = jobs + (kind == "job_submitted"), seconds + event.get("forecast", 0)
            so_far = f"{jobs} job(s), about {seconds:,.0f} {unit}. " * (jobs > 0)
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
        logger.removeHandler(quiet)
        if console.is_terminal:
            progress.stop()
