"""Hybrid quantum k-means on IBM quantum devices and their Aer noise models."""

from typing import TYPE_CHECKING, Any

from qkm_runtime._lazy import lazy_names as _lazy_names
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

_find = _lazy_names(
    __name__,
    {
        "clustering.warnings": "DegenerateClustersWarning UnreliableLabelsWarning",
        "engine": "Engine EngineOptions Sampler",
        "runs.delta": "DeltaKMeans",
        "runs.estimator": "QKMeans",
    },
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        _import_qiskit()
    return _find(name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
