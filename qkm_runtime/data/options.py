"""What a user may say about a file, and how the columns and sheets that they name are found."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

from qkm_runtime.data.cells import fold_name, listing, quoted
from qkm_runtime.errors import InputError, did_you_mean
from qkm_runtime.utils.flag_names import flag_arguments

_CHARACTER_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "whitespace": " ",
    "comma": ",",
    "semicolon": ";",
    "point": ".",
    "dot": ".",
}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file, with one field for each command-line flag of the same name.

    A field that is None is detected from the file. `docs/file-formats.md` describes each flag.
    """

    columns: tuple[str, ...] | None = None
    label_column: str | None = None
    drop_missing: bool = False
    delimiter: str | None = None
    decimal: str | None = None
    text_encoding: str | None = None
    header: bool | None = None
    sheet: str | None = None
    skip_rows: int | None = None
    exclude: tuple[str, ...] | None = None
    fill_missing: bool = False
    keep_totals: bool = False

    def __post_init__(self) -> None:
        for name in ("delimiter", "decimal"):
            if given := getattr(self, name):
                object.__setattr__(self, name, _CHARACTER_NAMES.get(given.lower(), given))
        delimiter = self.delimiter
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise InputError(
                f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.skip_rows is not None and self.skip_rows < 0:
            raise InputError(f"--skip-rows must be 0 or more, not {self.skip_rows}.")
        if self.columns == ():
            raise InputError("--columns needs at least one name.")
        if self.exclude == ():
            raise InputError("--exclude needs at least one name.")
        if self.fill_missing and self.drop_missing and self.label_column is None:
            raise InputError("Give --fill-missing or --drop-missing, not both.")

    def allow_only(self, *allowed: str, kind: str) -> None:
        """Refuse any option but those `allowed`, which this `kind` of input would ignore."""
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name not in allowed and value != field.default:
                flag = flag_arguments(field.name, value)[0]
                raise InputError(f"{flag} does not apply to {kind}.")


def find_name(wanted: str, names: Sequence[str], flag: str, kind: str = "column") -> int:
    """Return the index of the name that the user gave with `flag`, in any letter case.

    A number that is not one of the names is a position, counted from 1.
    """
    if wanted in names:
        return names.index(wanted)
    matches = [index for index, name in enumerate(names) if fold_name(name) == fold_name(wanted)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        candidates = listing([quoted(names[index]) for index in matches])
        raise InputError(f"{flag} {wanted!r} fits {candidates}. Give it in its exact letter case.")
    if wanted.strip() in map(str, range(1, len(names) + 1)):
        return int(wanted) - 1
    raise InputError(
        f"{flag} names no {kind} {wanted!r}.{did_you_mean(wanted, map(fold_name, names))} "
        f"The {kind}s are {listing([quoted(name) for name in names], limit=30)}."
    )


def find_columns(options: ReadOptions, names: Sequence[str]) -> tuple[list[int] | None, set[int]]:
    """Return the indices of the columns that the user chose, and of those that they excluded.

    The first are those of --columns less those of --exclude, or None without --columns.
    """
    excluded = {find_name(name, names, "--exclude") for name in options.exclude or ()}
    if options.columns is None:
        return None, excluded
    columns = [find_name(name, names, "--columns") for name in options.columns]
    repeated = [column for column in columns if columns.count(column) > 1]
    if repeated:
        raise InputError(f"--columns names {quoted(names[repeated[0]])} twice.")
    return [column for column in columns if column not in excluded], excluded
