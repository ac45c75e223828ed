"""What a command can check at once, before it waits for Qiskit: its file, its k and its run."""

import csv
import re
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from qkm_runtime.cli.console import tell
from qkm_runtime.cli.flags import FileFlags, ProblemFlags
from qkm_runtime.data import Dataset, ReadOptions, load_dataset
from qkm_runtime.engine import runs_folder
from qkm_runtime.errors import InputError
from qkm_runtime.utils.flag_names import flag_words

_MOST_IN_A_SWEEP = 50


def dataset_from(flags: ProblemFlags) -> Dataset:
    dataset = load_dataset(flags.data, read_options(flags))
    tell(*dataset.notices)
    return dataset


def read_options(flags: FileFlags) -> ReadOptions:
    given = {field.name: getattr(flags, field.name) for field in fields(FileFlags)}
    if flags.columns:
        # Scripts may count on a later --columns to override an earlier one.
        *earlier, last = flags.columns
        given["columns"] = _names([last])
        if set(earlier) - {last}:
            tell(f"Warning: only the last --columns counts, {last!r}. List all in one: a,b,c.")
    if flags.exclude:
        given["exclude"] = _names(flags.exclude)
    return ReadOptions(**given)


def _names(lists: list[str]) -> tuple[str, ...]:
    rows = (next(csv.reader([text], skipinitialspace=True), []) for text in lists)
    return tuple(name.strip() for row in rows for name in row if name.strip())


def data_arguments(flags: ProblemFlags) -> list[str]:
    """The part of the command line that says what was read, and how."""
    words = [flags.data, *["--no-standardize"] * (not flags.standardize)]
    flags = replace(flags, columns=flags.columns and flags.columns[-1:])
    for field in fields(FileFlags):
        if (value := getattr(flags, field.name)) is not field.default:
            for each in value if isinstance(value, list) else [value]:
                words += flag_words(field.name, each)
    return words


def options_in(arguments: list[str]) -> ReadOptions:
    """Those of `data_arguments` that say how the file's cells were found and read."""
    given: dict[str, Any] = {}
    words = iter(arguments[1:])
    for flag in words:
        name = flag.removeprefix("--").removeprefix("no-").replace("-", "_")
        if name == "header":
            given[name] = flag == "--header"
        elif name == "keep_totals":
            given[name] = True
        elif name not in ("standardize", "drop_missing", "fill_missing"):
            given[name] = int(next(words)) if name == "skip_rows" else next(words)
    return ReadOptions(**{k: v for k, v in given.items() if k not in ("columns", "exclude")})


def cluster_counts(flags: ProblemFlags, dataset: Dataset) -> list[int]:
    """From "3", "2-8" or "2,4,8", or else the built-in set's own."""
    if flags.n_clusters is None:
        if dataset.n_clusters is None:
            raise InputError("Say how many clusters to find, with -k, or give a range: -k 2-8.")
        return [dataset.n_clusters]
    counts: set[int] = set()
    for part in flags.n_clusters.split(","):
        found = re.fullmatch(r"\s*\+?(\d{1,4})\s*(?:(?:-|–|\.\.)\s*(\d{1,4})\s*)?", part)
        if not found or not (span := range(int(found[1]), int(found[2] or found[1]) + 1)):
            raise InputError(
                f"-k must be a number, or a rising range such as 2-8; got {flags.n_clusters!r}."
            )
        counts.update(span)
    if len(counts) > _MOST_IN_A_SWEEP:
        raise InputError(f"-k names {len(counts)} values, and the limit is {_MOST_IN_A_SWEEP}.")
    return sorted(counts)


def run_folder(given: Path) -> Path:
    """A bare name that is no folder here may be one of those that `qkm runs` lists."""
    listed = runs_folder() / given
    return (
        listed
        if len(given.parts) == 1 and not given.exists() and listed.is_dir()
        else given.expanduser()
    )
