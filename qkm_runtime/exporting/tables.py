"""CSV files that are written a block of lines at a time, so that none is held in memory."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qkm_runtime.data.output import delimited_bytes
from qkm_runtime.utils.arrays import Bools, Floats

Columns = dict[str, Any]
"""For each column's name, an array with a value for each line, or one value for all of them."""

# A cell takes some tens of bytes while it is a Python object.
_CELLS_PER_BLOCK = 500_000


def start_table(path: Path, header: Sequence[str]) -> None:
    """Write the header of a new table. A name that looks like a formula stays text."""
    write_table(path, header, [])


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a small table whole. None is an empty cell, and text never becomes a formula."""
    cells = [["" if cell is None else cell for cell in row] for row in rows]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(delimited_bytes([header, *cells], ",", "."))


def append_lines(path: Path, n_lines: int, columns: Sequence[Any]) -> None:
    """Add lines to a table. Each column is an array or a single value, and None is empty."""
    block_size = max(_CELLS_PER_BLOCK // len(columns), 1)
    with path.open("a", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        for first in range(0, n_lines, block_size):
            size = min(block_size, n_lines - first)
            block = [
                column[first : first + size].tolist()
                if isinstance(column, np.ndarray)
                else repeat(column, size)
                for column in columns
            ]
            writer.writerows(zip(*block, strict=True))


def write_vectors(
    path: Path, keys: Mapping[str, Any], names: Sequence[str], vectors: Floats
) -> None:
    """Add vectors to a table, each after its `keys`, and start the table if it is new.

    A vector's column whose name is that of a key gets an underscore.
    """
    if not path.exists():
        taken = {*keys, *names}
        header = list(keys)
        for name in names:
            if name in keys:
                while name in taken:
                    name += "_"
            header.append(name)
        start_table(path, header)
    append_lines(path, len(vectors), [*keys.values(), *vectors.T])


def only_where(condition: Bools, values: ArrayLike) -> NDArray[Any]:
    """Return the values as a column that is empty wherever the condition is false."""
    column = np.broadcast_to(values, condition.shape).astype(object)
    column[~condition] = None
    return column


def choose_words(words: Sequence[str | None], choices: ArrayLike) -> NDArray[Any]:
    """Return a column that has `words[i]` wherever `choices` has i."""
    return np.asarray(np.array(words, dtype=object)[np.asarray(choices, dtype=np.int64)])
