"""Results go to stdout; progress, notices and errors go to stderr."""

import json
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console, RenderableType

from qkm_runtime.utils.escaping import escape_controls
from qkm_runtime.utils.imports import import_qiskit, lasting_imports


def show(*parts: RenderableType) -> None:
    _print(Console(), parts)


def show_json(value: object) -> None:
    print(json.dumps(value))


def tell(*parts: RenderableType) -> None:
    _print(Console(stderr=True), parts)


@contextmanager
def working(what: str) -> Iterator[None]:
    """In a terminal, show that a slow step is under way."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield
        return
    with console.status(what):
        yield


@contextmanager
def loading() -> Iterator[None]:
    """For a command's import of the large libraries."""
    import_qiskit()
    with working("Loading Qiskit"), lasting_imports():
        yield


def _print(console: Console, parts: tuple[RenderableType, ...]) -> None:
    for part in parts:
        if isinstance(part, str):
            # It may quote a user's file, whose escape sequences the terminal would obey.
            part = escape_controls(part, keep="\n")
        # A terminal gets sentences folded between words. A log, and a command to copy, stay whole.
        whole = isinstance(part, str) and (not console.is_terminal or ": qkm " in part)
        console.print(part, markup=False, highlight=False, emoji=False, soft_wrap=whole)
