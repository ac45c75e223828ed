"""Cancelling a run's jobs from outside it, whether or not it is live."""

import contextlib
import time
from functools import partial
from pathlib import Path

from qkm_runtime.devices.backends import is_real
from qkm_runtime.devices.errors import JobNotFoundError
from qkm_runtime.devices.protocol import BilledDevice
from qkm_runtime.engine.events import Events
from qkm_runtime.engine.jobs.connecting import connect
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.jobs.retries import Caller
from qkm_runtime.engine.jobs.runner import CANCEL_FACT
from qkm_runtime.engine.jobs.sessions import Sessions
from qkm_runtime.engine.jobs.submission import Submitter
from qkm_runtime.engine.journal.database import Database
from qkm_runtime.engine.journal.journal import Journal
from qkm_runtime.engine.journal.records import OPEN_STATES, Job
from qkm_runtime.engine.options import EngineOptions
from qkm_runtime.errors import QkmError

_TRIES = 6


async def cancel_run(folder: Path) -> tuple[int, int]:
    """Return the number of jobs cancelled and of sessions closed."""
    with contextlib.closing(Journal(Database(folder, writer=False))) as journal:
        jobs = [job for job in journal.jobs() if job.state in OPEN_STATES]
        sessions = [session for session in journal.sessions() if session.ours and not session.ended]
        # Before any call, so that a live run does not take what follows for an expiry.
        journal.put_fact(CANCEL_FACT, time.time())
        backend = journal.fact("device")
        rehearsed = (journal.fact("engine_options") or {}).get("rehearse")
        if rehearsed or not (backend and is_real(backend) and (jobs or sessions)):
            return 0, 0
        options, events = (
            EngineOptions(**journal.fact("engine_options") | {"instance": None}),
            Events(),
        )
        run = RunContext(journal, Caller(options, events, simulated=False), events, options)
        device = await connect(backend, run)
        cancelled = [await _cancel_job(job, device, run) for job in jobs]
        submitter = Submitter(device, run)
        for job in jobs:
            if job.id and job.copy_of is None:
                await submitter.cancel_copies(job)
        closing = Sessions(device, run)
        await closing.close()
        left = [f"cancel {j.id}" for j, done in zip(jobs, cancelled, strict=True) if done is None]
        left += [f"close {session.id}" for session in closing.still_open()]
        if left:
            raise QkmError(
                f"Cancelled {cancelled.count(True)} job(s), but IBM did not {' or '.join(left)}, "
                "which may still be open. Try again, or do it on IBM's platform."
            )
        return cancelled.count(True), len(sessions)


async def _cancel_job(job: Job, device: BilledDevice, run: RunContext) -> bool | None:
    """None if IBM refused. That job, like a finished one, stays open for a resume to fetch."""
    call = partial(run.caller.patiently, "cancel a job", tries=_TRIES)
    job.id = job.id or next(iter(await call(partial(device.find, job.tag))), None)
    if job.id is None:
        return False
    with contextlib.suppress(JobNotFoundError):
        await call(partial(device.cancel, job.id))
    with contextlib.suppress(JobNotFoundError):
        state = (await call(partial(device.status, job.id))).state
        if state == "done":
            return False
        if state in OPEN_STATES:
            return None
    job.state, job.ended = "cancelled", time.time()
    job.reason = "Cancelled with `qkm cancel`."
    run.journal.put_job(job)
    return True
