"""Hybrid quantum k-means on IBM quantum devices and their Aer noise models."""

from typing import TYPE_CHECKING

from qkm_runtime.errors import InputError, QkmError, QkmWarning, RunStoppedError
from qkm_runtime.legacy import alias_moved_modules as _alias_moved_modules
from qkm_runtime.utils.imports import lazy_exports as _lazy_exports
from qkm_runtime.utils.version import __version__ as __version__

if TYPE_CHECKING:
    from qkm_runtime.circuits.comparator import Comparator
    from qkm_runtime.clustering.warnings import DegenerateClustersWarning, UnreliableLabelsWarning
    from qkm_runtime.engine import Engine, EngineOptions
    from qkm_runtime.exporting.supplement import export_run
    from qkm_runtime.runs.delta import DeltaKMeans
    from qkm_runtime.runs.estimator import QKMeans
    from qkm_runtime.runs.kernel.estimator import QKernelKMeans
    from qkm_runtime.runs.stored import list_fits
    from qkm_runtime.sampler.sampler import Sampler

__all__ = [
    "Comparator",
    "DegenerateClustersWarning",
    "DeltaKMeans",
    "Engine",
    "EngineOptions",
    "InputError",
    "QKMeans",
    "QKernelKMeans",
    "QkmError",
    "QkmWarning",
    "RunStoppedError",
    "Sampler",
    "UnreliableLabelsWarning",
    "export_run",
    "list_fits",
]

__getattr__ = _lazy_exports(
    __name__,
    {
        "circuits.comparator": ["Comparator"],
        "clustering.warnings": ["DegenerateClustersWarning", "UnreliableLabelsWarning"],
        "engine": ["Engine", "EngineOptions"],
        "exporting.supplement": ["export_run"],
        "runs.delta": ["DeltaKMeans"],
        "runs.estimator": ["QKMeans"],
        "runs.kernel.estimator": ["QKernelKMeans"],
        "runs.stored": ["list_fits"],
        "sampler.sampler": ["Sampler"],
    },
)
_alias_moved_modules(__name__)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
