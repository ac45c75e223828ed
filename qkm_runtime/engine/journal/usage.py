"""What a run has cost: IBM's own figure where it is known, and the forecast elsewhere."""

import time
from collections.abc import Iterable
from dataclasses import dataclass

from qkm_runtime.engine.journal.journal import OPEN_STATES, Job, Journal, SessionRecord
from qkm_runtime.errors import BudgetError

# IBM closes a session that has had no job for this long.
_SESSION_IDLE_LIMIT = 1800


@dataclass(frozen=True)
class Usage:
    """What has been spent. An execution is one shot of the whole device."""

    jobs: int
    executions: int
    qpu_seconds: float
    # True when every second in it is the service's own figure.
    billed: bool


def charges(journal: Journal) -> list[tuple[Job, float]]:
    """Each job's seconds. A Session's idle time is spread over its jobs."""
    jobs = journal.jobs()
    seconds = {job.tag: _own_seconds(job) for job in jobs}
    for session in journal.sessions():
        inside = [job for job in jobs if job.session == session.id and job.id]
        if session.mode == "session" and inside:
            # A job that has not ended is still to be paid for, on top of the clock so far.
            busy = sum(seconds[job.tag] for job in inside if job.ended)
            idle = _wall_clock(session, inside) - busy
            for job in inside:
                seconds[job.tag] += max(idle, 0.0) / len(inside)
    return [(job, seconds[job.tag]) for job in jobs]


def usage_of(journal: Journal, requests: Iterable[str] | None = None) -> Usage:
    """The whole run's usage, or the share of it that some requests caused."""
    part = None if requests is None else journal.executions_by_job(requests)
    by_our_clock = {s.id for s in journal.sessions() if s.mode == "session" and s.seconds is None}
    jobs, executions, seconds, billed = 0, 0, 0.0, True
    for job, charge in charges(journal):
        own = job.executions if part is None else part.get(job.copy_of or job.tag, 0)
        if own and job.id is not None:
            jobs += 1
            executions += own if job.state == "done" else 0
            seconds += charge * own / job.executions
            billed &= job.seconds is not None and job.session not in by_our_clock
    return Usage(jobs, executions, round(seconds, 6), billed and jobs > 0)


def spent(journal: Journal) -> float:
    """What is used or promised, jobs in the queue included."""
    return sum(charge for _, charge in charges(journal))


def check_budget(used: float, forecast: float, budget: float) -> None:
    if used + forecast > budget:
        raise BudgetError(
            f"Stopped within the budget: {used:.1f} QPU seconds are used, the next job needs about "
            f"{forecast:.1f}, and max_qpu_seconds is {budget:g}. Raise it to go on."
        )


def _own_seconds(job: Job) -> float:
    if job.seconds is not None:
        return job.seconds
    ran = job.started is not None or job.state == "done"
    return job.forecast if ran or job.state in OPEN_STATES else 0.0


def _wall_clock(session: SessionRecord, jobs: list[Job]) -> float:
    if session.seconds is not None:
        return session.seconds
    starts = [job.started for job in jobs if job.started is not None]
    if not starts:
        return 0.0
    last_seen = max(job.ended or job.started or job.created for job in jobs)
    if not session.ours:
        return last_seen - min(starts)
    return min(session.ended or time.time(), last_seen + _SESSION_IDLE_LIMIT) - min(starts)
