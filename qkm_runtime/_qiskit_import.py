"""Qiskit can segfault if the thread that first imported it has ended."""

import contextlib
import sys
import threading
from importlib import import_module

_MODULES = ("qiskit", "qiskit_aer", "qiskit_ibm_runtime")


def import_qiskit() -> None:
    """Off the main thread, import it in a thread that lives as long as the process."""
    if threading.current_thread() is threading.main_thread() or "qiskit" in sys.modules:
        return
    imported = threading.Event()

    def import_and_stay() -> None:
        # The caller's own import, which follows, reports any failure.
        with contextlib.suppress(Exception):
            for name in _MODULES:
                import_module(name)
        imported.set()
        threading.Event().wait()

    threading.Thread(target=import_and_stay, name="qkm-qiskit", daemon=True).start()
    imported.wait()
