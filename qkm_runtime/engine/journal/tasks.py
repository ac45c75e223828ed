"""The part of the journal that belongs to the engine's callers: their inputs and progress."""

import json
from dataclasses import dataclass
from typing import Any, NamedTuple

from qkm_runtime.engine.journal.database import Database

# The id of a checkup's task.
CHECKUP = "checkup"


@dataclass(frozen=True)
class Task:
    """A caller's unit of work, such as a fit. The engine stores it and does not look inside.

    Its `result` is None until it has finished.
    """

    id: str
    settings: dict[str, Any]
    data: bytes
    result: dict[str, Any] | None


class BatchSlice(NamedTuple):
    """The place of one PUB's rows in a batch, which is the rows of one circuit from many PUBs.

    Attributes:
        batch: The batch's name.
        start: The position in the batch of the PUB's first row.
        total: The number of rows in the whole batch.
        lifted: Whether the circuit's fixed angles were turned into parameters.
    """

    batch: str
    start: int
    total: int
    lifted: bool


class Tasks:
    """A run's tasks, the numbered steps that each has finished, and the batch of each PUB."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def find(self, only: str | None = None) -> list[Task]:
        """Return all the tasks, oldest first, or `only` the one with this id if it exists."""
        query = "SELECT * FROM tasks WHERE id = coalesce(?, id) ORDER BY rowid"
        return [
            Task(task_id, json.loads(settings), data, json.loads(result or "null"))
            for task_id, settings, data, result in self._database.read(query, only)
        ]

    def add(self, task: str, settings: dict[str, Any], data: bytes) -> None:
        """Store a new task under the id `task`."""
        row = (task, json.dumps(settings), data)
        with self._database.transaction() as connection:
            connection.execute("INSERT INTO tasks VALUES (?, ?, ?, NULL)", row)
            self._database.add_checksum("task", task)

    def update(self, task: str, settings: dict[str, Any]) -> None:
        """Replace a task's settings."""
        statement = "UPDATE tasks SET settings = ? WHERE id = ?"
        self._database.write(statement, json.dumps(settings), task)

    def finish(self, task: str, result: dict[str, Any]) -> None:
        """Store a task's result, which marks it as finished."""
        with self._database.transaction() as connection:
            statement = "UPDATE tasks SET result = ? WHERE id = ?"
            connection.execute(statement, (json.dumps(result), task))
            connection.execute("DELETE FROM facts WHERE name = ?", (f"progress:{task}",))

    def reopen(self, task: str, settings: dict[str, Any]) -> None:
        """Replace a task's settings, and mark it as unfinished, so that it can go further."""
        statement = "UPDATE tasks SET settings = ?, result = NULL WHERE id = ?"
        self._database.write(statement, json.dumps(settings), task)

    def progress(self, task: str) -> dict[str, Any] | None:
        """Return what was last stored of an unfinished task's result, if anything was."""
        progress: dict[str, Any] | None = self._database.fact(f"progress:{task}")
        return progress

    def put_progress(self, task: str, progress: dict[str, Any]) -> None:
        """Store a task's result so far, in place of the last one."""
        self._database.put_fact(f"progress:{task}", progress)

    def steps(self, task: str) -> list[dict[str, Any]]:
        """Return the records of a task's finished steps, in order."""
        rows = self._database.read("SELECT record FROM steps WHERE task = ? ORDER BY number", task)
        return [json.loads(record) for (record,) in rows]

    def put_step(self, task: str, number: int, record: dict[str, Any]) -> None:
        """Store the record of a finished step, such as an iteration."""
        self._database.write(
            "REPLACE INTO steps VALUES (?, ?, ?)", task, number, json.dumps(record)
        )

    def batch_slices(self, names: list[str]) -> dict[str, BatchSlice]:
        """Return the stored place of each PUB with one of these names, where it has one.

        The table `samples` holds these places: each PUB's batch, and its first row there.
        """
        query = "SELECT * FROM samples WHERE name IN (SELECT value FROM json_each(?))"
        rows = self._database.read(query, json.dumps(names))
        return {name: BatchSlice(*place) for name, *place in rows}

    def has_batch(self, batch: str) -> bool:
        """Return whether any PUB has a place in the batch with this name."""
        return bool(self._database.read("SELECT 1 FROM samples WHERE batch = ? LIMIT 1", batch))

    def put_batch_slices(self, slices: dict[str, BatchSlice]) -> None:
        """Store the places of PUBs that have none yet. A run with no folder needs none."""
        if self._database.folder is None:
            return
        rows = [(name, *place) for name, place in slices.items()]
        with self._database.transaction() as connection:
            connection.executemany("INSERT OR IGNORE INTO samples VALUES (?, ?, ?, ?, ?)", rows)

    def clear_journal_if_unpaid(self) -> None:
        """Empty the whole journal if it has no job, so that the folder can take other settings."""
        if self._database.read("SELECT 1 FROM jobs"):
            return
        tables = self._database.read("SELECT name FROM sqlite_master WHERE type = 'table'")
        with self._database.transaction() as connection:
            for (table,) in tables:
                connection.execute(f"DELETE FROM {table}")
