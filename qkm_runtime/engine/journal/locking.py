"""The lock that lets only one writer at a time into a run's folder."""

import errno
import os
from pathlib import Path
from weakref import WeakKeyDictionary

from filelock import FileLock, Timeout

from qkm_runtime.errors import InputError

_LOCK_FILE = "writer.lock"
# `has_writer` holds the lock for a moment while it looks, which must not turn a writer away.
_WAIT_SECONDS = 0.3
_NO_LOCKS_ERRNOS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP)

# The process id and the folder of each lock that was taken here.
_holders: WeakKeyDictionary[FileLock, tuple[int, Path]] = WeakKeyDictionary()


def lock_folder(folder: Path) -> FileLock:
    """Create `folder` if necessary, and return its lock, which the caller must release.

    Raises:
        InputError: The folder has another writer, cannot be written to, or cannot be locked.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = _make_lock(folder, _WAIT_SECONDS)
        lock.acquire()
    except Timeout:
        raise _busy_error(folder) from None
    except NotImplementedError as error:
        raise no_locks_error(folder, error) from error
    except OSError as error:
        if error.errno in _NO_LOCKS_ERRNOS:
            raise no_locks_error(folder, error) from error
        raise InputError(f"run_dir {folder} cannot be written to: {error}.") from error
    _holders[lock] = (os.getpid(), folder.resolve())
    return lock


def has_writer(folder: Path) -> bool:
    """Return whether any process, this one included, holds the lock of `folder`."""
    try:
        with _make_lock(folder, timeout=0):
            return False
    except Timeout:
        return True
    except (OSError, NotImplementedError):
        return False


def no_locks_error(folder: Path | None, cause: Exception) -> InputError:
    """Return the error for a folder whose file system cannot lock files."""
    return InputError(
        f"The file system of {folder} does not support file locks ({cause}), and a run's journal "
        "needs them. Use another folder as run_dir, such as one on a local disk. A run that is "
        "already here can be copied there and resumed."
    )


def _make_lock(folder: Path, timeout: float) -> FileLock:
    return FileLock(folder / _LOCK_FILE, timeout=timeout, thread_local=False)


def _busy_error(folder: Path) -> InputError:
    here = (os.getpid(), folder.resolve())
    if any(lock.is_locked and holder == here for lock, holder in list(_holders.items())):
        return InputError(
            f"A Sampler, Engine or fit in this process is already writing to the run in "
            f"{folder}. Call that Sampler's close(), let the work end, or use another run_dir."
        )
    return InputError(
        f"Another process is already writing to the run in {folder}. Wait for it, or "
        "use another run_dir; `qkm status` shows its progress."
    )
