"""The journal's SQLite file: its schema, its version, its one writer and its errors."""

import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from filelock import FileLock, Timeout

from qkm_runtime.errors import InputError, QkmError
from qkm_runtime.legacy import MIGRATIONS

FORMAT_VERSION = 3
FILE_NAME = "journal.sqlite"
BEGUN_IN = "begun_in_format"
_APPLICATION_ID = 0x716B6D72
# The process that took each lock, and its folder.
_taken: WeakKeyDictionary[FileLock, tuple[int, Path]] = WeakKeyDictionary()

# The first format. Later ones are this and its migrations.
_SCHEMA = f"""
CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE tasks (id TEXT PRIMARY KEY, settings TEXT NOT NULL, data BLOB NOT NULL, result TEXT);
CREATE TABLE steps (task TEXT, number INTEGER, record TEXT NOT NULL, PRIMARY KEY (task, number));
CREATE TABLE layouts (circuit TEXT PRIMARY KEY, layout BLOB NOT NULL);
CREATE TABLE sessions (
    id TEXT PRIMARY KEY, mode TEXT NOT NULL, ours INTEGER NOT NULL, opened REAL NOT NULL,
    ended REAL, expired INTEGER NOT NULL, seconds REAL
);
CREATE TABLE jobs (
    tag TEXT PRIMARY KEY, executions INTEGER NOT NULL, forecast REAL NOT NULL, session TEXT,
    created REAL NOT NULL, state TEXT NOT NULL, id TEXT, copy_of TEXT, tries INTEGER NOT NULL,
    sent REAL, started REAL, ended REAL, seconds REAL, reason TEXT
);
CREATE TABLE pieces (
    job TEXT, position INTEGER, request TEXT NOT NULL, start INTEGER NOT NULL,
    stop INTEGER NOT NULL, shots INTEGER NOT NULL, executions INTEGER NOT NULL,
    tiles BLOB NOT NULL, counts BLOB, PRIMARY KEY (job, position)
);
CREATE TABLE retries (moment REAL NOT NULL, what TEXT NOT NULL);
CREATE INDEX pieces_by_request ON pieces (request);
PRAGMA application_id = {_APPLICATION_ID};
"""


class JournalError(QkmError):
    """The journal could not be read or written. What it held before is unharmed."""


class Database:
    """With no folder it lives in memory. A `writer` creates it and keeps other writers out."""

    def __init__(self, folder: Path | None, *, writer: bool) -> None:
        self.folder = folder
        self._lock = _take_lock(folder) if folder and writer else None
        try:
            self._connection = self._connect(writer)
        except BaseException:
            self._release()
            raise

    def read(self, query: str, *values: object) -> list[Any]:
        with self._explained():
            return self._connection.execute(query, values).fetchall()

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self._explained(), self._connection:
            yield self._connection

    def write(self, statement: str, *values: object) -> None:
        with self.transaction() as connection:
            connection.execute(statement, values)

    def fact(self, name: str) -> Any:
        """Return the JSON value that is stored under `name`, or None."""
        rows = self.read("SELECT value FROM facts WHERE name = ?", name)
        return json.loads(rows[0][0]) if rows else None

    def put_fact(self, name: str, value: object) -> None:
        """Store a JSON value under `name`, in place of any earlier one."""
        self.write("REPLACE INTO facts VALUES (?, ?)", name, json.dumps(value, default=_plain))

    def close(self) -> None:
        self._connection.close()
        self._release()

    def _connect(self, writer: bool) -> sqlite3.Connection:
        path = self.folder / FILE_NAME if self.folder else None
        nothing_here = InputError(
            f"{self.folder} holds no run. Give the folder that has a run's {FILE_NAME}."
        )
        if path and not writer and not path.is_file():
            raise nothing_here
        with self._explained():
            connection = sqlite3.connect(path or ":memory:", timeout=30)
            try:
                if connection.execute("SELECT count(*) FROM sqlite_master").fetchone() == (0,):
                    if not writer:
                        raise nothing_here
                    _migrate(connection, _SCHEMA, 1)
                self.format = self._checked_version(connection)
                if writer and self.format < FORMAT_VERSION:
                    begun = f"INSERT OR IGNORE INTO facts VALUES ('{BEGUN_IN}', '{self.format}');"
                    _migrate(connection, begun, self.format)
            except BaseException:
                connection.close()
                raise
        return connection

    def _checked_version(self, connection: sqlite3.Connection) -> int:
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise InputError(
                f"The run in {self.folder} has journal format {version}, which is newer than the "
                f"format {FORMAT_VERSION} that this qkm_runtime reads. Upgrade qkm_runtime."
            )
        if connection.execute("PRAGMA application_id").fetchone() != (_APPLICATION_ID,):
            raise InputError(f"{FILE_NAME} in {self.folder} is not ours. Use another folder.")
        return int(version)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise JournalError(
                f"The journal in {self.folder} could not be used: {error}. If the disk is full, "
                "free some space, then resume the run: no submitted job is lost."
            ) from error
        except sqlite3.DatabaseError as error:
            raise JournalError(
                f"{FILE_NAME} in {self.folder} is damaged, or is no journal: {error}. Restore it "
                "from a copy, or use another folder."
            ) from error

    def _release(self) -> None:
        if self._lock is not None:
            self._lock.release()


def _plain(value: Any) -> Any:
    """Convert a NumPy number, or a mapping that is no dict, as a user's option may be."""
    return value.item() if isinstance(value, np.generic) else dict(value)


def _migrate(connection: sqlite3.Connection, first: str, version: int) -> None:
    steps = "".join(MIGRATIONS[n] for n in range(version, FORMAT_VERSION))
    connection.executescript(f"BEGIN;{first}{steps}PRAGMA user_version = {FORMAT_VERSION};COMMIT;")


def has_writer(folder: Path) -> bool:
    try:
        with _lock_of(folder):
            return False
    except Timeout:
        return True
    except OSError:
        return False


def _lock_of(folder: Path, timeout: float = 0) -> FileLock:
    return FileLock(folder / "writer.lock", timeout=timeout, thread_local=False)


def _take_lock(folder: Path) -> FileLock:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # A moment's wait, since `has_writer` holds the lock while it looks.
        lock = _lock_of(folder, timeout=0.3)
        lock.acquire()
    except Timeout:
        here = (os.getpid(), folder.resolve())
        if any(held.is_locked and place == here for held, place in list(_taken.items())):
            raise InputError(
                f"A Sampler, Engine or fit in this process is already writing to the run in "
                f"{folder}. Call that Sampler's close(), let the work end, or use another run_dir."
            ) from None
        raise InputError(
            f"Another process is already writing to the run in {folder}. Wait for it, or "
            "use another run_dir; `qkm status` shows its progress."
        ) from None
    except OSError as error:
        raise InputError(f"run_dir {folder} cannot be written to: {error}.") from error
    _taken[lock] = os.getpid(), folder.resolve()
    return lock
