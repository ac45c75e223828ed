"""Results go to stdout; progress, notices and errors go to stderr."""

import json
import sys

from rich.console import Console, RenderableType

# Wide enough that no table in a file or a pipe is folded.
_UNLIMITED = 200


def show(*parts: RenderableType) -> None:
    _print(Console(width=None if sys.stdout.isatty() else _UNLIMITED), parts)


def show_json(value: object) -> None:
    print(json.dumps(value))


def tell(*parts: RenderableType) -> None:
    _print(Console(stderr=True), parts)


def _print(console: Console, parts: tuple[RenderableType, ...]) -> None:
    for part in parts:
        text = isinstance(part, str)
        console.print(part, markup=False, highlight=False, emoji=False, soft_wrap=text)
