"""The one session that serves a run: opened late, closed early, and replaced when it expires.

As in IBM's API, a *session* is either a Session or a Batch. A Session is *dedicated*: it holds the
device, and bills its idle time too.
"""

import contextlib
import math
import threading
import time
from functools import partial

import anyio

from qkm_runtime.devices.errors import (
    JobNotFoundError,
    SessionClosedError,
    SessionsRefusedError,
    TransientError,
)
from qkm_runtime.devices.protocol import BilledDevice, SessionMode
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.journal.database import Database
from qkm_runtime.engine.journal.journal import Journal
from qkm_runtime.engine.journal.records import SessionRecord
from qkm_runtime.engine.signals import (
    handling_signal,
    register_cleanup,
    unregister_cleanup,
    wait_for_handlers,
)
from qkm_runtime.errors import CallersSessionClosedError, InputError, QkmError

_MAX_SESSION_SECONDS = 8 * 3600
# IBM answers with one of these if a session no longer exists.
_SESSION_GONE = (SessionClosedError, JobNotFoundError)


class Sessions:
    """The part of a run that opens, replaces and closes the sessions that its jobs go into."""

    def __init__(self, device: BilledDevice, run: RunContext) -> None:
        self._device = device
        self._journal = run.journal
        self._caller = run.caller
        self._events = run.events
        self._requested_mode = run.options.mode
        is_batch = self._requested_mode == "batch" or device.is_mock
        self._mode: SessionMode = "batch" if is_batch else "session"
        # The first lock is among the run's tasks, and the second against a signal's handler.
        self._task_lock = anyio.Lock()
        self._signal_lock = threading.Lock()
        # The records are in memory too, so that a session is closed even when the disk is full.
        self._records = {session.id: session for session in run.journal.sessions()}
        self._billed_in_full: set[str] = set()

    async def get_or_open(self, budget_left: float | None) -> str | None:
        """Return the id of the session for the next job, or None in job mode.

        A new Session gets the seconds of `budget_left` as its time limit.
        """
        if self._device.callers_session is not None:
            return self._use_callers_session(*self._device.callers_session)
        async with self._task_lock:
            # One that a crashed process left open is reused or closed, or it would bill idle time.
            for session in self.still_open():
                if self._requested_mode in ("auto", session.mode):
                    return session.id
                await self._close(session)
            if self._requested_mode == "job":
                return None
            try:
                return await self._open(budget_left)
            except SessionsRefusedError as refusal:
                self.fall_back_to_batch(refusal)
                return await self._open(budget_left)

    def expected_mode(self) -> str:
        """Return whether the next job will likely run in a "session", a "batch" or as a "job"."""
        if self._device.callers_session is not None:
            return self._device.callers_session[1]
        if self._requested_mode != "auto":
            return self._requested_mode
        return "batch" if self._device.instance.plan == "open" else self._mode

    def fall_back_to_batch(self, refusal: SessionsRefusedError) -> None:
        """Use a Batch from now on, or raise if the user asked for the mode that was refused."""
        if self._requested_mode != "auto" or self._device.callers_session is not None:
            raise InputError(
                f"This IBM plan does not allow that kind of session. Use mode 'auto', 'batch' or "
                f"'job'. ({refusal})"
            )
        if self._mode == "session":
            self._mode = "batch"
            self._events.notice("mode", "This plan has no Sessions, so the run uses a Batch.")

    def is_dedicated(self, session_id: str | None) -> bool:
        """Return whether the id is that of a Session, and not of a Batch."""
        return session_id in self._records and self._records[session_id].mode == "session"

    def still_open(self) -> list[SessionRecord]:
        """Return the sessions that the run opened and has not seen end."""
        # The copy is for a signal's handler, which calls this from another thread.
        return [session for session in list(self._records.values()) if session.needs_closing]

    def mark_expired(self, session_id: str | None) -> None:
        """Journal that IBM has ended a session, so that the next job gets a new one."""
        session = self._records.get(session_id or "")
        if session is not None and session.ended is None:
            session.ended = time.time()
            session.expired = True
            self._journal.put_session(session)
            self._events.emit("session_expired", session=session.id)

    async def has_expired(self, session_id: str | None) -> bool:
        """Return whether IBM, and not this run, ended a session, which the client cannot tell."""
        session = self._records.get(session_id or "")
        if session is None:
            return False
        if session.ended is not None:
            return bool(session.expired)
        read_status = partial(self._device.session_status, session.id)
        try:
            status = await self._caller.call("read the session's state", read_status)
        except _SESSION_GONE:
            return True
        return status.closed

    async def close(self, *, dedicated_only: bool = False) -> None:
        """Close the sessions that the run opened. Their queued jobs still run."""
        async with self._task_lock:
            for session in self.still_open():
                if session.mode == "session" or not dedicated_only:
                    await self._close(session)

    def close_on_signal(self) -> None:
        """Have any open session closed on a signal. With none, signals are left alone."""
        if self.still_open():
            register_cleanup(self._journal, self._close_from_signal)

    async def read_bills(self) -> None:
        """Journal the seconds billed for the run's Sessions.

        A caller's Session is left out, since its clock holds time that is not this run's.
        """
        for session in list(self._records.values()):
            if (
                session.ours
                and session.mode == "session"
                and session.id not in self._billed_in_full
            ):
                await self._read_bill(session)

    async def _read_bill(self, session: SessionRecord) -> None:
        status = None
        with self._caller.optional("read a session's usage"):
            read_status = partial(self._device.session_status, session.id)
            status = await self._caller.call("read a session's usage", read_status, tries=4)
        if status is not None and status.seconds is not None:
            session.seconds = status.seconds
            if status.closed:
                self._billed_in_full.add(session.id)
        elif session.ended is None:
            # Its clock is running, so our own is nearer the truth than an old reading.
            session.seconds = None
        self._journal.put_session(session)

    def _use_callers_session(self, session_id: str, mode: SessionMode) -> str:
        if session_id not in self._records:
            self._add(SessionRecord(session_id, mode, ours=False, opened=time.time()))
        if self._records[session_id].expired:
            # Its time limit may be the caller's cap on cost, so none is opened in its place.
            raise CallersSessionClosedError(
                f"The session that you supplied ({session_id}) has closed. Repeat the call with a "
                "new one, or with its backend, to go on."
            )
        return session_id

    async def _open(self, budget_left: float | None) -> str:
        mode = self._mode
        time_limit = None
        if budget_left and mode == "session":
            # IBM then enforces the budget too, should this process die with the Session open.
            time_limit = min(math.ceil(budget_left), _MAX_SESSION_SECONDS)

        def open_session() -> SessionRecord:
            # With the lock, a signal's handler either finds the session or keeps it from opening.
            with self._signal_lock:
                if handling_signal.is_set():
                    raise TransientError("A signal is being handled.", in_doubt=False)
                session_id = self._device.open_session(mode, time_limit)
                session = SessionRecord(session_id, mode, ours=True, opened=time.time())
                self._records[session_id] = session
                return session

        register_cleanup(self._journal, self._close_from_signal)
        await wait_for_handlers()
        session = await self._caller.call(f"open a {mode}", open_session)
        self._add(session)
        self._events.emit("session_opened", session=session.id, mode=mode)
        return session.id

    def _add(self, session: SessionRecord) -> None:
        self._records[session.id] = session
        self._journal.put_session(session)

    async def _close(self, session: SessionRecord) -> None:
        """Close a session. If that fails, it stays open in the journal for a later try."""
        with self._caller.optional("close the session"):
            with contextlib.suppress(*_SESSION_GONE):
                close = partial(self._device.close_session, session.id)
                await self._caller.call("close the session", close, tries=4)
            session.ended = time.time()
            self._journal.put_session(session)
            self._events.emit("session_closed", session=session.id)
        if not self.still_open():
            unregister_cleanup(self._journal)

    def _close_from_signal(self) -> None:
        """Close the open sessions without the run's event loop or its database connection.

        The signal may have interrupted the very thread that holds those.
        """
        with self._signal_lock:
            sessions = self.still_open()
        for session in sessions:
            with contextlib.suppress(QkmError):
                self._device.close_session(session.id)
                session.ended = time.time()
                database = Database(self._journal.folder, writer=False)
                with contextlib.closing(database):
                    Journal(database).put_session(session)
