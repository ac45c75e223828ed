"""Importing the large libraries late, safely and quickly."""

import ast
import contextlib
import gc
import inspect
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib import import_module
from typing import Any

import lazy_loader


def lazy_exports(package: str, exports: Mapping[str, Sequence[str]]) -> Callable[[str], Any]:
    """Return a `__getattr__` for a package, which imports each name when it is first used.

    The names are listed in code, and not read from a source or stub file, since an install may
    have only bytecode. The package repeats them under `if TYPE_CHECKING` for type checkers.

    Args:
        package: The package's `__name__`.
        exports: The names in each of its modules, such as `{"journal.records": ["Job"]}`.
    """
    load, _, names = lazy_loader.attach(package, submod_attrs=exports)

    def load_safely(name: str) -> Any:
        if name not in names:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        import_qiskit()
        return load(name)

    return load_safely


def lazy_names(
    package: str, around: Callable[[], Any] = contextlib.nullcontext
) -> Callable[[str], Any]:
    """A package's `__getattr__`, for the names that it imports under `if TYPE_CHECKING`.

    `around` gives a context for each import.
    """
    source = ast.walk(ast.parse(inspect.getsource(sys.modules[package])))
    imports = (node for node in source if isinstance(node, ast.ImportFrom) and node.col_offset)
    home_of = {alias.name: str(node.module) for node in imports for alias in node.names}

    def find(name: str) -> Any:
        if name not in home_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        import_qiskit()
        with around():
            return getattr(import_module(home_of[name]), name)

    return find


def import_qiskit() -> None:
    """Qiskit can segfault once the thread that first imported it has ended, so that one stays."""
    if threading.current_thread() is threading.main_thread() or "qiskit" in sys.modules:
        return
    imported = threading.Event()

    def import_and_stay() -> None:
        # The caller's own import, which follows, reports any failure.
        with contextlib.suppress(Exception):
            for name in ("qiskit", "qiskit_aer", "qiskit_ibm_runtime"):
                import_module(name)
        imported.set()
        threading.Event().wait()

    threading.Thread(target=import_and_stay, name="qkm-qiskit", daemon=True).start()
    imported.wait()


@contextlib.contextmanager
def lasting_imports() -> Iterator[None]:
    """Pause the garbage collector for the imports within, and hide from it what they leave.

    Walking those 250,000 objects takes a quarter of the time to start and to exit. This is for our
    own processes, the command's and a study's workers. A user's script is left alone.
    """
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
