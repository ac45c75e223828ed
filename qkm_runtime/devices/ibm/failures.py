"""IBM's many exceptions and error codes, turned into ours."""

import re
from collections.abc import Iterator

from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit_ibm_runtime.accounts import AccountNotFoundError, InvalidAccountError
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import (
    IBMInputValueError,
    IBMNotAuthorizedError,
    RuntimeJobNotFound,
)
from requests import RequestException

from qkm_runtime.devices.errors import (
    QUOTA_MESSAGE,
    DelayRefusedError,
    DeviceError,
    InvalidJobError,
    JobNotFoundError,
    QuotaError,
    RanTooLongError,
    RedoError,
    SessionClosedError,
    SessionsRefusedError,
    TemporaryJobError,
    TooLargeError,
    TransientError,
    UnreadableReplyError,
)
from qkm_runtime.errors import InputError, QkmError

_BY_CODE: dict[int, type[DeviceError]] = {
    1217: SessionClosedError,
    **dict.fromkeys((1211, 1352), SessionsRefusedError),
    **dict.fromkeys((1304, 1305), RanTooLongError),
    **dict.fromkeys((1602, 8030), DelayRefusedError),
    **dict.fromkeys((1336, 1520, 5302, 6073), TooLargeError),
    **dict.fromkeys((9701, 9707, 1004, 1006), TemporaryJobError),
    **dict.fromkeys((1002, 1003, 1005, 1007, 1517, 6057), InvalidJobError),
}
_CODE = re.compile(r"""(?:["']code["']\s*:\s*["']?|Error code:? )(\d{4})""")

ACCOUNT_HELP = (
    "Save an account with QiskitRuntimeService.save_account(token=..., instance=...), "
    "or set QISKIT_IBM_TOKEN and QISKIT_IBM_INSTANCE."
)


def job_failure(job_id: str, reason: str) -> DeviceError:
    """The error for a job that ended without counts. An unknown code gets a few more tries."""
    otherwise = RanTooLongError if "ran too long" in reason.lower() else RedoError
    return _BY_CODE.get(error_code(reason) or 0, otherwise)(f"IBM's job {job_id} failed: {reason}")


def error_code(text: str) -> int | None:
    found = _CODE.search(text)
    return int(found[1]) if found else None


def call_failure(error: Exception, text: str, *, local: bool) -> QkmError:
    """The error for a call to the client that raised. `text` is its message, free of secrets.

    A `local` one came before any request, so it would come again.
    """
    status = _http_status(error)
    if isinstance(error, AccountNotFoundError):
        return InputError(f"No IBM Quantum account was found. {ACCOUNT_HELP}")
    if isinstance(error, IBMNotAuthorizedError) or (
        isinstance(error, InvalidAccountError) and status in (400, 401, 403)
    ):
        return DeviceError(f"IBM did not accept the account's token. {ACCOUNT_HELP} ({text})")
    if isinstance(error, RuntimeJobNotFound):
        return JobNotFoundError(text)
    if status is None and not isinstance(error, InvalidAccountError):
        return _client_failure(error, text, local)
    if status is None or status < 400 or status >= 500 or status in (408, 429):
        # `Sampler.run` raises a bare RequestsApiError only from the checks before its POST.
        in_doubt = status != 429 and not isinstance(error, RequestsApiError)
        return TransientError(text, in_doubt=in_doubt, retry_after=_retry_after(error))
    return _refusal(status, text)


def _client_failure(error: Exception, text: str, local: bool) -> QkmError:
    if "session is closed" in text:
        return SessionClosedError(text)
    if local or isinstance(error, IBMInputValueError):
        return InputError(f"IBM's client refused the request: {text}")
    # The client reports a listing of devices that failed as a device that does not exist.
    if isinstance(error, QiskitBackendNotFoundError):
        return TransientError(text, in_doubt=False)
    return UnreadableReplyError(f"{type(error).__name__}: {text}")


def _refusal(status: int, text: str) -> DeviceError:
    kind = _BY_CODE.get(error_code(text) or 0)
    if kind is None and status == 409:
        return QuotaError(f"{QUOTA_MESSAGE} ({text})")
    if kind is None:
        kind = {404: JobNotFoundError, 413: TooLargeError}.get(status, DeviceError)
    if kind is TemporaryJobError:
        return TransientError(text, in_doubt=False)
    return kind(f"IBM refused the request: {text}")


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _http_status(error: Exception) -> int | None:
    """-1 when the outcome is unknown, and None when the error did not come from HTTP."""
    for link in _chain(error):
        if isinstance(status := getattr(link, "status_code", None), int):
            return status
        if isinstance(link, RequestException):
            return -1
    return None


def _retry_after(error: Exception) -> float:
    for link in _chain(error):
        if isinstance(link, RequestException) and link.response is not None:
            header = link.response.headers.get("Retry-After", "")
            return float(header) if header.isdigit() else 0.0
    return 0.0
