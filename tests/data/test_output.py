import csv
import os

import pytest
from openpyxl import load_workbook

from qkm_runtime.data import Dataset, builtin_dataset, check_output, load_dataset, write_labelled
from qkm_runtime.errors import InputError

FORMULAS = "=note,x,code\n=1+1,-1.5,007\n@sum,+2,12\n-a,3,a1\n+b,4,b\x07\n"


def worksheet(path):
    return list(load_workbook(path).active.iter_rows())


def test_all_rows_and_columns_return_in_order_without_the_input_file(load, tmp_path):
    dataset = load('Title\nid,name,x\n007,"a, b",1.50\n2,c,\n3,d,-2\n', drop_missing=True)
    (tmp_path / "input.csv").unlink()
    out = tmp_path / "out.csv"
    write_labelled(out, Dataset.from_json(dataset.to_json()), [1, 0], [0.75, 1])
    assert out.read_text().splitlines() == [
        "id,name,x,cluster,confidence",
        '007,"a, b",1.50,1,0.75',
        "2,c,,,",
        "3,d,-2,0,1.0",
    ]


@pytest.mark.parametrize(("name", "mark"), [("out.csv", ";"), ("out.TSV", "\t")])
def test_the_inputs_conventions_are_kept(load, tmp_path, name, mark):
    write_labelled(tmp_path / name, load("größe;y\n1,5;2\n"), [0], [0.5])
    expected = "größe;y;cluster;confidence\r\n1,5;2;0;0,5\r\n".replace(";", mark)
    assert (tmp_path / name).read_bytes() == expected.encode("utf-8-sig")


@pytest.mark.parametrize("name", ["out.csv", "out.tsv", "out.xlsx"])
def test_output_reads_back_as_the_same_features(load, tmp_path, name):
    dataset = load("x;y\n1,5;2.000\n-3;4\n")
    write_labelled(tmp_path / name, dataset, [0, 1], [0.5, 1])
    assert load_dataset(str(tmp_path / name)).features.tolist() == [[1.5, 2000], [-3, 4]]


def test_new_columns_do_not_clash(load, tmp_path):
    write_labelled(tmp_path / "out.csv", load("x,Cluster\n1,a\n"), [0], [1])
    assert (tmp_path / "out.csv").read_text().startswith("x,Cluster,cluster_2,confidence_2\n")


def test_formulas_stay_text_in_csv(load, tmp_path):
    write_labelled(tmp_path / "out.csv", load(FORMULAS, columns=("x",)), [0] * 4, [1] * 4)
    rows = list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))
    assert [row[0] for row in rows] == ["'=note", "'=1+1", "'@sum", "'-a", "'+b"]
    assert [row[1] for row in rows] == ["x", "-1.5", "+2", "3", "4"]


def test_formulas_stay_text_in_a_workbook(load, tmp_path):
    write_labelled(tmp_path / "out.xlsx", load(FORMULAS, columns=("x",)), [0] * 4, [1] * 4)
    rows = worksheet(tmp_path / "out.xlsx")
    assert {row[0].data_type for row in rows} == {"s"}
    assert [cell.value for cell in rows[1]] == ["=1+1", -1.5, "007", 0, 1]
    assert [cell.value for cell in rows[2]] == ["@sum", 2, 12, 0, 1]


def test_a_builtin_set_is_written_with_its_true_labels(tmp_path):
    write_labelled(tmp_path / "out.csv", builtin_dataset("iris"), [2] * 150, [0.5] * 150)
    assert (tmp_path / "out.csv").read_text().splitlines()[1] == "5.1,1.4,0.2,setosa,2,0.5"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("input.csv", "is the input file"),
        ("folder.csv/../input.csv", "is the input file"),
        ("soft.csv", "is the input file"),
        ("hard.csv", "is the input file"),
        ("folder.csv", "is a folder"),
        ("nowhere/out.csv", "no folder"),
        ("out.json", "must end in"),
        ("x" * 300 + ".csv", "cannot be used"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_paths(load, tmp_path, name, message):
    dataset = load("x\n1\n")
    (tmp_path / "soft.csv").symlink_to("input.csv")
    (tmp_path / "hard.csv").hardlink_to(tmp_path / "input.csv")
    (tmp_path / "folder.csv").mkdir()
    with pytest.raises(InputError, match=message):
        check_output(tmp_path / name, dataset)
    with pytest.raises(InputError, match=message):
        write_labelled(tmp_path / name, dataset, [0], [1])
    assert (tmp_path / "input.csv").read_text() == "x\n1\n"


def test_a_file_redirected_to_standard_input_is_the_input(tmp_path, monkeypatch):
    path = tmp_path / "input.csv"
    path.write_text("x\n1\n")
    with path.open() as file:
        monkeypatch.setattr("sys.stdin", file)
        with pytest.raises(InputError, match="is the input file"):
            check_output(path, load_dataset("-"))


def test_an_unwritable_folder(load, tmp_path, monkeypatch):
    dataset = load("x\n1\n")
    monkeypatch.setattr(os, "access", lambda *_: False)  # permissions do not bind root
    with pytest.raises(InputError, match="not writable"):
        check_output(tmp_path / "out.csv", dataset)


def test_a_failed_write_leaves_the_old_file(load, tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    dataset, out = load("x\n1\n"), tmp_path / "out.csv"
    out.write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(InputError, match="No space left"):
        write_labelled(out, dataset, [0], [1])
    assert out.read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 2


def test_labels_must_match_the_records(load, tmp_path):
    with pytest.raises(InputError, match="as many labels"):
        write_labelled(tmp_path / "out.csv", load("x\n1\n"), [0, 1], [1, 1])
