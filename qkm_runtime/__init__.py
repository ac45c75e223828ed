"""Hybrid quantum k-means on IBM quantum devices and their Aer noise models."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from qkm_runtime._qiskit_import import import_qiskit as _import_qiskit
from qkm_runtime._version import __version__ as __version__
from qkm_runtime.errors import QkmError, QkmWarning, RunStoppedError

if TYPE_CHECKING:
    from qkm_runtime.clustering.warnings import DegenerateClustersWarning, UnreliableLabelsWarning
    from qkm_runtime.engine import Engine, EngineOptions, Sampler
    from qkm_runtime.runs.delta import DeltaKMeans
    from qkm_runtime.runs.estimator import QKMeans

__all__ = [
    "DegenerateClustersWarning",
    "DeltaKMeans",
    "Engine",
    "EngineOptions",
    "QKMeans",
    "QkmError",
    "QkmWarning",
    "RunStoppedError",
    "Sampler",
    "UnreliableLabelsWarning",
]

# Imported on first use, so that `qkm --help` does not wait for Qiskit.
_HOMES = {
    "DegenerateClustersWarning": "clustering.warnings",
    "DeltaKMeans": "runs.delta",
    "Engine": "engine",
    "EngineOptions": "engine",
    "QKMeans": "runs.estimator",
    "Sampler": "engine",
    "UnreliableLabelsWarning": "clustering.warnings",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    _import_qiskit()
    return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
