"""From errors to messages and exit codes."""

import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import typer

from qkm_runtime.cli.console import tell
from qkm_runtime.errors import BudgetError, InputError, QkmError, RunStoppedError
from qkm_runtime.utils.flag_names import with_flags

FAILED, BAD_INPUT, STOPPED, INTERRUPTED = 1, 2, 3, 130


@contextmanager
def exit_codes(reword: Callable[[str], str] = with_flags) -> Iterator[None]:
    """`reword` puts a message into the words of the command."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        tell("Interrupted.", *getattr(interrupt, "__notes__", ()))
        raise typer.Exit(INTERRUPTED) from None
    except RunStoppedError as error:
        tell(reword(str(error)), *getattr(error, "__notes__", ()))
        raise typer.Exit(STOPPED) from None
    except (QkmError, OSError) as error:
        if isinstance(error, BrokenPipeError):
            raise
        tell(f"Error: {reword(str(error))}", *getattr(error, "__notes__", ()))
        raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else FAILED) from None


@contextmanager
def resumable(folder: Path | None) -> Iterator[None]:
    """Add the command that resumes to whatever stops the run."""
    from qkm_runtime.engine import DamagedJournalError

    try:
        yield
    except DamagedJournalError:
        raise
    except (KeyboardInterrupt, QkmError) as stop:
        if folder is None and isinstance(stop, KeyboardInterrupt | RunStoppedError):
            stop.add_note("This simulated run had no --run-dir, so it cannot be resumed.")
        if folder is not None and not isinstance(stop, InputError):
            budget = ""
            if isinstance(stop, BudgetError):
                budget = f" --max-qpu-seconds {stop.enough or 'SECONDS'}"
            stop.add_note(f"To go on: qkm resume {shlex.quote(str(folder))}{budget}")
        raise


@contextmanager
def repeatable() -> Iterator[None]:
    """For commands that resume when they are run again."""
    try:
        yield
    except (KeyboardInterrupt, RunStoppedError) as stop:
        stop.add_note("Finished work is kept. Run the same command again to go on.")
        raise
