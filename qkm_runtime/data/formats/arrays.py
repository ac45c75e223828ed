""".npy and Parquet files to a table. They declare their shape, so limits are checked first."""

import math
from collections.abc import Iterator
from io import BytesIO
from typing import Any

import numpy as np
from numpy.lib import format as npy

from qkm_runtime.data import limits
from qkm_runtime.data.formats.typed import reporting_damage, typed_lines
from qkm_runtime.data.table import Table
from qkm_runtime.errors import InputError


def read_npy(content: bytes) -> Table:
    with reporting_damage(".npy file"):
        _check_npy_header(BytesIO(content))
        array = np.load(BytesIO(content), allow_pickle=False)
    if array.dtype.kind == "b" or array.dtype == np.longdouble:
        array = array.astype(np.float64)
    rows = array if array.dtype.names or array.ndim == 2 else array[:, None]
    return Table(list(typed_lines(rows.tolist())), header=array.dtype.names)


def _check_npy_header(file: BytesIO) -> None:
    major, _ = npy.read_magic(file)
    read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(
            "the array holds pickled objects, which could run code and are never read. "
            "Save it with numpy.save(path, array.astype(float))."
        )
    if not dtype.names and dtype.kind not in "biufSU":
        raise InputError(f"the array holds {dtype} values, not real numbers.")
    if len(shape) not in ((1,) if dtype.names else (1, 2)):
        raise InputError(f"the array has shape {shape}. Reshape it to (records, features).")
    limits.check_shape(shape[0], len(dtype.names) if dtype.names else math.prod(shape[1:]))
    limits.check_unpacked_bytes(math.prod(shape) * dtype.itemsize)


def read_parquet(content: bytes) -> Table:
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError(
            "reading Parquet needs pyarrow: install it, or qkm_runtime's 'parquet' extra."
        ) from None
    with reporting_damage("Parquet file"):
        file = parquet.ParquetFile(BytesIO(content))
        about = file.metadata
        limits.check_shape(about.num_rows, about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        limits.check_unpacked_bytes(sum(group.total_byte_size for group in groups))
        return Table(list(typed_lines(_parquet_rows(file))), header=tuple(file.schema_arrow.names))


def _parquet_rows(file: Any) -> Iterator[tuple[object, ...]]:
    unpacked = 0
    for batch in file.iter_batches(batch_size=256, use_threads=False):
        # A repeated value is stored once, so the declared size can be far too small.
        unpacked += batch.nbytes
        limits.check_unpacked_bytes(unpacked)
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)
