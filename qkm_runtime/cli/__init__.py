"""The `qkm` command. `app.py` declares its commands, and names the module that does each."""

import io
import os
import signal
import sys

from qkm_runtime.cli.app import app
from qkm_runtime.cli.exits import INTERRUPTED


def main() -> None:
    """Run the command that `sys.argv` gives, and exit with its code."""
    # A scheduler's SIGTERM and a lost terminal's SIGHUP get the same clean-up as Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        # Redirected output on Windows has a code page that lacks most scripts.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="qkm")
    except SystemExit as system_exit:
        if system_exit.code != INTERRUPTED:
            raise
        # The run is cleaned up by now, and a normal exit would wait for Aer's thread to finish.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(INTERRUPTED)
