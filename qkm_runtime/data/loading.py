"""Load the data set that a user named: a built-in one, a file or standard input."""

import os
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from qkm_runtime.data import limits
from qkm_runtime.data.builtin import BUILTIN_NAMES, builtin_dataset
from qkm_runtime.data.dataset import Dataset
from qkm_runtime.data.formats import read_table
from qkm_runtime.data.formats.binary import decompress
from qkm_runtime.data.inheritance import RunInput, read_like_run
from qkm_runtime.data.options import ReadOptions, find_columns
from qkm_runtime.data.records import to_dataset
from qkm_runtime.errors import InputError, did_you_mean
from qkm_runtime.runs.preprocessing import Preprocessing

_DETECT_ALL = ReadOptions()


def load_dataset(
    source: str,
    options: ReadOptions = _DETECT_ALL,
    fitted: Preprocessing | None = None,
    run_input: RunInput | None = None,
) -> Dataset:
    """Load a built-in set by name, a file by path, or standard input for "-".

    Args:
        source: The name, the path or "-".
        options: What the user said about the file.
        fitted: For new records, the medians and categories that a run learnt. The file's columns
            take the places of the run's, in order.
        run_input: For new records, how that run read its own file.
    """
    if source in BUILTIN_NAMES:
        return _load_builtin(source, options)
    # Path's own expanduser raises for "~$book.xlsx".
    path = None if source == "-" else Path(os.path.expanduser(source))  # noqa: PTH111
    try:
        content = decompress(_read_standard_input() if path is None else _read_file(path))
        if fitted and run_input:
            table, options = read_like_run(content, options, run_input, fitted)
        else:
            table = read_table(content, options)
        return to_dataset(table, options, path, fitted)
    except InputError as error:
        raise InputError(f"{source if path else 'Standard input'}: {error}") from error.__cause__


def _load_builtin(name: str, options: ReadOptions) -> Dataset:
    allowed = ("columns", "exclude", "drop_missing", "fill_missing", "keep_totals")
    options.allow_only(*allowed, kind=f"the built-in set {name}")
    dataset = builtin_dataset(name)
    columns, excluded = find_columns(options, dataset.feature_names)
    if columns is None:
        columns = [i for i in range(len(dataset.feature_names)) if i not in excluded]
    if not columns:
        raise InputError(f"--exclude leaves no column of {name}.")
    names = tuple(dataset.feature_names[column] for column in columns)
    features = dataset.features.take(columns, axis=1)
    dataset = replace(dataset, features=features, feature_names=names, columns=names)
    if Path(name).is_file():
        notice = f"Using the built-in {name}. For the file of that name, write ./{name}."
        dataset = replace(dataset, notices=(notice,))
    return dataset


def _read_standard_input() -> bytes:
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("nothing is piped in. Pipe a table in, or name a file.")
    return limits.read_bounded(sys.stdin.buffer.read)


def _read_file(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise InputError("this is a folder. Name a file in it.")
        with path.open("rb") as file:
            return limits.read_bounded(file.read, path.stat().st_size)
    except FileNotFoundError:
        candidates = list(BUILTIN_NAMES) if path.parent == Path() else []
        with suppress(OSError):
            candidates += [entry.name for entry in path.parent.iterdir() if entry.is_file()]
        raise InputError(
            f"there is no such file or built-in set.{did_you_mean(path.name, candidates)} "
            f"The built-in sets are {', '.join(BUILTIN_NAMES)}."
        ) from None
    except OSError as error:
        raise InputError(f"the file cannot be read ({error.strerror}).") from None
