"""Calling blocking code from the event loop, and coroutines from blocking code."""

import contextlib
import math
import os
import threading
import time
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Future, wait
from typing import TypeVar

import anyio
import anyio.from_thread
import anyio.lowlevel
from anyio.abc import TaskGroup, TaskStatus

from qkm_runtime.engine.signals import update_signal_handlers

T = TypeVar("T")

_SIGNAL_CHECK_SECONDS = 0.05
# A user's callback may raise these. If one leaves a task, asyncio stops the whole loop.
_INTERRUPTS = (KeyboardInterrupt, SystemExit)

if hasattr(os, "register_at_fork"):
    # Qiskit's pool of threads does not survive a fork. This makes a child work without it.
    os.register_at_fork(after_in_child=lambda: os.environ.update(QISKIT_IN_PARALLEL="TRUE"))


async def run_in_thread(function: Callable[[], T]) -> T:
    """Call `function` in a daemon thread, and return its result.

    If the caller is cancelled, the thread is abandoned. Unlike one of anyio's workers, it does not
    keep Python from exiting if it hangs.
    """
    outcome: Future[T] = Future()
    finished = anyio.Event()
    token = anyio.lowlevel.current_token()

    def work() -> None:
        try:
            outcome.set_result(function())
        except BaseException as error:
            outcome.set_exception(error)
        # The loop may be gone by the time that an abandoned call returns.
        with contextlib.suppress(RuntimeError):
            anyio.from_thread.run_sync(finished.set, token=token)

    threading.Thread(target=work, name="qkm-call", daemon=True).start()
    await finished.wait()
    return outcome.result()


def run_blocking(function: Callable[[], Awaitable[T]]) -> T:
    """Run a coroutine to its end, even where a loop is already running, as in Jupyter.

    Ctrl-C cancels the coroutine, and is raised once that has cleaned up. A `KeyboardInterrupt` or
    `SystemExit` that the coroutine itself raises reaches the caller as any other error does.
    """

    async def run() -> Future[T]:
        outcome: Future[T] = Future()
        try:
            outcome.set_result(await function())
        except _INTERRUPTS as interrupt:
            outcome.set_exception(interrupt)
        return outcome

    try:
        with anyio.from_thread.start_blocking_portal() as portal:
            task = portal.start_task_soon(run)
            wait_for(task)
            return task.result().result()
    finally:
        update_signal_handlers()


def wait_for(outcome: Future[T], timeout: float | None = None) -> None:
    """Block until `outcome` is done, or for `timeout` seconds, and never miss a Ctrl-C."""
    deadline = time.monotonic() + (math.inf if timeout is None else timeout)
    # A signal that lands on another thread does not wake a wait that has no timeout.
    while not outcome.done():
        seconds_left = deadline - time.monotonic()
        if seconds_left <= 0:
            return
        update_signal_handlers()
        wait([outcome], timeout=min(seconds_left, _SIGNAL_CHECK_SECONDS))


async def gather(functions: Sequence[Callable[[], Awaitable[T]]]) -> list[T]:
    """Run coroutines side by side, and return their results in order.

    One that fails does not cancel the others, whose jobs are paid for. When all have ended, the
    first error in the order of the `functions` is raised. Only a `KeyboardInterrupt` or
    `SystemExit` cancels the others, as Ctrl-C would, and is raised once they have cleaned up.
    """
    outcomes: list[Future[T]] = [Future() for _ in functions]
    interrupts: list[BaseException] = []

    async def run(function: Callable[[], Awaitable[T]], outcome: Future[T]) -> None:
        try:
            outcome.set_result(await function())
        except Exception as error:
            outcome.set_exception(error)
        except _INTERRUPTS as interrupt:
            interrupts.append(interrupt)
            tasks.cancel_scope.cancel()

    async with anyio.create_task_group() as tasks:
        for function, outcome in zip(functions, outcomes, strict=True):
            tasks.start_soon(run, function, outcome)
    if interrupts:
        raise interrupts[0]
    return [outcome.result() for outcome in outcomes]


async def host_task_group(task_status: TaskStatus[TaskGroup]) -> None:
    """Keep a task group open in a task of its own, and hand it to whoever started this.

    Cancelling that group then does not cancel the starter's task. After an `asyncio.TaskGroup` has
    failed, such a cancellation would replace the starter's error.
    """
    async with anyio.create_task_group() as workers:
        task_status.started(workers)
        await anyio.sleep_forever()
