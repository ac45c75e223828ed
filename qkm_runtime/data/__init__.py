"""The paper's data sets, and users' own files: reading them and writing them back labelled."""

from qkm_runtime.data.builtin import BUILTIN_NAMES, builtin_dataset
from qkm_runtime.data.dataset import Dataset
from qkm_runtime.data.loading import load_dataset
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.output import check_output, write_labelled
from qkm_runtime.data.scaling import standardize

__all__ = [
    "BUILTIN_NAMES",
    "Dataset",
    "ReadOptions",
    "builtin_dataset",
    "check_output",
    "load_dataset",
    "standardize",
    "write_labelled",
]
