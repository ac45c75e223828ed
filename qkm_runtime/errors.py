"""The errors and warnings that the package raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class QkmError(Exception):
    """Base of every deliberate error. The message names the cause and the way out."""


class InputError(QkmError, ValueError):
    """A bad argument or bad data."""


class RunStoppedError(QkmError):
    """The run stopped with its journal whole: a budget, a quota or an outage. It can resume."""


class BudgetError(RunStoppedError):
    """The next job would pass `max_qpu_seconds`."""

    def __init__(self, message: str, counted: float = 0.0) -> None:
        super().__init__(message)
        # What the budget counts already, which is more than the usage while bills are missing.
        self.counted = counted
        # A budget that would finish the work, where that is known.
        self.enough: int | None = None


class CallersSessionClosedError(RunStoppedError):
    """The Session or Batch that the user supplied takes no more jobs."""


class QkmWarning(UserWarning):
    """A result that is usable but deserves a second look."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known word closest to a misspelt one, or nothing."""
    close = get_close_matches(word.lower(), list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
