"""Bytes to text."""

import codecs

from qkm_runtime.errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Digits and separators are the same in all Windows code pages, so a guess cannot change a number.
_GUESSED = (
    "The file is not UTF-8, so it was read as Windows-1252. "
    "If names look wrong, give its code page with --text-encoding."
)


def decode(content: bytes, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    """The text, and a notice if its encoding had to be guessed."""
    notices: tuple[str, ...] = ()
    if encoding := encoding or _evident_encoding(content):
        text = _decode_as(content, encoding)
    else:
        try:
            text = content.decode("utf-8")
        except UnicodeDecodeError:
            text, notices = content.decode("cp1252", errors="replace"), (_GUESSED,)
    if "\0" in text:
        raise InputError(
            "this is not text, .xlsx, .npy or Parquet. If it is text, give --text-encoding."
        )
    # Joined files carry marks in mid-text, and DOS tools end a file with Ctrl-Z.
    return text.replace("\ufeff", "").removesuffix("\x1a"), notices


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # In UTF-16 every other byte of a digit is zero.
    even, odd = content[0:4096:2], content[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 > low.count(0) * 4:
            return encoding
    return None


def _decode_as(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except LookupError:
        raise InputError(
            f"--text-encoding {encoding!r} is unknown. Examples: utf-8, utf-16, cp1252, cp1251."
        ) from None
    except UnicodeError as error:
        raise InputError(
            f"the file is not valid {encoding} ({error}). Give its encoding with --text-encoding."
        ) from None
