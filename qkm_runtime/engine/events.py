"""The events of a run, each of which goes to the log and to the user's hook."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import structlog

LOGGER_NAME = "qkm_runtime"

# Where the application has not set structlog up, its default would print to stdout.
_stdlib_logger = structlog.wrap_logger(
    logging.getLogger(LOGGER_NAME),
    processors=[
        structlog.stdlib.filter_by_level,
        structlog.processors.LogfmtRenderer(key_order=["event"]),
    ],
    wrapper_class=structlog.stdlib.BoundLogger,
)


Listener = Callable[[dict[str, Any]], object]


@dataclass(frozen=True)
class Events:
    """The channel through which a run tells the log, and the user's `hook`, what it is doing."""

    hook: Listener | None = None
    _listeners: list[Listener] = field(default_factory=list)

    @contextmanager
    def subscribe(self, listener: Listener) -> Iterator[None]:
        """Send the events to `listener` as well, for the duration of the block."""
        self._listeners.append(listener)
        try:
            yield
        finally:
            self._listeners.remove(listener)

    def emit(self, event: str, **fields: Any) -> None:
        """Send an event that is logged at the level INFO."""
        self._send(logging.INFO, event, fields)

    def notice(self, event: str, message: str, **fields: Any) -> None:
        """Send an event that is logged as a warning, so that the user sees it by default."""
        self._send(logging.WARNING, event, {"message": message, **fields})

    def announce_run_dir(self, folder: object) -> None:
        """Tell the user which folder was chosen for the run."""
        self.notice("run_dir", f"The run's journal is in {folder}", path=str(folder))

    def announce_resume(self, folder: object, reused: str) -> None:
        """Tell the user that what is `reused`, a plural noun phrase, comes from the journal."""
        message = (
            f"Resuming. {reused} come from the journal in {folder}; a new run_dir starts afresh."
        )
        self.notice("resumed", message, path=str(folder))

    def announce_open_session(self, session: str) -> None:
        """Tell the user that a session could not be closed."""
        message = f"Session {session} may still be open; `qkm cancel` closes it."
        self.notice("session_left_open", message, session=session)

    def _send(self, level: int, event: str, fields: dict[str, Any]) -> None:
        log = structlog.get_logger(LOGGER_NAME) if structlog.is_configured() else _stdlib_logger
        if level == logging.WARNING:
            log.warning(event, **fields)
        else:
            log.info(event, **fields)
        for listener in [self.hook, *self._listeners]:
            if listener is None:
                continue
            try:
                listener({"event": event, **fields})
            except Exception as error:
                # A broken progress display must not cost a paid job.
                log.warning("hook_failed", error=repr(error))
