import signal
import subprocess
import sys

import pytest

pytest.register_assert_rewrite("tests.ibm.helpers")

from tests.ibm.helpers import DEVICE, RECORDS, SHOTS  # noqa: E402
from tests.standin import clock  # noqa: E402


@pytest.fixture
def skip_seconds(monkeypatch):
    return clock.install(monkeypatch.setattr)


@pytest.fixture
def run_dir(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def fit_command(tmp_path):
    """The arguments of a `qkm fit` that is the same run as `helpers.model()`."""
    file = tmp_path / "points.csv"
    file.write_text("x,y\n" + "".join(f"{x},{y}\n" for x, y in RECORDS))
    return ["fit", file, "-k", 2, "--shots", SHOTS, "--no-standardize", "--backend", DEVICE]


@pytest.fixture
def python(tmp_path):
    """Starts child processes, none of which outlives the test."""
    children = []

    def start(*arguments):
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        command = [sys.executable, *map(str, arguments)]
        # A shell's background job ignores these, and its children would too.
        stops = (signal.SIGINT, signal.SIGHUP)
        before = {stop: signal.signal(stop, signal.default_int_handler) for stop in stops}
        children.append(subprocess.Popen(command, cwd=tmp_path, text=True, **pipes))
        for stop, handler in before.items():
            signal.signal(stop, handler)
        return children[-1]

    yield start
    for child in children:
        with child:
            child.kill()
