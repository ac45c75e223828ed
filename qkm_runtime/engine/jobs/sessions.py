"""The one session that serves a run: opened late, closed early, replaced when it expires."""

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
from qkm_runtime.engine.signals import guard_in_place, guard_session, handling_signal, release_guard
from qkm_runtime.errors import CallersSessionClosedError, InputError, QkmError

_LONGEST_SESSION = 8 * 3600
_GONE = (SessionClosedError, JobNotFoundError)


class Sessions:
    """Opens, replaces and closes the IBM Session or Batch that a run's jobs go into."""

    def __init__(self, device: BilledDevice, run: RunContext) -> None:
        self._device, self._asked = device, run.options.mode
        self._mode: SessionMode = "batch" if self._asked == "batch" else "session"
        self._journal, self._caller, self._events = run.journal, run.caller, run.events
        self._changing, self._opening = anyio.Lock(), threading.Lock()
        # Held in memory too, so that a session is closed even when the disk is full.
        self._known = {session.id: session for session in run.journal.sessions()}
        self._billed_in_full: set[str] = set()

    def is_dedicated(self, session: str | None) -> bool:
        """Whether it is a Session, which holds the device and bills its idle time."""
        return session in self._known and self._known[session].mode == "session"

    async def current(self, budget_left: float | None) -> str | None:
        """The session for the next job, opened now if need be. None in job mode."""
        if self._device.callers_session is not None:
            return self._callers(*self._device.callers_session)
        async with self._changing:
            # A crashed attempt may have left one open: it is reused, or it would bill idle time.
            for session in self.still_open():
                if self._asked in ("auto", session.mode):
                    return session.id
                await self._close(session)
            if self._asked == "job":
                return None
            try:
                return await self._open(budget_left)
            except SessionsRefusedError as refusal:
                self.fall_back(refusal)
                return await self._open(budget_left)

    def fall_back(self, refusal: SessionsRefusedError) -> None:
        """Use a Batch from now on, or raise if the user asked for the mode that was refused."""
        if self._asked != "auto" or self._device.callers_session is not None:
            raise InputError(
                f"This IBM plan does not allow that kind of session. Use mode 'auto', 'batch' or "
                f"'job'. ({refusal})"
            )
        if self._mode == "session":
            self._mode = "batch"
            self._events.notice("mode", "This plan has no Sessions, so the run uses a Batch.")

    def mark_expired(self, session: str | None) -> None:
        record = self._known.get(session or "")
        if record is not None and record.ended is None:
            record.ended, record.expired = time.time(), True
            self._journal.put_session(record)
            self._events.emit("session_expired", session=record.id)

    async def has_expired(self, session: str | None) -> bool:
        """Whether the service, not we, ended it. The client does not notice that by itself."""
        record = self._known.get(session or "")
        if record is None or record.ended is not None:
            return record is not None and bool(record.expired)
        ask = partial(self._device.session_status, record.id)
        try:
            return (await self._caller.patiently("read the session's state", ask)).closed
        except _GONE:
            return True

    async def close(self, *, dedicated_only: bool = False) -> None:
        async with self._changing:
            for session in self.still_open():
                if session.mode == "session" or not dedicated_only:
                    await self._close(session)

    async def read_bills(self) -> None:
        """Only of our own Sessions: a caller's has time on its clock that is not this run's."""
        for session in list(self._known.values()):
            dedicated = session.ours and session.mode == "session"
            if dedicated and session.id not in self._billed_in_full:
                await self._read_bill(session)

    def still_open(self) -> list[SessionRecord]:
        return [each for each in list(self._known.values()) if each.ours and not each.ended]

    def guard(self) -> None:
        """Have the open session closed on a signal. With none, signals are left alone."""
        if self.still_open():
            guard_session(self._journal, self._close_at_once)

    async def _read_bill(self, session: SessionRecord) -> None:
        status = None
        with self._caller.optional("read a session's usage"):
            ask = partial(self._device.session_status, session.id)
            status = await self._caller.patiently("read a session's usage", ask, tries=4)
        if status is not None and status.seconds is not None:
            session.seconds = status.seconds
            if status.closed:
                self._billed_in_full.add(session.id)
        elif session.ended is None:
            # Its clock is running, so ours is nearer the truth than an old reading.
            session.seconds = None
        self._journal.put_session(session)

    def _callers(self, session: str, mode: SessionMode) -> str:
        if session not in self._known:
            self._add(SessionRecord(session, mode, ours=False, opened=time.time()))
        if self._known[session].expired:
            # Its time limit may be the caller's cap on cost, so we open none in its place.
            raise CallersSessionClosedError(
                f"The session that you supplied ({session}) has closed. Repeat the call with a "
                "new one, or with its backend, to go on."
            )
        return session

    async def _open(self, budget_left: float | None) -> str:
        mode = self._mode
        # IBM then holds the budget too, should this process die with the Session open.
        limit = math.ceil(budget_left) if budget_left and mode == "session" else None

        def ask() -> SessionRecord:
            # So that a signal's handler finds the session, or else none is opened behind its back.
            with self._opening:
                if handling_signal.is_set():
                    raise TransientError("A signal is being handled.", in_doubt=False)
                name = self._device.open_session(mode, limit and min(limit, _LONGEST_SESSION))
                self._known[name] = SessionRecord(name, mode, ours=True, opened=time.time())
                return self._known[name]

        guard_session(self._journal, self._close_at_once)
        await guard_in_place()
        session = await self._caller.patiently(f"open a {mode}", ask)
        self._add(session)
        self._events.emit("session_opened", session=session.id, mode=mode)
        return session.id

    def _add(self, session: SessionRecord) -> None:
        self._known[session.id] = session
        self._journal.put_session(session)

    async def _close(self, session: SessionRecord) -> None:
        """If that fails it stays open in the journal, for a resume or `qkm cancel` to close."""
        with self._caller.optional("close the session"):
            with contextlib.suppress(*_GONE):
                ask = partial(self._device.close_session, session.id)
                await self._caller.patiently("close the session", ask, tries=4)
            session.ended = time.time()
            self._journal.put_session(session)
            self._events.emit("session_closed", session=session.id)
        if not self.still_open():
            release_guard(self._journal)

    def _close_at_once(self) -> None:
        """For a signal. The event loop may be the thread that it interrupted, so this uses none."""
        with self._opening:
            sessions = self.still_open()
        for session in sessions:
            with contextlib.suppress(QkmError):
                self._device.close_session(session.id)
                session.ended = time.time()
                with contextlib.closing(Journal(Database(self._journal.folder, writer=False))) as j:
                    j.put_session(session)
