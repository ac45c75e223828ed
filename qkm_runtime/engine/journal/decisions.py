"""The decisions of a run, each made once and replayed when the run is resumed.

A resumed run starts again from the beginning, and finds its paid counts only if it makes the same
requests. So anything that shapes a request and could come out differently the second time, because
it depends on timing, on a calibration or on a bill, must be decided through this module.
"""

import io
from collections.abc import Awaitable, Callable
from typing import Any

import numpy as np

from qkm_runtime.engine.journal.database import Database
from qkm_runtime.engine.journal.records import OPEN_STATES
from qkm_runtime.utils.arrays import Arrays


class Decisions:
    """The first value that was computed for each key in a run.

    JSON values and arrays have separate keys. A run with no folder cannot be resumed, so it stores
    no arrays, which would only fill its memory.

    JSON values share their table and keys with `Journal.fact`. Arrays are in the table `legends`,
    whose column `place` is the key, and whose column `request` is any request that they describe.
    """

    def __init__(self, database: Database) -> None:
        self._database = database

    def once(self, key: str, compute: Callable[[], object]) -> Any:
        """Return the JSON value decided for `key`, and call `compute` if there is none yet.

        The value is always read back from JSON, so a tuple is a list the first time too. None
        means that nothing has been decided.
        """
        if self.get(key) is None:
            self._database.put_fact(key, compute())
        return self.get(key)

    async def once_async(self, key: str, compute: Callable[[], Awaitable[object]]) -> Any:
        """Do as `once` does, for a `compute` that must be awaited. The first to finish decides."""
        if (decided := self.get(key)) is not None:
            return decided
        value = await compute()
        return self.once(key, lambda: value)

    def get(self, key: str) -> Any:
        """Return the JSON value decided for `key`, or None."""
        return self._database.fact(key)

    def arrays_once(self, key: str, compute: Callable[[], Arrays]) -> Arrays:
        """Return the named arrays decided for `key`, and call `compute` if there are none yet."""
        if (decided := self.get_arrays(key)) is not None:
            return decided
        arrays = compute()
        self._put_arrays(key, arrays, None)
        return arrays

    def request_once(self, key: str, request_key: str, design: Arrays) -> str:
        """Return the key of the request decided for `key`, which is `request_key` if it is new.

        The `design` is the caller's description of what the request measures. It is stored with
        the request's key, and `get_arrays` returns it.
        """
        rows = self._database.read("SELECT request FROM legends WHERE place = ?", key)
        if rows:
            return rows[0][0] or request_key
        self._put_arrays(key, design, request_key)
        return request_key

    def forget_unpaid_request(self, key: str) -> None:
        """Undo `request_once` for `key`, unless its request has counts or a job under way."""
        self._database.write(
            "DELETE FROM legends WHERE place = ? AND request NOT NULL AND NOT EXISTS ("
            "SELECT 1 FROM pieces JOIN jobs ON job = tag WHERE pieces.request = legends.request "
            f"AND (counts NOT NULL OR state IN {OPEN_STATES}))",
            key,
        )

    def describe_request(self, request_key: str, descriptions: dict[str, Arrays]) -> None:
        """Store named arrays that describe a request, under each key that has none yet.

        Only an export reads them. They are mostly angles, which are not worth compressing.
        """
        if self._database.folder is None:
            return
        with self._database.transaction() as connection:
            for key, arrays in descriptions.items():
                if connection.execute("SELECT 1 FROM legends WHERE place = ?", (key,)).fetchone():
                    continue
                buffer = io.BytesIO()
                np.savez(buffer, allow_pickle=False, **arrays)
                row = (key, request_key, buffer.getvalue())
                connection.execute("INSERT INTO legends VALUES (?, ?, ?)", row)

    def get_arrays(self, key: str) -> Arrays | None:
        """Return the named arrays decided for `key`, or None."""
        rows = self._database.read("SELECT arrays FROM legends WHERE place = ?", key)
        if not rows:
            return None
        with np.load(io.BytesIO(rows[0][0]), allow_pickle=False) as arrays:
            return dict(arrays)

    def _put_arrays(self, key: str, arrays: Arrays, request_key: str | None) -> None:
        if self._database.folder is None:
            return
        buffer = io.BytesIO()
        np.savez_compressed(buffer, allow_pickle=False, **arrays)
        self._database.write(
            "INSERT INTO legends VALUES (?, ?, ?)", key, request_key, buffer.getvalue()
        )
