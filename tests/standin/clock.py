"""Moves the event loops' clock ahead, so that a deadline passes when a test says so.

A short real deadline would also end healthy calls on a busy machine. Child processes load
this file alone.
"""

import asyncio
import contextlib
import time
import weakref


def install(set_attribute=setattr):
    """Returns the function that skips some seconds. Any thread may call it."""
    loops, skipped = weakref.WeakSet(), 0

    def now(loop):
        loops.add(loop)
        return time.monotonic() + skipped

    def skip(seconds):
        nonlocal skipped
        skipped += seconds
        for loop in list(loops):
            with contextlib.suppress(RuntimeError):
                loop.call_soon_threadsafe(lambda: None)

    set_attribute(asyncio.BaseEventLoop, "time", now)
    return skip
