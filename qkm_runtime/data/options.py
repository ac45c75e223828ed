"""What a user may say about a file, where detection is not enough."""

from dataclasses import dataclass, fields

from qkm_runtime.errors import InputError
from qkm_runtime.utils.flag_names import flag_words

_BLANK_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}
_MARK_NAMES = _BLANK_NAMES | {"comma": ",", "semicolon": ";", "point": ".", "dot": "."}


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
    exclude: tuple[str, ...] | None = None
    fill_missing: bool = False
    keep_totals: bool = False

    def __post_init__(self) -> None:
        for flag in ("delimiter", "decimal"):
            if given := getattr(self, flag):
                object.__setattr__(self, flag, _MARK_NAMES.get(given.lower(), given))
        if (mark := self.delimiter) is not None and (len(mark) != 1 or mark in '"\r\n'):
            raise InputError(f"--delimiter must be one character, 'tab' or 'space', not {mark!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.skip_rows is not None and self.skip_rows < 0:
            raise InputError(f"--skip-rows must be 0 or more, not {self.skip_rows}.")
        for flag in ("columns", "exclude"):
            if getattr(self, flag) == ():
                raise InputError(f"--{flag} needs at least one name.")
        if self.fill_missing and self.drop_missing and self.label_column is None:
            raise InputError("Give --fill-missing or --drop-missing, not both.")

    def allow_only(self, *allowed: str, kind: str) -> None:
        """Refuse an option that this kind of input would have to ignore."""
        for field in fields(self):
            if field.name not in allowed and getattr(self, field.name) != field.default:
                flag, *_ = flag_words(field.name, getattr(self, field.name))
                raise InputError(f"{flag} does not apply to {kind}.")
