"""What can go wrong on a device, by what the engine should do about it."""

from qkm_runtime.errors import QkmError, RunStoppedError

QUOTA_MESSAGE = (
    "The IBM instance has reached its usage limit, so jobs would wait until time is added. "
    "Resume the run when it has time again."
)


class DeviceError(QkmError):
    """A failure that trying again will not mend, unless a subclass says otherwise."""


class TransientError(DeviceError):
    """A call failed on the way. If `in_doubt`, the service may have acted on it all the same."""

    def __init__(self, message: str, *, in_doubt: bool = True, retry_after: float = 0) -> None:
        super().__init__(message)
        self.in_doubt = in_doubt
        self.retry_after = retry_after
        self.upload_bytes = 0


class UnreadableReplyError(TransientError):
    """Once or twice it is a reply that was cut short. Again and again, it is no outage."""


class JobNotFoundError(DeviceError):
    """The service does not know a job's id."""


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
    """Somebody cancelled the job."""


class SessionsRefusedError(DeviceError):
    """The plan has no sessions."""


class QuotaError(DeviceError, RunStoppedError):
    """The instance has no QPU time left."""


class RedoError(DeviceError):
    """A job gave no counts, and its work may go into another: `tries` times in all."""

    tries = 3


class TemporaryJobError(RedoError):
    """IBM says that the job failed for a passing reason."""

    tries = 5


class SessionClosedError(RedoError):
    """The job's session ended before the job could run."""

    # A batch on the Open Plan lives ten minutes, and a long queue can outlast many of them.
    tries = 50


class TooLargeError(RedoError):
    """The job held too much, and its work must be split."""

    tries = 16


class UploadError(TooLargeError):
    """A large job could not be sent, several times over."""

    tries = 5


class CutShortError(RedoError):
    """IBM stopped a job before it had had its time. Its work is split, and no other work."""


class RanTooLongError(TooLargeError):
    """IBM stopped the job, at a limit on its time or at the instance's limit on cost."""

    # Each of these is paid for.
    tries = 5
