"""Calls to a device, each with a deadline, and repeated if they fail on the way."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import anyio
from tenacity import (
    AsyncRetrying,
    RetryCallState,
    retry_if_exception_type,
    stop_after_attempt,
    stop_before_delay,
    wait_exponential,
    wait_random,
)
from tenacity.wait import wait_base

from qkm_runtime.devices.errors import DeviceError, TransientError, UnreadableReplyError
from qkm_runtime.engine.events import Events
from qkm_runtime.engine.options import EngineOptions
from qkm_runtime.engine.threads import run_in_thread
from qkm_runtime.errors import RunStoppedError

T = TypeVar("T")

# In units of `retry_delay`, which makes it 30 seconds by default.
_MAX_WAIT = 120
# So many that `max_outage_seconds` is normally reached first.
OUTAGE_TRIES = 2000
_MAX_UNREADABLE_REPLIES = 25
# A call's deadline, in units of `call_timeout`.
_DEADLINE = 2
_LARGE_CALL_DEADLINE = 20


class OutageError(RunStoppedError):
    """The service stayed out of reach for as long as the run waits."""


class DeviceCaller:
    """A run's way of making a device's blocking calls: in threads, with deadlines and retries.

    Its methods take an `action`, such as "read a job's status", which names the call in events
    and errors.

    Args:
        options: The run's options, which set the deadlines and waits.
        events: Where retries and skipped calls are reported.
        on_retry: Called with the action before each retry.
        simulated: Whether the device is a simulator, whose calls have no deadline.
    """

    def __init__(
        self,
        options: EngineOptions,
        events: Events,
        on_retry: Callable[[str], None] = lambda action: None,
        *,
        simulated: bool,
    ) -> None:
        self._options = options
        self._events = events
        self._on_retry = on_retry
        self._simulated = simulated

    async def call(
        self,
        action: str,
        function: Callable[[], T],
        *,
        large: bool = False,
        tries: int = OUTAGE_TRIES,
    ) -> T:
        """Make a call that is safe to repeat, and by default keep trying through a long outage.

        Raises:
            OutageError: The `tries`, or `max_outage_seconds`, ran out.
        """
        result: T = await self.retry_loop(action, tries)(self.call_once, function, large=large)
        return result

    async def call_once(
        self, function: Callable[[], T], *, large: bool = False, extra_seconds: float = 0
    ) -> T:
        """Make a call once, and raise `TransientError` if it passes its deadline.

        A `large` call, such as one that moves a whole job, has a longer deadline.
        """
        timeouts = _LARGE_CALL_DEADLINE if large else _DEADLINE
        deadline = self._options.call_timeout * timeouts + extra_seconds
        with anyio.move_on_after(None if self._simulated else deadline):
            return await run_in_thread(function)
        raise TransientError(f"IBM did not answer within {deadline:g} seconds.")

    def retry_loop(self, action: str, tries: int = OUTAGE_TRIES) -> AsyncRetrying:
        """Return a loop that repeats a call on a `TransientError`, and ends in an `OutageError`."""
        backoff = self.backoff(growth=1.2 if tries == OUTAGE_TRIES else 2)
        unreadable_replies = 0

        def wait(state: RetryCallState) -> float:
            # A reply of 429 says how long to stay away.
            return max(backoff(state), getattr(last_error(state), "retry_after", 0.0))

        def report_retry(state: RetryCallState) -> None:
            nonlocal unreadable_replies
            error = last_error(state)
            if isinstance(error, UnreadableReplyError):
                unreadable_replies += 1
            if unreadable_replies == _MAX_UNREADABLE_REPLIES:
                raise DeviceError(
                    f"Could not {action}: IBM's reply was unreadable {unreadable_replies} times. "
                    f"Upgrade qkm_runtime, then resume; no submitted job is lost. ({error})"
                )
            self._on_retry(action)
            self._events.emit(
                "retry",
                what=action,
                attempt=state.attempt_number,
                wait=round(state.upcoming_sleep, 2),
                reason=str(error),
            )

        def give_up(state: RetryCallState) -> None:
            raise OutageError(
                f"Could not {action} after {state.attempt_number} tries: {last_error(state)} "
                "Resume the run when IBM's service can be reached; no submitted job is lost."
            )

        return AsyncRetrying(
            sleep=anyio.sleep,
            retry=retry_if_exception_type(TransientError),
            wait=wait,
            stop=stop_after_attempt(tries) | stop_before_delay(self._options.max_outage_seconds),
            before_sleep=report_retry,
            retry_error_callback=give_up,
        )

    def backoff(self, *, growth: float, max_wait: float = _MAX_WAIT) -> wait_base:
        """Return jittered waits that grow from about `retry_delay` to `max_wait` times that."""
        delay = self._options.retry_delay
        return wait_exponential(delay / 2, delay * max_wait, growth) + wait_random(0, delay)

    @contextlib.contextmanager
    def optional(self, action: str) -> Iterator[None]:
        """Skip the rest of a block if a call in it fails, since the run can do without it."""
        try:
            yield
        except (DeviceError, OutageError) as error:
            self._events.emit("skipped", what=action, reason=str(error))


def last_error(state: RetryCallState) -> BaseException | None:
    """Return the error that the latest attempt of a retry loop raised."""
    return state.outcome.exception() if state.outcome else None
