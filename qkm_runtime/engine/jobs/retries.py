"""Calls to a device: each with a deadline, and tried again by the class of its error."""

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
from qkm_runtime.engine.threads import in_thread
from qkm_runtime.errors import RunStoppedError

T = TypeVar("T")

# In units of `retry_delay`, which makes the longest wait 30 seconds by default.
_LONGEST_WAIT = 120
OUTAGE_TRIES = 2000
_UNREADABLE_TRIES = 25
# A call that moves a whole job may take this many times the silence allowed.
_BULK_FACTOR = 20


class OutageError(RunStoppedError):
    """The service stayed out of reach for as long as we wait."""


class Caller:
    """Makes a device's blocking calls in threads, with deadlines, and repeats those that fail."""

    def __init__(
        self,
        options: EngineOptions,
        events: Events,
        on_retry: Callable[[str], None] = lambda what: None,
        *,
        simulated: bool,
    ) -> None:
        self._on_retry = on_retry
        self._options = options
        self._events = events
        self._simulated = simulated

    def backoff(self, *, growth: float, longest: float = _LONGEST_WAIT) -> wait_base:
        """Waits that grow from `retry_delay` to `longest` times that, with jitter."""
        first = self._options.retry_delay
        return wait_exponential(first / 2, first * longest, growth) + wait_random(0, first)

    async def once(self, function: Callable[[], T], *, bulk: bool = False, extra: float = 0) -> T:
        """One try. A `bulk` call moves a whole job, and an upload gets `extra` seconds."""
        deadline = self._options.call_timeout * (_BULK_FACTOR if bulk else 2) + extra
        with anyio.move_on_after(None if self._simulated else deadline):
            return await in_thread(function)
        raise TransientError(f"IBM did not answer within {deadline:g} seconds.")

    async def patiently(
        self,
        what: str,
        function: Callable[[], T],
        *,
        bulk: bool = False,
        tries: int = OUTAGE_TRIES,
    ) -> T:
        """For calls that are safe to repeat. By default it rides out a long outage."""
        result: T = await self.retrying(what, tries)(self.once, function, bulk=bulk)
        return result

    def retrying(self, what: str, tries: int = OUTAGE_TRIES) -> AsyncRetrying:
        """A loop that repeats a call on a `TransientError`, and ends in an `OutageError`."""
        backoff = self.backoff(growth=1.2 if tries == OUTAGE_TRIES else 2)

        unreadable = 0

        def report(state: RetryCallState) -> None:
            nonlocal unreadable
            unreadable += isinstance(error_of(state), UnreadableReplyError)
            if unreadable == _UNREADABLE_TRIES:
                raise DeviceError(
                    f"Could not {what}: IBM's reply was unreadable {unreadable} times. Upgrade "
                    f"qkm_runtime, then resume; no submitted job is lost. ({error_of(state)})"
                )
            self._on_retry(what)
            self._events.emit(
                "retry",
                what=what,
                attempt=state.attempt_number,
                wait=round(state.upcoming_sleep, 2),
                reason=str(error_of(state)),
            )

        def give_up(state: RetryCallState) -> None:
            raise OutageError(
                f"Could not {what} after {state.attempt_number} tries: {error_of(state)} "
                "Resume the run when IBM's service can be reached; no submitted job is lost."
            )

        return AsyncRetrying(
            sleep=anyio.sleep,
            retry=retry_if_exception_type(TransientError),
            wait=lambda state: max(backoff(state), getattr(error_of(state), "retry_after", 0.0)),
            stop=stop_after_attempt(tries) | stop_before_delay(self._options.max_outage_seconds),
            before_sleep=report,
            retry_error_callback=give_up,
        )

    @contextlib.contextmanager
    def optional(self, what: str) -> Iterator[None]:
        """For housekeeping that the run can do without."""
        try:
            yield
        except (DeviceError, OutageError) as error:
            self._events.emit("skipped", what=what, reason=str(error))


def error_of(state: RetryCallState) -> BaseException | None:
    return state.outcome.exception() if state.outcome else None
