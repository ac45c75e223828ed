"""A runtime that stays open in a thread of its own, for callers that have no event loop."""

import atexit
import contextlib
import math
import os
import sys
import threading
from concurrent.futures import Future
from copy import copy
from pathlib import Path
from typing import cast

import anyio
from anyio.from_thread import BlockingPortal, start_blocking_portal
from qiskit.primitives import PrimitiveResult
from qiskit.providers import BackendV2

from qkm_runtime.devices.errors import JobCancelledError
from qkm_runtime.devices.ibm.device import IbmDevice
from qkm_runtime.devices.prices import SECONDS_PER_RESOURCE_UNIT
from qkm_runtime.engine import Runtime, Sampling, update_signal_handlers, wait_for
from qkm_runtime.errors import InputError, QkmError, RunStoppedError
from qkm_runtime.sampler.pubs import SamplerCall

# A call whose result nobody waits for yet is held back this long, so that later ones can join it.
_HOLD_SECONDS = 0.5
_POLL_SECONDS = 0.02
# The turns of the event loop that a call's tasks may take to queue all of its requests.
_SETTLING_TURNS = 12
# How long unread calls may take to reach IBM at exit, in units of `call_timeout`: a minute.
_EXIT_TIMEOUTS = 2


class RuntimeThread:
    """A runtime with its own event loop and thread, which runs a Sampler's calls.

    It opens when it is first needed, and closes at the latest when Python exits. The public
    methods are for the caller's threads, and the coroutines run in its own.

    Attributes:
        is_closed: Whether it has been closed, after which it cannot open again.
    """

    def __init__(self, sampling: Sampling) -> None:
        self.runtime: Runtime = sampling.runtime
        self.is_closed = False
        self._sampling = sampling
        self._process_id = os.getpid()
        self._lock = threading.Lock()
        self._exit_stack = contextlib.ExitStack()
        self._portal: BlockingPortal | None = None
        # The cancel scope of each call in progress, and the keys of the requests that it has made.
        self._calls: dict[anyio.CancelScope, list[str]] = {}
        # The event that the calls which are held back wait for, if there are any.
        self._release_event: anyio.Event | None = None
        self._has_had_calls = False
        # Whether a call stopped with work left that a resume could finish.
        self._was_interrupted = False
        self._last_error: str | None = None
        # The IBM device, once a call has run on it.
        self._device: IbmDevice | None = None

    @property
    def is_open(self) -> bool:
        """Tell whether the thread and the journal are open."""
        return self._portal is not None

    @property
    def is_inherited(self) -> bool:
        """Tell whether it was opened before a fork, and so belongs to the parent process."""
        return self.is_open and self._process_id != os.getpid()

    def check_process(self) -> None:
        """Raise `QkmError` in a forked child, which must leave its parent's run alone."""
        if self.is_inherited:
            raise QkmError(
                "This Sampler was in use before the process forked, and belongs to the parent. "
                "Make a new one in the child."
            )

    def open(self) -> BlockingPortal:
        """Open the runtime unless it is open, and return the portal into its thread."""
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
                    stack.push(lambda kind, *_: portal.call(self._stop_calls, kind is None))
                    self._exit_stack = stack.pop_all()
                self._process_id = os.getpid()
                self._portal = portal
                atexit.register(self._close_at_exit)
            return self._portal

    def start(self, call: SamplerCall, request_keys: list[str]) -> Future[PrimitiveResult]:
        """Start a call, and return its future. Its requests' keys are added to `request_keys`."""
        return self.open().start_task_soon(self._run, call, request_keys)

    def release(self) -> None:
        """Let the calls that are held back go on now, since a result is wanted."""
        if self.is_open:
            # Another thread may be stopping the portal.
            with contextlib.suppress(RuntimeError):
                self.open().start_task_soon(self._release_calls)

    def wait_until_sent(self, timeout: float = math.inf) -> int:
        """Block until IBM has all the work of each call so far, or the call has ended.

        Return the number of calls that are still not sent in full after `timeout` seconds.
        """
        future = self.open().start_task_soon(self._wait_until_sent, timeout)
        try:
            wait_for(future)
            return future.result()
        finally:
            future.cancel()

    def read_bills(self) -> None:
        """Bring the journal's bills up to date, if the run is open in this process and paid for."""
        if self.is_open and self.runtime.is_paid and not self.is_inherited:
            self.open().call(self.runtime.read_bills)

    def seconds_per_unit(self) -> float:
        """Return the QPU seconds of a resource unit: by the run's bills, or else about a minute."""
        return SECONDS_PER_RESOURCE_UNIT if self._device is None else self._device.seconds_per_unit

    def real_backend(self) -> BackendV2:
        """Return the IBM backend that the run is on, so that "least-busy" is decided only once."""
        return cast(IbmDevice, self.open().call(self.runtime.device)).backend

    def close(self, error: BaseException | None = None) -> None:
        """Stop the calls in progress, and close the session, the journal and the thread.

        After an `error`, such as Ctrl-C, it does not wait for IBM's bills.
        """
        if self.is_inherited:
            return
        with self._lock:
            self.is_closed = True
            self._portal = None
            atexit.unregister(self._close_at_exit)
            self._exit_stack.__exit__(None if error is None else type(error), error, None)
        update_signal_handlers()

    async def _run(self, call: SamplerCall, request_keys: list[str]) -> PrimitiveResult:
        """Run one call, in a scope that `close` cancels."""
        if not self._has_had_calls:
            self._has_had_calls = True
            self.runtime.mark_finished(False)
        with anyio.CancelScope() as scope:
            self._calls[scope] = request_keys
            try:
                await self._wait_for_more_calls()
                result = await call.run(self._sampling, request_keys)
                if self.runtime.is_paid:
                    self._device = cast(IbmDevice, await self.runtime.device())
                if self.runtime.is_dry_run:
                    # IBM's price is the point of it.
                    await self.runtime.read_bills(wait=True)
                return result
            except RunStoppedError as stop:
                advised = _add_resume_advice(stop, self.runtime.run_dir)
                self._note_failure(advised)
                raise advised from None
            except Exception as error:
                self._note_failure(error)
                raise
            finally:
                del self._calls[scope]
        # This is reached only when `close` cancels the scope. `job.cancel()` propagates past it.
        self._was_interrupted = True
        raise JobCancelledError("The job's Sampler was closed before the job had ended.")

    def _note_failure(self, error: Exception) -> None:
        self._last_error = str(error)
        if not isinstance(error, InputError):
            self._was_interrupted = True

    async def _wait_for_more_calls(self) -> None:
        """Wait until a result is wanted, or the earliest call has waited long enough.

        All the calls that are held back then go on together, in their order, and so share jobs.
        """
        if self._release_event is None:
            self._release_event = anyio.Event()
        event = self._release_event
        with anyio.move_on_after(_HOLD_SECONDS):
            await event.wait()
        if event is self._release_event:
            self._release_calls()

    def _release_calls(self) -> None:
        if self._release_event is not None:
            self._release_event.set()
            self._release_event = None

    async def _wait_until_sent(self, timeout: float) -> int:
        calls = dict(self._calls)

        def count_unsent() -> int:
            running = [keys for scope, keys in calls.items() if scope in self._calls]
            return sum(not keys or self.runtime.has_unsent(keys) for keys in running)

        settled_turns = 0
        with anyio.move_on_after(timeout):
            while timeout > 0 and settled_turns < _SETTLING_TURNS:
                self._release_calls()
                if count_unsent():
                    settled_turns = 0
                    await anyio.sleep(_POLL_SECONDS)
                else:
                    settled_turns += 1
                    await anyio.sleep(0)
        return count_unsent()

    async def _stop_calls(self, cleanly: bool) -> None:
        """Cancel the calls in progress. Their jobs at IBM go on, and a resume collects them."""
        for scope in self._calls:
            scope.cancel()
        while self._calls:
            await anyio.sleep(0.001)
        if cleanly and self._has_had_calls and not self._was_interrupted:
            self.runtime.mark_finished(True)

    def _close_at_exit(self) -> None:
        # Python sets this when it reports an exception that nothing caught.
        crashed = hasattr(sys, "last_value")
        if crashed:
            self._was_interrupted = True
        try:
            if not self.is_inherited:
                self._report_unread_calls(send=self.runtime.is_paid and not crashed)
        finally:
            self.close()

    def _report_unread_calls(self, *, send: bool) -> None:
        """Give a notice of the calls that are still running, and with `send`, send them first.

        IBM's Sampler would have sent them, and the journal can fetch their results later.
        """
        runtime = self.runtime
        self._last_error = None
        # They are counted in the runtime's thread, where the last call may not have begun yet.
        n_unread = self.open().call(len, self._calls)
        if n_unread == 0 or runtime.is_dry_run:
            return
        timeout = _EXIT_TIMEOUTS * runtime.options.call_timeout if send else 0
        n_unsent = self.wait_until_sent(timeout)
        message = f"Python is exiting before {n_unread} Sampler call(s) were read. "
        if runtime.is_paid:
            message += (
                f"What IBM has goes on; {n_unsent} not sent in full. For the results, run "
                f"the script again with run_dir={str(runtime.run_dir)!r} and call result()."
            )
        else:
            message += "Their simulation stops here. Call result() or close() to wait for them."
        if self._last_error is not None:
            message += f" One failed: {self._last_error}"
        runtime.events.notice("unread", message)


def _add_resume_advice(stop: RunStoppedError, folder: Path | None) -> RunStoppedError:
    """Return a copy of the error that names the folder. Calls that share a job share its error."""
    advised = copy(stop)
    if folder is not None:
        advised.args = (f"{stop} To resume, run the script again with run_dir={str(folder)!r}.",)
    return advised
