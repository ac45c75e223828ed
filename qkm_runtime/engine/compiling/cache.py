"""Layouts on disk, shared between processes. Losing an entry costs only a transpilation."""

import contextlib
import hashlib
import os
import time
from pathlib import Path

import platformdirs

from qkm_runtime.utils.files import write_atomically

MAX_BYTES = 200_000_000
_SUFFIX = ".layout"
_CHECKSUM_BYTES = 32


class DiskCache:
    """A folder of checksummed files by key. The oldest go when it passes `max_bytes`."""

    def __init__(self, folder: str | os.PathLike[str] | None, max_bytes: int = MAX_BYTES) -> None:
        self._folder = Path(folder or platformdirs.user_cache_path("qkm_runtime") / "layouts")
        self._max_bytes = max_bytes

    def get(self, key: str, max_age: float) -> bytes | None:
        path = self._folder / (key + _SUFFIX)
        try:
            written = path.stat().st_mtime
            stored = path.read_bytes()
        except OSError:
            return None
        checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        # Checked here because QPY's reader does not always fail cleanly on damaged bytes.
        whole = checksum == hashlib.sha256(content).digest()
        return content if whole and time.time() - written <= max_age else None

    def put(self, key: str, content: bytes) -> None:
        with contextlib.suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            checksum = hashlib.sha256(content).digest()
            write_atomically(self._folder / (key + _SUFFIX), checksum + content)
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        entries = []
        for path in self._folder.glob("*" + _SUFFIX):
            # Another process may be clearing up too.
            with contextlib.suppress(FileNotFoundError):
                stat = path.stat()
                entries.append((stat.st_mtime_ns, stat.st_size, path))
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            total += size
            if total > self._max_bytes:
                path.unlink(missing_ok=True)
