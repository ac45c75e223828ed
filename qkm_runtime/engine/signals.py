"""Closing sessions on SIGHUP and SIGTERM, which would end the process and leave them billing.

Python lets only the main thread set a signal handler, and a runtime often runs in another. So a run
registers a cleanup here, and the main thread calls `update_signal_handlers` while it waits for the
run. The handlers are in place only while a cleanup is registered.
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
MAX_CLEANUP_SECONDS = 3
# A main thread that is busy with something else is not waited for any longer.
_MAX_HANDLER_WAIT_SECONDS = 0.5

# For each run that has a session, or is about to open one, the function that closes it.
_cleanups: dict[object, Callable[[], None]] = {}
_handlers_installed = threading.Event()
# This is set while a handler runs, so that no session is opened behind its back.
handling_signal = threading.Event()

if hasattr(os, "register_at_fork"):
    # A pool ends its workers with SIGTERM, and their parent's sessions are not theirs to close.
    os.register_at_fork(after_in_child=_cleanups.clear)


@dataclass(frozen=True)
class _Handler:
    """A handler that runs the cleanups, and then does what the signal would have done anyway."""

    previous: Any

    def __call__(self, number: int, frame: FrameType | None) -> None:
        handling_signal.set()
        try:
            _run_cleanups()
            if self.previous is signal.SIG_DFL:
                signal.signal(number, signal.SIG_DFL)
                signal.raise_signal(number)
            else:
                self.previous(number, frame)
        finally:
            handling_signal.clear()


def register_cleanup(run: object, cleanup: Callable[[], None]) -> None:
    """Have `cleanup` called on a signal, in a thread of its own. Any object can name the `run`."""
    _cleanups[run] = cleanup
    update_signal_handlers()


def expect_cleanup(run: object) -> None:
    """Install the handlers now, for a run that may register while the main thread is busy."""
    _cleanups.setdefault(run, lambda: None)
    update_signal_handlers()


def unregister_cleanup(run: object) -> None:
    """Remove the run's cleanup, if it has one."""
    _cleanups.pop(run, None)
    update_signal_handlers()


async def wait_for_handlers() -> None:
    """Give the main thread a moment to install the handlers."""
    with anyio.move_on_after(_MAX_HANDLER_WAIT_SECONDS):
        while not _handlers_installed.is_set():
            await anyio.sleep(0.002)


def update_signal_handlers() -> None:
    """Install the handlers if a run needs them, or else restore the application's own.

    Outside the main thread this does nothing.
    """
    if threading.current_thread() is not threading.main_thread():
        return
    needed = bool(_cleanups)
    if needed and not _handlers_installed.is_set():
        _install_handlers()
    elif not needed and _handlers_installed.is_set():
        _restore_handlers()


def _install_handlers() -> None:
    for number in _SIGNALS:
        current = signal.getsignal(number)
        # A signal that is ignored, as under nohup, or is handled outside Python, stays so.
        if current not in (signal.SIG_IGN, None) and not isinstance(current, _Handler):
            signal.signal(number, _Handler(current))
    _handlers_installed.set()


def _restore_handlers() -> None:
    for number in _SIGNALS:
        current = signal.getsignal(number)
        if isinstance(current, _Handler):
            signal.signal(number, current.previous)
    _handlers_installed.clear()


def _run_cleanups() -> None:
    deadline = time.monotonic() + MAX_CLEANUP_SECONDS
    cleanups = list(_cleanups.values())
    threads = [threading.Thread(target=cleanup, daemon=True) for cleanup in cleanups]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(max(deadline - time.monotonic(), 0))
