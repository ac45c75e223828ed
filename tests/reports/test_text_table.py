"""Tables for the terminal."""

import pytest
from rich.console import Console

from qkm_runtime.reports.text_table import table


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("a\x1b[2Jb", r"a\x1b[2Jb"),
        ("a\x9b31m\x07", r"a\x9b31m\x07"),
        ("a\rb\x08", r"a\rb\x08"),
        ("a\u202eb", r"a\u202eb"),
        ("重さ [bold]", "重さ [bold]"),
    ],
)
def test_control_characters_are_shown_as_text(text, shown):
    console = Console(width=80, color_system=None)
    with console.capture() as capture:
        console.print(table(text, [text, "n"], [[text, 1]]))
    assert capture.get().count(shown) == 3
