"""Our calls to IBM's client: sent once, with a read timeout, and raising our errors."""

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
_UPLOAD_FACTOR = 4
# An upload is given the time that it would take at half a megabit a second.
SLOWEST_BYTES_A_SECOND = 62_500


@dataclass
class _Call:
    """One of our calls to the client, and how many HTTP requests it has made."""

    timeout: float
    requests: int = 0
    upload_bytes: int = 0


_current_call: contextvars.ContextVar[_Call | None] = contextvars.ContextVar("qkm", default=None)


class Transport:
    """Runs calls to IBM's client, turning its errors into ours with the token taken out."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._sees_requests = False
        self._secrets = [os.environ.get("QISKIT_IBM_TOKEN")]

    def call(self, function: Callable[[], T]) -> T:
        # An empty context hides the caller's `with Session`, which would capture our Samplers.
        context = contextvars.Context()
        call = _Call(self._timeout)
        context.run(_current_call.set, call)
        try:
            return context.run(function)
        except QkmError:
            raise
        except Exception as error:
            local = self._sees_requests and not call.requests
            failure = call_failure(error, self.redacted(str(error)), local=local)
        if isinstance(failure, TransientError):
            failure.upload_bytes = call.upload_bytes
        # Raised out here so that the original, whose text may hold the token, is not attached.
        raise failure

    def adopt(self, backend: IBMBackend) -> None:
        """Stop the client from re-sending our POSTs, which is how one job becomes two.

        The client has no setting for it. If its insides move, the engine's search for copies
        still finds the second job.
        """
        self._secrets.append((backend.service.active_account() or {}).get("token"))
        http = getattr(getattr(backend, "_api_client", None), "_session", None)
        for prefix, adapter in list(getattr(http, "adapters", {}).items()):
            if http is not None and not isinstance(adapter, _SendOnce):
                http.adapters[prefix] = _SendOnce(adapter)
            self._sees_requests = True

    def redacted(self, text: str) -> str:
        for secret in filter(None, self._secrets):
            text = text.replace(secret, "[token]")
        return text


class _SendOnce(HTTPAdapter):
    """Leaves the requests of the service's other users to the adapter that they had."""

    __attrs__ = [*HTTPAdapter.__attrs__, "_usual"]  # noqa: RUF012

    def __init__(self, usual: BaseAdapter) -> None:
        super().__init__(max_retries=0)
        self._usual = usual

    def send(self, request: PreparedRequest, *args: Any, **options: Any) -> Response:
        call = _current_call.get()
        if call is None:
            return self._usual.send(request, *args, **options)
        call.requests += 1
        timeout = call.timeout * (_UPLOAD_FACTOR if request.method == "POST" else 1)
        size = len(request.body) if isinstance(request.body, str | bytes) else 0
        call.upload_bytes = max(call.upload_bytes, size)
        # In `requests` the first timeout covers sending the whole body, and not just connecting.
        sending = size / SLOWEST_BYTES_A_SECOND
        options["timeout"] = (_CONNECT_SECONDS + sending, timeout + sending)
        return super().send(request, *args, **options)
