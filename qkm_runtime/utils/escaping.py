"""Make users' text safe to print on a terminal."""

import re

# Control characters, line separators, lone surrogates, and the marks that reorder text.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def escape_controls(text: str, *, keep: str = "") -> str:
    r"""Return `text` with each control character written as Python writes it, such as `\x1b`.

    A terminal would obey such a character in a column's name, a cell or a file's name. The
    characters in `keep` are left as they are, so pass a newline for a message of several lines.
    """
    return _UNSAFE.sub(lambda match: match[0] if match[0] in keep else ascii(match[0])[1:-1], text)
