"""Write to the terminal. Results go to stdout, and progress, notices and errors to stderr."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from rich.console import Console, RenderableType

from qkm_runtime.utils.escaping import escape_controls
from qkm_runtime.utils.flag_names import use_flag_names
from qkm_runtime.utils.imports import import_qiskit, lasting_imports

# Outside a terminal, a progress bar becomes about this many lines.
_N_PROGRESS_LINES = 10


def show(*parts: RenderableType) -> None:
    """Print a result to stdout. Each part is a line of plain text, or a table."""
    _print(Console(), parts)


def show_json(value: object) -> None:
    """Print a result to stdout as one line of JSON."""
    print(json.dumps(value))


def notify(*parts: RenderableType) -> None:
    """Print notices to stderr. Each part is a line of plain text, or a table."""
    _print(Console(stderr=True), parts)


def warn(*messages: str) -> None:
    """Print the library's warnings to stderr, with flags in place of Python's parameters."""
    notify(*(f"Warning: {use_flag_names(message)}" for message in messages))


@contextmanager
def spinner(activity: str) -> Iterator[None]:
    """Show that a slow step is under way, if stderr is a terminal."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield
        return
    with console.status(activity):
        yield


@contextmanager
def loading_libraries() -> Iterator[None]:
    """Show a spinner while a command imports Qiskit and the like, and speed those imports up."""
    import_qiskit()
    with spinner("Loading Qiskit"), lasting_imports():
        yield


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of `(done, total)` that moves a bar, or writes a few lines to a log."""
    from rich.progress import MofNCompleteColumn, Progress

    def log_progress(done: int, total: int) -> None:
        interval = max(1, total // _N_PROGRESS_LINES)
        if done % interval == 0 or done == total:
            notify(f"{label}: {done} of {total}")

    console = Console(stderr=True)
    if not console.is_terminal:
        yield log_progress
        return
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=console, transient=True) as progress:
        task = progress.add_task(label, total=None)
        yield lambda done, total: progress.update(task, completed=done, total=total)


def _print(console: Console, parts: Iterable[RenderableType]) -> None:
    for part in parts:
        if not isinstance(part, str):
            console.print(part, markup=False, highlight=False, emoji=False)
            continue
        # The text may quote a user's file, whose escape sequences the terminal would obey.
        text = escape_controls(part, keep="\n")
        # A terminal gets sentences folded between words. A log, and a command to copy, stay whole.
        keep_whole = not console.is_terminal or ": qkm " in text
        console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=keep_whole)
