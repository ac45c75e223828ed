"""What a user may say about a file, where detection is not enough."""

from dataclasses import dataclass, fields

from qkm_runtime.errors import InputError

_DELIMITER_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "whitespace": " ",
    "comma": ",",
    "semicolon": ";",
}
_DECIMAL_NAMES = {"point": ".", "dot": ".", "comma": ","}


@dataclass(frozen=True)
class ReadOptions:
    """One field for each command-line flag of the same name. None means: detect it."""

    columns: tuple[str, ...] | None = None
    label_column: str | None = None
    drop_missing: bool = False
    delimiter: str | None = None
    decimal: str | None = None
    text_encoding: str | None = None
    header: bool | None = None
    sheet: str | None = None
    skip_rows: int | None = None

    def __post_init__(self) -> None:
        if self.delimiter is not None:
            object.__setattr__(self, "delimiter", _delimiter(self.delimiter))
        if self.decimal is not None:
            object.__setattr__(self, "decimal", _decimal(self.decimal))
        if self.skip_rows is not None and self.skip_rows < 0:
            raise InputError(f"--skip-rows must be 0 or more, not {self.skip_rows}.")
        if self.columns is not None and not self.columns:
            raise InputError("--columns needs at least one name.")

    def allow_only(self, *allowed: str, kind: str) -> None:
        """Refuse an option that this kind of input would have to ignore."""
        for field in fields(self):
            if field.name not in allowed and getattr(self, field.name) != field.default:
                flag = "no-header" if field.name == "header" and not self.header else field.name
                raise InputError(f"--{flag.replace('_', '-')} does not apply to {kind}.")


def _delimiter(given: str) -> str:
    mark = _DELIMITER_NAMES.get(given.lower(), given)
    if len(mark) != 1 or mark in '"\r\n':
        raise InputError(f"--delimiter must be one character, 'tab' or 'space', not {given!r}.")
    return mark


def _decimal(given: str) -> str:
    mark = _DECIMAL_NAMES.get(given.lower(), given)
    if mark not in (".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {given!r}.")
    return mark
