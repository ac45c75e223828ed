"""The rows of the journal's tables, as values. Their fields are part of the stored format."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from qkm_runtime.utils.arrays import Ints

JobState = Literal["intended", "queued", "running", "done", "failed", "cancelled", "unsent"]
# An open job may still give counts, so its rows must not be sent again.
OPEN_STATES = ("intended", "queued", "running")


@dataclass
class Job:
    """A job, from the intent to send it to its bill. Times are Unix times.

    Attributes:
        tag: The run's unique name for it, which is sent with it so that it can be searched for.
        executions: Its shots of the whole device.
        forecast: Its QPU seconds by the price model, before any correction from the run's bills.
        session: The id of its Session or Batch, if any.
        created: When it was journalled.
        state: "intended" until it has an id, and "unsent" if it ended without one: it was never
            tried, or was refused, or no search found it. In the last case IBM may yet have it.
        id: The device's name for it.
        copy_of: If it is an unwanted second copy of a job, that job's tag.
        tries: The number of times that its submit has been started.
        sent: When the latest of those began.
        started: When it began to run, if it did.
        ended: When the run saw it end.
        seconds: Its bill in QPU seconds, once that is in.
        reason: Why it gave no counts.
    """

    tag: str
    executions: int
    forecast: float
    session: str | None
    created: float
    state: JobState = "intended"
    id: str | None = None
    copy_of: str | None = None
    tries: int = 0
    sent: float | None = None
    started: float | None = None
    ended: float | None = None
    seconds: float | None = None
    reason: str | None = None

    @property
    def original_tag(self) -> str:
        """Return the tag under which the job's pieces are stored. A copy has none of its own."""
        return self.copy_of or self.tag


@dataclass
class SessionRecord:
    """A Session or Batch that the run has used.

    Attributes:
        ours: Whether the run opened it. Otherwise the caller supplied it.
        expired: Whether IBM ended it, and not the run.
        seconds: The time that IBM has billed for it so far, if that is known.
    """

    id: str
    mode: Literal["session", "batch"]
    ours: bool
    opened: float
    ended: float | None = None
    expired: bool = False
    seconds: float | None = None

    @property
    def needs_closing(self) -> bool:
        """Return whether the run opened it and has not seen it end."""
        return bool(self.ours) and not self.ended


class PieceRecord(NamedTuple):
    """Rows `start` to `stop` of a request, in a job.

    The position of its `pub` in the job and the tile of each row say where its counts lie in the
    job's result, so that another process can decode them. `layout` is the `circuit_key` of the
    transpilation that it was sent with, or None if an earlier release sent it.
    """

    request: str
    start: int
    stop: int
    shots: int
    executions: int
    pub: int
    tile_of_row: Ints
    layout: str | None = None


class Coverage(NamedTuple):
    """Shots of a request's rows `start` to `stop` that are measured, or are in an open job."""

    job_tag: str
    is_measured: bool
    start: int
    stop: int
    shots: int
