"""Cancelling a run's jobs from outside it, whether or not it is live."""

import contextlib
import time
from functools import partial
from pathlib import Path

from qkm_runtime.devices.backends import is_real
from qkm_runtime.devices.errors import JobNotFoundError
from qkm_runtime.devices.protocol import BilledDevice
from qkm_runtime.engine.database import Database
from qkm_runtime.engine.events import Events
from qkm_runtime.engine.jobs import CANCEL_FACT
from qkm_runtime.engine.journal import OPEN_STATES, Job, Journal
from qkm_runtime.engine.options import EngineOptions
from qkm_runtime.engine.retries import Calls
from qkm_runtime.engine.runtime import connect
from qkm_runtime.engine.sessions import Sessions

_TRIES = 6


async def cancel_run(folder: Path) -> tuple[int, int]:
    """Return the number of jobs cancelled and of sessions closed."""
    with contextlib.closing(Journal(Database(folder, writer=False))) as journal:
        # First, so that a live run does not take what follows for an expiry and resubmit.
        journal.put_fact(CANCEL_FACT, time.time())
        jobs = [job for job in journal.jobs() if job.state in OPEN_STATES]
        sessions = [session for session in journal.sessions() if session.ours and not session.ended]
        backend = journal.fact("device")
        if not (backend and is_real(backend) and (jobs or sessions)):
            return 0, 0
        options, events = EngineOptions(**journal.fact("engine_options")), Events()
        calls = Calls(options, events, simulated=False)
        device = await connect(backend, journal, calls, options)
        cancelled = [await _cancel_job(job, device, journal, calls) for job in jobs]
        await Sessions(device, options.mode, journal, calls, events).close()
        return sum(cancelled), len(sessions)


async def _cancel_job(job: Job, device: BilledDevice, journal: Journal, calls: Calls) -> bool:
    """A job that has already finished stays open in the journal, so a resume fetches it."""
    call = partial(calls.patiently, "cancel a job", tries=_TRIES)
    found = [job.id] if job.id else await call(partial(device.find, job.tag))
    states = []
    for job_id in found:
        with contextlib.suppress(JobNotFoundError):
            await call(partial(device.cancel, job_id))
            states.append((await call(partial(device.status, job_id))).state)
    if not found or "done" in states:
        return False
    job.id, job.state, job.ended = found[0], "cancelled", time.time()
    job.reason = "Cancelled with `qkm cancel`."
    journal.put_job(job)
    return True
