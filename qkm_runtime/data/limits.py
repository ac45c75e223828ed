"""How large an input may be. Readers check these limits before they take the memory."""

from collections.abc import Callable

from qkm_runtime.errors import InputError
from qkm_runtime.utils.checks import MAX_FEATURES

MIB = 2**20
MAX_FILE_BYTES = 64 * MIB
MAX_UNPACKED_BYTES = 256 * MIB  # of a workbook or a Parquet file, which are compressed
MAX_LINE_LENGTH = 1_000_000
MAX_ROWS = 1_000_000
MAX_COLUMNS = 16_000  # just under a worksheet's width, so that the labels fit beside them
MAX_CELLS = 5_000_000
MAX_CATEGORIES = 50  # of one column
MAX_ENCODED_CELLS = 20_000_000  # records times features, once categories are encoded


def check(count: float, limit: int, unit: str, advice: str = "Cluster a part of it.") -> None:
    """Raise an `InputError` if `count` is over `limit`. Both are measured in `unit`."""
    if count > limit:
        raise InputError(f"the input is over the limit of {limit:,} {unit}. {advice}")


def read_bounded(read: Callable[[int], bytes], declared_size: int = 0, unit: str = "MiB") -> bytes:
    """Return all the bytes of a stream, unless they are over the limit for a file.

    A pipe or a gzip stream declares no size, so at most one byte too many is read.
    """
    check(declared_size / MIB, MAX_FILE_BYTES // MIB, unit)
    content = read(MAX_FILE_BYTES + 1)
    check(len(content) / MIB, MAX_FILE_BYTES // MIB, unit)
    return content


def check_unpacked_bytes(n_bytes: int) -> None:
    """Refuse a compressed file that unpacks to too many bytes."""
    advice = f"It unpacks to {n_bytes // MIB:,} MiB: save a part of the table on its own."
    check(n_bytes / MIB, MAX_UNPACKED_BYTES // MIB, "MiB", advice)


def check_features(count: int) -> None:
    """Refuse more features than a fit can take."""
    advice = f"Of its {count:,} features, choose up to {MAX_FEATURES:,} with --columns."
    check(count, MAX_FEATURES, "features", advice)


def check_shape(n_rows: int, n_columns: int) -> None:
    """Refuse a table with too many rows, columns or cells."""
    check(n_rows, MAX_ROWS, "rows")
    check(n_columns, MAX_COLUMNS, "columns")
    check(n_rows * n_columns, MAX_CELLS, "cells")
