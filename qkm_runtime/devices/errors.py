"""Define a device's errors. An error's class tells the engine what to do about it."""

from qkm_runtime.errors import InputError, QkmError, RunStoppedError

QUOTA_MESSAGE = (
    "The IBM instance has reached its usage limit, so jobs would wait until time is added. "
    "Resume the run when it has time again."
)


class DeviceError(QkmError):
    """A failure that a retry will not cure, unless a subclass says otherwise."""


class TransientError(DeviceError):
    """A call that failed in transit, and may be repeated.

    Attributes:
        in_doubt: Whether the service may have acted on the call all the same.
        retry_after: The seconds that the service asked us to wait.
        upload_bytes: The size of the largest request that the call sent.
    """

    def __init__(self, message: str, *, in_doubt: bool = True, retry_after: float = 0) -> None:
        super().__init__(message)
        self.in_doubt = in_doubt
        self.retry_after = retry_after
        self.upload_bytes = 0


class UnreadableReplyError(TransientError):
    """A reply that could not be parsed. If it recurs, it is not treated as an outage."""


class JobNotFoundError(DeviceError):
    """The service does not know a job's id."""


class DeviceNotFoundError(InputError):
    """The instance does not have the device, or the device does not have the calibration."""


class RetiredDeviceError(DeviceError):
    """A run needs a new job on a device that it can no longer use."""

    def __init__(self, cause: object) -> None:
        super().__init__(
            f"{cause} The results of this run's jobs are in its journal, but it needs more of the "
            "device to go on. If that has been retired, start a new run on another."
        )


class InvalidJobError(DeviceError):
    """Something in the job cannot run. If it held several requests, the others may be sound."""


class DelayRefusedError(DeviceError):
    """The device does not take the job's repetition delay, whatever else the job holds."""

    def __init__(self, message: str) -> None:
        super().__init__(
            f"{message.rstrip('.')}. The device refused the delay between shots. Start a new run "
            "with a longer rep_delay, such as the device's default."
        )


class JobCancelledError(DeviceError):
    """The job was cancelled, by us or by somebody else."""


class SessionsRefusedError(DeviceError):
    """The instance's plan does not allow sessions."""


class QuotaError(DeviceError, RunStoppedError):
    """The instance has no QPU time left."""


class RedoError(DeviceError):
    """A job gave no counts, and its work may be sent in a new job, up to `tries` times in all."""

    tries = 3


class TemporaryJobError(RedoError):
    """IBM says that the job failed for a temporary reason."""

    tries = 5


class SessionClosedError(RedoError):
    """The job's session ended before the job could run."""

    # A batch on the Open Plan lives ten minutes, and a long queue can outlast many of them.
    tries = 50


class TooLargeError(RedoError):
    """The job held too much, and its work must be split."""

    tries = 16


class UploadError(TooLargeError):
    """Several attempts to upload a large job failed."""

    tries = 5


class CutShortError(RedoError):
    """IBM stopped a job before its time was up. Only that job's work is split."""


class RanTooLongError(TooLargeError):
    """IBM stopped the job, at a limit on its time or at the instance's limit on cost."""

    # Few tries, because each of these failures is billed.
    tries = 5
