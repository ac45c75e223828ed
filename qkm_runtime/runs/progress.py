"""The engine's events as a live line in a terminal, and as plain lines anywhere else."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from qkm_runtime.engine import LOGGER_NAME
from qkm_runtime.runs.wording import format_number

Event = dict[str, Any]
Hook = Callable[[Event], None]

# The events that get a line of their own.
_LINES = {
    "session_opened": "Opened {mode} {session}",
    "session_expired": "Session {session} expired",
    "job_reattached": "Re-attached to job {job}",
    "job_failed": "A job gave no counts: {reason}",
    "copy_cancelled": "Found job {job}, a second copy, which is now {state}",
}
# The events that change the live line.
_ACTIVITIES = {
    "device": "Preparing the circuit for {name}",
    "job_submitted": "Waiting for {executions:,} executions",
    "job_running": "Job {job} is running",
    "job_done": "Reading the counts",
    "retry": "Could not {what}; try {attempt} failed, waiting {wait} s",
}


@contextmanager
def progress_display(*, stderr: bool = True, sweep: bool = False) -> Iterator[Hook]:
    """Show a run's progress, and yield the function to pass its events to.

    Args:
        stderr: Whether to write to stderr, and not to stdout.
        sweep: Whether several values of k run at once, so that each iteration must name its k.
    """
    # The display shows the notices, which Python's last-resort handler would print again.
    logger = logging.getLogger(LOGGER_NAME)
    null_handler = logging.NullHandler()
    logger.addHandler(null_handler)

    stream = sys.stderr if stderr else sys.stdout
    # Rich's live display would need a widget in Jupyter, where plain lines always work.
    is_live = stream.isatty() and "ipykernel" not in sys.modules
    console = Console(
        stderr=stderr,
        force_jupyter=False,
        force_terminal=is_live,
        markup=False,
        highlight=False,
        emoji=False,
    )
    progress = Progress(
        SpinnerColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )
    display = _Display(progress, sweep=sweep)
    progress.start()
    try:
        yield display.show
    finally:
        logger.removeHandler(null_handler)
        if console.is_terminal:
            progress.stop()


class _Display:
    """The running totals of a run, and the lines that its events print."""

    def __init__(self, progress: Progress, *, sweep: bool) -> None:
        self._progress = progress
        self._task = progress.add_task("Starting")
        self._sweep = sweep
        self._simulated = True
        self._jobs = 0
        self._seconds = 0.0
        self._is_replaying = False

    def show(self, event: Event) -> None:
        """Update the live line for an event, and print the event's own line if it has one."""
        self._simulated = event.get("simulated", self._simulated)
        if event["event"] == "device":
            self._is_replaying = event["jobs"] > 0
        elif event["event"] in ("job_submitted", "job_reattached"):
            self._is_replaying = False
        if event["event"] in _ACTIVITIES:
            self._update_live_line(event)
        line = self._line_for(event)
        if line:
            self._progress.console.print(line, soft_wrap=True)

    def _update_live_line(self, event: Event) -> None:
        kind = event["event"]
        if kind == "device":
            # The totals begin with what an earlier attempt paid for.
            self._jobs = event["jobs"]
            self._seconds = event["qpu_seconds"]
        elif kind == "job_submitted":
            self._jobs += 1
        self._seconds += event.get("forecast", 0)
        description = _ACTIVITIES[kind].format(**event)
        if self._jobs:
            description = f"{self._jobs} job(s), about {self._seconds_text()}. {description}"
        self._progress.update(self._task, description=description)

    def _line_for(self, event: Event) -> str:
        kind = event["event"]
        if kind == "iteration":
            return self._iteration_line(event)
        # A log of a paid run should show each job and each retry.
        if kind == "job_submitted" and not self._simulated:
            return "Submitted job {job}: {executions:,} executions".format(**event)
        if kind == "retry" and not self._progress.console.is_terminal:
            return _ACTIVITIES[kind].format(**event)
        return str(event.get("message") or _LINES.get(kind, "").format(**event))

    def _iteration_line(self, event: Event) -> str:
        line = f"Iteration {event['iteration']}"
        if self._sweep:
            line += f" of k={event['n_clusters']}"
        if event["starts"] > 1:
            line += f", start {event['start'] + 1}"
        line += f": SSE {format_number(event['sse'], 5)}, "
        if event["iteration"] > 1:
            line += f"{event['changed']:,} label(s) changed, "
        if self._is_replaying:
            return f"{line}from the journal"
        return f"{line}{self._seconds_text()} so far"

    def _seconds_text(self) -> str:
        unit = "simulated QPU s" if self._simulated else "QPU s"
        return f"{self._seconds:,.0f} {unit}"
