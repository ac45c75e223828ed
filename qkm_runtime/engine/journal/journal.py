"""All that a run must remember: its inputs, each job before it is sent, and every count."""

import json
import sqlite3
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple, fields
from typing import Any

import numpy as np

from qkm_runtime.devices.counts import Counts
from qkm_runtime.engine.journal.database import FIRST_FORMAT_FACT, Database
from qkm_runtime.engine.journal.decisions import Decisions
from qkm_runtime.engine.journal.prices import Prices
from qkm_runtime.engine.journal.records import OPEN_STATES, Job, PieceRecord, SessionRecord
from qkm_runtime.engine.journal.tasks import Tasks
from qkm_runtime.engine.journal.totals import Totals
from qkm_runtime.legacy import EARLIER, Conventions
from qkm_runtime.utils.arrays import Ints


class Journal:
    """A run's database as records. A fact is a named JSON value; a piece is part of a job."""

    def __init__(self, database: Database) -> None:
        self._db = database
        self.folder = database.folder
        self.lock = database.lock
        self.tasks = Tasks(database)
        self.decisions = Decisions(database)
        self.conventions = EARLIER.get(
            self.fact(FIRST_FORMAT_FACT) or database.format, Conventions()
        )
        self.totals = Totals(self.jobs())
        stored = self.fact("prices")
        self.prices = Prices() if stored is None else Prices(*stored)

    def learn(self, job: Job, billed: float) -> None:
        """Let a job's bill inform later forecasts."""
        self.prices = self.prices.after(job.forecast, billed)
        self.put_fact("prices", astuple(self.prices))

    def spent(self) -> float:
        """The seconds that are used or promised, jobs in the queue included."""
        return self.totals.spent(self.prices, self.sessions())

    def has_work_under_way(self) -> bool:
        return bool(self.totals.open) or any(s.ours and not s.ended for s in self.sessions())

    def close(self) -> None:
        self._db.close()

    def fact(self, name: str) -> Any:
        return self._db.fact(name)

    def put_fact(self, name: str, value: object) -> None:
        self._db.put_fact(name, value)

    def layout(self, circuit: str) -> bytes | None:
        found = self._db.read("SELECT layout FROM layouts WHERE circuit = ?", circuit)
        return found[0][0] if found else None

    def put_layout(self, circuit: str, layout: bytes) -> None:
        with self._db.transaction() as connection:
            connection.execute("REPLACE INTO layouts VALUES (?, ?)", (circuit, layout))
            self._db.add_checksum("layout", circuit)

    def sessions(self) -> list[SessionRecord]:
        return [SessionRecord(*r) for r in self._db.read("SELECT * FROM sessions ORDER BY opened")]

    def put_session(self, session: SessionRecord) -> None:
        self._db.write(_replace("sessions", session), *astuple(session))

    def jobs(self, only: str | None = None) -> list[Job]:
        query = "SELECT * FROM jobs" + (" WHERE tag = ?" if only else " ORDER BY created")
        return [Job(*row) for row in self._db.read(query, *filter(None, [only]))]

    def put_job(self, job: Job) -> None:
        with self._changing(job.tag, job):
            pass

    def add_job(self, job: Job, pieces: Iterable[PieceRecord]) -> None:
        """Record the intent to send a job, before it is sent."""
        rows = [(job.tag, i, *p[:-2], _pack(p.tile_of_row), p.pub) for i, p in enumerate(pieces)]
        with self._changing(job.tag, job) as connection:
            connection.executemany(
                "INSERT INTO pieces VALUES (?, ?, ?, ?, ?, ?, ?, ?, NULL, ?)", rows
            )
            self._db.add_checksum("job", job.tag)

    def drop_job(self, tag: str) -> None:
        with self._changing(tag, None) as connection:
            connection.execute("DELETE FROM pieces WHERE job = ?", (tag,))

    def finish_job(self, job: Job, counts: Sequence[Counts]) -> None:
        rows = [(part.to_bytes(), job.tag, i) for i, part in enumerate(counts)]
        update = "UPDATE pieces SET counts = ? WHERE job = ? AND position = ?"
        with self._changing(job.tag, job) as connection:
            connection.executemany(update, rows)

    @contextmanager
    def _changing(self, tag: str, job: Job | None) -> Iterator[sqlite3.Connection]:
        """One transaction that writes or drops a job. The totals follow only if it succeeds."""
        with self.lock:
            old = next(iter(self.jobs(only=tag)), None)
            with self._db.transaction() as connection:
                yield connection
                if job is None:
                    connection.execute("DELETE FROM jobs WHERE tag = ?", (tag,))
                else:
                    connection.execute(_replace("jobs", job), astuple(job))
            self.totals.change(old, job)

    def add_retry(self, what: str) -> None:
        self._db.write("INSERT INTO retries VALUES (?, ?)", time.time(), what)

    def retries(self) -> list[float]:
        """When each call that had to be repeated failed."""
        return [moment for (moment,) in self._db.read("SELECT moment FROM retries")]

    def contents(self, tag: str) -> list[tuple[str, int, Ints]]:
        """Each piece of a job: its request, its PUB, and the tile of each of its rows."""
        query = "SELECT request, pub, tiles FROM pieces WHERE job = ? ORDER BY position"
        return [
            (request, pub, np.frombuffer(tiles, dtype="<i2").astype(np.int64))
            for request, pub, tiles in self._db.read(query, tag)
        ]

    def coverage(self, request: str) -> list[tuple[str, bool, tuple[int, int, int]]]:
        """Each measured or awaited piece: its job, whether it is in, and (start, stop, shots)."""
        rows = self._db.read(
            "SELECT job, counts NOT NULL, start, stop, shots FROM pieces JOIN jobs ON job = tag "
            f"WHERE request = ? AND (counts NOT NULL OR state IN {OPEN_STATES})",
            request,
        )
        return [(job, bool(done), (start, stop, shots)) for job, done, start, stop, shots in rows]

    def counts(self, request: str) -> list[tuple[Ints, Counts]]:
        query = "SELECT start, stop, counts FROM pieces WHERE request = ? AND counts NOT NULL"
        parts = [
            (np.arange(start, stop), Counts.from_bytes(counts))
            for start, stop, counts in self._db.read(query, request)
        ]
        # A journal in memory serves no resume, and must not grow with every count.
        if self.folder is None:
            self._db.write("UPDATE pieces SET counts = NULL WHERE request = ?", request)
        return parts

    def executions_by_job(self, requests: Iterable[str]) -> dict[str, int]:
        query = (
            "SELECT job, sum(executions) FROM pieces "
            "WHERE request IN (SELECT value FROM json_each(?)) GROUP BY job"
        )
        return dict(self._db.read(query, json.dumps(list(requests))))

    def executions_by_piece(self, requests: list[str] | None) -> list[tuple[str, str, int]]:
        """The request, the job and the executions of each piece: of all, or of the `requests`."""
        query = "SELECT request, job, executions FROM pieces"
        if requests is None:
            return self._db.read(query)
        chosen = " WHERE request IN (SELECT value FROM json_each(?))"
        return self._db.read(query + chosen, json.dumps(requests))


def _pack(tile_of_row: Ints) -> bytes:
    return tile_of_row.astype("<i2").tobytes()


def _replace(table: str, record: Job | SessionRecord) -> str:
    return f"REPLACE INTO {table} VALUES ({', '.join('?' * len(fields(record)))})"
