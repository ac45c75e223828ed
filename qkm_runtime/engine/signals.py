"""Closing sessions on SIGHUP and SIGTERM, which would end the process and leave them billing.

Python lets only the main thread set a handler, and an engine often runs in another. So a run says
here that it has a session, and the main thread calls `follow_signals` while it waits.
"""

import os
import signal
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from types import FrameType
from typing import Any

import anyio

_SIGNALS = [getattr(signal, name) for name in ("SIGHUP", "SIGTERM") if hasattr(signal, name)]
# On the way out, the process must not wait on the network for long.
HURRIED_EXIT_SECONDS = 3
# A main thread that is busy with something else is not waited for any longer.
_HANDSHAKE_SECONDS = 0.5

# For each run that has a session, or is about to open one, the function that closes it.
_closers: dict[object, Callable[[], None]] = {}
_followed, handling_signal = threading.Event(), threading.Event()

if hasattr(os, "register_at_fork"):
    # A pool ends its workers with SIGTERM, and their parent's sessions are not theirs to close.
    os.register_at_fork(after_in_child=_closers.clear)


@dataclass(frozen=True)
class _Handler:
    """Closes the sessions, and then does what the signal would have done without it."""

    previous: Any

    def __call__(self, number: int, frame: FrameType | None) -> None:
        handling_signal.set()
        try:
            _close_all()
            if self.previous is signal.SIG_DFL:
                signal.signal(number, signal.SIG_DFL)
                signal.raise_signal(number)
            else:
                self.previous(number, frame)
        finally:
            handling_signal.clear()


def expect_guard(run: object) -> None:
    """The run will open a session soon, when the main thread may be busy elsewhere."""
    _closers.setdefault(run, lambda: None)
    follow_signals()


def guard_session(run: object, close: Callable[[], None]) -> None:
    """Have `close` called on a signal, in a thread of its own, until the run is released."""
    _closers[run] = close
    follow_signals()


def release_guard(run: object) -> None:
    _closers.pop(run, None)
    follow_signals()


async def guard_in_place() -> None:
    """Give the main thread a moment to set the handlers."""
    with anyio.move_on_after(_HANDSHAKE_SECONDS):
        while not _followed.is_set():
            await anyio.sleep(0.002)


def follow_signals() -> None:
    """Set the handlers if a run needs them, or else put back the application's own."""
    wanted = bool(_closers)
    if threading.current_thread() is not threading.main_thread():
        return
    for number in _SIGNALS if wanted != _followed.is_set() else ():
        current = signal.getsignal(number)
        if isinstance(current, _Handler):
            signal.signal(number, current if wanted else current.previous)
        # One that is ignored, as under nohup, or is handled outside Python, stays so.
        elif wanted and current not in (signal.SIG_IGN, None):
            signal.signal(number, _Handler(current))
    (_followed.set if wanted else _followed.clear)()


def _close_all() -> None:
    deadline = time.monotonic() + HURRIED_EXIT_SECONDS
    threads = [threading.Thread(target=close, daemon=True) for close in list(_closers.values())]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(max(deadline - time.monotonic(), 0))
