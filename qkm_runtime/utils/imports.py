"""Late, safe and quick imports of the large libraries."""

import contextlib
import gc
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


def import_qiskit() -> None:
    """Make the first import of Qiskit in a lasting thread, unless this is the main thread.

    Qiskit can segfault once the thread that first imported it has ended.
    """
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

    Walking those 250,000 objects takes a quarter of the time to start and to exit. Use this only in
    our own processes, the command line and a study's workers, and never in a user's script.
    """
    was_enabled = gc.isenabled()
    n_modules_before = len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > n_modules_before:
            gc.freeze()
        if was_enabled:
            gc.enable()


def import_lasting(module: str) -> None:
    """Import a module inside `lasting_imports`."""
    with lasting_imports():
        import_module(module)
