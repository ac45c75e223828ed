"""The errors and warnings that the package raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class QkmError(Exception):
    """The base class of every deliberate error. The message names the cause and the way out.

    Examples:
        >>> from qkm_runtime import QKMeans, QkmError
        >>> try:
        ...     QKMeans(n_clusters=0).fit([[0.0], [1.0]])
        ... except QkmError as error:
        ...     print(error)
        n_clusters must be a whole number, from 1 to 256; got 0.
    """


class InputError(QkmError, ValueError):
    """A bad argument or bad data. It is a `QkmError`, and a `ValueError` too."""


class RunStoppedError(QkmError):
    """A budget, a quota or an outage stopped the run.

    Its journal is whole, so the same call on the same `run_dir` resumes it.

    Examples:
        >>> from qkm_runtime import QKMeans, RunStoppedError
        >>> try:
        ...     QKMeans(2, max_qpu_seconds=0).fit([[0.0], [1.0], [9.0]])
        ... except RunStoppedError:
        ...     print("Stopped before the first job.")
        Stopped before the first job.
    """


class BudgetError(RunStoppedError):
    """The next job would take the run past `max_qpu_seconds`.

    Attributes:
        counted_seconds: The seconds that already count against the budget. That is more than the
            usage while bills are missing.
        budget_needed: A budget, in seconds, that would finish the work, or None if unknown.
    """

    def __init__(self, message: str, counted_seconds: float = 0.0) -> None:
        super().__init__(message)
        self.counted_seconds = counted_seconds
        self.budget_needed: int | None = None


class CallersSessionClosedError(RunStoppedError):
    """The Session or Batch that the user supplied takes no more jobs."""


class QkmWarning(UserWarning):
    """The base class of every warning: the result is usable, but deserves a second look.

    It is also given as it is, such as for a far value or an unseen category in new records.

    Examples:
        To treat all such warnings as errors:

        >>> import warnings
        >>> from qkm_runtime import QKMeans, QkmWarning
        >>> with warnings.catch_warnings(action="error", category=QkmWarning):
        ...     model = QKMeans(2, random_state=0).fit([[0.0], [1.0], [9.0]])
    """


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known word closest to a misspelt one, or "" if none is.

    The sentence starts with a space, so that it can follow a message.
    """
    matches = get_close_matches(word.lower(), list(known), n=1)
    return f" Did you mean {matches[0]!r}?" if matches else ""
