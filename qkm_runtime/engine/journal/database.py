"""The journal's SQLite file: its schema, its format version and its errors."""

import json
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from qkm_runtime.engine.journal.damage import (
    FILE_NAME,
    ChecksumKind,
    JournalError,
    damage_error,
    damage_to_work,
    find_damage,
    store_checksum,
)
from qkm_runtime.engine.journal.locking import has_writer, lock_folder, no_locks_error
from qkm_runtime.errors import InputError, QkmError
from qkm_runtime.legacy import MIGRATIONS

FORMAT_VERSION = 4
# The fact that holds the format in which a migrated run began.
FIRST_FORMAT_FACT = "begun_in_format"
_APPLICATION_ID = 0x716B6D72
_BUSY_TIMEOUT_SECONDS = 30

_LOCKING_ERRORS = (
    "SQLITE_IOERR_LOCK",
    "SQLITE_IOERR_RDLOCK",
    "SQLITE_IOERR_UNLOCK",
    "SQLITE_IOERR_CHECKRESERVEDLOCK",
    "SQLITE_PROTOCOL",
)

# This is format 1. Each later format is this schema followed by its migrations.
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


def runs_folder() -> Path:
    """Return the folder in which runs on real devices go when the user names no folder."""
    return platformdirs.user_data_path("qkm_runtime") / "runs"


class Database:
    """A run's SQLite database, which any thread may use.

    Args:
        folder: The run's folder. With None, the database lives in memory.
        writer: Whether this is the run itself, which creates or migrates the file and locks other
            writers out. Anybody else, such as `qkm status` or `qkm cancel`, needs it to exist.
        is_checked: Whether the caller has just opened it, and so has checked it for damage.

    Attributes:
        format: The format version that the file had when it was opened.
        lock: Held during each read and transaction. Hold it to see one state in several reads.

    Raises:
        InputError: The folder holds no run or a newer one, or it cannot be locked.
        JournalError: The file is damaged or cannot be used.
    """

    def __init__(self, folder: Path | None, *, writer: bool, is_checked: bool = False) -> None:
        self.folder = folder
        self._is_checked = is_checked
        self.lock = threading.RLock()
        self._folder_lock = lock_folder(folder) if folder and writer else None
        try:
            self._connection = self._connect(writer)
        except BaseException:
            self._unlock_folder()
            raise

    def read(self, query: str, *values: object) -> list[Any]:
        """Return all the rows of a query."""
        with self.lock, self._translate_errors():
            return self._connection.execute(query, values).fetchall()

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """Yield the connection, and commit what the block wrote unless it raises."""
        with self.lock, self._translate_errors(), self._connection:
            yield self._connection

    def write(self, statement: str, *values: object) -> None:
        """Run one statement in a transaction of its own."""
        with self.transaction() as connection:
            connection.execute(statement, values)

    def add_checksum(self, kind: ChecksumKind, key: str) -> None:
        """Store a checksum of what the open transaction wrote, so that damage to it will show."""
        if self.folder is not None:
            store_checksum(self._connection, kind, key)

    def check_counts(self) -> None:
        """Raise if the counts or the circuits are damaged, which opening for reading leaves out."""
        if self.folder is None or has_writer(self.folder):
            return
        with self.lock, self._translate_errors():
            damage = next(damage_to_work(self._connection), None)
        if damage is not None:
            raise damage_error(self.folder, damage)

    def fact(self, name: str) -> Any:
        """Return the JSON value that is stored under `name`, or None."""
        rows = self.read("SELECT value FROM facts WHERE name = ?", name)
        return json.loads(rows[0][0]) if rows else None

    def put_fact(self, name: str, value: object) -> None:
        """Store a JSON value under `name`, in place of any earlier one."""
        self.write("REPLACE INTO facts VALUES (?, ?)", name, json.dumps(value, default=_to_builtin))

    def close(self) -> None:
        """Close the file, and let another writer in."""
        with self.lock:
            self._connection.close()
        self._unlock_folder()

    def _connect(self, writer: bool) -> sqlite3.Connection:
        path = self.folder / FILE_NAME if self.folder else None
        if path and not writer and not path.is_file():
            raise self._no_run_error()
        with self._translate_errors():
            connection = sqlite3.connect(
                path or ":memory:", timeout=_BUSY_TIMEOUT_SECONDS, check_same_thread=False
            )
            try:
                self._initialize(connection, writer)
            except BaseException:
                connection.close()
                raise
        return connection

    def _initialize(self, connection: sqlite3.Connection, writer: bool) -> None:
        """Create the tables in a new file. Check an existing one, and migrate it for a writer."""
        if connection.execute("SELECT count(*) FROM sqlite_master").fetchone() == (0,):
            if not writer:
                raise self._no_run_error()
            _migrate(connection, _SCHEMA, from_format=1)
            self.format = FORMAT_VERSION
            return
        self.format = self._read_format(connection)
        # A live run has checked its own journal, and a long read would hold up its writes.
        if self.folder and not self._is_checked and (writer or not has_writer(self.folder)):
            damage = find_damage(connection, self.folder, to_resume=writer)
            if damage is not None:
                raise damage_error(self.folder, damage)
        if writer and self.format < FORMAT_VERSION:
            note = f"INSERT OR IGNORE INTO facts VALUES ('{FIRST_FORMAT_FACT}', '{self.format}');"
            _migrate(connection, note, from_format=self.format)

    def _read_format(self, connection: sqlite3.Connection) -> int:
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise InputError(
                f"The run in {self.folder} has journal format {version}, which is newer than the "
                f"format {FORMAT_VERSION} that this qkm_runtime reads. Upgrade qkm_runtime."
            )
        if connection.execute("PRAGMA application_id").fetchone() != (_APPLICATION_ID,):
            raise InputError(f"{FILE_NAME} in {self.folder} is not ours. Use another folder.")
        return int(version)

    def _no_run_error(self) -> InputError:
        return InputError(
            f"{self.folder} holds no run. Give the folder that has a run's {FILE_NAME}."
        )

    @contextmanager
    def _translate_errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            raise _explain(error, self.folder) from error

    def _unlock_folder(self) -> None:
        if self._folder_lock is not None:
            self._folder_lock.release()


def _explain(error: sqlite3.DatabaseError, folder: Path | None) -> QkmError:
    """Return the error that tells the user what SQLite's error means, and what to do."""
    name = getattr(error, "sqlite_errorname", "")
    if folder is None:
        return JournalError(f"The run's journal, which is in memory, could not be used: {error}.")
    if name in _LOCKING_ERRORS:
        return no_locks_error(folder, error)
    if name == "SQLITE_NOTADB":
        return damage_error(folder, f"its header is lost, or it is no journal ({error})")
    if name.startswith("SQLITE_CORRUPT"):
        return damage_error(folder, f"its tables are broken, or its end is cut off ({error})")

    message = f"The journal in {folder} could not be used: {error}."
    if name.startswith("SQLITE_BUSY"):
        # SQLite also takes "no locks available" for a lock that somebody else holds.
        message += (
            " Close any other program that has it open, then resume the run. If there is none, "
            "the file system may not support file locks: use another folder, on a local disk."
        )
    elif name.startswith(("SQLITE_READONLY", "SQLITE_CANTOPEN", "SQLITE_PERM")):
        message += " Check that you may write there, or copy the run to another folder."
    elif isinstance(error, sqlite3.OperationalError):
        message += (
            " If the disk is full, free some space, then resume the run: no submitted job is lost."
            " If the file system is at fault, copy the run to another folder, on a local disk."
        )
    return JournalError(message)


def _to_builtin(value: Any) -> Any:
    """Convert a NumPy number, or a mapping that is no dict, as a user's option may be."""
    return value.item() if isinstance(value, np.generic) else dict(value)


def _migrate(connection: sqlite3.Connection, preamble: str, from_format: int) -> None:
    """Run the SQL in `preamble` and the migrations to today's format, in one transaction."""
    steps = "".join(MIGRATIONS[version] for version in range(from_format, FORMAT_VERSION))
    connection.executescript(
        f"BEGIN;{preamble}{steps}PRAGMA user_version = {FORMAT_VERSION};COMMIT;"
    )
