"""The journal's rows, as values."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from qkm_runtime.utils.arrays import Ints

JobState = Literal["intended", "queued", "running", "done", "failed", "cancelled", "unsent"]
OPEN_STATES = ("intended", "queued", "running")


@dataclass
class Job:
    """A job from its intent to its bill.

    `forecast` is its seconds by IBM's formula, and `seconds` its bill. A `copy_of` is one that the
    transport made twice.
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


@dataclass
class SessionRecord:
    """A Session or Batch that the run used. One that is not `ours` is the caller's."""

    id: str
    mode: Literal["session", "batch"]
    ours: bool
    opened: float
    ended: float | None = None
    expired: bool = False
    seconds: float | None = None


class PieceRecord(NamedTuple):
    """Rows `start` to `stop` of a request, in a job, with the PUB and tiles that decode them."""

    request: str
    start: int
    stop: int
    shots: int
    executions: int
    pub: int
    tile_of_row: Ints
