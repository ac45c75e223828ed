"""Keeps every test away from the network and the user's files, and provides the IBM stand-in."""

import gc
import logging
import os
import runpy
import sqlite3
from contextlib import suppress
from functools import cache
from pathlib import Path

import dateutil.parser
import pytest

# Qiskit can segfault when it is first imported in a thread that later ends.
import qiskit  # noqa: F401
import qiskit_aer  # noqa: F401
import qiskit_ibm_runtime.accounts.management as saved_accounts
from hypothesis import settings
from qiskit_ibm_runtime.utils import converters
from threadpoolctl import threadpool_limits

from tests.standin import StandIn, guard, hurry

os.environ["MPLBACKEND"] = "Agg"

settings.register_profile("qkm", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("qkm")

EXAMPLES = Path(__file__).parents[1] / "examples"
CHILD_STARTUP = Path(__file__).parent / "standin" / "child"


def _move_home(patch, home):
    patch.setenv("HOME", str(home))
    patch.setenv("XDG_DATA_HOME", str(home / "data"))
    # The client worked this path out when it was imported.
    account_file = home / ".qiskit" / "qiskit-ibm.json"
    patch.setattr(saved_accounts, "_DEFAULT_ACCOUNT_CONFIG_JSON_FILE", str(account_file))


@pytest.fixture(scope="session", autouse=True)
def _isolated_session(tmp_path_factory):
    """Session-wide, so that it covers fixtures of a wider scope than one test too."""
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith("QISKIT_IBM_") or name.lower().endswith("_proxy"):
                patch.delenv(name)
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        _move_home(patch, tmp_path_factory.mktemp("home"))
        guard.install(patch.setattr)
        patch.setenv("PYTHONPATH", str(CHILD_STARTUP), prepend=os.pathsep)
        yield


@pytest.fixture(scope="session", autouse=True)
def _one_core_each():
    """The workers of `pytest -n` fill the cores, so a library's threads would only spin."""
    with pytest.MonkeyPatch.context() as patch, threadpool_limits(1):
        patch.setenv("OMP_NUM_THREADS", "1")
        patch.setenv("OPENBLAS_NUM_THREADS", "1")
        # A study then starts a pool only where its test asks for workers.
        patch.setenv("LOKY_MAX_CPU_COUNT", "1")
        yield


@pytest.fixture(scope="session", autouse=True)
def _no_needless_work():
    """A flush to disk guards only against a power cut, and a calibration repeats a few dates."""
    connect = sqlite3.connect

    def connect_unsynced(*arguments, **options):
        connection = connect(*arguments, **options)
        with suppress(sqlite3.DatabaseError):
            connection.execute("PRAGMA synchronous = OFF")
        return connection

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sqlite3, "connect", connect_unsynced)
        patch.setattr(dateutil.parser, "isoparse", cache(dateutil.parser.isoparse))
        patch.setattr(converters, "utc_to_local", cache(converters.utc_to_local))
        yield


def pytest_collection_finish():
    # What is imported by now stays, so the garbage collector need not walk it.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _isolated_test(tmp_path_factory):
    # Not the monkeypatch fixture, which a test may undo.
    with pytest.MonkeyPatch.context() as patch:
        _move_home(patch, tmp_path_factory.mktemp("home"))
        yield
    blocked = guard.blocked_hosts.copy()
    guard.blocked_hosts.clear()
    assert not blocked, f"the test tried to reach {blocked}"


@pytest.fixture
def ibm(monkeypatch):
    """A fresh stand-in for IBM's service. `QiskitRuntimeService()` reaches it, in children too."""
    with StandIn() as standin:
        for name, value in standin.environment.items():
            monkeypatch.setenv(name, value)
        hurry.install(monkeypatch.setattr)
        monkeypatch.setenv("STANDIN_HURRY", "1")
        yield standin


@pytest.fixture
def run_example(monkeypatch, capsys, caplog, tmp_path):
    """Returns the exit status and what was printed."""
    # A script saves its figure in the current folder.
    monkeypatch.chdir(tmp_path)
    # So that the level which a script sets is put back.
    caplog.set_level(logging.INFO, "qkm_runtime")

    def run(name, *arguments):
        monkeypatch.setattr("sys.argv", [name, *map(str, arguments)])
        status = 0
        try:
            runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        except SystemExit as leaving:
            status = leaving.code
        return status, capsys.readouterr().out

    return run


@pytest.fixture
def anyio_backend():
    return "asyncio"
