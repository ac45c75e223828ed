"""Printed commands can be pasted into POSIX shells and into Windows' command prompt."""

import shlex
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkm_runtime.utils.shell import join_command
from tests.support import qkm


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        ("runs/iris", "runs/iris"),
        (r"C:\Users\Ann Lee\runs", r'"C:\Users\Ann Lee\runs"'),
        ("D:\\my runs\\", '"D:\\my runs\\\\"'),
        ("R&D,costs", '"R&D,costs"'),
        ("it's", '"it\'s"'),
        ('{"a": 1}', '"{""a"": 1}"'),
        ("", '""'),
    ],
)
def test_windows_gets_double_quotes(monkeypatch, word, quoted):
    monkeypatch.setattr(sys, "platform", "win32")
    assert join_command([word]) == quoted


@given(st.lists(st.text("a '\"\\$,;*é", max_size=5), max_size=4))
def test_a_posix_shell_reads_the_same_words(words):
    assert shlex.split(join_command(words)) == words


def test_the_hints_use_quotes_that_every_shell_knows(tmp_path):
    folder = tmp_path / "my run"
    stopped = qkm("fit", "iris", "-k", 2, "--run-dir", folder, "--max-qpu-seconds", 0, code=3)
    assert f'qkm resume "{folder}"' in stopped.stderr
    table = tmp_path / "my table.csv"
    table.write_text("x,y\n0,0\n0,1\n9,9\n9,8\n")
    assert f'qkm fit "{table}"' in qkm("fit", table, "-k", 2).stderr
