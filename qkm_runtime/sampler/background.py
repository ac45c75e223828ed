"""An engine that stays open in a thread of its own, for callers that have no event loop."""

import atexit
import contextlib
import os
import threading
from collections.abc import Iterator

import anyio
from anyio.from_thread import BlockingPortal, start_blocking_portal

from qkm_runtime.engine import Runtime, Sampling, follow_signals
from qkm_runtime.errors import QkmError

# Jobs that nobody waits for yet are held back this long, so that the caller's next ones join them.
_HOLD_SECONDS = 0.5


class BackgroundEngine:
    """Opens the engine when it is first needed, and closes it at the latest when Python exits."""

    def __init__(self, runtime: Runtime) -> None:
        self.runtime, self._process = runtime, os.getpid()
        self._lock = threading.Lock()
        self._stack = contextlib.ExitStack()
        self._portal: BlockingPortal | None = None
        self._closed = False
        self._scopes: set[anyio.CancelScope] = set()
        self._wave: anyio.Event | None = None

    @property
    def is_open(self) -> bool:
        return self._portal is not None

    @property
    def is_inherited(self) -> bool:
        """Whether it was opened before a fork. Its thread, journal and session are the parent's."""
        return self.is_open and self._process != os.getpid()

    def portal(self) -> BlockingPortal:
        if self.is_inherited:
            raise QkmError(
                "This Sampler was in use before the process forked, and belongs to the parent. "
                "Make a new one in the child."
            )
        with self._lock:
            if self._closed:
                raise QkmError(
                    "This Sampler is closed. Make another, on the same run_dir to go on."
                )
            if self._portal is None:
                with contextlib.ExitStack() as stack:
                    portal = stack.enter_context(start_blocking_portal())
                    stack.enter_context(portal.wrap_async_context_manager(self.runtime))
                    self.sampling, self._process = Sampling(self.runtime, checked=True), os.getpid()
                    stack.callback(portal.call, self._stop_jobs)
                    self._stack, self._portal = stack.pop_all(), portal
                atexit.register(self.close)
            return self._portal

    def close(self, error: BaseException | None = None) -> None:
        """After an `error` such as Ctrl-C, it does not wait for IBM's bills."""
        if self.is_inherited:
            return
        with self._lock:
            self._closed, self._portal = True, None
            atexit.unregister(self.close)
            self._stack.__exit__(None if error is None else type(error), error, None)
        follow_signals()

    @contextlib.contextmanager
    def job_scope(self) -> Iterator[None]:
        """For work that is to stop when the engine closes."""
        with anyio.CancelScope() as scope:
            self._scopes.add(scope)
            try:
                yield
            finally:
                self._scopes.remove(scope)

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

    def _end(self, wave: anyio.Event | None) -> None:
        if wave is not None:
            wave.set()
        if wave is self._wave:
            self._wave = None

    async def _stop_jobs(self) -> None:
        """Their jobs at IBM go on, and a resume collects them."""
        for scope in self._scopes:
            scope.cancel()
        while self._scopes:
            await anyio.sleep(0.001)
