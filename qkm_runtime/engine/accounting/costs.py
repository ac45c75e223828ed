"""What a run has cost: IBM's own figure where it is known, and the forecast elsewhere."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import astuple, dataclass

from qkm_runtime.devices.address import is_mock
from qkm_runtime.engine.accounting.forecasts import Prices
from qkm_runtime.engine.journal.journal import Journal
from qkm_runtime.engine.journal.records import OPEN_STATES, Job, SessionRecord

_PRICES_FACT = "prices"
# The fact that is set once a bill has come in resource units alone, whose seconds are an estimate.
_ESTIMATED_FACT = "bills_estimated"
# IBM closes a session that has had no job for this long.
_MAX_IDLE_SECONDS = 1800


@dataclass(frozen=True)
class Usage:
    """What has been spent.

    Attributes:
        jobs: The jobs that the device has taken.
        executions: The shots of the whole device that gave counts.
        qpu_seconds: The jobs' cost, with any Session's idle time.
        billed: Whether every one of those seconds is IBM's own figure.
    """

    jobs: int
    executions: int
    qpu_seconds: float
    billed: bool


@dataclass(frozen=True)
class SessionGaps:
    """The seconds that a run's Sessions have been billed beyond the time of their `jobs`."""

    jobs: int = 0
    seconds: float = 0.0


@dataclass
class _SessionTotals:
    """The sums over one session's ended jobs, and the span of time that its jobs cover."""

    billed_seconds: float = 0.0
    n_unbilled: int = 0
    unbilled_forecast: float = 0.0
    first_start: float = math.inf
    last_seen: float = -math.inf

    def add(self, job: Job, sign: int = 1) -> None:
        """Add an ended job, or with a `sign` of -1, take it out again."""
        if job.seconds is not None:
            self.billed_seconds += sign * job.seconds
        elif has_run(job):
            self.n_unbilled += sign
            self.unbilled_forecast += sign * job.forecast

    def seconds(self, prices: Prices) -> float:
        """Return the jobs' QPU seconds, with a forecast for each bill that is missing."""
        return self.billed_seconds + prices.seconds(self.unbilled_forecast, self.n_unbilled)


class Costs:
    """The cost of the jobs and sessions in a journal, and the prices that their bills show.

    It keeps running sums as the journal's jobs change, so that `spent` is no slower at the ten
    thousandth job.

    Attributes:
        journal: The run's journal.
        prices: What the run has learnt from its bills.
    """

    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        stored_prices = journal.fact(_PRICES_FACT)
        self.prices = Prices() if stored_prices is None else Prices(*stored_prices)
        # Jobs that are in no session are under None.
        self._by_session: dict[str | None, _SessionTotals] = defaultdict(_SessionTotals)
        journal.watch_jobs(self._update_totals)

    def spent(self) -> float:
        """Return the seconds of the ended jobs, of Sessions' idle time, and of the open jobs."""
        ended = sum(totals.seconds(self.prices) for totals in self._by_session.values())
        idle = sum(map(self._idle_seconds, self.journal.sessions()))
        return ended + idle + self.promised()

    def promised(self) -> float:
        """Return the forecast QPU seconds of the open jobs."""
        return sum(self.prices.seconds(job.forecast) for job in self.journal.open_jobs.values())

    def charges(self) -> list[tuple[Job, float]]:
        """Return each job with its QPU seconds. A Session's idle time is split among its jobs."""
        jobs = self.journal.jobs()
        n_sent = Counter(job.session for job in jobs if job.id)
        idle_per_job: dict[str | None, float] = {
            session.id: self._idle_seconds(session) / n_sent[session.id]
            for session in self.journal.sessions()
            if n_sent[session.id]
        }
        charged = []
        for job in jobs:
            idle = idle_per_job.get(job.session, 0.0) if job.id else 0.0
            charged.append((job, self._job_seconds(job) + idle))
        return charged

    def usage(self, requests: Iterable[str] | None = None) -> Usage:
        """Return the whole run's usage, or the share that the requests with these keys caused.

        A shared job's seconds are divided by executions.
        """
        requested = None if requests is None else self.journal.executions_by_job(requests)
        unbilled_sessions = {
            session.id
            for session in self.journal.sessions()
            if session.mode == "session" and session.seconds is None
        }
        n_jobs = 0
        n_executions = 0
        seconds = 0.0
        # A mock device's seconds are what the jobs would have cost.
        all_billed = not (self.bills_estimated or is_mock(self.journal.fact("device")))
        for job, charge in self.charges():
            executions = job.executions if requested is None else requested.get(job.original_tag, 0)
            if not executions or job.id is None:
                continue
            n_jobs += 1
            seconds += charge * executions / job.executions
            if job.state == "done":
                n_executions += executions
            if job.seconds is None or job.session in unbilled_sessions:
                all_billed = False
        return Usage(n_jobs, n_executions, round(seconds, 6), billed=all_billed and n_jobs > 0)

    def shares(self, requests: list[str] | None = None) -> dict[str, list[tuple[Job, float]]]:
        """Return the jobs that were sent for each request, with its QPU seconds of each."""
        sent_by_tag = defaultdict(list)
        for job, charge in self.charges():
            if job.id is not None:
                sent_by_tag[job.original_tag].append((job, charge))
        shares: dict[str, list[tuple[Job, float]]] = defaultdict(list)
        for request, tag, executions in self.journal.executions_by_piece(requests):
            for job, charge in sent_by_tag[tag]:
                shares[request].append((job, charge * executions / job.executions))
        return shares

    def session_gaps(self) -> SessionGaps:
        """Return the idle time of the Sessions that IBM has billed, with their number of jobs."""
        n_jobs = Counter(job.session for job in self.journal.jobs() if job.state == "done")
        billed = [
            session
            for session in self.journal.sessions()
            if session.mode == "session" and session.seconds is not None and n_jobs[session.id]
        ]
        return SessionGaps(
            sum(n_jobs[session.id] for session in billed), sum(map(self._idle_seconds, billed))
        )

    @property
    def bills_estimated(self) -> bool:
        """Return whether any bill's seconds are an estimate from resource units."""
        return bool(self.journal.fact(_ESTIMATED_FACT))

    def mark_estimated(self) -> None:
        """Journal that a bill's seconds are an estimate from resource units."""
        self.journal.decisions.once(_ESTIMATED_FACT, lambda: True)

    def learn_from_bill(self, job: Job, billed: float) -> None:
        """Let the seconds that a job was billed inform later forecasts."""
        self.prices = self.prices.with_bill(job.forecast, billed)
        self.journal.put_fact(_PRICES_FACT, astuple(self.prices))

    def _job_seconds(self, job: Job) -> float:
        """Return a job's bill, or its forecast if a bill is still to come."""
        if job.seconds is not None:
            return job.seconds
        if has_run(job) or job.state in OPEN_STATES:
            return self.prices.seconds(job.forecast)
        return 0.0

    def _idle_seconds(self, session: SessionRecord) -> float:
        """Return the seconds that a Session bills beyond those of its ended jobs."""
        totals = self._by_session.get(session.id)
        if session.mode != "session" or totals is None or totals.last_seen < 0:
            return 0.0
        duration = session.seconds
        if duration is None:
            # IBM has given no figure, so the Session is timed by this machine's clock.
            end = totals.last_seen
            if session.ours:
                end = min(session.ended or time.time(), end + _MAX_IDLE_SECONDS)
            duration = end - totals.first_start
        return max(duration - totals.seconds(self.prices), 0.0)

    def _update_totals(self, old: Job | None, new: Job | None) -> None:
        if old is not None and old.state not in OPEN_STATES:
            self._by_session[old.session].add(old, sign=-1)
        if new is None:
            return
        totals = self._by_session[new.session]
        if new.state not in OPEN_STATES:
            totals.add(new)
        if new.id is not None:
            totals.first_start = min(totals.first_start, new.started or math.inf)
            totals.last_seen = max(totals.last_seen, new.ended or new.started or new.created)


def has_run(job: Job) -> bool:
    """Return whether the job has been on the device, and so costs something."""
    return job.started is not None or job.state == "done"
