"""Fulfil the device protocol with one of IBM's devices."""

import contextlib
import copy
import time
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

from qiskit_ibm_runtime import Batch, IBMBackend, RuntimeJobV2, Sampler, Session
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import (
    RuntimeInvalidStateError,
    RuntimeJobFailureError,
    RuntimeJobMaxTimeoutError,
)
from qiskit_ibm_runtime.options_models import SamplerOptions

from qkm_runtime.devices.address import is_mock
from qkm_runtime.devices.calibration import Calibration, read_calibration
from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.errors import (
    DelayRefusedError,
    JobCancelledError,
    RetiredDeviceError,
    SessionClosedError,
    TooLargeError,
    TransientError,
)
from qkm_runtime.devices.ibm import account, options, programs
from qkm_runtime.devices.ibm.failures import job_failure
from qkm_runtime.devices.ibm.transport import Transport
from qkm_runtime.devices.ibm.usage import UsageReader
from qkm_runtime.devices.protocol import (
    Bill,
    InstanceUsage,
    JobStatus,
    Pub,
    SessionMode,
    SessionStatus,
)
from qkm_runtime.utils.arrays import Ints

_CALIBRATION_MAX_AGE = 1800
_MAX_SEARCH_RESULTS = 20
# The client's object for an older job is fetched again if it is needed.
_MAX_CACHED_JOBS = 200
_WAITING = ("QUEUED", "INITIALIZING", "VALIDATING", "PENDING")
# IBM may report these as cancelled, though nobody asked for that.
_FAULTS_OF_THE_JOB = (TooLargeError, DelayRefusedError)

P = ParamSpec("P")
T = TypeVar("T")


def _remote(
    method: Callable[Concatenate["IbmDevice", P], T],
) -> Callable[Concatenate["IbmDevice", P], T]:
    """Make a method call the client through the device's `Transport`."""

    @wraps(method)
    def through_transport(self: "IbmDevice", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self.transport.call(lambda: method(self, *args, **kwargs))

    return through_transport


class IbmDevice:
    """A `BilledDevice` that talks to IBM through Qiskit's runtime client.

    Args:
        backend: The client's object for the device.
        transport: Runs every call to the client.
        sampler_options: The run's options, for jobs that bring none of their own.
        callers_session: A session or a batch that the user opened, and will close.
        dry_run: Whether each job is only validated and priced, on the device's mock.
    """

    simulated = False
    noisy = True
    retirement: str | None = None

    def __init__(
        self,
        backend: IBMBackend,
        transport: Transport,
        sampler_options: SamplerOptions,
        callers_session: Session | None = None,
        *,
        dry_run: bool = False,
    ) -> None:
        self.name: str = backend.name
        self.transport = transport
        self.callers_session: tuple[str, SessionMode] | None = None
        self.is_mock = dry_run or is_mock(self.name)
        self.address = account.address_of(backend)
        self._dry_run = dry_run
        self._backend = backend
        self._options = sampler_options
        self._usage = UsageReader()
        self._jobs: dict[str, RuntimeJobV2] = {}
        self._timing: dict[str, dict[str, Any] | None] = {}
        self._sessions: dict[str, Session] = {}
        self._calibration: Calibration | None = None
        self._calibrated_at = 0.0
        transport.adopt(backend)
        self.instance = transport.call(lambda: account.billed_instance(backend))
        if dry_run:
            transport.call(lambda: account.check_dry_run(backend))
        if callers_session is not None:
            mode: SessionMode = "batch" if isinstance(callers_session, Batch) else "session"
            self.callers_session = (callers_session.session_id, mode)
            self._sessions[callers_session.session_id] = callers_session

    @_remote
    def calibration(self) -> Calibration:
        """Return the calibration, which is fetched again once it is half an hour old."""
        age = time.monotonic() - self._calibrated_at
        if self._calibration is None or age > _CALIBRATION_MAX_AGE:
            # The caller's backend may have cached its target long ago.
            self._backend.refresh()
            self._calibration = read_calibration(self._backend)
            self._calibrated_at = time.monotonic()
        return self._calibration

    def check_cost(
        self, n_qubits: int, n_gates: int, rows: int, shots: int, *, dynamic: bool
    ) -> None:
        """Accept a circuit of any size, since nothing is simulated."""

    @property
    def backend(self) -> IBMBackend:
        """Return the client's object for the device."""
        return self._backend

    def shots_run(self, shots: int, sampler_options: Mapping[str, Any] | None = None) -> int:
        """Return the shots that are run and billed when `shots` are asked for."""
        return options.shots_run(self._sampler_options(sampler_options), shots)

    def randomizations(self, shots: int, sampler_options: Mapping[str, Any] | None = None) -> int:
        """Return the number of circuits that twirling makes of each row, which is 1 without it."""
        return options.randomizations(self._sampler_options(sampler_options), shots)

    @property
    def seconds_per_unit(self) -> float:
        """Return the QPU seconds of one resource unit, as far as the bills have shown them."""
        return self._usage.seconds_per_unit

    @_remote
    def submit(
        self, pubs: Sequence[Pub], tag: str, session: str | None, cap: int | None = None
    ) -> str:
        """Send one job, with no retry, and return its id."""
        wide_pubs, shots = programs.sampler_pubs(pubs, self._calibration or self.calibration())
        mode = self._backend if session is None else self._session(session)
        given = self._sampler_options(pubs[0].sampler_options)
        job_options = options.for_job(given, shots, tag, cap, pubs[0].rep_delay)
        sampler = Sampler(mode=mode, options=job_options)
        return self._cache_job(sampler.run(wide_pubs, shots=shots, dry_run=self._dry_run))

    @_remote
    def find(self, tag: str) -> list[str]:
        """Return the ids of the jobs that carry `tag`, oldest first."""
        # A service with several instances would search the one that it used last.
        jobs = self._backend.service.jobs(
            limit=_MAX_SEARCH_RESULTS,
            instance=self.instance.id,
            job_tags=[tag],
            descending=False,
            include_mocks=self.is_mock,
        )
        return [self._cache_job(job) for job in jobs if tag in (job.tags or [])]

    @_remote
    def status(self, job_id: str) -> JobStatus:
        """Return a job's current state."""
        job = self._job(job_id)
        state = job.status()
        if state == "ERROR":
            return JobStatus("failed", job_failure(job_id, self._failure_reason(job)))
        # The client passes on a status that it does not know, such as "CANCELLED - RAN TOO LONG".
        is_stopping = state.startswith(("CANCELLING", "CANCELING"))
        if state.startswith(("CANCEL", "FAIL", "ERROR")) and not is_stopping:
            return self._stopped_status(job, state)
        if state == "DONE":
            return JobStatus("done")
        if state == "RUNNING":
            return JobStatus("running")
        return JobStatus("queued", unknown=None if state in _WAITING else state)

    @_remote
    def result(self, job_id: str, contents: Sequence[tuple[int, Ints]]) -> list[Counts]:
        """Download a finished job's result, and return the counts of each `Pub`."""
        result = self._job(job_id).result()
        if result is None:
            raise TransientError(f"IBM sent an empty reply for the result of job {job_id}.")
        self._timing[job_id] = programs.timing_metadata(result)
        return programs.counts_by_piece([pub.data for pub in result], contents)

    def pop_timing(self, job_id: str) -> dict[str, Any] | None:
        """Return, once, the timing metadata that came with the job's `result`."""
        return self._timing.pop(job_id, None)

    @_remote
    def cancel(self, job_id: str) -> None:
        """Ask for a job to be cancelled. It is no error if the job has already ended."""
        with contextlib.suppress(RuntimeInvalidStateError):
            self._job(job_id).cancel()

    def close(self) -> None:
        """Drop the client's objects for the jobs. The jobs themselves go on."""
        self._jobs.clear()

    @_remote
    def bill(self, job_id: str) -> Bill:
        """Return the charge for a job."""
        usage = self._job(job_id).metrics().get("usage") or {}
        if usage.get("status", "pending") == "pending":
            # A bill with no status at all may never get one, so it is not waited for.
            return Bill(None, pending="status" in usage)
        return self._usage.read_bill(usage, usage.get("qpu_charge_time_seconds"))

    @_remote
    def usage(self) -> InstanceUsage:
        """Return the seconds that the instance has used and has left."""
        if self.is_mock:
            # Its jobs count against no limit.
            return InstanceUsage(None, None)
        return self._usage.read_instance_usage(self._backend)

    @_remote
    def open_session(self, mode: SessionMode, max_seconds: int | None) -> str:
        """Open a session or a batch that lasts up to `max_seconds`, and return its id."""
        session_class = Session if mode == "session" else Batch
        session = session_class(self._backend, max_time=max_seconds)
        if not session.session_id:
            raise TransientError("IBM's reply named no session.")
        self._sessions[session.session_id] = session
        return str(session.session_id)

    @_remote
    def session_status(self, session: str) -> SessionStatus:
        """Return whether a session has closed, and its bill so far."""
        details = self._session(session).details() or {}
        bill = self._usage.read_bill(details.get("usage"), details.get("usage_time"))
        return SessionStatus(details.get("state") == "closed", bill.seconds)

    @_remote
    def close_session(self, session: str) -> None:
        """Make a session accept no more jobs. Its queued jobs still run."""
        # The client marks its object as closed even when the call fails.
        copy.copy(self._session(session)).close()

    def _sampler_options(self, given: Mapping[str, Any] | None) -> SamplerOptions:
        return self._options if given is None else options.checked_options(given)

    def _cache_job(self, job: RuntimeJobV2) -> str:
        """Cache the client's object for a job, and return the job's id."""
        self._jobs.setdefault(job.job_id(), job)
        for old_id in list(self._jobs)[:-_MAX_CACHED_JOBS]:
            self._jobs.pop(old_id, None)
        return str(job.job_id())

    def _job(self, job_id: str) -> RuntimeJobV2:
        job = self._jobs.get(job_id) or self._backend.service.job(job_id)
        self._cache_job(job)
        return job

    def _session(self, session: str) -> Session:
        if session not in self._sessions:
            self._sessions[session] = self._attach(session)
        return self._sessions[session]

    def _attach(self, session: str) -> Session:
        """Return the client's object for a session that an earlier process opened."""
        # `Session.from_id` would look the backend up again, and so lose its calibration and perhaps
        # its instance, or fail if it is retired. Once a Batch exists, this class serves it too.
        attached = Session(self._backend, create_new=False)
        attached._session_id = session
        try:
            attached.details()
        except RequestsApiError as error:
            if error.status_code != 404:
                raise
            raise SessionClosedError(f"IBM no longer knows session {session}.") from None
        return attached

    def _stopped_status(self, job: RuntimeJobV2, state: str) -> JobStatus:
        """Return the status of a job that was cancelled, or that ended in an unusual state."""
        # The client offers no public way to the reason of a cancelled job.
        reason = self.transport.redacted(getattr(job, "_reason", None) or "")
        if state != "CANCELLED":
            reason = f"{state}. {reason}".strip()
        error = job_failure(job.job_id(), reason)
        if not state.startswith("CANCEL") or isinstance(error, _FAULTS_OF_THE_JOB):
            return JobStatus("failed", error)
        if isinstance(error, SessionClosedError):
            return JobStatus("cancelled", error)
        return JobStatus("cancelled", JobCancelledError(reason))

    def _failure_reason(self, job: RuntimeJobV2) -> str:
        # Only the exception carries the error code in every case.
        try:
            job.result()
        except (RuntimeJobFailureError, RuntimeJobMaxTimeoutError) as error:
            reason = str(error.message).removeprefix("Unable to retrieve job result. ")
            return self.transport.redacted(reason)
        return "no reason given"


class RetiredDevice(IbmDevice):
    """A device that takes no more jobs, whose earlier jobs can still be collected or cancelled.

    Args:
        backend: The client's placeholder for the device.
        transport: Runs every call to the client.
        sampler_options: The run's options.
        retirement: The sentence that says how the look-up of the device failed.
        calibration: Its last known calibration, with which a run can replay its paid requests.
    """

    def __init__(
        self,
        backend: IBMBackend,
        transport: Transport,
        sampler_options: SamplerOptions,
        retirement: str,
        calibration: Calibration | None,
    ) -> None:
        super().__init__(backend, transport, sampler_options)
        self.retirement = retirement
        self._calibration = calibration

    def calibration(self) -> Calibration:
        """Return the last known calibration, or raise `RetiredDeviceError` if there is none."""
        if self._calibration is None:
            raise RetiredDeviceError(self.retirement)
        return self._calibration
