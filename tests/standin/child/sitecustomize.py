"""Python runs this at start-up in each child of a test, whose PYTHONPATH has this folder."""

import atexit
import gc
import importlib.util
import os
from pathlib import Path


def _load(name):
    # By path, since importing the package would import Qiskit in every child.
    path = Path(__file__).parents[1] / f"{name}.py"
    spec = importlib.util.spec_from_file_location(f"standin_{name}", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


# A child lives for seconds, and would spend a quarter of them collecting garbage.
gc.set_threshold(100_000)
atexit.register(gc.freeze)

guard = _load("guard")
guard.install()
if os.environ.get("STANDIN_HURRY"):
    _load("hurry").install()
