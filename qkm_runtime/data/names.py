"""Finding the column or sheet that a user named."""

import unicodedata
from collections.abc import Sequence

from qkm_runtime.data.cells import quoted
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.table import listing
from qkm_runtime.errors import InputError, suggestion


def find_name(wanted: str, names: Sequence[str], flag: str, kind: str = "column") -> int:
    """The index of a name, whatever its letter case. A number that is no name counts from 1."""
    if wanted in names:
        return names.index(wanted)
    matches = [index for index, name in enumerate(names) if fold(name) == fold(wanted)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        alike = listing([quoted(names[index]) for index in matches])
        raise InputError(f"{flag} {wanted!r} fits {alike}. Give it in its exact letter case.")
    if wanted.strip() in map(str, range(1, len(names) + 1)):
        return int(wanted) - 1
    raise InputError(
        f"{flag} names no {kind} {wanted!r}.{suggestion(wanted, map(fold, names))} "
        f"The {kind}s are {listing([quoted(name) for name in names], most=30)}."
    )


def find_columns(options: ReadOptions, names: Sequence[str]) -> tuple[list[int] | None, set[int]]:
    """The positions of those that --exclude leaves of --columns, if given, and of the excluded."""
    excluded = {find_name(name, names, "--exclude") for name in options.exclude or ()}
    if options.columns is None:
        return None, excluded
    columns = [find_name(name, names, "--columns") for name in options.columns]
    for column in columns:
        if columns.count(column) > 1:
            raise InputError(f"--columns names {quoted(names[column])} twice.")
    return [column for column in columns if column not in excluded], excluded


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
