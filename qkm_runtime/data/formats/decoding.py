"""Bytes to lines of text."""

import re
from contextlib import suppress

from qkm_runtime.data import limits
from qkm_runtime.errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKED = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_LINE_END = re.compile(r"\r?\r\n|[\r\u2028\u2029]")
# Digits and separators are the same in all Windows code pages, so a guess cannot change a number.
_GUESSED = (
    "The file is not UTF-8, so it was read as Windows-1252. "
    "If names look wrong, give its code page with --text-encoding."
)


def decode(content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text, and a notice if its encoding had to be guessed."""
    encoding, notices = encoding or _evident_encoding(content), []
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"--text-encoding {encoding!r} is unknown. Examples: utf-8, utf-16, cp1252, cp1251."
        ) from None
    except UnicodeError as error:
        if encoding:
            raise InputError(
                f"the file is not valid {encoding} ({error}). Name another with --text-encoding."
            ) from None
        text, notices = content.decode("cp1252", errors="replace"), [_GUESSED]
    if "\0" in text:
        raise InputError(
            "this is not text, a workbook, .npy or Parquet. If it is text, give --text-encoding."
        )
    # Joined files carry marks in mid-text, and DOS tools end a file with Ctrl-Z.
    return text.replace("\ufeff", "").removesuffix("\x1a"), notices


def is_unicode(content: bytes) -> bool:
    """Whether the bytes show it. Text in a code page is almost never valid UTF-8 by chance."""
    with suppress(UnicodeError):
        return bool(_evident_encoding(content)) or not content.decode().isascii()
    return False


def to_lines(text: str) -> list[str]:
    text = _LINE_END.sub("\n", text)
    limits.check_shape(text.count("\n") - 1, 1)
    lines = re.findall(r"[^\n]+\n?|\n", text)
    longest, advice = max(map(len, lines), default=0), "Put each record on a line of its own."
    limits.check(longest, limits.MAX_LINE_LENGTH, "characters in a line", advice)
    return lines


def _evident_encoding(content: bytes) -> str | None:
    for encoding in _MARKED:
        if content.startswith("\ufeff".encode(encoding)):
            return encoding
    # In UTF-16 every other byte of a digit is zero.
    even, odd = content[0:4096:2], content[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 > low.count(0) * 4:
            return encoding
    return None
