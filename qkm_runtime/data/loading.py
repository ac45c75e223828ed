"""From what the user typed, a name, a path or "-", to a data set."""

import os
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from qkm_runtime.data import limits
from qkm_runtime.data.builtin import BUILTIN_NAMES, builtin_dataset
from qkm_runtime.data.dataset import Dataset
from qkm_runtime.data.formats import read_table
from qkm_runtime.data.names import find_columns
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.records import to_dataset
from qkm_runtime.errors import InputError, suggestion

_DETECT_ALL = ReadOptions()


def load_dataset(source: str, options: ReadOptions = _DETECT_ALL) -> Dataset:
    """Load a built-in set by name, a file by path, or standard input for "-"."""
    if source in BUILTIN_NAMES:
        return _builtin(source, options)
    try:
        if source == "-":
            return to_dataset(read_table(_standard_input(), options), options, "stdin", None)
        path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path's raises for "~$book.xlsx")
        table = read_table(_file_content(path), options)
        return to_dataset(table, options, path.name, str(path.resolve()))
    except InputError as error:
        shown = "Standard input" if source == "-" else source
        raise InputError(f"{shown}: {error}") from error.__cause__


def _builtin(name: str, options: ReadOptions) -> Dataset:
    options.allow_only("columns", "drop_missing", kind=f"the built-in set {name}")
    dataset = builtin_dataset(name)
    if options.columns is not None:
        columns = find_columns(options.columns, dataset.feature_names)
        names = tuple(dataset.feature_names[column] for column in columns)
        dataset = replace(dataset, features=dataset.features[:, columns], feature_names=names)
    if Path(name).is_file():
        notice = f"Using the built-in {name}. For the file of that name, write ./{name}."
        dataset = replace(dataset, notices=(notice,))
    return dataset


def _standard_input() -> bytes:
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("nothing is piped in. Pipe a table in, or name a file.")
    content = sys.stdin.buffer.read(limits.MAX_FILE_BYTES + 1)
    limits.check_bytes(len(content))
    return content


def _file_content(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise InputError("this is a folder. Name a file in it.")
        limits.check_bytes(path.stat().st_size)
        with path.open("rb") as file:
            content = file.read(limits.MAX_FILE_BYTES + 1)  # a pipe declares no size
    except FileNotFoundError:
        raise InputError(
            f"there is no such file or built-in set.{_similar_name(path)} "
            f"The built-in sets are {', '.join(BUILTIN_NAMES)}."
        ) from None
    except OSError as error:
        raise InputError(f"the file cannot be read ({error.strerror}).") from None
    limits.check_bytes(len(content))
    return content


def _similar_name(path: Path) -> str:
    known = list(BUILTIN_NAMES) if path.parent == Path() else []
    with suppress(OSError):
        known += [entry.name for entry in path.parent.iterdir() if entry.is_file()]
    return suggestion(path.name, known)
