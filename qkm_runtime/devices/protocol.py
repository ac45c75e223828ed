"""Define what the engine asks of a device. Every method may block, so it is called in a thread."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from qiskit import QuantumCircuit

from qkm_runtime.devices.address import Address
from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.errors import DeviceError
from qkm_runtime.devices.placement import Tile
from qkm_runtime.utils.arrays import Floats, Ints

SessionMode = Literal["session", "batch"]


@dataclass(frozen=True, eq=False)
class Pub:
    """Parameter rows of one narrow circuit, each to be run on one tile of the device.

    This is one piece of a request, as a device gets it. It is neither a PUB that a user gave to the
    Sampler, nor always a whole PUB at IBM: see `stack`.

    Attributes:
        circuit: The transpiled circuit, on only the qubits that it uses.
        circuit_key: Identifies the circuit, so that a simulator can reuse what it built for it.
        tiles: The patches of the device on which the circuit can run.
        rows: Parameter values, with the shape (rows, parameters).
        tile_of_row: Each row's index into `tiles`.
        shots: The shots for each row.
        seed: With `first_row`, this seeds a simulator. Row i gets `(*seed, first_row + i)`,
            whichever job it travels in.
        first_row: The number of the first row within its request.
        stack: Those in a job that have the same number are sent to IBM as one PUB, in which their
            rows run side by side. None is a PUB of its own.
        rep_delay: The seconds between shots, or None for the device's default. It is the same
            throughout a job.
        sampler_options: Options for IBM's Sampler, or None for the run's. They too are the same
            throughout a job.
    """

    circuit: QuantumCircuit
    circuit_key: str
    tiles: tuple[Tile, ...]
    rows: Floats
    tile_of_row: Ints
    shots: int
    seed: tuple[int, ...]
    first_row: int
    stack: int | None = None
    rep_delay: float | None = None
    sampler_options: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class JobStatus:
    """The state of a job.

    Attributes:
        error: The reason, if the job ended without counts.
        unknown: The service's word for a state that we do not know. Such a job counts as queued.
    """

    state: Literal["queued", "running", "done", "failed", "cancelled"]
    error: DeviceError | None = None
    unknown: str | None = None


@dataclass(frozen=True)
class Instance:
    """The part of an IBM account that gets the bill. `id` is its cloud resource name (CRN)."""

    id: str
    name: str
    plan: str
    free: bool

    def __str__(self) -> str:
        return f"{self.name!r} ({self.plan.title()} plan)"


@dataclass(frozen=True)
class SessionStatus:
    """The state of a session, and the seconds billed for it so far."""

    closed: bool
    seconds: float | None


@dataclass(frozen=True)
class Bill:
    """The charge for a job.

    Attributes:
        seconds: QPU seconds, or None if the bill is pending or has no figure that we can read.
        pending: Whether the service has yet to work the bill out.
        estimated: Whether the seconds were converted from resource units, which have no fixed rate.
    """

    seconds: float | None
    pending: bool = False
    estimated: bool = False


@dataclass(frozen=True)
class InstanceUsage:
    """An instance's QPU seconds. A figure is None if the instance has no limit, or does not say.

    Attributes:
        left: The seconds that remain under the instance's limit.
        used: The seconds used since some earlier moment, so only a difference has a meaning.
    """

    left: float | None
    used: float | None


class Device(Protocol):
    """Anything that runs circuits. A real device also has the methods of `BilledDevice`."""

    name: str
    simulated: bool
    noisy: bool

    def calibration(self) -> Calibration:
        """Return the current calibration."""

    def check_cost(
        self, n_qubits: int, n_gates: int, rows: int, shots: int, *, dynamic: bool
    ) -> None:
        """Raise `InputError` if a circuit of this size would take too long to simulate.

        A `dynamic` circuit is one whose shots must be simulated one by one.
        """

    def shots_run(self, shots: int, sampler_options: Mapping[str, Any] | None = None) -> int:
        """Return the shots that are run and billed when `shots` are asked for."""

    def randomizations(self, shots: int, sampler_options: Mapping[str, Any] | None = None) -> int:
        """Return the number of circuits that twirling makes of each row, which is 1 without it."""

    def submit(
        self, pubs: Sequence[Pub], tag: str, session: str | None, cap: int | None = None
    ) -> str:
        """Send one job, with no retry, and return its id.

        The job carries `tag`, by which it can be found again. The service stops it after `cap`
        QPU seconds.
        """

    def result(self, job_id: str, contents: Sequence[tuple[int, Ints]]) -> list[Counts]:
        """Return the counts of each `Pub` of a finished job, in the order of its rows.

        `contents` has each one's `stack` and `tile_of_row`. The journal stores those, so another
        process can decode the job.
        """

    def close(self) -> None:
        """Give up any local work in progress."""


class BilledDevice(Device, Protocol):
    """A device that charges for its time.

    Attributes:
        instance: The instance that gets the bill.
        callers_session: The id and the mode of a session that the user opened, if there is one.
        address: What it takes to find the device again.
        is_mock: Whether its jobs return random data, and are priced but not charged.
        retirement: Why it takes no more jobs, or None if it does take them.
    """

    instance: Instance
    address: Address
    is_mock: bool
    retirement: str | None
    callers_session: tuple[str, SessionMode] | None

    def find(self, tag: str) -> list[str]:
        """Return the ids of the jobs that carry `tag`, oldest first."""

    def status(self, job_id: str) -> JobStatus:
        """Return a job's current state."""

    def pop_timing(self, job_id: str) -> dict[str, Any] | None:
        """Return, once, the timing metadata that came with the job's `result`, as JSON values."""

    def cancel(self, job_id: str) -> None:
        """Ask for a job to be cancelled. Only its status says whether it was."""

    def bill(self, job_id: str) -> Bill:
        """Return the charge for a job."""

    def usage(self) -> InstanceUsage:
        """Return the seconds that the instance has used and has left."""

    def open_session(self, mode: SessionMode, max_seconds: int | None) -> str:
        """Open a session or a batch that lasts up to `max_seconds`, and return its id."""

    def session_status(self, session: str) -> SessionStatus:
        """Return whether a session has closed, and its bill so far."""

    def close_session(self, session: str) -> None:
        """Make a session accept no more jobs. Its queued jobs still run."""
