"""What the engine asks of a device. Every method blocks; the engine supplies the threads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from qiskit import QuantumCircuit

from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.errors import DeviceError
from qkm_runtime.devices.placement import Tile
from qkm_runtime.utils.arrays import Floats, Ints

SessionMode = Literal["session", "batch"]


@dataclass(frozen=True, eq=False)
class Pub:
    """Rows of one narrow circuit, each to be run on one of the tiles."""

    circuit: QuantumCircuit
    circuit_key: str
    tiles: tuple[Tile, ...]
    rows: Floats
    tile_of_row: Ints
    shots: int
    # A simulator seeds row i with (*seed, first_row + i), whatever job the row travels in.
    seed: tuple[int, ...]
    first_row: int
    # Those of a job with the same number share their passes, and travel as one PUB.
    stack: int | None = None
    # The same for all of a job. None is the device's default.
    rep_delay: float | None = None
    # Likewise. None is the run's own.
    sampler_options: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class JobStatus:
    """Where a job stands, and why if it gave no counts."""

    state: Literal["queued", "running", "done", "failed", "cancelled"]
    error: DeviceError | None = None
    # The service's own word, if it is one that we do not know. The job then counts as queued.
    unknown: str | None = None


@dataclass(frozen=True)
class Instance:
    """The part of an IBM account that gets the bill. `id` is its CRN."""

    id: str
    name: str
    plan: str
    free: bool

    def __str__(self) -> str:
        return f"{self.name!r} ({self.plan.title()} plan)"


@dataclass(frozen=True)
class SessionStatus:
    """Whether a session has closed, and the seconds billed for it so far."""

    closed: bool
    seconds: float | None


@dataclass(frozen=True)
class Bill:
    """A job's QPU seconds, or None if it is `pending` or has no figure that we can read.

    They are `estimated` where the service gave only resource units, which have no fixed rate.
    """

    seconds: float | None
    pending: bool = False
    estimated: bool = False


@dataclass(frozen=True)
class InstanceUsage:
    """The seconds `left` under an instance's limit, and those `used` since some earlier moment."""

    left: float | None
    used: float | None


class Device(Protocol):
    """Whatever runs circuits: a simulator, or with `BilledDevice`'s methods too, a real one."""

    name: str
    simulated: bool
    noisy: bool

    def calibration(self) -> Calibration:
        """The current calibration."""

    def check_cost(
        self, n_qubits: int, n_gates: int, rows: int, shots: int, *, dynamic: bool
    ) -> None:
        """Refuse a circuit that would take too long to simulate. A dynamic one runs each shot."""

    def shots_run(self, shots: int, sampler_options: Mapping[str, Any] | None = None) -> int:
        """The shots that are run and billed when `shots` are asked for."""

    def submit(
        self, pubs: Sequence[Pub], tag: str, session: str | None, cap: int | None = None
    ) -> str:
        """Send one job, once, and return its id. The service stops it after `cap` QPU seconds."""

    def result(self, job_id: str, contents: Sequence[tuple[int, Ints]]) -> list[Counts]:
        """Each `Pub`'s counts, in the order of its rows, given its stack and its rows' tiles."""

    def close(self) -> None:
        """Give up local work in progress."""


class BilledDevice(Device, Protocol):
    """A device that charges for its time."""

    instance: Instance
    callers_session: tuple[str, SessionMode] | None

    def find(self, tag: str) -> list[str]:
        """The ids of the jobs that carry `tag`, oldest first."""

    def status(self, job_id: str) -> JobStatus: ...

    def cancel(self, job_id: str) -> None:
        """Ask for a job to be cancelled. Only its status says whether it was."""

    def bill(self, job_id: str) -> Bill: ...

    def usage(self) -> InstanceUsage:
        """A figure is None if the instance has no limit, or does not say."""

    def open_session(self, mode: SessionMode, max_seconds: int | None) -> str: ...

    def session_status(self, session: str) -> SessionStatus: ...

    def close_session(self, session: str) -> None:
        """Accept no more jobs. Queued ones still run."""
