"""What a run must remember: each job before it is sent, its sessions, circuits and counts."""

import json
import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, astuple, fields, replace
from typing import Any

import numpy as np

from qkm_runtime.devices.address import Address
from qkm_runtime.devices.counts import Counts
from qkm_runtime.engine.journal.database import FIRST_FORMAT_FACT, Database
from qkm_runtime.engine.journal.decisions import Decisions
from qkm_runtime.engine.journal.records import (
    OPEN_STATES,
    Coverage,
    Job,
    PieceRecord,
    SessionRecord,
)
from qkm_runtime.engine.journal.tasks import Tasks
from qkm_runtime.legacy import EARLIER, Conventions
from qkm_runtime.utils.arrays import Ints

_TILE_DTYPE = "<i2"
_REQUEST_IN_LIST = "request IN (SELECT value FROM json_each(?))"

JobWatcher = Callable[[Job | None, Job | None], None]
"""A function of a job's old state and its new one. None stands for the job's not existing."""


class Journal:
    """A run's database, read and written as records. Each write is committed before it returns.

    A *fact* is a named JSON value. A *piece* is the part of a request that is in one job. Jobs are
    named by their tags, and requests by their keys.

    Attributes:
        folder: The run's folder, or None if the journal is in memory.
        lock: Hold it to read one consistent state from a thread other than the run's.
        conventions: How the release that began the run made its requests.
        n_jobs: The number of jobs in the journal.
        open_jobs: The jobs that have not ended, by tag.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self.folder = database.folder
        self.lock = database.lock
        self.tasks = Tasks(database)
        self.decisions = Decisions(database)
        first_format = self.fact(FIRST_FORMAT_FACT) or database.format
        self.conventions = EARLIER.get(first_format, Conventions())
        self.n_jobs = 0
        self.open_jobs: dict[str, Job] = {}
        self._job_watchers: list[JobWatcher] = []
        self.watch_jobs(self._count_job)

    def close(self) -> None:
        """Close the database."""
        self._database.close()

    def fact(self, name: str) -> Any:
        """Return the JSON value that is stored under `name`, or None."""
        return self._database.fact(name)

    def put_fact(self, name: str, value: object) -> None:
        """Store a JSON value that may change.

        `decisions` stores those that must not. Both use one table and one set of names, so `fact`
        reads a decision too, and this overwrites one.
        """
        self._database.put_fact(name, value)

    def address(self) -> Address | None:
        """Return where the run's jobs go: the device that it reached, or else was told to reach.

        Earlier releases stored no account and no calibration, and the first no instance either.
        """
        parts = self.fact("given_address") or {}
        if device := self.fact("device"):
            parts["device"] = device
        if instance := self.fact("instance"):
            parts |= {"account": self.fact("account"), "instance": instance["id"]}
        if calibration := self.fact("calibration"):
            parts["calibration_id"] = calibration["id"]
        return Address(**parts) if "device" in parts else None

    def layout(self, circuit: str) -> bytes | None:
        """Return the stored layout of the circuit with this key, or None."""
        rows = self._database.read("SELECT layout FROM layouts WHERE circuit = ?", circuit)
        return rows[0][0] if rows else None

    def has_layout(self, circuit: str) -> bool:
        """Return whether a layout is stored for the circuit with this key."""
        return bool(self._database.read("SELECT 1 FROM layouts WHERE circuit = ?", circuit))

    def put_layout(self, circuit: str, layout: bytes) -> None:
        """Store the layout of the circuit with this key.

        An earlier one is kept under another name, since counts may have been measured with it.
        """
        keep_earlier = (
            "INSERT INTO layouts SELECT circuit || '/' || (SELECT count(*) FROM layouts), layout "
            "FROM layouts WHERE circuit = ? AND layout != ?"
        )
        with self._database.transaction() as connection:
            connection.execute(keep_earlier, (circuit, layout))
            connection.execute("REPLACE INTO layouts VALUES (?, ?)", (circuit, layout))
            self._database.add_checksum("layout", circuit)

    def sessions(self) -> list[SessionRecord]:
        """Return the run's sessions, oldest first."""
        rows = self._database.read("SELECT * FROM sessions ORDER BY opened")
        return [SessionRecord(*row) for row in rows]

    def put_session(self, session: SessionRecord) -> None:
        """Add or update a session."""
        self._database.write(_replace_statement("sessions", session), *astuple(session))

    def add_retry(self, action: str) -> None:
        """Note that a call to the device has just failed, and will be repeated."""
        self._database.write("INSERT INTO retries VALUES (?, ?)", time.time(), action)

    def retries(self) -> list[float]:
        """Return the Unix time at which each repeated call failed."""
        return [moment for (moment,) in self._database.read("SELECT moment FROM retries")]

    # Jobs

    def jobs(self) -> list[Job]:
        """Return all the run's jobs, oldest first."""
        return [Job(*row) for row in self._database.read("SELECT * FROM jobs ORDER BY created")]

    def find_job(self, tag: str) -> Job | None:
        """Return the job with this tag, or None."""
        rows = self._database.read("SELECT * FROM jobs WHERE tag = ?", tag)
        return Job(*rows[0]) if rows else None

    def job(self, tag: str) -> Job:
        """Return the job with this tag, which must exist."""
        job = self.find_job(tag)
        if job is None:
            raise KeyError(tag)
        return job

    def watch_jobs(self, watcher: JobWatcher) -> None:
        """Call `watcher` for each job that there is, and from now on for each change to a job."""
        with self.lock:
            for job in self.jobs():
                watcher(None, job)
            self._job_watchers.append(watcher)

    def history(self, requests: Iterable[str] | None = None) -> dict[str, Any]:
        """Return the run's `provenance`, `address` and `retries`, and its `jobs` or some of them.

        The address is None unless the run has an IBM instance.
        """
        address = self.address()
        jobs = self.jobs()
        if requests is not None:
            tags = self.executions_by_job(requests).keys()
            jobs = [job for job in jobs if job.original_tag in tags]
        return {
            "provenance": self.fact("provenance"),
            "address": address.to_dict() if address and address.instance else None,
            "jobs": [asdict(job) for job in jobs],
            "retries": self.retries(),
        }

    def has_open_work(self) -> bool:
        """Return whether a job, or a session that the run opened, has not ended."""
        return bool(self.open_jobs) or any(session.needs_closing for session in self.sessions())

    def add_job(self, job: Job, pieces: Iterable[PieceRecord]) -> None:
        """Store a job that is about to be sent, together with the pieces that it carries."""
        insert = (
            "INSERT INTO pieces "
            "(job, position, request, start, stop, shots, executions, pub, tiles, layout) VALUES "
            "(:job, :position, :request, :start, :stop, :shots, :executions, :pub, :tiles, :layout)"
        )
        with self._changing_job(job.tag, job) as connection:
            for position, piece in enumerate(pieces):
                tiles = piece.tile_of_row.astype(_TILE_DTYPE).tobytes()
                row = piece._asdict() | {"job": job.tag, "position": position, "tiles": tiles}
                connection.execute(insert, row)
            self._database.add_checksum("job", job.tag)

    def put_job(self, job: Job) -> None:
        """Update a job, or add one that has no pieces."""
        with self._changing_job(job.tag, job):
            pass

    def finish_job(self, job: Job, counts: Sequence[Counts]) -> None:
        """Update a job and store the counts of each of its pieces, all or nothing."""
        rows = [(part.to_bytes(), job.tag, position) for position, part in enumerate(counts)]
        update = "UPDATE pieces SET counts = ? WHERE job = ? AND position = ?"
        with self._changing_job(job.tag, job) as connection:
            connection.executemany(update, rows)

    def drop_job(self, tag: str) -> None:
        """Remove a job and its pieces."""
        with self._changing_job(tag, None) as connection:
            connection.execute("DELETE FROM pieces WHERE job = ?", (tag,))

    @contextmanager
    def _changing_job(self, tag: str, job: Job | None) -> Iterator[sqlite3.Connection]:
        """Write a job, or delete it given None, in one transaction with the block's statements.

        The watchers are told only if that is committed.
        """
        with self.lock:
            previous = self.find_job(tag)
            with self._database.transaction() as connection:
                yield connection
                if job is None:
                    connection.execute("DELETE FROM jobs WHERE tag = ?", (tag,))
                else:
                    connection.execute(_replace_statement("jobs", job), astuple(job))
            for watcher in self._job_watchers:
                watcher(previous, job)

    def _count_job(self, old: Job | None, new: Job | None) -> None:
        if old is not None:
            self.n_jobs -= 1
            self.open_jobs.pop(old.tag, None)
        if new is not None:
            self.n_jobs += 1
            if new.state in OPEN_STATES:
                # A copy, since the runner changes its job before the journal has stored the change.
                self.open_jobs[new.tag] = replace(new)

    # Pieces and their counts

    def pieces(self, tag: str) -> list[PieceRecord]:
        """Return the pieces of a job, in the order in which they were added."""
        rows = self._database.read(
            "SELECT request, start, stop, shots, executions, pub, tiles, layout FROM pieces "
            "WHERE job = ? ORDER BY position",
            tag,
        )
        return [
            PieceRecord._make([*row, unpack_tiles(tiles), layout]) for *row, tiles, layout in rows
        ]

    def requests_in(self, tag: str) -> set[str]:
        """Return the keys of the requests that a job carries a part of."""
        rows = self._database.read("SELECT request FROM pieces WHERE job = ?", tag)
        return {request for (request,) in rows}

    def coverage(self, request: str) -> list[Coverage]:
        """Return the parts of a request that must not be sent again.

        A piece whose job has ended without counts is not among them.
        """
        rows = self._database.read(
            "SELECT job, counts NOT NULL, start, stop, shots FROM pieces JOIN jobs ON job = tag "
            f"WHERE request = ? AND (counts NOT NULL OR state IN {OPEN_STATES})",
            request,
        )
        return [Coverage(tag, bool(is_measured), *span) for tag, is_measured, *span in rows]

    def counts(self, request: str) -> list[tuple[Ints, Counts]]:
        """Return the row numbers and the counts of each measured piece of a request.

        A journal in memory gives them only once: it serves no resume, and must not keep growing.
        """
        query = "SELECT start, stop, counts FROM pieces WHERE request = ? AND counts NOT NULL"
        parts = [
            (np.arange(start, stop), Counts.from_bytes(counts))
            for start, stop, counts in self._database.read(query, request)
        ]
        if self.folder is None:
            self._database.write("UPDATE pieces SET counts = NULL WHERE request = ?", request)
        return parts

    def put_timing(self, tag: str, timing: dict[str, Any]) -> None:
        """Store the timing metadata of a job: its `spans`, and the `compilation` of each PUB."""
        self.put_fact(f"timing:{tag}", timing)

    def timing(self, request: str) -> list[dict[str, Any]]:
        """Return the `spans` of each job that measured a request, and its PUB's `compilation`."""
        query = (
            "SELECT DISTINCT value, pub FROM pieces JOIN facts ON name = 'timing:' || job "
            "WHERE request = ? ORDER BY start"
        )
        timings = []
        for stored, pub in self._database.read(query, request):
            timing = json.loads(stored)
            timings.append(timing | {"compilation": timing["compilation"][pub]})
        return timings

    def executions_by_job(self, requests: Iterable[str]) -> dict[str, int]:
        """Return the executions that these requests have in each job, by the job's tag."""
        query = f"SELECT job, sum(executions) FROM pieces WHERE {_REQUEST_IN_LIST} GROUP BY job"
        return dict(self._database.read(query, json.dumps(list(requests))))

    def executions_by_piece(self, requests: list[str] | None) -> list[tuple[str, str, int]]:
        """Return the request, job and executions of each piece of these requests, or of all."""
        query = "SELECT request, job, executions FROM pieces"
        if requests is None:
            return self._database.read(query)
        return self._database.read(f"{query} WHERE {_REQUEST_IN_LIST}", json.dumps(requests))


def unpack_tiles(stored: bytes) -> Ints:
    """Return the tile of each row of a piece, from the bytes that the journal holds."""
    return np.frombuffer(stored, dtype=_TILE_DTYPE).astype(np.int64)


def _replace_statement(table: str, record: Job | SessionRecord) -> str:
    placeholders = ", ".join("?" for _ in fields(record))
    return f"REPLACE INTO {table} VALUES ({placeholders})"
