"""Call IBM's client so that each request is sent once, has a timeout, and raises our errors."""

import contextvars
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from qiskit_ibm_runtime import IBMBackend
from requests import PreparedRequest, Response
from requests.adapters import BaseAdapter, HTTPAdapter

from qkm_runtime.devices.errors import TransientError
from qkm_runtime.devices.ibm.failures import call_failure
from qkm_runtime.errors import QkmError

T = TypeVar("T")

_CONNECT_SECONDS = 5.0
# The reply to a POST may take this many times the usual timeout.
_POST_TIMEOUT_FACTOR = 4
# An upload is given the time that it would take at half a megabit a second.
MIN_UPLOAD_BYTES_PER_SECOND = 62_500


@dataclass
class _Call:
    """One of our calls to the client, with the number and the largest size of its requests."""

    timeout: float
    requests: int = 0
    upload_bytes: int = 0


_current_call: contextvars.ContextVar[_Call | None] = contextvars.ContextVar("qkm", default=None)


class Transport:
    """A runner of calls to IBM's client, which waits `timeout` seconds for each reply."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._counts_requests = False
        self._secrets = [os.environ.get("QISKIT_IBM_TOKEN")]

    def call(self, function: Callable[[], T]) -> T:
        """Call `function`, and turn the client's errors into ours, with the token taken out."""
        # An empty context hides the caller's `with Session`, which would capture our Samplers.
        context = contextvars.Context()
        call = _Call(self._timeout)
        context.run(_current_call.set, call)
        try:
            return context.run(function)
        except QkmError:
            raise
        except Exception as error:
            sent_nothing = self._counts_requests and not call.requests
            failure = call_failure(error, self.redacted(str(error)), sent_nothing=sent_nothing)
        if isinstance(failure, TransientError):
            failure.upload_bytes = call.upload_bytes
        # Raised out here so that the original, whose text may hold the token, is not attached.
        raise failure

    def adopt(self, backend: IBMBackend) -> None:
        """Stop the client from re-sending our POSTs, which is how one job becomes two.

        The client has no setting for it. If its private attributes change, this does nothing, and
        the engine's search for copies still finds the second job.
        """
        self._secrets.append((backend.service.active_account() or {}).get("token"))
        http = getattr(getattr(backend, "_api_client", None), "_session", None)
        adapters = getattr(http, "adapters", {})
        for prefix, adapter in list(adapters.items()):
            if not isinstance(adapter, _SendOnce):
                adapters[prefix] = _SendOnce(adapter)
            self._counts_requests = True

    def redacted(self, text: str) -> str:
        """Return the text with the account's token masked."""
        for secret in filter(None, self._secrets):
            text = text.replace(secret, "[token]")
        return text


class _SendOnce(HTTPAdapter):
    """An adapter that never retries our requests, and passes all others to the original one."""

    # `requests` pickles only the attributes that are listed here.
    __attrs__ = [*HTTPAdapter.__attrs__, "_original"]  # noqa: RUF012

    def __init__(self, original: BaseAdapter) -> None:
        super().__init__(max_retries=0)
        self._original = original

    def send(self, request: PreparedRequest, *args: Any, **options: Any) -> Response:
        """Send a request, with timeouts that allow for its size."""
        call = _current_call.get()
        if call is None:
            return self._original.send(request, *args, **options)
        call.requests += 1
        timeout = call.timeout
        if request.method == "POST":
            timeout *= _POST_TIMEOUT_FACTOR
        size = len(request.body) if isinstance(request.body, str | bytes) else 0
        call.upload_bytes = max(call.upload_bytes, size)
        # In `requests` the first timeout covers sending the whole body, and not just connecting.
        upload_seconds = size / MIN_UPLOAD_BYTES_PER_SECOND
        options["timeout"] = (_CONNECT_SECONDS + upload_seconds, timeout + upload_seconds)
        return super().send(request, *args, **options)
