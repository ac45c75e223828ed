"""What the service remembers of each job and session: the lines of the bill."""

from dataclasses import dataclass, field
from datetime import UTC, datetime

from .programs import Program

SECONDS_PER_JOB = 2.6
SECONDS_PER_ROW = 0.1e-3
# Beside the delay and the circuit's duration.
SECONDS_PER_EXECUTION = 9e-6


def _now():
    return datetime.now(UTC).isoformat()


@dataclass
class Instance:
    name: str
    open_plan: bool
    devices: list
    token: str  # of its account


@dataclass(eq=False)
class Session:
    id: str
    backend: str
    mode: str  # "dedicated" or "batch"
    max_ttl: int
    accepting_jobs: bool = True
    ended_by: str | None = None  # "close", "cancel" or "expiry"
    elapsed_time: float = 0.0  # billed: its jobs' time and, if dedicated, idle time too
    age: float = 0.0  # wall-clock time since its first job ran
    started: bool = False
    instance: str | None = None
    jobs: list = field(default_factory=list, repr=False)

    @property
    def state(self):
        if not self.accepting_jobs and not any(job.pending for job in self.jobs):
            return "closed"
        return "active" if self.started else "open"

    def stop_accepting(self, cause):
        self.accepting_jobs = False
        self.ended_by = self.ended_by or cause


@dataclass(eq=False)
class Job:
    id: str
    backend: str
    tags: list
    session: Session | None
    max_execution_time: int | None
    private: bool
    instance: str
    calibration_id: str | None
    program: Program = field(repr=False)
    state: str = "Queued"  # then "Running", and "Completed", "Failed" or "Cancelled"
    code: int | None = None
    reason: str | None = None
    seconds: float = 0.0  # billed
    created: str = field(default_factory=_now, repr=False)
    default_rep_delay: float = 250e-6
    durations: list = field(default_factory=list, repr=False)  # of each circuit, in seconds
    bad_starts: float = 0.0  # the share of each qubit's shots that begin as 1
    label: str | None = None  # a status to report in place of the state
    forgotten: bool = False
    repeat: int = 0  # how many jobs with the same content were completed before it
    running_polls: int = field(default=0, repr=False)
    searches: int = field(default=0, repr=False)
    usage_reads: int = field(default=0, repr=False)
    result: str | None = field(default=None, repr=False)

    @property
    def pending(self):
        return self.state in ("Queued", "Running")

    @property
    def is_mock(self):
        return self.backend.startswith("mock_")

    @property
    def session_id(self):
        return self.session.id if self.session else None

    @property
    def executions(self):
        return self.program.executions

    @property
    def options(self):
        """The Sampler's options, as nested dicts."""
        return self.program.options

    @property
    def rep_delay(self):
        asked = self.program.rep_delay
        return self.default_rep_delay if asked is None else asked

    @property
    def work(self):
        """One hash for each circuit and parameter row, whatever the shots."""
        return self.program.work

    @property
    def qubits(self):
        """The physical qubits that do more than wait."""
        busy = (qubits for name, qubits in self.program.operations if name != "delay")
        return set().union(*busy)

    @property
    def couplers(self):
        return {tuple(sorted(qubits)) for _, qubits in self.program.operations if len(qubits) == 2}

    @property
    def full_seconds(self):
        """What it costs if it completes."""
        each = self.rep_delay + SECONDS_PER_EXECUTION + SECONDS_PER_ROW / self.program.shots
        circuits = zip(self.durations, self.program.sizes, strict=True)
        return SECONDS_PER_JOB + sum((each + t) * n * self.program.shots for t, n in circuits)

    def end(self, state, code=None, reason=None, seconds=0.0):
        self.state, self.code, self.reason, self.seconds = state, code, reason, seconds
        if self.session and seconds and not self.is_mock:
            self.session.started = True
            self.session.elapsed_time += seconds
            self.session.age += seconds
