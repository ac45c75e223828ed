"""Turn a file's bytes into a table, whatever its format.

Text files and worksheets first become a grid of all their lines, in which `layout` and `header`
find the table. The other formats declare their columns.
"""

from qkm_runtime.data.formats.arff import is_arff, read_arff
from qkm_runtime.data.formats.binary import read_npy, read_parquet
from qkm_runtime.data.formats.json_records import parse_json, read_json
from qkm_runtime.data.formats.layout import find_table
from qkm_runtime.data.formats.text import decode, read_text, to_lines
from qkm_runtime.data.formats.workbook import is_workbook, read_workbook
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.table import Table
from qkm_runtime.errors import InputError

_COMMON_OPTIONS = (
    "columns",
    "label_column",
    "exclude",
    "drop_missing",
    "fill_missing",
    "keep_totals",
    "decimal",
)
_GRID_OPTIONS = (*_COMMON_OPTIONS, "header", "skip_rows")
# The first bytes of formats that are not read, and what to tell the user.
_REFUSED_FORMATS = {
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "a compressed file. Unpack it first",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "a pickle, which could run code and is never read. Save the table as CSV or .npy"
    ),
    (b"%PDF-",): "a PDF. Save the table as CSV or .xlsx",
}


def read_table(content: bytes, options: ReadOptions) -> Table:
    """Read the table in `content`, which is already decompressed.

    The content tells the format, since suffixes are often wrong and pipes have none.
    """
    for signatures, description in _REFUSED_FORMATS.items():
        if content.startswith(signatures):
            raise InputError(f"this is {description}.")
    if content.startswith(b"\x93NUMPY"):
        options.allow_only(*_COMMON_OPTIONS, kind="a .npy file")
        return read_npy(content)
    if content.startswith(b"PAR1") and b"\0" in content:
        options.allow_only(*_COMMON_OPTIONS, kind="a Parquet file")
        return read_parquet(content)
    if is_workbook(content):
        options.allow_only(*_GRID_OPTIONS, "sheet", kind="a workbook")
        return find_table(read_workbook(content, options), options)

    text, notices = decode(content, options.text_encoding)
    after_skipped_rows = text.split("\n", options.skip_rows or 0)[-1]
    if values := parse_json(after_skipped_rows):
        options.allow_only(*_COMMON_OPTIONS, "header", "text_encoding", kind="JSON")
        return read_json(values, notices, options)
    lines = to_lines(text)
    # With --skip-rows past its declarations, an ARFF file is plain CSV.
    if is_arff(lines[options.skip_rows :]):
        options.allow_only(*_COMMON_OPTIONS, "text_encoding", kind="an ARFF file")
        return read_arff(lines, notices)
    options.allow_only(*_GRID_OPTIONS, "delimiter", "text_encoding", kind="a text file")
    return find_table(read_text(lines, notices, options), options)
