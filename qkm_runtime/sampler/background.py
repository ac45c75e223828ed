"""An engine that stays open in a thread of its own, for callers that have no event loop."""

import atexit
import contextlib
import math
import os
import sys
import threading
from collections.abc import Iterator
from typing import cast

import anyio
from anyio.from_thread import BlockingPortal, start_blocking_portal
from qiskit.providers import BackendV2

from qkm_runtime.devices.ibm.device import IbmDevice
from qkm_runtime.engine import Runtime, Sampling, follow_signals, wait_for
from qkm_runtime.errors import InputError, QkmError

# Jobs that nobody waits for yet are held back this long, so that the caller's next ones join them.
_HOLD_SECONDS = 0.5
_POLL_SECONDS = 0.02
# The turns of the event loop that a job's tasks may take to queue all of its requests.
_QUIET_TURNS = 12
# In units of `call_timeout`, which makes it a minute.
_EXIT_PATIENCE = 2


class BackgroundEngine:
    """Opens the engine when it is first needed, and closes it at the latest when Python exits."""

    def __init__(self, runtime: Runtime, *, mitigate: bool) -> None:
        self.runtime, self._mitigate, self._process = runtime, mitigate, os.getpid()
        self._lock = threading.Lock()
        self._stack = contextlib.ExitStack()
        self._portal: BlockingPortal | None = None
        self.is_closed = False
        # Whether all jobs so far have run to their end. None before the first.
        self._unbroken: bool | None = None
        self._failure: str | None = None
        # Each job under way, and the keys of the requests that it has made.
        self._scopes: dict[anyio.CancelScope, list[str]] = {}
        self._wave: anyio.Event | None = None

    @property
    def is_open(self) -> bool:
        return self._portal is not None

    @property
    def is_inherited(self) -> bool:
        """Whether it was opened before a fork. Its thread, journal and session are the parent's."""
        return self.is_open and self._process != os.getpid()

    def check_process(self) -> None:
        if self.is_inherited:
            raise QkmError(
                "This Sampler was in use before the process forked, and belongs to the parent. "
                "Make a new one in the child."
            )

    def portal(self) -> BlockingPortal:
        self.check_process()
        with self._lock:
            if self.is_closed:
                raise QkmError(
                    "This Sampler is closed. Make another, on the same run_dir to go on."
                )
            if self._portal is None:
                with contextlib.ExitStack() as stack:
                    portal = stack.enter_context(start_blocking_portal())
                    stack.enter_context(portal.wrap_async_context_manager(self.runtime))
                    self.sampling = Sampling(self.runtime, checked=True, corrected=self._mitigate)
                    self._process = os.getpid()
                    stack.push(lambda kind, *_: portal.call(self._stop_jobs, kind is None))
                    self._stack, self._portal = stack.pop_all(), portal
                atexit.register(self._close_at_exit)
            return self._portal

    def real_backend(self) -> BackendV2:
        """The one that the run is on, so that "least-busy" is decided only once."""
        return cast(IbmDevice, self.portal().call(self.runtime.device)).backend

    def close(self, error: BaseException | None = None) -> None:
        """After an `error` such as Ctrl-C, it does not wait for IBM's bills."""
        if self.is_inherited:
            return
        with self._lock:
            self.is_closed, self._portal = True, None
            atexit.unregister(self._close_at_exit)
            self._stack.__exit__(None if error is None else type(error), error, None)
        follow_signals()

    @contextlib.contextmanager
    def job_scope(self, sent: list[str]) -> Iterator[None]:
        """For work that is to stop when the engine closes, and adds its requests to `sent`."""
        if self._unbroken is None:
            self._unbroken = True
            self.runtime.mark_finished(False)
        with anyio.CancelScope() as scope:
            self._scopes[scope] = sent
            try:
                yield
            except Exception as error:
                self._unbroken &= isinstance(error, InputError)
                self._failure = str(error)
                raise
            finally:
                del self._scopes[scope]
        # A job that its caller cancelled does not get here.
        self._unbroken &= not scope.cancelled_caught

    async def turn_to_start(self) -> None:
        """Wait until a result is wanted. Jobs then go on in the order of their calls."""
        wave = self._wave = self._wave or anyio.Event()
        with anyio.move_on_after(_HOLD_SECONDS):
            await wave.wait()
        self._end(wave)

    def release(self) -> None:
        """Let the jobs go that are held back. Any thread may call this."""
        if self.is_open:
            with contextlib.suppress(RuntimeError):
                self.portal().start_task_soon(lambda: self._end(self._wave))

    def hand_over(self, timeout: float = math.inf) -> int:
        """Block until IBM has each job so far, or it has failed. Returns how many are unsent."""
        outcome = self.portal().start_task_soon(self._hand_over, timeout)
        try:
            wait_for(outcome)
            return outcome.result()
        finally:
            outcome.cancel()

    async def _hand_over(self, timeout: float) -> int:
        jobs, quiet = dict(self._scopes), 0

        def unsent() -> int:
            alive = (sent for scope, sent in jobs.items() if scope in self._scopes)
            return sum(not sent or self.runtime.has_unsent(sent) for sent in alive)

        with anyio.move_on_after(timeout):
            while timeout and quiet < _QUIET_TURNS:
                self._end(self._wave)
                quiet = 0 if unsent() else quiet + 1
                await anyio.sleep(0 if quiet else _POLL_SECONDS)
        return unsent()

    def _end(self, wave: anyio.Event | None) -> None:
        if wave is not None:
            wave.set()
        if wave is self._wave:
            self._wave = None

    def _close_at_exit(self) -> None:
        crashed = hasattr(sys, "last_value")
        if crashed and self._unbroken:
            self._unbroken = False
        try:
            if not self.is_inherited:
                self._leave_unread(send=self.runtime.real and not crashed)
        finally:
            self.close()

    def _leave_unread(self, *, send: bool) -> None:
        """IBM's Sampler would have sent them, and the journal can fetch them later."""
        runtime, self._failure = self.runtime, None
        # Counted in the engine's thread, where the last call may not have begun yet.
        if not (unfinished := self.portal().call(len, self._scopes)):
            return
        unsent = self.hand_over(_EXIT_PATIENCE * runtime.options.call_timeout if send else 0)
        message = f"Python is exiting before {unfinished} Sampler call(s) were read. "
        if runtime.real:
            message += (
                f"What IBM has goes on; {unsent} not sent in full. For the results, run "
                f"the script again with run_dir={str(runtime.run_dir)!r} and call result()."
            )
        else:
            message += "Their simulation stops here. Call result() or close() to wait for them."
        if self._failure is not None:
            message += f" One failed: {self._failure}"
        runtime.events.notice("unread", message)

    async def _stop_jobs(self, cleanly: bool) -> None:
        """Their jobs at IBM go on, and a resume collects them."""
        for scope in self._scopes:
            scope.cancel()
        while self._scopes:
            await anyio.sleep(0.001)
        if cleanly and self._unbroken:
            self.runtime.mark_finished(True)
