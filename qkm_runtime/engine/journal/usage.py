"""What a run has cost: IBM's own figure where it is known, and the forecast elsewhere."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from qkm_runtime.engine.journal.journal import Journal
from qkm_runtime.engine.journal.prices import Prices
from qkm_runtime.engine.journal.records import OPEN_STATES, Job
from qkm_runtime.engine.journal.totals import has_run
from qkm_runtime.errors import BudgetError

# The fact that is set once a bill has come in resource units alone, whose seconds are an estimate.
ESTIMATED_FACT = "bills_estimated"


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


def charges(journal: Journal) -> list[tuple[Job, float]]:
    """Return each job with its QPU seconds. A Session's idle time is split among its jobs."""
    jobs = journal.jobs()
    prices = journal.prices
    n_sent = Counter(job.session for job in jobs if job.id)
    idle_per_job: dict[str | None, float] = {
        session.id: journal.totals.idle(session, prices) / n_sent[session.id]
        for session in journal.sessions()
        if n_sent[session.id]
    }
    charged = []
    for job in jobs:
        idle = idle_per_job.get(job.session, 0.0) if job.id else 0.0
        charged.append((job, _job_seconds(job, prices) + idle))
    return charged


def usage_of(journal: Journal, requests: Iterable[str] | None = None) -> Usage:
    """Return the whole run's usage, or the share of it that the requests with these keys caused.

    A shared job's seconds are divided by executions.
    """
    requested = None if requests is None else journal.executions_by_job(requests)
    unbilled_sessions = {
        session.id
        for session in journal.sessions()
        if session.mode == "session" and session.seconds is None
    }
    n_jobs = 0
    n_executions = 0
    seconds = 0.0
    all_billed = not journal.fact(ESTIMATED_FACT)
    for job, charge in charges(journal):
        executions = job.executions if requested is None else requested.get(_original_tag(job), 0)
        if not executions or job.id is None:
            continue
        n_jobs += 1
        seconds += charge * executions / job.executions
        if job.state == "done":
            n_executions += executions
        if job.seconds is None or job.session in unbilled_sessions:
            all_billed = False
    return Usage(n_jobs, n_executions, round(seconds, 6), billed=all_billed and n_jobs > 0)


def shares_by_request(
    journal: Journal, requests: list[str] | None = None
) -> dict[str, list[tuple[Job, float]]]:
    """Return the jobs that were sent for each request, with its QPU seconds of each."""
    sent_by_tag = defaultdict(list)
    for job, charge in charges(journal):
        if job.id is not None:
            sent_by_tag[_original_tag(job)].append((job, charge))
    shares: dict[str, list[tuple[Job, float]]] = defaultdict(list)
    for request, tag, executions in journal.executions_by_piece(requests):
        for job, charge in sent_by_tag[tag]:
            shares[request].append((job, charge * executions / job.executions))
    return shares


def check_budget(used: float, forecast: float, budget: float) -> None:
    """Raise `BudgetError` if a job's forecast does not fit in what is left. All are QPU seconds."""
    if used + forecast > budget:
        raise BudgetError(
            f"Stopped within the budget: {used:.1f} QPU seconds are used, the next job needs about "
            f"{forecast:.1f}, and max_qpu_seconds is {budget:g}. Raise it to go on.",
            used,
        )


def history_of(journal: Journal, requests: Iterable[str] | None = None) -> dict[str, Any]:
    """Return the run's `provenance`, its `retries`, and its `jobs` or those of some requests."""
    jobs = journal.jobs()
    if requests is not None:
        tags = journal.executions_by_job(requests).keys()
        jobs = [job for job in jobs if _original_tag(job) in tags]
    return {
        "provenance": journal.fact("provenance"),
        "jobs": [asdict(job) for job in jobs],
        "retries": journal.retries(),
    }


def _job_seconds(job: Job, prices: Prices) -> float:
    """Return a job's bill, or its forecast if a bill is still to come."""
    if job.seconds is not None:
        return job.seconds
    if has_run(job) or job.state in OPEN_STATES:
        return prices.seconds(job.forecast)
    return 0.0


def _original_tag(job: Job) -> str:
    """Return the tag under which the job's pieces are stored. A copy has none of its own."""
    return job.copy_of or job.tag
