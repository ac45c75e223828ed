"""Write commands that a user can paste into a shell, on Windows too."""

import re
import shlex
import sys
from collections.abc import Iterable

# No shell gives these a meaning. A comma would make a list in PowerShell.
_PLAIN_WORD = re.compile(r"[\w+=:./-]+")
# A POSIX shell gives these a meaning even inside double quotes.
_SPECIAL_IN_DOUBLE_QUOTES = re.compile(r'[$`\\"!]')


def join_command(words: Iterable[object]) -> str:
    """Join a command's words, with the quotes that this platform's shells need.

    It prefers double quotes, since Windows' command prompt knows no others.

    Examples:
        >>> print(join_command(["qkm", "resume", "my runs/iris"]))
        qkm resume "my runs/iris"
    """
    return " ".join(_quote(str(word)) for word in words)


def _quote(word: str) -> str:
    if _PLAIN_WORD.fullmatch(word):
        return word
    if sys.platform == "win32":
        # Windows reads backslashes before a quote as escapes, unless they are doubled. Both the
        # command prompt and PowerShell read a doubled quote as one.
        escaped = re.sub(r'(\\+)(?="|$)', r"\1\1", word).replace('"', '""')
        return f'"{escaped}"'
    return shlex.quote(word) if _SPECIAL_IN_DOUBLE_QUOTES.search(word) else f'"{word}"'
