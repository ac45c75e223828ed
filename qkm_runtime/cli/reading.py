"""Read what a command can check before it waits for Qiskit: its file, its k and its run."""

import csv
import re
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from qkm_runtime.cli.console import notify
from qkm_runtime.cli.flags import FileFlags, ProblemFlags
from qkm_runtime.data import Dataset, ReadOptions, load_dataset
from qkm_runtime.engine import runs_folder
from qkm_runtime.errors import InputError
from qkm_runtime.utils.flag_names import flag_arguments

_MAX_FITS_IN_A_SWEEP = 50
_NUMBER_OR_RANGE = re.compile(r"\s*\+?(\d{1,4})\s*(?:(?:-|–|\.\.)\s*(\d{1,4})\s*)?")


def dataset_from_flags(flags: ProblemFlags) -> Dataset:
    """Load the data set that the flags name, and print the reader's notices."""
    dataset = load_dataset(flags.data, read_options(flags))
    notify(*dataset.notices)
    return dataset


def read_options(flags: FileFlags) -> ReadOptions:
    """Convert the flags that say how to read a file into the reader's options."""
    given = {field.name: getattr(flags, field.name) for field in fields(FileFlags)}
    if flags.columns:
        # Scripts may count on a later --columns to override an earlier one.
        *earlier, last = flags.columns
        given["columns"] = _split_names([last])
        if set(earlier) - {last}:
            notify(f"Warning: only the last --columns counts, {last!r}. List all in one: a,b,c.")
    if flags.exclude:
        given["exclude"] = _split_names(flags.exclude)
    return ReadOptions(**given)


def _split_names(lists: list[str]) -> tuple[str, ...]:
    """Return all the names in lists such as `a,"b, cm"`."""
    rows = (next(csv.reader([text], skipinitialspace=True), []) for text in lists)
    return tuple(name.strip() for row in rows for name in row if name.strip())


def data_arguments(flags: ProblemFlags) -> list[str]:
    """Return the part of the command line that says what was read, and how. A run stores it."""
    arguments = [flags.data]
    if not flags.standardize:
        arguments.append("--no-standardize")
    if flags.columns:
        flags = replace(flags, columns=flags.columns[-1:])
    for field in fields(FileFlags):
        value = getattr(flags, field.name)
        if value is field.default:
            continue
        repeats = value if isinstance(value, list) else [value]
        for each in repeats:
            arguments += flag_arguments(field.name, each)
    return arguments


def stored_read_options(arguments: list[str]) -> ReadOptions:
    """Parse a run's stored `data_arguments` for the options that say how its cells were read.

    The choice of columns and the treatment of gaps are left out: the run's preprocessing has them.
    """
    options: dict[str, Any] = {}
    words = iter(arguments[1:])
    for flag in words:
        name = flag.removeprefix("--").removeprefix("no-").replace("-", "_")
        if name in ("standardize", "drop_missing", "fill_missing"):
            continue
        if name in ("header", "keep_totals"):
            options[name] = not flag.startswith("--no-")
        elif name == "skip_rows":
            options[name] = int(next(words))
        else:
            options[name] = next(words)
    options.pop("columns", None)
    options.pop("exclude", None)
    return ReadOptions(**options)


def cluster_counts(flags: ProblemFlags, dataset: Dataset) -> list[int]:
    """Return the values of k in "3", "2-8" or "2,4,8", or without -k that of the built-in set."""
    if flags.n_clusters is None:
        if dataset.n_clusters is None:
            raise InputError("Say how many clusters to find, with -k, or give a range: -k 2-8.")
        return [dataset.n_clusters]
    counts: set[int] = set()
    for part in flags.n_clusters.split(","):
        match = _NUMBER_OR_RANGE.fullmatch(part)
        values = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not values:
            raise InputError(
                f"-k must be a number, or a rising range such as 2-8; got {flags.n_clusters!r}."
            )
        counts.update(values)
    if len(counts) > _MAX_FITS_IN_A_SWEEP:
        raise InputError(f"-k names {len(counts)} values, and the limit is {_MAX_FITS_IN_A_SWEEP}.")
    return sorted(counts)


def run_folder(given: Path) -> Path:
    """Return the folder of a run that is given by its path, or by its name in `qkm runs`."""
    listed = runs_folder() / given
    if len(given.parts) == 1 and not given.exists() and listed.is_dir():
        return listed
    return given.expanduser()
