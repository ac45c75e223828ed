"""One event feeds both the log and the caller's hook."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import structlog

LOGGER_NAME = "qkm_runtime"

# Where the application has not set structlog up, its default would print to stdout.
_through_logging = structlog.wrap_logger(
    logging.getLogger(LOGGER_NAME),
    processors=[
        structlog.stdlib.filter_by_level,
        structlog.processors.LogfmtRenderer(key_order=["event"]),
    ],
    wrapper_class=structlog.stdlib.BoundLogger,
)


@dataclass(frozen=True)
class Events:
    """Tells the log, and the user's `hook`, what a run is doing."""

    hook: Callable[[dict[str, Any]], object] | None = None
    _listeners: list[Callable[[dict[str, Any]], object]] = field(default_factory=list)

    @contextmanager
    def heard_by(self, listener: Callable[[dict[str, Any]], object]) -> Iterator[None]:
        """A further hook, for a while."""
        self._listeners.append(listener)
        try:
            yield
        finally:
            self._listeners.remove(listener)

    def emit(self, event: str, **fields: Any) -> None:
        self._send(logging.INFO, event, fields)

    def notice(self, event: str, message: str, **fields: Any) -> None:
        """An event that the user should see even with logging left as it comes."""
        self._send(logging.WARNING, event, {"message": message, **fields})

    def announce_run_dir(self, folder: object) -> None:
        self.notice("run_dir", f"The run's journal is in {folder}", path=str(folder))

    def announce_resume(self, folder: object, what: str) -> None:
        message = (
            f"Resuming. {what} come from the journal in {folder}; a new run_dir starts afresh."
        )
        self.notice("resumed", message, path=str(folder))

    def _send(self, level: int, event: str, fields: dict[str, Any]) -> None:
        log = structlog.get_logger(LOGGER_NAME) if structlog.is_configured() else _through_logging
        (log.warning if level == logging.WARNING else log.info)(event, **fields)
        own = [] if self.hook is None else [self.hook]
        for hook in own + self._listeners:
            try:
                hook({"event": event, **fields})
            except Exception as error:
                # A broken progress display must not cost a paid job.
                log.warning("hook_failed", error=repr(error))
