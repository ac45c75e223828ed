"""Sources, limits, and the stored form."""

import io
import json
import subprocess
import sys
import tracemalloc
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest

from qkm_runtime.data import Dataset, limits, load_dataset
from qkm_runtime.errors import InputError


def pipe_in(monkeypatch, content):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(content)))


def test_standard_input(monkeypatch):
    pipe_in(monkeypatch, "x;y\n1,5;2\n".encode("utf-16"))
    assert load_dataset("-").features.tolist() == [[1.5, 2]]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("Iris", "Did you mean 'iris'"),
        ("plant.csv", "Did you mean 'plants.csv'"),
        ("nowhere/plants.csv", "no such file"),
        ("plants.csv/x", "cannot be read"),
        (".", "is a folder"),
    ],
)
def test_bad_sources(tmp_path, monkeypatch, source, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plants.csv").touch()
    with pytest.raises(InputError, match=message):
        load_dataset(source)


def test_a_mistyped_name_is_told_without_heavy_imports():
    script = """
import sys
from qkm_runtime.data import load_dataset
try:
    load_dataset("no such file.csv")
except ValueError:
    heavy = {"sklearn", "scipy", "matplotlib", "qiskit", "pandas", "openpyxl", "pyarrow"}
    print(sorted(heavy & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_a_file_named_like_a_builtin_is_pointed_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "iris").write_text("x\n1\n")
    assert "./iris" in load_dataset("iris").notices[0]
    assert load_dataset("./iris").features.tolist() == [[1]]


def test_json_round_trip(load):
    dataset = load("a;x\né;0,1\nb;\nc;1e-320\n", label_column="a", drop_missing=True)
    again = Dataset.from_json(json.loads(json.dumps(dataset.to_json(), allow_nan=False)))
    assert again == dataset
    assert again.origin == dataset.origin
    assert again.features.tobytes() == dataset.features.tobytes()


def test_a_huge_file_is_refused_unread(tmp_path):
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="limit of 64 MiB"):
            load_dataset(str(path))
        assert tracemalloc.get_traced_memory()[1] < limits.MIB
    finally:
        tracemalloc.stop()


def test_standard_input_is_bounded(monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10)
    pipe_in(monkeypatch, b"1\n" * 6)
    with pytest.raises(InputError, match="over the limit"):
        load_dataset("-")


def test_an_array_is_refused_by_its_declared_shape(load):
    buffer = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**4)}
    np.lib.format.write_array_header_1_0(buffer, header)
    with pytest.raises(InputError, match="limit of 5,000,000 cells"):
        load(buffer.getvalue())


def test_a_workbook_is_refused_by_its_unpacked_size(load, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 100)
    buffer = io.BytesIO()
    with ZipFile(buffer, "w") as archive:
        archive.writestr("xl/workbook.xml", " " * 101)
    with pytest.raises(InputError, match="unpacks to"):
        load(buffer.getvalue())


def test_cells_are_counted(load, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 10)
    frame, book = pd.DataFrame({"x": range(6), "y": range(6)}), io.BytesIO()
    frame.to_excel(book, index=False)
    for content in (frame.to_csv(index=False), frame.to_parquet(), book.getvalue()):
        with pytest.raises(InputError, match="limit of 10 cells"):
            load(content)


@pytest.mark.parametrize(
    ("piece", "times", "message"),
    [
        ("1\n", 1_000_002, "1,000,000 rows"),
        ("1,", 16_001, "16,000 columns"),
        ("1,", 500_001, "1,000,000 characters"),
        ("1.5,", 4_097, "4,097 features.*4,096.*--columns"),
    ],
)
def test_oversized_text(load, piece, times, message):
    with pytest.raises(InputError, match=message):
        load(piece * times)


def test_the_most_features_allowed(load):
    assert load("1.5," * 1_023).features.shape == (1, 1_023)


SALES = "name,a,b\np,1,10\nq,2,20\nr,3,30\ns,4,40\nt,5,51\n"


@pytest.mark.parametrize(
    ("footer", "records"),
    [
        ("Total (5),15,151\n", 5),
        ("\n,15,151\n", 5),
        ("Sum,15,151\nAverage,3,30.2\n", 5),
        ("Total,7,12\n", 6),
        ("u,3,30.2\n", 6),
    ],
)
def test_a_last_row_is_left_out_only_if_it_sums_up_the_others(load, footer, records):
    assert len(load(SALES + footer).features) == records
