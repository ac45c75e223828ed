"""Finding damage in a journal before anything in it is believed, and saying what is left.

SQLite notices little by itself. A damaged index can hide a paid job, which would then be paid for
again, and zeroed records are still numbers. So a journal is checked when it is opened:

- SQLite's integrity check covers the pages, the indexes, and so all short rows.
- JSON must parse, and an `.npz` archive must match the checksums that it carries.
- Other long values get a checksum when they are written, which is stored as a fact. Journals from
  earlier releases have none.
"""

import io
import json
import sqlite3
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Literal

from qkm_runtime.engine.journal.records import OPEN_STATES
from qkm_runtime.errors import QkmError

FILE_NAME = "journal.sqlite"

ChecksumKind = Literal["task", "layout", "job"]

# For each kind of checksum: the query for the values that it covers, and what they are to a user.
_CHECKSUMS: dict[ChecksumKind, tuple[str, str]] = {
    "task": ("SELECT data FROM tasks WHERE id = ?", "the stored records"),
    "layout": ("SELECT layout FROM layouts WHERE circuit = ?", "a transpiled circuit"),
    "job": (
        "SELECT request, start, stop, shots, executions, pub, tiles FROM pieces "
        "WHERE job = ? ORDER BY position",
        "the list of a job's rows",
    ),
}
_JSON_COLUMNS = {
    "SELECT value FROM facts": "the run's settings and decisions",
    "SELECT settings FROM tasks": "a fit's settings",
    "SELECT result FROM tasks WHERE result NOT NULL": "a fit's result",
    "SELECT record FROM steps": "an iteration's figures",
}
_EMPTY_ARCHIVE = b"PK\x05\x06" + bytes(18)
_MAX_IDS_SHOWN = 5


class JournalError(QkmError):
    """The journal could not be read or written. What it held before is unharmed."""


class DamagedJournalError(JournalError):
    """The journal's file is damaged, so resuming the run again will not help."""


def store_checksum(connection: sqlite3.Connection, kind: ChecksumKind, key: str) -> None:
    """Store the checksum of a task, a layout or a job, in the transaction that wrote it."""
    checksum = json.dumps(_checksum(connection, kind, key))
    connection.execute("REPLACE INTO facts VALUES (?, ?)", (f"checksum:{kind}:{key}", checksum))


def find_damage(connection: sqlite3.Connection, folder: Path, *, to_resume: bool) -> str | None:
    """Describe the first damage that is found in a journal, or return None.

    The counts and circuits are most of a journal and only a resume reads them, so they are
    checked only `to_resume`.
    """
    # One transaction, so that no writer changes the file between two checks.
    with connection:
        connection.execute("BEGIN")
        damage = next(_damage_to_results(connection, folder), None)
        if damage is None and to_resume:
            damage = next(damage_to_work(connection), None)
    return damage


def damage_error(folder: Path | None, damage: object) -> DamagedJournalError:
    """Return the error that names the `damage` to a folder's journal and says what can be saved."""
    if folder is None:
        return DamagedJournalError(f"The run's journal, which is in memory, is damaged: {damage}.")
    sentences = [f"{FILE_NAME} in {folder} is damaged: {damage}."]
    with suppress(sqlite3.Error), closing(sqlite3.connect(folder / FILE_NAME)) as connection:
        # This has SQLite read what it can of a file whose length or schema is wrong.
        connection.execute("PRAGMA writable_schema = ON")
        for describe in (_describe_results, _describe_jobs, _describe_sessions):
            with suppress(sqlite3.Error, ValueError):
                sentences += describe(connection, folder)
    if len(sentences) == 1:
        sentences.append("No result and no job could be read from it.")
    sentences.append(
        "To go on with this run, restore the file from a copy. Otherwise use another folder, or "
        "move this one away; the work is then run, and on a real device paid for, again."
    )
    return DamagedJournalError(" ".join(sentences))


def _damage_to_results(connection: sqlite3.Connection, folder: Path) -> Iterator[str]:
    """Check the file's structure, and all that a status, a report or a loaded model reads."""
    if (missing := _missing_bytes(connection, folder)) > 0:
        yield f"its last {missing:,} bytes are cut off"
    (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
    if verdict != "ok":
        yield f"its tables or indexes are broken ({verdict.splitlines()[-1]})"
    for query, content in _JSON_COLUMNS.items():
        if not _all_values(connection, query, _is_json):
            yield f"{content} cannot be read"
    # Only a long reason makes a job's row long enough to hide damage from SQLite.
    if connection.execute(
        "SELECT 1 FROM jobs WHERE instr(CAST(reason AS BLOB), zeroblob(64))"
    ).fetchone():
        yield "the record of a job cannot be read"
    yield from _wrong_checksums(connection, "task")


def damage_to_work(connection: sqlite3.Connection) -> Iterator[str]:
    """Describe each damage to what only a resume or an export reads."""
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if not _all_values(connection, "SELECT counts FROM pieces WHERE counts NOT NULL", _is_archive):
        yield "the counts of a job cannot be read"
    if connection.execute("SELECT 1 FROM pieces WHERE stop <= start OR shots < 1").fetchone():
        yield "the list of a job's rows cannot be read"
    # Each earlier format lacks a table or a column that the checks below need.
    if version >= 2 and not _all_values(connection, "SELECT arrays FROM legends", _is_archive):
        yield "the description of a request cannot be read"
    if version >= 3:
        yield from _wrong_checksums(connection, "layout")
        yield from _wrong_checksums(connection, "job")


def _missing_bytes(connection: sqlite3.Connection, folder: Path) -> int:
    (pages,) = connection.execute("PRAGMA page_count").fetchone()
    (page_size,) = connection.execute("PRAGMA page_size").fetchone()
    return int(pages * page_size - (folder / FILE_NAME).stat().st_size)


def _wrong_checksums(connection: sqlite3.Connection, kind: ChecksumKind) -> Iterator[str]:
    prefix = f"checksum:{kind}:"
    query = "SELECT name, value FROM facts WHERE name GLOB ?"
    for name, stored in connection.execute(query, (prefix + "*",)).fetchall():
        # There is nothing to check if the job has been dropped since.
        if _checksum(connection, kind, name.removeprefix(prefix)) not in (None, json.loads(stored)):
            yield f"the checksum of {_CHECKSUMS[kind][1]} is wrong"


def _checksum(connection: sqlite3.Connection, kind: ChecksumKind, key: str) -> int | None:
    """Return the CRC-32 of the stored values, or None if there are none."""
    checksum = None
    for row in connection.execute(_CHECKSUMS[kind][0], (key,)):
        for value in row:
            content = value if isinstance(value, bytes) else f"{value},".encode()
            checksum = zlib.crc32(content, checksum or 0)
    return checksum


def _all_values(connection: sqlite3.Connection, query: str, check: Callable[[Any], bool]) -> bool:
    with closing(connection.execute(query)) as rows:
        return all(check(value) for (value,) in rows)


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except (ValueError, TypeError):
        return False
    return True


def _is_archive(content: bytes) -> bool:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            # An archive whose last bytes are zeroed can pass for an empty one.
            has_members = bool(archive.namelist())
            return archive.testzip() is None and (has_members or content == _EMPTY_ARCHIVE)
    except Exception:
        # zipfile has no one error type for damaged bytes.
        return False


def _describe_results(connection: sqlite3.Connection, folder: Path) -> list[str]:
    results = connection.execute("SELECT result FROM tasks WHERE result NOT NULL").fetchall()
    if not any(_is_json(result) for (result,) in results):
        return []
    with suppress(sqlite3.Error):
        if find_damage(connection, folder, to_resume=False) is None:
            return ["Its finished results can be saved: try `qkm report` or QKMeans.load."]
    return ["A finished result can be saved: it is the JSON in the SQLite table `tasks`."]


def _describe_jobs(connection: sqlite3.Connection, folder: Path) -> list[str]:
    jobs = connection.execute("SELECT id, state FROM jobs WHERE id NOT NULL").fetchall()
    if not jobs:
        return []
    sentences = [
        f"The ids of {len(jobs)} job(s) can be saved from the SQLite table `jobs`: "
        f"{_join_ids([job_id for job_id, _ in jobs])}. If they ran on a real device, their results "
        "are also on IBM's platform."
    ]
    if unfinished := [job_id for job_id, state in jobs if state in OPEN_STATES]:
        sentences.append(f"Cancel these there, if they are still queued: {_join_ids(unfinished)}.")
    return sentences


def _describe_sessions(connection: sqlite3.Connection, folder: Path) -> list[str]:
    sessions = connection.execute("SELECT id FROM sessions WHERE ours AND ended IS NULL").fetchall()
    return [f"Close the session {session} on IBM's platform." for (session,) in sessions]


def _join_ids(ids: list[str]) -> str:
    shown = ", ".join(map(str, ids[:_MAX_IDS_SHOWN]))
    hidden = len(ids) - _MAX_IDS_SHOWN
    return f"{shown} and {hidden} more" if hidden > 0 else shown
