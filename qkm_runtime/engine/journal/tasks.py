"""The part of the journal that belongs to the engine's callers: their inputs and progress."""

import json
from dataclasses import dataclass
from typing import Any, NamedTuple

from qkm_runtime.engine.journal.database import Database
from qkm_runtime.engine.journal.decisions import Decisions
from qkm_runtime.utils.arrays import Arrays


@dataclass(frozen=True)
class Task:
    """A caller's piece of work, such as a fit. The engine does not look inside."""

    id: str
    settings: dict[str, Any]
    data: bytes
    result: dict[str, Any] | None


class Seat(NamedTuple):
    """Where one PUB's rows lie in a batch of `total` rows, and whether its angles were lifted."""

    batch: str
    start: int
    total: int
    lifted: bool


class Tasks:
    """The tasks of one run, and the numbered steps that each has finished."""

    def __init__(self, database: Database) -> None:
        self._db = database

    def find(self, only: str | None = None) -> list[Task]:
        """All of them, oldest first, or `only` the one with this id."""
        rows = self._db.read("SELECT * FROM tasks WHERE id = coalesce(?, id) ORDER BY rowid", only)
        return [Task(i, json.loads(s), data, r and json.loads(r)) for i, s, data, r in rows]

    def add(self, task: str, settings: dict[str, Any], data: bytes) -> None:
        row = (task, json.dumps(settings), data)
        with self._db.transaction() as connection:
            connection.execute("INSERT INTO tasks VALUES (?, ?, ?, NULL)", row)
            self._db.add_checksum("task", task)

    def update(self, task: str, settings: dict[str, Any]) -> None:
        self._db.write("UPDATE tasks SET settings = ? WHERE id = ?", json.dumps(settings), task)

    def finish(self, task: str, result: dict[str, Any]) -> None:
        self._db.write("UPDATE tasks SET result = ? WHERE id = ?", json.dumps(result), task)

    def steps(self, task: str) -> list[dict[str, Any]]:
        rows = self._db.read("SELECT record FROM steps WHERE task = ? ORDER BY number", task)
        return [json.loads(record) for (record,) in rows]

    def put_step(self, task: str, number: int, record: dict[str, Any]) -> None:
        self._db.write("REPLACE INTO steps VALUES (?, ?, ?)", task, number, json.dumps(record))

    def design(self, place: str) -> Arrays | None:
        return Decisions(self._db).get_arrays(place)

    def put_design(self, place: str, request: str | None, arrays: Arrays) -> None:
        if request is None:
            Decisions(self._db).arrays_once(place, lambda: arrays)
        else:
            Decisions(self._db).request_once(place, request, arrays)

    def kept(self, place: str, **arrays: Any) -> Arrays:
        return Decisions(self._db).arrays_once(place, lambda: arrays)

    def request_at(self, place: str) -> str | None:
        found = self._db.read("SELECT request FROM legends WHERE place = ?", place)
        return found[0][0] if found else None

    def seats(self, names: list[str]) -> dict[str, Seat]:
        query = "SELECT * FROM samples WHERE name IN (SELECT value FROM json_each(?))"
        return {name: Seat(*seat) for name, *seat in self._db.read(query, json.dumps(names))}

    def has_seats(self, batch: str) -> bool:
        return bool(self._db.read("SELECT 1 FROM samples WHERE batch = ? LIMIT 1", batch))

    def put_seats(self, seats: dict[str, Seat]) -> None:
        rows = [(name, *seat) for name, seat in seats.items() if self._db.folder]
        with self._db.transaction() as connection:
            connection.executemany("INSERT OR IGNORE INTO samples VALUES (?, ?, ?, ?, ?)", rows)

    def forget_unless_paid(self) -> None:
        """Free the folder for other settings, if no job was ever meant to leave it."""
        if not self._db.read("SELECT 1 FROM jobs"):
            with self._db.transaction() as connection:
                for (table,) in self._db.read("SELECT name FROM sqlite_master WHERE type='table'"):
                    connection.execute(f"DELETE FROM {table}")
