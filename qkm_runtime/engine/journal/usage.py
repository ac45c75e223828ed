"""What a run has cost: IBM's own figure where it is known, and the forecast elsewhere."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from qkm_runtime.engine.journal.journal import Journal
from qkm_runtime.engine.journal.records import OPEN_STATES, Job
from qkm_runtime.engine.journal.totals import has_run
from qkm_runtime.errors import BudgetError

# A bill has come in resource units alone, so its seconds are our estimate.
ESTIMATED_FACT = "bills_estimated"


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
    jobs, prices = journal.jobs(), journal.prices
    sent = Counter(job.session for job in jobs if job.id)
    idle = {
        s.id: journal.totals.idle(s, prices) / sent[s.id] for s in journal.sessions() if sent[s.id]
    }

    def charge(job: Job) -> float:
        due = has_run(job) or job.state in OPEN_STATES
        own = prices.seconds(job.forecast) * due if job.seconds is None else job.seconds
        return own + (idle.get(job.session or "", 0.0) if job.id else 0.0)

    return [(job, charge(job)) for job in jobs]


def usage_of(journal: Journal, requests: Iterable[str] | None = None) -> Usage:
    """The whole run's usage, or the share of it that some requests caused."""
    part = None if requests is None else journal.executions_by_job(requests)
    by_our_clock = {s.id for s in journal.sessions() if s.mode == "session" and s.seconds is None}
    jobs, executions, seconds, billed = 0, 0, 0.0, not journal.fact(ESTIMATED_FACT)
    for job, charge in charges(journal):
        own = job.executions if part is None else part.get(job.copy_of or job.tag, 0)
        if own and job.id is not None:
            jobs += 1
            executions += own if job.state == "done" else 0
            seconds += charge * own / job.executions
            billed &= job.seconds is not None and job.session not in by_our_clock
    return Usage(jobs, executions, round(seconds, 6), billed and jobs > 0)


def shares_by_request(
    journal: Journal, requests: list[str] | None = None
) -> dict[str, list[tuple[Job, float]]]:
    """The jobs that were sent for each request, with its seconds of each."""
    found: dict[str, list[tuple[Job, float]]] = defaultdict(list)
    sent = defaultdict(list)
    for job, charge in charges(journal):
        if job.id is not None:
            sent[job.copy_of or job.tag].append((job, charge))
    for request, tag, own in journal.executions_by_piece(requests):
        found[request] += [(job, charge * own / job.executions) for job, charge in sent[tag]]
    return found


def check_budget(used: float, forecast: float, budget: float) -> None:
    if used + forecast > budget:
        raise BudgetError(
            f"Stopped within the budget: {used:.1f} QPU seconds are used, the next job needs about "
            f"{forecast:.1f}, and max_qpu_seconds is {budget:g}. Raise it to go on.",
            used,
        )


def history_of(journal: Journal, requests: Iterable[str] | None = None) -> dict[str, Any]:
    """The run's `provenance`, its `retries`, and its `jobs` or those that carried `requests`."""
    own = None if requests is None else journal.executions_by_job(requests)
    jobs = [asdict(job) for job in journal.jobs() if own is None or (job.copy_of or job.tag) in own]
    return {"provenance": journal.fact("provenance"), "jobs": jobs, "retries": journal.retries()}
