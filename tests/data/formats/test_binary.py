"""Workbooks, .npy and Parquet."""

import gzip
import lzma
import pickle
import sys
from datetime import datetime
from io import BytesIO
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest
import xlwt
from openpyxl import Workbook

from qkm_runtime.data import limits, load_dataset, write_labelled
from qkm_runtime.errors import InputError

VALUES = [[1.234, 20], [-3.5, 7]]
TABLE = [["x", "y"], *VALUES]


def workbook(**sheets):
    book, buffer = Workbook(write_only=True), BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def old_workbook(**sheets):
    book, buffer = xlwt.Workbook(), BytesIO()
    for title, rows in sheets.items():
        sheet = book.add_sheet(title)
        for r, row in enumerate(rows):
            for c, value in enumerate(row):
                shown = "yyyy-mm-dd" if isinstance(value, datetime) else "general"
                sheet.write(r, c, value, xlwt.easyxf(num_format_str=shown))
    book.save(buffer)
    return buffer.getvalue()


def ods_of(tables):
    buffer = BytesIO()
    with ZipFile(buffer, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f"<office:spreadsheet>{tables}</office:spreadsheet>")
    return buffer.getvalue()


def ods_row(values, times=1, each=1):
    def cell(value):
        kind = {bool: "boolean-", datetime: "date-", str: "string-"}.get(type(value), "")
        held = f'office:{kind}value="{value.date() if kind == "date-" else value}"'
        held = "" if value is None or str(value).startswith("=") else held
        return f'<table:table-cell {held} table:number-columns-repeated="{each}"/>'

    cells = "".join(map(cell, values or [None]))
    return f'<table:table-row table:number-rows-repeated="{times}">{cells}</table:table-row>'


def open_workbook(**sheets):
    # LibreOffice fills a sheet up with empty cells.
    rest = ods_row([None], 1_000_000, 16_384)
    return ods_of(
        "".join(
            f'<table:table table:name="{title}">{"".join(map(ods_row, rows))}{rest}</table:table>'
            for title, rows in sheets.items()
        )
    )


all_workbooks = pytest.mark.parametrize("workbook", [workbook, old_workbook, open_workbook])


def npy(array):
    buffer = BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "rows",
    [
        TABLE,
        VALUES,
        [["Survey"], [], *([None, *row] for row in TABLE), [], [" "]],
        [["x", "y"], [1.234, " 20 "], ["-3,5", "7"]],
        [["on", "ok", "x", "y"], *([datetime(2024, 1, 5), True, *row] for row in VALUES)],
        [["x", "y"], [1.234, 20, None, "check this"], [-3.5, 7]],
        [*TABLE, ["Total", "=SUM(B2:B3)"]],
        [["id", "stem_", "leaf_"], [None, "x", "y"], [7, *VALUES[0]], [9, *VALUES[1]]],
        [["x", "y"], ["m", "kg"], *VALUES, [], ["Source: ours"]],
    ],
    ids=[
        "plain",
        "no header",
        "title and margin",
        "text numbers",
        "dates",
        "side note",
        "totals",
        "names over two rows",
        "notes",
    ],
)
@all_workbooks
def test_worksheets(load, workbook, rows):
    assert load(workbook(data=rows), "in.xlsx").features.tolist() == VALUES


@all_workbooks
def test_choice_of_sheet(load, workbook):
    content = workbook(Cover=[["Read me"]], Spring=TABLE, Autumn=[["z"], [5]])
    dataset = load(content)
    assert dataset.features.tolist() == VALUES
    assert dataset.notices[0] == "Read sheet 'Spring'; --sheet can choose 'Cover', 'Autumn'."
    assert load(content, sheet="autumn").features.tolist() == [[5]]
    with pytest.raises(InputError, match="no sheet 'Winter'"):
        load(content, sheet="Winter")


@all_workbooks
def test_faults_are_placed_by_worksheet_row(load, workbook):
    with pytest.raises(InputError, match="row 5, column 'y': '2024-05-01' is not a number"):
        load(workbook(data=[[], *TABLE, [1, datetime(2024, 5, 1)]]))


@pytest.mark.parametrize(
    ("array", "values"),
    [
        (np.array(VALUES), VALUES),
        (np.asfortranarray(VALUES).astype(">f8"), VALUES),
        (np.array([[0, 1], [5, 3]], np.uint8), [[0, 1], [5, 3]]),
        (np.array([1.5, 2], np.float32), [[1.5], [2]]),
        (np.array([[True, False]]), [[1, 0]]),
        (np.array([("a", 1.5), ("b", 2)], [("name", "U1"), ("x", "f8")]), [[1.5], [2]]),
    ],
)
def test_arrays(load, array, values):
    assert load(npy(array), "in.npy").features.tolist() == values


def test_parquet_with_a_saved_index(load):
    frame = pd.DataFrame(VALUES, columns=["x", "y"], index=[8, 3]).assign(kind=["a", "b"])
    dataset = load(frame.to_parquet(index=True), "in.parquet", label_column="kind")
    assert dataset.features.tolist() == VALUES
    assert dataset.truth == ("a", "b")


def test_parquet_without_its_extra(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match="'parquet' extra"):
        load(b"PAR1\0")


FORMATS = {
    "csv": b"x,y\n1.234,20\n-3.5,7\n",
    "arff": b"@relation r\n@attribute x real\n@attribute y real\n@data\n1.234,20\n-3.5,7\n",
    "xlsx": workbook(data=TABLE),
    "xls": old_workbook(data=TABLE),
    "ods": open_workbook(data=TABLE),
    "json": b'[{"x": 1.234, "y": 20}, {"x": -3.5, "y": 7}]',
    "npy": npy(np.array(VALUES)),
    "parquet": pd.DataFrame(VALUES, columns=["x", "y"]).to_parquet(),
}


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("out", ["out.csv", "out.xlsx"])
def test_every_format_is_read_gzipped_and_written_back(load, tmp_path, kind, out):
    dataset = load(gzip.compress(FORMATS[kind]))
    assert dataset.features.tolist() == VALUES
    write_labelled(tmp_path / out, dataset, [0, 1], [1, 1])
    assert load_dataset(str(tmp_path / out)).features.tolist() == VALUES


def test_gzip_is_bounded_as_it_unpacks(load, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", limits.MIB)
    with pytest.raises(InputError, match="limit of 1 MiB once unpacked"):
        load(gzip.compress(b"1" * 2 * limits.MIB))


def other_archive():
    buffer = BytesIO()
    with ZipFile(buffer, "w") as archive:
        archive.writestr("content.xml", "")
    return buffer.getvalue()


REFUSED = {
    "pickled objects": npy(np.array([{}], dtype=object)),
    "a pickle": pickle.dumps(VALUES),
    "not real numbers": npy(np.array([1j])),
    "Reshape": npy(np.ones((2, 2, 2))),
    "no records": npy(np.ones((0, 2))),
    "row 2, column 'column 1': the value is missing": npy(np.array([1, np.nan])),
    "npy file is damaged": npy(np.ones((9, 2)))[:-8],
    "workbook is damaged": workbook(data=TABLE)[:-200],
    "Parquet file is damaged": b"PAR1\0\0",
    "no .xlsx workbook": other_archive(),
    "limit of 5,000,000 cells": ods_of(
        f'<table:table table:name="a">{ods_row([1], 20_000, 1000)}</table:table>'
    ),
    "has a password": b"\xd0\xcf\x11\xe0\xa1\xb1",
    "compressed": lzma.compress(b"1,2"),
    "gzip file is damaged": gzip.compress(b"1,2")[:-9],
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(load, message):
    with pytest.raises(InputError, match=message):
        load(REFUSED[message])
