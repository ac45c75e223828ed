"""Turn errors into messages and exit codes, and say how a stopped command can go on."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import typer

from qkm_runtime.cli.console import notify
from qkm_runtime.errors import BudgetError, InputError, QkmError, RunStoppedError
from qkm_runtime.utils.flag_names import use_flag_names
from qkm_runtime.utils.shell import join_command

FAILED = 1
BAD_INPUT = 2
STOPPED = 3
INTERRUPTED = 130


@contextmanager
def exit_on_error(*, flag_names: bool = True) -> Iterator[None]:
    """Print a deliberate error and its notes without a traceback, and exit with its code.

    Args:
        flag_names: Rewrite Python's parameters in the message as flags.
    """
    try:
        yield
    except KeyboardInterrupt as interrupt:
        notify("Interrupted.", *_notes(interrupt))
        raise typer.Exit(INTERRUPTED) from None
    except BrokenPipeError:
        # Typer ends quietly when the reader of a pipe has left.
        raise
    except (QkmError, OSError) as error:
        message = use_flag_names(str(error)) if flag_names else str(error)
        if isinstance(error, RunStoppedError):
            notify(message, *_notes(error))
            raise typer.Exit(STOPPED) from None
        notify(f"Error: {message}", *_notes(error))
        raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else FAILED) from None


@contextmanager
def advise_resuming(folder: Path | None) -> Iterator[None]:
    """Add a note to whatever stops the run in `folder`, with the command that resumes it."""
    from qkm_runtime.engine import DamagedJournalError

    try:
        yield
    except (InputError, DamagedJournalError):
        # Resuming would meet the same error.
        raise
    except (KeyboardInterrupt, QkmError) as stop:
        if folder is not None:
            command = join_command(["qkm", "resume", folder])
            if isinstance(stop, BudgetError):
                command += f" --max-qpu-seconds {stop.budget_needed or 'SECONDS'}"
            stop.add_note(f"To go on: {command}")
        elif isinstance(stop, KeyboardInterrupt | RunStoppedError):
            stop.add_note("This simulated run had no --run-dir, so it cannot be resumed.")
        raise


@contextmanager
def advise_repeating() -> Iterator[None]:
    """Add a note to whatever stops a command that goes on when it is run again."""
    try:
        yield
    except (KeyboardInterrupt, RunStoppedError) as stop:
        stop.add_note("Finished work is kept. Run the same command again to go on.")
        raise


def _notes(error: BaseException) -> list[str]:
    return getattr(error, "__notes__", [])
