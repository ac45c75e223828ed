"""How large an input may be. Readers check these before they take the memory."""

from qkm_runtime._checks import MAX_FEATURES
from qkm_runtime.errors import InputError

MIB = 2**20
MAX_FILE_BYTES = 64 * MIB
MAX_UNPACKED_BYTES = 256 * MIB  # of a workbook or a Parquet file, which are compressed
MAX_LINE_LENGTH = 1_000_000
MAX_ROWS = 1_000_000
MAX_COLUMNS = 16_000  # just under a worksheet's width, so that the labels fit beside them
MAX_CELLS = 5_000_000


def check_bytes(n_bytes: int) -> None:
    if n_bytes > MAX_FILE_BYTES:
        raise InputError(
            f"the input is over the limit of {MAX_FILE_BYTES // MIB} MiB. Cluster a sample of it."
        )


def check_unpacked_bytes(n_bytes: int) -> None:
    if n_bytes > MAX_UNPACKED_BYTES:
        raise InputError(
            f"the file unpacks to {n_bytes // MIB:,} MiB, over the limit of "
            f"{MAX_UNPACKED_BYTES // MIB} MiB. Save a sample of the table in a file of its own."
        )


def check_line_length(length: int) -> None:
    if length > MAX_LINE_LENGTH:
        raise InputError(
            f"a line is over the limit of {MAX_LINE_LENGTH:,} characters. Put each record on a "
            "line of its own."
        )


def check_shape(n_rows: int, n_columns: int) -> None:
    for count, limit, unit in (
        (n_rows, MAX_ROWS, "rows"),
        (n_columns, MAX_COLUMNS, "columns"),
        (n_rows * n_columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(
                f"the table is over the limit of {limit:,} {unit}. Cluster a part of it."
            )


def check_features(n_features: int) -> None:
    if n_features > MAX_FEATURES:
        raise InputError(
            f"{n_features:,} features are over the limit of {MAX_FEATURES:,}. "
            "Choose some with --columns."
        )
