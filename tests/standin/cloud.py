"""The service's state and rules: how jobs and sessions live, end and are billed."""

import functools
import math
import threading
from collections import Counter, defaultdict, deque
from dataclasses import dataclass

from . import login
from .devices import QUEUE_LENGTHS, Device
from .messages import Refusal
from .records import SECONDS_PER_JOB, SECONDS_PER_ROW, Instance, Job, Session

MAX_TAGS = 8
MAX_TAG_LENGTH = 86
SESSION_CLOSED = 1217
PAST_ITS_OWN_LIMIT = 1304
RAN_TOO_LONG = 1305
NO_SESSIONS_ON_PLAN = 1352
INVALID_CIRCUIT = 1517
TOO_MANY_EXECUTIONS = 1520
BAD_DELAY = 1602
TOO_MANY_INSTRUCTIONS = 6073
LEAST_DELAY_ON_HERON = 20e-6
_OVERSIZE_REASON = "The job exceeds the system limit on the number of executions."
_CLOSED_REASON = "Session has been closed."


def _locked(method):
    @functools.wraps(method)
    def locked(self, *args, **kwargs):
        with self.lock:
            return method(self, *args, **kwargs)

    return locked


@dataclass
class _PlannedFailure:
    code: int
    reason: str
    seconds: float
    remaining: float


class Cloud:
    """The package docstring explains the settings."""

    def __init__(self, seed=0):
        self.seed = seed
        self.open_plan = False
        self.max_executions = 10_000_000
        self.max_control_instructions = 26_800_000
        self.oversize = "fail"
        self.max_job_seconds = 3 * 3600
        self.usage_limit_reached = False
        self.usage_limit_seconds = None
        self.usage_allocation_seconds = None
        self.over_limit = "queue"
        self.token_revoked = False
        self.running_polls = 0
        self.search_lag = 0
        self.billing_lag = 0
        self.usage_fields = {"seconds", "units", "details"}
        self.seconds_a_unit = 60.0
        self.hide_failed_usage = False
        self.used_by_others = 0.0
        self.latency = 0.0
        self.submits_a_minute = None
        self.bill_factor = 1.0
        self.execution_factor = 1.0
        self.row_factor = 1.0
        self.short_delay_bad_starts = 0.0
        self.session_refusal = NO_SESSIONS_ON_PLAN
        self.own_devices = None
        self.other_instances = {}
        self.now = 0.0

        self.devices = {name: Device(name, length) for name, length in QUEUE_LENGTHS.items()}
        self.jobs = []
        self.sessions = []
        self.lock = threading.RLock()
        self._held = False
        self._planned_failures = []
        self._submitted_at = deque(maxlen=100)
        self._contents = Counter()
        self._billed_alone = 0.0
        self._by_id, self._by_tag = {}, defaultdict(list)

    # What tests do to the service.

    def hold(self):
        self._held = True

    def release(self):
        self._held = False

    @_locked
    def run_queued(self):
        """End every pending job now, held or not, as if the queue moved while nobody polled."""
        for job in self.jobs:
            if job.pending:
                self._run(job)

    @_locked
    def cancel(self, job_id):
        job = self.job(job_id)
        if not job.pending:
            raise Refusal(409, f"The job is {job.state} and cannot be cancelled.")
        job.end("Cancelled")

    @_locked
    def relabel(self, job_id, status):
        """Report this status for the job, whatever its state. None ends that."""
        self.job(job_id).label = status

    def add_instance(self, name, *, open_plan, devices, token=login.TOKEN):
        """A further instance of the token's account, with no usage limit. Returns its CRN."""
        crn = login.INSTANCE.replace(":instance:", f":{name}:")
        self.other_instances[crn] = Instance(name, open_plan, devices, token)
        return crn

    def add_device(self, name, queue_length=0):
        self.devices[name] = Device(name, queue_length)

    def forget(self, job_id):
        """Answer 404 for this job from now on. It stays on the bill."""
        self.job(job_id).forgotten = True

    @_locked
    def fail_jobs(self, code, reason="The job failed.", times=1, seconds=2.0):
        """Fail the next jobs that run; with `times=None`, all until `stop_failing_jobs()`."""
        remaining = math.inf if times is None else times
        self._planned_failures.append(_PlannedFailure(code, reason, seconds, remaining))

    @_locked
    def stop_failing_jobs(self):
        self._planned_failures.clear()

    @_locked
    def advance(self, seconds):
        """Let time pass in the sessions that have run a job. One past its `max_ttl` expires."""
        self.now += seconds
        for session in self.sessions:
            if session.state != "active":
                continue
            passed = min(seconds, max(session.max_ttl - session.age, 0))
            session.age += passed
            if session.mode == "dedicated":
                session.elapsed_time += passed
            if passed < seconds:
                self._expire(session, "failed")

    @_locked
    def expire_sessions(self, queued_end_as="failed"):
        for session in self.sessions:
            self._expire(session, queued_end_as)

    # What tests ask of it.

    def job(self, job_id):
        return self._by_id[job_id]

    def tagged(self, tag):
        return self._by_tag[tag]

    @property
    def completed(self):
        return [job for job in self.jobs if job.state == "Completed"]

    @property
    def billed_seconds(self):
        return self._billed_alone + sum(session.elapsed_time for session in self.sessions)

    @property
    def exhausted(self):
        limit = self.usage_limit_seconds
        return self.usage_limit_reached or (limit is not None and self.billed_seconds >= limit)

    def is_exhausted(self, instance):
        return instance not in self.other_instances and self.exhausted

    def repeated_work(self):
        """The units of work that several jobs completed, each with the number of those jobs."""
        counts = Counter(unit for job in self.completed for unit in set(job.work))
        return {unit: count for unit, count in counts.items() if count > 1}

    def repeated_jobs(self):
        return [job for job in self.completed if job.repeat]

    # What the routes ask of it.

    @_locked
    def open_session(self, backend, mode, max_ttl, instance):
        open_plan = self.other_instances.get(instance, self).open_plan
        if mode == "dedicated" and open_plan:
            message = "You are not authorized to run a session when using the open plan."
            raise Refusal(400, message, self.session_refusal)
        if mode == "dedicated" and self.devices[backend].is_mock:
            raise Refusal(400, "Sessions are not supported on mock devices.")
        longest = 600 if open_plan else 8 * 3600
        session_id = f"session-{len(self.sessions) + 1:04}"
        self.sessions.append(Session(session_id, backend, mode, min(max_ttl or longest, longest)))
        self.sessions[-1].instance = instance
        return self.sessions[-1]

    @_locked
    def cancel_session(self, session):
        session.stop_accepting("cancel")
        for job in session.jobs:
            if job.pending:
                job.end("Cancelled")

    @_locked
    def submit(self, **fields):
        job = Job(id=f"job-{len(self.jobs) + 1:04}", **fields)
        self._admit(job)
        device = self.devices[job.backend]
        job.default_rep_delay = device.configuration["default_rep_delay"] * 1e-6
        job.durations = list(map(device.duration, job.program.circuits))
        if job.rep_delay < 0.999 * job.default_rep_delay:
            job.bad_starts = self.short_delay_bad_starts
        self._keep_to_the_rate()
        self.jobs.append(job)
        self._by_id[job.id] = job
        for tag in job.tags:
            self._by_tag[tag].append(job)
        if job.session:
            job.session.jobs.append(job)
        return job

    @_locked
    def poll(self, job):
        if not job.pending or self._held or job.label:
            return
        if self.is_exhausted(job.instance) and not job.is_mock:
            return
        if job.running_polls < self.running_polls:
            job.running_polls += 1
            job.state = "Running"
        else:
            self._run(job)

    def _keep_to_the_rate(self):
        """The clock moves on by the wait, so that the client need not really wait."""
        most, times = self.submits_a_minute, self._submitted_at
        if most and len(times) >= most and (opens_at := times[-most] + 60) > self.now + 1e-9:
            # The queue moves during the wait. Otherwise a job would be billed on top of the wait
            # or within it, according to whether its poll or this submit came first.
            for job in self.jobs:
                self.poll(job)
            self.advance(max(opens_at - self.now, 0))
            raise Refusal(429, "Too many job submissions.")
        times.append(self.now)

    def _admit(self, job):
        if len(job.tags) > MAX_TAGS or any(len(tag) > MAX_TAG_LENGTH for tag in job.tags):
            raise Refusal(400, f"At most {MAX_TAGS} tags of {MAX_TAG_LENGTH} characters.", 1002)
        if job.session and not job.session.accepting_jobs:
            raise Refusal(400, _CLOSED_REASON, SESSION_CLOSED)
        if job.session and job.session.backend != job.backend:
            raise Refusal(400, "The job's backend is not its session's.", 1002)
        if self.over_limit == "refuse" and self.is_exhausted(job.instance):
            raise Refusal(409, "The instance has reached its usage limit.")
        if self.oversize == "refuse" and job.executions > self.max_executions:
            raise Refusal(400, _OVERSIZE_REASON, TOO_MANY_EXECUTIONS)

    def _run(self, job):
        """Decide a job's end. Its samples are drawn later, outside the lock, if asked for."""
        if self.latency:
            if job.session:
                job.session.started = True
            self.advance(self.latency)
            if not job.pending:
                return
        if failure := self._validation_failure(job) or self._run_failure(job):
            # IBM reports a job that ran too long as cancelled.
            stopped = failure[0] in (PAST_ITS_OWN_LIMIT, RAN_TOO_LONG)
            job.end("Cancelled" if stopped else "Failed", *failure)
        else:
            content = job.program.content
            job.repeat = self._contents[content]
            self._contents[content] += 1
            job.end("Completed", seconds=self._seconds_of(job))
        self.now += job.seconds
        if job.session is None and not job.is_mock:
            self._billed_alone += job.seconds

    def _seconds_of(self, job):
        shots = job.full_seconds - SECONDS_PER_JOB
        rows = (self.row_factor - 1) * SECONDS_PER_ROW * sum(job.program.sizes)
        return self.bill_factor * (job.full_seconds + (self.execution_factor - 1) * shots + rows)

    def _validation_failure(self, job):
        if job.executions > self.max_executions:
            return TOO_MANY_EXECUTIONS, _OVERSIZE_REASON
        if job.program.control_instructions() > self.max_control_instructions:
            return TOO_MANY_INSTRUCTIONS, "The size of the job exceeds the memory limits."
        if unsupported := self.devices[job.backend].unsupported(sorted(job.program.operations)):
            name, qubits = unsupported
            reason = f"The instruction {name} on qubits {qubits} is not supported by the target."
            return INVALID_CIRCUIT, reason
        if not self.devices[job.backend].takes_delay(job.rep_delay):
            return BAD_DELAY, "The rep_delay is not valid."
        if not job.program.has_finite_angles():
            return INVALID_CIRCUIT, "A gate's angle is not a finite number."
        return None

    def _run_failure(self, job):
        for planned in self._planned_failures:
            if planned.remaining > 0:
                planned.remaining -= 1
                return planned.code, planned.reason, planned.seconds
        allowed = min(self.max_job_seconds, job.max_execution_time or math.inf)
        # Heron's configuration allows such a delay, and the job then hangs.
        hangs = self.devices[job.backend].family == "Heron" and job.rep_delay < LEAST_DELAY_ON_HERON
        if hangs or self._seconds_of(job) > allowed:
            return RAN_TOO_LONG, "RAN TOO LONG", allowed
        return None

    def _expire(self, session, queued_end_as):
        ending = {
            "failed": ("Failed", SESSION_CLOSED, _CLOSED_REASON),
            # With no reason, so only the session's state tells it from the user's own cancel.
            "cancelled": ("Cancelled",),
        }[queued_end_as]
        session.stop_accepting("expiry")
        for job in session.jobs:
            if job.pending:
                job.end(*ending)
