"""An IBM device behind the device protocol."""

import contextlib
import copy
import time
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

from qiskit_ibm_runtime import Batch, IBMBackend, RuntimeJobV2, Sampler, Session
from qiskit_ibm_runtime.exceptions import (
    IBMInputValueError,
    RuntimeInvalidStateError,
    RuntimeJobFailureError,
    RuntimeJobMaxTimeoutError,
)
from qiskit_ibm_runtime.options_models import SamplerOptions

from qkm_runtime.devices.calibration import Calibration, calibration_of
from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.errors import (
    DelayRefusedError,
    JobCancelledError,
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

_CALIBRATION_SECONDS = 1800
_MAX_COPIES = 20
# The client's object for an older job is fetched again if it is needed.
_JOBS_KEPT = 200
_WAITING = ("QUEUED", "INITIALIZING", "VALIDATING", "PENDING")
# IBM may report these as cancelled, though nobody asked for that.
_FAULTS_OF_THE_JOB = (TooLargeError, DelayRefusedError)

P = ParamSpec("P")
T = TypeVar("T")


def _remote(
    method: Callable[Concatenate["IbmDevice", P], T],
) -> Callable[Concatenate["IbmDevice", P], T]:
    @wraps(method)
    def through_transport(self: "IbmDevice", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self.transport.call(lambda: method(self, *args, **kwargs))

    return through_transport


class IbmDevice:
    """A `BilledDevice` that talks to IBM through Qiskit's runtime client."""

    simulated = False
    noisy = True

    def __init__(
        self,
        backend: IBMBackend,
        transport: Transport,
        sampler_options: SamplerOptions,
        callers_session: Session | None = None,
    ) -> None:
        self.name: str = backend.name
        self.transport = transport
        self.callers_session: tuple[str, SessionMode] | None = None
        self._backend = backend
        self._options, self._usage = sampler_options, UsageReader()
        self._jobs: dict[str, RuntimeJobV2] = {}
        self._sessions: dict[str, Session] = {}
        self._calibration: Calibration | None = None
        self._calibrated_at = 0.0
        transport.adopt(backend)
        self.instance = transport.call(lambda: account.instance_of(backend))
        if callers_session is not None:
            mode: SessionMode = "batch" if isinstance(callers_session, Batch) else "session"
            self.callers_session = (callers_session.session_id, mode)
            self._sessions[callers_session.session_id] = callers_session

    @_remote
    def calibration(self) -> Calibration:
        age = time.monotonic() - self._calibrated_at
        if self._calibration is None or age > _CALIBRATION_SECONDS:
            # The caller's backend may have cached its target long ago.
            self._backend.refresh()
            self._calibration = calibration_of(self._backend)
            self._calibrated_at = time.monotonic()
        return self._calibration

    def check_cost(
        self, n_qubits: int, n_gates: int, rows: int, shots: int, *, dynamic: bool
    ) -> None:
        """Nothing is simulated here."""

    @property
    def backend(self) -> IBMBackend:
        return self._backend

    def shots_run(self, shots: int, sampler_options: Mapping[str, Any] | None = None) -> int:
        return options.shots_run(self._chosen(sampler_options), shots)

    def _chosen(self, given: Mapping[str, Any] | None) -> SamplerOptions:
        return self._options if given is None else options.checked_options(given)

    @_remote
    def submit(
        self, pubs: Sequence[Pub], tag: str, session: str | None, cap: int | None = None
    ) -> str:
        wide_pubs, shots = programs.sampler_pubs(pubs, self._calibration or self.calibration())
        mode = self._backend if session is None else self._session(session)
        chosen = self._chosen(pubs[0].sampler_options)
        own = options.for_job(chosen, shots, tag, cap, pubs[0].rep_delay)
        sampler = Sampler(mode=mode, options=own)
        return self._keep(sampler.run(wide_pubs, shots=shots))

    @_remote
    def find(self, tag: str) -> list[str]:
        # A service with several instances would search the one that it used last.
        found = self._backend.service.jobs(
            limit=_MAX_COPIES, instance=self.instance.id, job_tags=[tag], descending=False
        )
        return [self._keep(job) for job in found if tag in (job.tags or [])]

    @_remote
    def status(self, job_id: str) -> JobStatus:
        job = self._job(job_id)
        state = job.status()
        if state == "ERROR":
            return JobStatus("failed", job_failure(job_id, self._failure_reason(job)))
        # The client passes on a status that it does not know, such as "CANCELLED - RAN TOO LONG".
        if state.startswith(("CANCEL", "FAIL", "ERROR")) and not state.startswith(
            ("CANCELLING", "CANCELING")
        ):
            # It offers no public way to the reason of a cancelled job.
            reason = self.transport.redacted(getattr(job, "_reason", None) or "")
            reason = reason if state == "CANCELLED" else f"{state}. {reason}".strip()
            error = job_failure(job_id, reason)
            if not state.startswith("CANCEL") or isinstance(error, _FAULTS_OF_THE_JOB):
                return JobStatus("failed", error)
            closed = isinstance(error, SessionClosedError)
            return JobStatus("cancelled", error if closed else JobCancelledError(reason))
        if state == "DONE":
            return JobStatus("done")
        if state == "RUNNING":
            return JobStatus("running")
        return JobStatus("queued", unknown=None if state in _WAITING else state)

    @_remote
    def result(self, job_id: str, contents: Sequence[tuple[int, Ints]]) -> list[Counts]:
        result = self._job(job_id).result()
        if result is None:
            raise TransientError(f"IBM sent an empty reply for the result of job {job_id}.")
        return programs.counts_by_piece([pub.data for pub in result], contents)

    @_remote
    def cancel(self, job_id: str) -> None:
        with contextlib.suppress(RuntimeInvalidStateError):
            self._job(job_id).cancel()

    def close(self) -> None:
        self._jobs.clear()

    @_remote
    def bill(self, job_id: str) -> Bill:
        usage = self._job(job_id).metrics().get("usage") or {}
        if usage.get("status", "pending") == "pending":
            # One with no status at all may never get one.
            return Bill(None, pending="status" in usage)
        return self._usage.of_work(usage, usage.get("qpu_charge_time_seconds"))

    @_remote
    def usage(self) -> InstanceUsage:
        return self._usage.of_instance(self._backend)

    @_remote
    def open_session(self, mode: SessionMode, max_seconds: int | None) -> str:
        session = (Session if mode == "session" else Batch)(self._backend, max_time=max_seconds)
        if not session.session_id:
            raise TransientError("IBM's reply named no session.")
        self._sessions[session.session_id] = session
        return str(session.session_id)

    @_remote
    def session_status(self, session: str) -> SessionStatus:
        details = self._session(session).details() or {}
        bill = self._usage.of_work(details.get("usage"), details.get("usage_time"))
        return SessionStatus(details.get("state") == "closed", bill.seconds)

    @_remote
    def close_session(self, session: str) -> None:
        # The client marks its object as closed even when the call fails.
        copy.copy(self._session(session)).close()

    def _keep(self, job: RuntimeJobV2) -> str:
        self._jobs.setdefault(job.job_id(), job)
        for old in list(self._jobs)[:-_JOBS_KEPT]:
            self._jobs.pop(old, None)
        return str(job.job_id())

    def _job(self, job_id: str) -> RuntimeJobV2:
        job = self._jobs.get(job_id) or self._backend.service.job(job_id)
        self._keep(job)
        return job

    def _session(self, session: str) -> Session:
        if session not in self._sessions:
            self._sessions[session] = self._attach(session)
        return self._sessions[session]

    def _attach(self, session: str) -> Session:
        # The client accepts only the class that matches the session's mode.
        for kind in (Session, Batch):
            with contextlib.suppress(IBMInputValueError):
                return kind.from_id(session, self._backend.service)
        raise SessionClosedError(f"IBM no longer knows session {session}.")

    def _failure_reason(self, job: RuntimeJobV2) -> str:
        # Only the exception carries the error code in every case.
        try:
            job.result()
        except (RuntimeJobFailureError, RuntimeJobMaxTimeoutError) as error:
            reason = str(error.message).removeprefix("Unable to retrieve job result. ")
            return self.transport.redacted(reason)
        return "no reason given"
