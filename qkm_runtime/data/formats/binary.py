"""Read gzip, .npy and Parquet files. Any size that a file declares is checked before it is read."""

import gzip
import math
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from typing import Any

import numpy as np
from numpy.lib import format as npy

from qkm_runtime.data import limits
from qkm_runtime.data.table import Table, lines_from_values
from qkm_runtime.errors import InputError


@contextmanager
def reporting_damage(kind: str, other_cause: str = "") -> Iterator[None]:
    """Turn any error into an `InputError` that says that this `kind` of file is damaged.

    The libraries that read binary formats can raise anything for a damaged file.
    """
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"this {kind} is damaged or cut short{other_cause} ({error}). Save or copy it again."
        ) from error


def decompress(content: bytes) -> bytes:
    """Return what a gzip file holds, and any other content as it is."""
    if not content.startswith(b"\x1f\x8b"):
        return content
    with reporting_damage("gzip file"), gzip.open(BytesIO(content)) as file:
        return limits.read_bounded(file.read, unit="MiB once unpacked")


def read_npy(content: bytes) -> Table:
    """Return the table of a structured array, or of one with one or two dimensions."""
    with reporting_damage(".npy file"):
        _check_npy_header(BytesIO(content))
        array = np.load(BytesIO(content), allow_pickle=False)
    if array.dtype.kind == "b" or array.dtype == np.longdouble:
        array = array.astype(np.float64)
    rows = array if array.dtype.names or array.ndim == 2 else array[:, None]
    return Table(list(lines_from_values(rows.tolist())), header=array.dtype.names)


def _check_npy_header(file: BytesIO) -> None:
    major_version, _ = npy.read_magic(file)
    read_header = npy.read_array_header_1_0 if major_version == 1 else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(
            "the array holds pickled objects, which could run code and are never read. "
            "Save it with numpy.save(path, array.astype(float))."
        )
    if not dtype.names and dtype.kind not in "biufSU":
        raise InputError(f"the array holds {dtype} values, not real numbers.")
    max_dimensions = 1 if dtype.names else 2
    if not 1 <= len(shape) <= max_dimensions:
        raise InputError(f"the array has shape {shape}. Reshape it to (records, features).")
    n_columns = len(dtype.names) if dtype.names else math.prod(shape[1:])
    limits.check_shape(shape[0], n_columns)
    limits.check_unpacked_bytes(math.prod(shape) * dtype.itemsize)


def read_parquet(content: bytes) -> Table:
    """Return the table of a Parquet file. This needs pyarrow."""
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError(
            "reading Parquet needs pyarrow: install it, or qkm_runtime's 'parquet' extra."
        ) from None
    with reporting_damage("Parquet file"):
        file = parquet.ParquetFile(BytesIO(content))
        metadata = file.metadata
        limits.check_shape(metadata.num_rows, metadata.num_columns)
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        limits.check_unpacked_bytes(sum(group.total_byte_size for group in groups))
        lines = list(lines_from_values(_parquet_rows(file)))
        return Table(lines, header=tuple(file.schema_arrow.names))


def _parquet_rows(file: Any) -> Iterator[tuple[object, ...]]:
    n_bytes = 0
    for batch in file.iter_batches(batch_size=256, use_threads=False):
        # A repeated value is stored once, so the declared size can be far too small.
        n_bytes += batch.nbytes
        limits.check_unpacked_bytes(n_bytes)
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)
