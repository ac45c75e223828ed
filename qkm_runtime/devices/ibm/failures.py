"""Translate IBM's exceptions and error codes into the errors of `devices.errors`."""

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
_CODE_PATTERN = re.compile(r"""(?:["']code["']\s*:\s*["']?|Error code:? )(\d{4})""")
# The request may or may not have reached the service.
_NO_REPLY = -1

_ACCOUNT_HELP = (
    "Save an account with QiskitRuntimeService.save_account(token=..., instance=...), "
    "or set QISKIT_IBM_TOKEN and QISKIT_IBM_INSTANCE."
)


def job_failure(job_id: str, reason: str) -> DeviceError:
    """Return the error for a job that ended without counts. An unknown code gets a few retries."""
    error_class = _class_for_code(reason)
    if error_class is None:
        error_class = RanTooLongError if "ran too long" in reason.lower() else RedoError
    return error_class(f"IBM's job {job_id} failed: {reason}")


def call_failure(error: Exception, text: str, *, sent_nothing: bool) -> QkmError:
    """Return our error for an exception that the client raised.

    Args:
        error: The client's exception.
        text: Its message, with any secret taken out.
        sent_nothing: Whether it came before any HTTP request, and so would come again.
    """
    status = _http_status(error)
    is_bad_account = isinstance(error, InvalidAccountError)
    if isinstance(error, AccountNotFoundError):
        return InputError(f"No IBM Quantum account was found. {_ACCOUNT_HELP}")
    if isinstance(error, IBMNotAuthorizedError) or (is_bad_account and status in (400, 401, 403)):
        return DeviceError(f"IBM did not accept the account's token. {_ACCOUNT_HELP} ({text})")
    if isinstance(error, RuntimeJobNotFound):
        return JobNotFoundError(text)
    if status is None and not is_bad_account:
        return _client_failure(error, text, sent_nothing)
    if status is not None and 400 <= status < 500 and status not in (408, 429):
        return _refusal(status, text)
    # `Sampler.run` raises a bare RequestsApiError only from the checks before its POST.
    in_doubt = status != 429 and not isinstance(error, RequestsApiError)
    return TransientError(text, in_doubt=in_doubt, retry_after=_retry_after(error))


def _class_for_code(text: str) -> type[DeviceError] | None:
    """Return the class for IBM's four-digit error code, if the text has one that we know."""
    match = _CODE_PATTERN.search(text)
    return _BY_CODE.get(int(match[1])) if match else None


def _client_failure(error: Exception, text: str, sent_nothing: bool) -> QkmError:
    """Return our error for an exception that did not come from HTTP."""
    if "session is closed" in text:
        return SessionClosedError(text)
    if sent_nothing or isinstance(error, IBMInputValueError):
        return InputError(f"IBM's client refused the request: {text}")
    # The client reports a listing of devices that failed as a device that does not exist.
    if isinstance(error, QiskitBackendNotFoundError):
        return TransientError(text, in_doubt=False)
    return UnreadableReplyError(f"{type(error).__name__}: {text}")


def _refusal(status: int, text: str) -> DeviceError:
    """Return our error for a request that the service refused with a 4xx status."""
    error_class = _class_for_code(text)
    if error_class is None and status == 409:
        return QuotaError(f"{QUOTA_MESSAGE} ({text})")
    if error_class is None:
        error_class = {404: JobNotFoundError, 413: TooLargeError}.get(status, DeviceError)
    if error_class is TemporaryJobError:
        return TransientError(text, in_doubt=False)
    return error_class(f"IBM refused the request: {text}")


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an exception, and then each one that led to it."""
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _http_status(error: Exception) -> int | None:
    """Return the HTTP status behind an error, or `_NO_REPLY`, or None if it is not from HTTP."""
    for cause in _causes(error):
        status = getattr(cause, "status_code", None)
        if isinstance(status, int):
            return status
        if isinstance(cause, RequestException):
            return _NO_REPLY
    return None


def _retry_after(error: Exception) -> float:
    """Return the seconds in the reply's Retry-After header, or 0."""
    for cause in _causes(error):
        if isinstance(cause, RequestException) and cause.response is not None:
            header = cause.response.headers.get("Retry-After", "")
            return float(header) if header.isdigit() else 0.0
    return 0.0
