"""The paper's data sets, and users' own files: reading them and writing them back labelled.

`loading.load_dataset` takes a file through these steps:

1. `formats` turns the bytes into a `Table` of cells, without titles, units or notes.
2. `totals` leaves out last rows that sum up the others.
3. `columns` chooses the features, and asks `identifiers` which columns are keys.
4. `values` reads each chosen column as numbers or as categories.
5. `records` refuses, drops or fills rows with gaps, and builds the `Dataset`.

Each step adds what it assumed to the table's notices. Where the evidence is weak, it keeps the data
and warns, or stops and names the flag that settles the matter.
"""

from qkm_runtime.data.builtin import BUILTIN_NAMES, builtin_dataset
from qkm_runtime.data.dataset import Dataset, standardize
from qkm_runtime.data.loading import load_dataset
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.output import check_output, write_labelled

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
