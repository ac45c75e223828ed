"""Keeps Python's garbage collector from walking the large libraries again and again.

They make some 250,000 objects that live as long as the process. Walking those takes a quarter of
the time to start and to exit. This is for the processes that are ours: the command's and a study's
workers. The collector of a user's script is left alone.
"""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Pause the collector for the imports within, and hide from it what they leave."""
    was_enabled, known_modules = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > known_modules:
            gc.freeze()
        if was_enabled:
            gc.enable()


def import_lasting(module: str) -> None:
    with lasting_imports():
        import_module(module)
