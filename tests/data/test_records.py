"""Rows and columns with gaps are refused, left out or filled."""

import csv

import numpy as np
import pytest
from openpyxl import load_workbook

from qkm_runtime.data import ReadOptions, load_dataset, write_labelled
from qkm_runtime.errors import InputError
from tests.data.tables import notices, table

GAPS = "kind,stem,leaf\nred,1,\nblue,,20\n?,3,30\nred,11,70\n"


def test_exclude_leaves_columns_out_by_name_or_position(load):
    dataset = load("a,b,c,d\n1.5,oops,3,4\n5,6,7,8\n9,1,2,3\n", exclude=("B", "4"))
    assert dataset.features.tolist() == [[1.5, 3], [5, 7], [9, 2]]
    assert "'b', 'd' (in --exclude)" in notices(dataset)
    assert load_dataset("moon", ReadOptions(exclude=("x",))).feature_names == ("y",)


@pytest.mark.parametrize("options", [{}, {"drop_missing": True}, {"fill_missing": True}])
def test_nearly_empty_columns_are_left_out(load, options):
    dataset = load(table(root=[4.5] + [""] * 29, bud=[""] * 28 + [2, 2]), **options)
    assert dataset.features.shape == (30, 1)
    assert "'root', 'bud' (nearly empty" in notices(dataset)


def test_columns_that_cost_most_rows_are_named_together(load):
    text = table(root=[4.5, "", "", 3] * 2 + [""] * 4, bud=[1, 2, "", ""] * 2 + [""] * 4)
    with pytest.raises(InputError, match=r"'root', 'bud' are missing, and --exclude"):
        load(text)
    dataset = load(text, drop_missing=True)
    assert len(dataset.features) == 2
    assert "Warning: most rows are gone. Most values of 'root', 'bud'" in notices(dataset)


def test_gaps_are_filled_with_medians_and_the_commonest_category(load):
    with pytest.raises(InputError, match=r"line 2, column 'leaf'.*--fill-missing"):
        load(GAPS)
    dataset = load(GAPS, columns=("stem", "kind", "leaf"), fill_missing=True)
    assert dataset.feature_names == ("stem", "kind=blue", "kind=red", "leaf")
    assert dataset.features.tolist() == [
        [1, 0, 1, 30],
        [3, 1, 0, 20],
        [3, 0, 1, 30],
        [11, 0, 1, 70],
    ]
    assert dataset.standardized()[0][:, 1].tolist() == [0, 1, 0, 0]
    assert "3 of 4 rows, lines 2, 3, 4: 1 in 'stem' with 3, 1 in 'kind' with 'red'" in notices(
        dataset
    )


def test_a_gap_in_every_row_costs_none(load):
    values = np.random.default_rng(0).normal(20, 3, (12, 6)).round(1)
    values[np.arange(12), np.arange(12) % 6] = np.nan
    text = "a,b,c,d,e,f\n" + "\n".join(",".join(map(str, row)) for row in values)
    filled = np.where(np.isnan(values), np.nanmedian(values, axis=0), values)
    assert load(text.replace("nan", ""), fill_missing=True).features == pytest.approx(filled)


def test_a_row_that_is_all_gaps_gets_a_warning(load):
    dataset = load("site,a,b\np,1,2\nNorth,,\nq,3,4\n", fill_missing=True)
    assert "Warning: every feature is filled in line 3" in notices(dataset)


def test_dashes_under_the_header_are_not_filled_into_a_record(load):
    dataset = load("site,a,b\n,-,-\np,1,2\nq,3,4\n", fill_missing=True)
    assert dataset.features.tolist() == [[1, 2], [3, 4]]
    assert "Skipped line 2 as units" in notices(dataset)


def test_the_output_marks_filled_rows_and_keeps_their_cells(load, tmp_path):
    dataset = load(GAPS, columns=("kind", "stem", "leaf"), fill_missing=True)
    for name in ("out.csv", "out.xlsx"):
        write_labelled(tmp_path / name, dataset, [0, 0, 1, 1], [1] * 4)
    rows = list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))
    assert [row[-1] for row in rows] == ["filled", "leaf", "stem", "kind", ""]
    book = list(load_workbook(tmp_path / "out.xlsx").active.values)
    assert book[1] == ("red", 1, None, 0, 1, "leaf")


def test_a_missing_label_is_never_filled(load):
    text = GAPS.replace("?", "")
    with pytest.raises(InputError, match=r"line 4, column 'kind'.*Give --drop-missing"):
        load(text, label_column="kind", fill_missing=True)
    dataset = load(text, label_column="kind", fill_missing=True, drop_missing=True)
    assert dataset.features.tolist() == [[1, 45], [6, 20], [11, 70]]
