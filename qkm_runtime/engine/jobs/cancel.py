"""Cancelling the jobs at IBM that nobody wants, since a job that runs is billed.

There are three kinds, and `cancel_and_confirm` cancels them all:

- A *copy* is a second job with the same tag, left by a proxy or by a submit that arrived late.
- A *withdrawn* job carries nothing but requests that their callers have cancelled.
- `qkm cancel` gives up all the open jobs of a run, from outside it.
"""

import contextlib
import time
from collections.abc import Set
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal

from qkm_runtime.devices.backends import Backend, is_real
from qkm_runtime.devices.errors import DeviceError, JobNotFoundError
from qkm_runtime.devices.protocol import BilledDevice, JobStatus
from qkm_runtime.engine.accounting.costs import Costs
from qkm_runtime.engine.events import Events
from qkm_runtime.engine.jobs.connecting import connect
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.jobs.runner import CANCEL_FACT, job_contents
from qkm_runtime.engine.jobs.sessions import Sessions
from qkm_runtime.engine.jobs.submission import Submitter
from qkm_runtime.engine.journal.database import Database
from qkm_runtime.engine.journal.journal import Journal
from qkm_runtime.engine.journal.records import OPEN_STATES, Job, JobState
from qkm_runtime.engine.options import EngineOptions
from qkm_runtime.engine.retries import DeviceCaller, OutageError
from qkm_runtime.errors import QkmError

_TRIES = 6
# For calls that a user's script is waiting for.
_QUICK_TRIES = 4


async def cancel_and_confirm(
    device: BilledDevice, caller: DeviceCaller, job_id: str, tries: int = _TRIES
) -> JobStatus:
    """Ask IBM to cancel a job, and return its status afterwards.

    Only the status says whether the job was cancelled: it may have finished first, or IBM may
    have ignored the call. Likewise, a call that failed matters only if the job is still open.

    Raises:
        JobNotFoundError: IBM does not know the job.
    """
    failure = None
    try:
        with contextlib.suppress(JobNotFoundError):
            await caller.call("cancel a job", partial(device.cancel, job_id), tries=tries)
    except (DeviceError, OutageError) as error:
        failure = error
    status = await caller.call("read a job's status", partial(device.status, job_id), tries=tries)
    if failure is not None and status.state in OPEN_STATES:
        raise failure
    return status


class Canceller:
    """The part of a run that cancels copies and withdrawn jobs. Its failures never stop the run.

    Args:
        device: The run's device.
        run: The run.
        withdrawn_requests: The keys of the cancelled requests, which the runner keeps up to date.

    Attributes:
        withdrawn_jobs: The tags of the withdrawn jobs that IBM has been asked to cancel.
    """

    def __init__(
        self, device: BilledDevice, run: RunContext, withdrawn_requests: Set[str] = frozenset()
    ) -> None:
        self._device = device
        self._journal = run.journal
        self._caller = run.caller
        self._events = run.events
        self._submitter = Submitter(device, run)
        self._withdrawn_requests = withdrawn_requests
        self.withdrawn_jobs: set[str] = set()

    # Copies

    async def keep_oldest_copy(self, job: Job) -> None:
        """Point a new job's `id` at its oldest sound copy, and cancel the others.

        The oldest is first in the queue, or has already run and been paid for.
        """
        with self._caller.optional("look for copies of a job"):
            ids = await self._ids_with_tag(job)
            if len(ids) > 1:
                for job_id in ids:
                    if await self._is_usable(job, job_id):
                        job.id = job_id
                        self._journal.put_job(job)
                        break
            await self._cancel_other_ids(job, ids)

    async def cancel_copies(self, job: Job) -> None:
        """Cancel every job at IBM that has this job's tag and not its id."""
        with self._caller.optional("look for copies of a job"):
            await self._cancel_other_ids(job, await self._ids_with_tag(job))

    async def cancel_unchecked_copies(self) -> None:
        """Look for copies of each job whose last search an earlier process may not have made.

        A job's bill is read after that search, so these are the jobs that ended and have no bill.
        """
        for job in self._journal.jobs():
            if job.copy_of is None and job.id and job.ended and job.seconds is None:
                await self.cancel_copies(job)

    async def cancel_open_copies(self) -> None:
        """Try again to cancel the copies that are still open after their jobs have ended."""
        open_jobs = self._journal.open_jobs
        for tag in dict.fromkeys(job.original_tag for job in open_jobs.values()):
            if tag not in open_jobs:
                await self.cancel_copies(self._journal.job(tag))

    async def _ids_with_tag(self, job: Job) -> list[str]:
        """Return the ids of the job and its copies, oldest first."""
        find = partial(self._device.find, job.tag)
        ids = await self._caller.call("search for copies", find, tries=_QUICK_TRIES)
        if job.id is not None and job.id not in ids:
            return [*ids, job.id]
        return ids

    async def _is_usable(self, job: Job, job_id: str) -> bool:
        if self._journal.find_job(_copy_tag(job, job_id)) is not None:
            # It has been given up as a copy before.
            return False
        read_status = partial(self._device.status, job_id)
        status = await self._caller.call("read a job's status", read_status)
        return status.state not in ("failed", "cancelled")

    async def _cancel_other_ids(self, job: Job, ids: list[str]) -> None:
        for job_id in ids:
            if job_id != job.id:
                await self._cancel_copy(job, job_id)

    async def _cancel_copy(self, job: Job, job_id: str) -> None:
        """Cancel a copy, and journal it as a job of its own so that its cost is counted."""
        tag = _copy_tag(job, job_id)
        known = self._journal.find_job(tag)
        if known is not None and known.state not in OPEN_STATES:
            return
        copy = replace(job, tag=tag, id=job_id, copy_of=job.tag, state="queued", reason="A copy.")
        copy.started = copy.ended = copy.seconds = None
        self._journal.put_job(copy)
        copy.state = (await cancel_and_confirm(self._device, self._caller, job_id)).state
        # One that IBM would not cancel stays open: it is charged, and the next search tries again.
        if copy.state not in OPEN_STATES:
            copy.ended = time.time()
        self._journal.put_job(copy)
        self._events.emit("copy_cancelled", job=job_id, state=copy.state)

    # Withdrawn jobs

    def is_withdrawn(self, job: Job) -> bool:
        """Return whether the job carries nothing but requests that have been cancelled."""
        if not self._withdrawn_requests:
            return False
        requests = self._journal.requests_in(job.tag)
        return bool(requests) and requests <= self._withdrawn_requests

    async def cancel_withdrawn_jobs(self) -> None:
        """Cancel the withdrawn jobs now, and not at their next poll, which may never come.

        Their pollers journal the outcome. A job that has no id yet is cancelled at its first poll,
        or else by `end_withdrawn_jobs`.
        """
        for job in self._open_withdrawn_jobs():
            if job.id is not None and job.tag not in self.withdrawn_jobs:
                with self._caller.optional("cancel a job"):
                    await self._cancel_withdrawn(job.tag, job.id)

    async def end_withdrawn_jobs(self) -> None:
        """Cancel the withdrawn jobs and journal the outcome, once they have no pollers any more.

        A job that IBM did not cancel stays open, for a resume to collect.
        """
        for job in self._open_withdrawn_jobs():
            with self._caller.optional("cancel a job"):
                if job.id is None and job.tries > 0:
                    job.id = await self._submitter.search(job)
                if job.id is not None:
                    status = await self._cancel_withdrawn(job.tag, job.id)
                    if status.state == "cancelled":
                        _mark_ended(job, "cancelled", "Cancelled by its caller.")
                elif job.tries == 0:
                    _mark_ended(job, "unsent", "Cancelled by its caller.")
                self._journal.put_job(job)

    def _open_withdrawn_jobs(self) -> list[Job]:
        jobs = map(self._journal.job, self._journal.open_jobs)
        return [job for job in jobs if self.is_withdrawn(job)]

    async def _cancel_withdrawn(self, tag: str, job_id: str) -> JobStatus:
        self.withdrawn_jobs.add(tag)
        return await cancel_and_confirm(self._device, self._caller, job_id, _QUICK_TRIES)


@dataclass(frozen=True)
class Cancellation:
    """What `qkm cancel` did.

    Attributes:
        jobs: The number of jobs that were cancelled.
        sessions: The number of sessions that were closed.
        kept_results: The ids of the finished jobs whose results a resume will collect.
        given_up_results: The ids of the finished jobs whose work a resume will send again.
    """

    jobs: int = 0
    sessions: int = 0
    kept_results: tuple[str, ...] = ()
    given_up_results: tuple[str, ...] = ()


async def cancel_run(
    folder: Path, account: str | None = None, *, give_up_results: bool = False
) -> Cancellation:
    """Cancel the open jobs of the run in `folder` and close its sessions, even if it is live.

    Args:
        folder: The run's folder.
        account: A saved account that reaches the run's instance, if the run's own does not.
        give_up_results: Whether to give up each finished job whose result cannot be fetched now.

    Raises:
        QkmError: IBM left a job or a session open.
    """
    with contextlib.closing(Journal(Database(folder, writer=False))) as journal:
        jobs = [job for job in journal.jobs() if job.state in OPEN_STATES]
        n_sessions = sum(session.needs_closing for session in journal.sessions())
        # This comes before any call, so that a live run does not take what follows for an expiry.
        journal.put_fact(CANCEL_FACT, time.time())
        address = journal.address()
        stored_options = journal.fact("engine_options") or {}
        if address is None or not is_real(address) or stored_options.get("rehearse"):
            return Cancellation()
        if not (jobs or n_sessions):
            return Cancellation()

        # The jobs are where the journal says, whatever payer the last call asked for.
        options = EngineOptions(**stored_options | {"account": None, "instance": None})
        events = Events()
        caller = DeviceCaller(options, events, simulated=False)
        run = RunContext(journal, Costs(journal), caller, events, options)
        device = await connect(address.replaced(account=account or address.account), run)
        states = {job.tag: await _give_up_job(job, device, run) for job in jobs if job.id}
        sessions = Sessions(device, run)
        await sessions.close()
        # A search can take a while, during which those jobs could start and a Session would bill.
        states |= {job.tag: await _give_up_job(job, device, run) for job in jobs if not job.id}
        canceller = Canceller(device, run)
        for job in jobs:
            if job.id and job.copy_of is None:
                await canceller.cancel_copies(job)

        kept = []
        given_up = []
        for job in jobs:
            if job.id and job.copy_of is None and states[job.tag] == "done":
                if give_up_results and await _give_up_if_result_is_lost(job, job.id, device, run):
                    given_up.append(job.id)
                else:
                    kept.append(job.id)

    n_cancelled = list(states.values()).count("cancelled")
    not_done = [f"cancel {job.id}" for job in jobs if states[job.tag] in OPEN_STATES]
    not_done += [f"close {session.id}" for session in sessions.still_open()]
    if not_done:
        raise QkmError(
            f"Cancelled {n_cancelled} job(s), but IBM did not {' or '.join(not_done)}, "
            "which may still be open. Try again, or do it on IBM's platform."
        )
    return Cancellation(n_cancelled, n_sessions, tuple(kept), tuple(given_up))


async def close_abandoned_sessions(backend: Backend, run: RunContext) -> None:
    """Close the sessions that a killed process left open, for a run that sent nothing itself.

    A Session bills until it is closed. If IBM cannot be reached, the user is told.
    """
    journal = run.journal
    if not any(session.needs_closing for session in journal.sessions()):
        return
    if isinstance(backend, str) and (address := journal.address()):
        backend = address.replaced(account=run.options.account or address.account)
    run = replace(run, options=replace(run.options, account=None, instance=None))
    with contextlib.suppress(QkmError):
        sessions = Sessions(await connect(backend, run), run)
        await sessions.close()
        await sessions.read_bills()
    for session in journal.sessions():
        if session.needs_closing:
            run.events.announce_open_session(session.id)


async def _give_up_job(
    job: Job, device: BilledDevice, run: RunContext
) -> JobState | Literal["not found"]:
    """Cancel a job for `qkm cancel`, and return its state, or "not found" if no search shows it.

    A job that is done, that IBM would not cancel, or that was not found stays open in the
    journal, so that a resume collects it.
    """
    if job.id is None:
        job.id = await Submitter(device, run).search(job, tries=_TRIES)
        if job.id is None:
            return "not found"
    # A job that IBM no longer knows is given up too, which lets a resume send its work again.
    with contextlib.suppress(JobNotFoundError):
        state = (await cancel_and_confirm(device, run.caller, job.id)).state
        if state == "done" or state in OPEN_STATES:
            return state
    _mark_ended(job, "cancelled", "Cancelled with `qkm cancel`.")
    run.journal.put_job(job)
    return "cancelled"


async def _give_up_if_result_is_lost(
    job: Job, job_id: str, device: BilledDevice, run: RunContext
) -> bool:
    """Mark a finished job as failed if its result cannot be fetched, and return whether it was."""
    fetch = partial(device.result, job_id, job_contents(run.journal, job))
    try:
        await run.caller.call("fetch a job's result", fetch, large=True, tries=_TRIES)
    except (DeviceError, OutageError) as error:
        failure = error
    else:
        return False
    # This raises if all of IBM is out of reach, which says nothing about the one result. A status
    # would not show that, since the client remembers a finished job's.
    await run.caller.call("search for a job", partial(device.find, job.tag), tries=_TRIES)
    # A job that has started counts in the run's cost.
    job.started = job.started or time.time()
    _mark_ended(job, "failed", f"Its result was given up with `qkm cancel`. {failure}")
    run.journal.put_job(job)
    return True


def _mark_ended(job: Job, state: JobState, reason: str) -> None:
    job.state = state
    job.ended = time.time()
    job.reason = reason


def _copy_tag(job: Job, job_id: str) -> str:
    """Return the name under which a copy of `job` is journalled."""
    return f"{job.tag}/{job_id}"
