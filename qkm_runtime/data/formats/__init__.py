"""Bytes to a table. The content tells the format, since suffixes often lie and pipes have none."""

import gzip
from io import BytesIO

from qkm_runtime.data import limits
from qkm_runtime.data.formats.arff import is_arff, read_arff
from qkm_runtime.data.formats.arrays import read_npy, read_parquet
from qkm_runtime.data.formats.decoding import decode, to_lines
from qkm_runtime.data.formats.json_records import json_values, read_json
from qkm_runtime.data.formats.layout import find_table
from qkm_runtime.data.formats.text import read_text
from qkm_runtime.data.formats.typed import reporting_damage
from qkm_runtime.data.formats.workbook import XLS, ZIP, read_workbook
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.table import Table
from qkm_runtime.errors import InputError

_ANY_FORMAT = (
    "columns",
    "label_column",
    "exclude",
    "drop_missing",
    "fill_missing",
    "keep_totals",
    "decimal",
)
_ANY_GRID = (*_ANY_FORMAT, "header", "skip_rows")
_NOT_READ = {
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "a compressed file. Unpack it first",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "a pickle, which could run code and is never read. Save the table as CSV or .npy"
    ),
    (b"%PDF-",): "a PDF. Save the table as CSV or .xlsx",
}


def unpacked(content: bytes) -> bytes:
    if content.startswith(b"\x1f\x8b"):
        with reporting_damage("gzip file"), gzip.open(BytesIO(content)) as file:
            return limits.read_bounded(file.read, unit="MiB once unpacked")
    return content


def read_table(content: bytes, options: ReadOptions) -> Table:
    """`content` is `unpacked`."""
    for signatures, description in _NOT_READ.items():
        if content.startswith(signatures):
            raise InputError(f"this is {description}.")
    if content.startswith(b"\x93NUMPY"):
        options.allow_only(*_ANY_FORMAT, kind="a .npy file")
        return read_npy(content)
    if content.startswith(b"PAR1") and b"\0" in content:
        options.allow_only(*_ANY_FORMAT, kind="a Parquet file")
        return read_parquet(content)
    if content.startswith((XLS, ZIP)):
        options.allow_only(*_ANY_GRID, "sheet", kind="a workbook")
        return find_table(read_workbook(content, options), options)
    text, notices = decode(content, options.text_encoding)
    if values := json_values(text.split("\n", options.skip_rows or 0)[-1]):
        options.allow_only(*_ANY_FORMAT, "header", "text_encoding", kind="JSON")
        return read_json(values, notices, options)
    lines = to_lines(text)
    # With --skip-rows past its declarations, an ARFF file is plain CSV.
    if is_arff(lines[options.skip_rows :]):
        options.allow_only(*_ANY_FORMAT, "text_encoding", kind="an ARFF file")
        return read_arff(lines, notices)
    options.allow_only(*_ANY_GRID, "delimiter", "text_encoding", kind="a text file")
    return find_table(read_text(lines, notices, options), options)
