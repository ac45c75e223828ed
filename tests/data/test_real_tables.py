"""Keys, codes, gaps, categories and accountants' negatives."""

import csv

import numpy as np
import pytest
from openpyxl import load_workbook

from qkm_runtime.data import ReadOptions, load_dataset, write_labelled
from qkm_runtime.errors import InputError

RNG = np.random.default_rng(0)
SERIAL = (700_100 + RNG.integers(1, 4, 30).cumsum()).tolist()
SCATTERED = RNG.choice(np.arange(10_000, 99_999), 30, replace=False).tolist()
PADDED = [f"{n // 5:05}" for n in SCATTERED]
TWO_DIGITS = [f"{n % 12 + 1:02}" for n in range(30)]
GAPS = "kind,stem,leaf\nred,1,\nblue,,20\n?,3,30\nred,11,70\n"


def table(**columns):
    rows = zip(*columns.values(), strict=True)
    return f"{','.join(columns)},x\n" + "".join(
        ",".join(f'"{cell}"' for cell in row) + f",{i * 7 % 11}.5\n" for i, row in enumerate(rows)
    )


def told(dataset):
    return " ".join(dataset.notices)


def test_exclude_leaves_columns_out_by_name_or_position(load):
    dataset = load("a,b,c,d\n1.5,oops,3,4\n5,6,7,8\n9,1,2,3\n", exclude=("B", "4"))
    assert dataset.features.tolist() == [[1.5, 3], [5, 7], [9, 2]]
    assert "'b', 'd' (in --exclude)" in told(dataset)
    assert load_dataset("moon", ReadOptions(exclude=("x",))).feature_names == ("y",)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("UID", SERIAL),
        ("Kunde", range(700_100, 700_130)),
        ("Kunde", RNG.permutation(30) + 5001),
        ("plant", range(1, 31)),
        ("postcode", PADDED),
        ("Gemeinde", PADDED),
        ("ZIP", SCATTERED),
        ("ZipCode", ["02134-1021", *SCATTERED]),
        ("account_number", SCATTERED * 2),
        ("invoice", SCATTERED),
        ("phone", [5_550_000 + n for n in SCATTERED]),
        ("reference", [4_006_381_333_931 + n * 977 for n in SCATTERED]),
        ("gadget", [4_006_381_333_931 + n * 977 for n in SCATTERED]),
        ("area_code", [1, 2, "12B", 2]),
        ("dept", [*TWO_DIGITS, "2A"]),
        ("house no", [4, 17, "9b", 4]),
        ("customer_id", [4, 17, "guest", 9]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_keys_and_codes_are_left_out(load, name, values):
    dataset = load(table(**{name: values}))
    assert (dataset.feature_names, len(dataset.features)) == (("x",), len(values))
    assert f"{name!r} (row numbers, ids or codes" in told(dataset)


@pytest.mark.parametrize(
    ("name", "values", "warned"),
    [
        ("earned", SCATTERED, False),
        ("lines of code", SCATTERED, False),
        ("number of visits", SCATTERED, False),
        ("code reviews", SCATTERED, False),
        ("has_promo_code", [0, 1, 1, 0], False),
        ("phone", [35, 60, 42, 35], False),
        ("month", TWO_DIGITS, False),
        ("year", range(1990, 2020), False),
        ("income", sorted(SCATTERED), False),
        ("earned", sorted(SCATTERED), True),
        ("dept", TWO_DIGITS, True),
        ("weight_g", PADDED, True),
        ("pressure", range(100_100, 100_130), True),
        ("odometer", SERIAL, True),
        ("rpm", range(1000, 1150, 5), True),
        ("wavenumber", range(400, 430), True),
        ("Datum", range(20240101, 20240131), True),
        ("assets", [n * 10**7 + 977 for n in SCATTERED], True),
        ("visitors_no", range(990, 100, -30), True),
        ("day", range(1, 31), True),
        ("created", [1_700_000_000_000 + n * 977 for n in SCATTERED], True),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_quantities_are_kept_and_doubtful_ones_get_a_warning(load, name, values, warned):
    dataset = load(table(**{name: values}))
    assert dataset.features[:, 0].tolist() == list(map(int, values))
    assert (f"Warning: {name!r}" in told(dataset)) == ("--exclude" in told(dataset)) == warned


def test_a_typo_in_a_quantity_does_not_make_it_a_code(load):
    with pytest.raises(InputError, match=r"line 4, column 'eggs': '12B'.*--exclude"):
        load(table(eggs=[4, 17, "12B", 9]))


@pytest.mark.parametrize("columns", [None, ("postcode",)])
def test_leading_zeros_are_written_back(load, tmp_path, columns):
    dataset = load(table(postcode=["04170", "10738"]), columns=columns)
    write_labelled(tmp_path / "out.xlsx", dataset, [0, 1], [1, 1])
    written = [row[0] for row in load_workbook(tmp_path / "out.xlsx").active.values]
    assert written == ["postcode", "04170", 10738 if columns else "10738"]


@pytest.mark.parametrize("options", [{}, {"drop_missing": True}, {"fill_missing": True}])
def test_nearly_empty_columns_are_left_out(load, options):
    dataset = load(table(root=[4.5] + [""] * 29, bud=[""] * 28 + [2, 2]), **options)
    assert dataset.features.shape == (30, 1)
    assert "'root', 'bud' (nearly empty" in told(dataset)


def test_columns_that_cost_most_rows_are_named_together(load):
    text = table(root=[4.5, "", "", 3] * 2 + [""] * 4, bud=[1, 2, "", ""] * 2 + [""] * 4)
    with pytest.raises(InputError, match=r"'root', 'bud' are missing, and --exclude"):
        load(text)
    dataset = load(text, drop_missing=True)
    assert len(dataset.features) == 2
    assert "Warning: most rows are gone. Most values of 'root', 'bud'" in told(dataset)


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
    assert "3 of 4 rows, lines 2, 3, 4: 1 in 'stem' with 3, 1 in 'kind' with 'red'" in told(dataset)


def test_a_gap_in_every_row_costs_none(load):
    values = RNG.normal(20, 3, (12, 6)).round(1)
    values[np.arange(12), np.arange(12) % 6] = np.nan
    text = "a,b,c,d,e,f\n" + "\n".join(",".join(map(str, row)) for row in values)
    filled = np.where(np.isnan(values), np.nanmedian(values, axis=0), values)
    assert load(text.replace("nan", ""), fill_missing=True).features == pytest.approx(filled)


def test_a_row_that_is_all_gaps_gets_a_warning(load):
    dataset = load("site,a,b\np,1,2\nNorth,,\nq,3,4\n", fill_missing=True)
    assert "Warning: every feature is filled in line 3" in told(dataset)


def test_dashes_under_the_header_are_not_filled_into_a_record(load):
    dataset = load("site,a,b\n,-,-\np,1,2\nq,3,4\n", fill_missing=True)
    assert dataset.features.tolist() == [[1, 2], [3, 4]]
    assert "Skipped line 2 as units" in told(dataset)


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


@pytest.mark.parametrize(
    ("cells", "categories"),
    [
        (["EU", "NA", "AS"], "AS EU NA"),
        (["EMEA", "NA", "APAC", "LatAm"], "APAC EMEA LatAm NA"),
        ([1, 2, "3+"], "1 2 3+"),
        ([1, 2, 1, "studio", 2, "studio"], "1 2 studio"),
        (["EMEA", "NA", "Asia"], "Asia EMEA NA"),
        (["café", "cafe\u0301", "bar"], "bar café"),
        (["red", "NA", "blue"], "blue red"),
        (["F", "NA", "M"], "F M"),
        (["None", "gas", "oil", 2], "2 None gas oil"),
    ],
)
def test_which_words_are_categories(load, cells, categories):
    dataset = load(table(a=cells), columns=("a",), drop_missing=True)
    assert dataset.feature_names == tuple(f"a={kind}" for kind in categories.split())
    assert ("Warning: 'NA' in 'a'" in told(dataset)) == ("NA" in cells)
    assert ("its numbers are categories" in told(dataset)) == (2 in cells)


@pytest.mark.parametrize("cells", [[1, 2] * 9 + ["2x"], [*range(9), "<5"], [*range(9), "x", "x"]])
def test_a_named_column_with_a_stray_word_is_refused_with_advice_that_works(load, cells):
    with pytest.raises(InputError, match=r"is not a number.*with --exclude\.$"):
        load(table(a=cells), columns=("a", "x"))
    assert load(table(a=cells), columns=("a", "x"), exclude=("a",)).feature_names == ("x",)


def test_classes_that_are_not_named_are_refused_with_the_way_to_encode_them(load):
    with pytest.raises(InputError, match="If it holds categories, name it in --columns"):
        load(table(rooms=[1, 2, "3+"] * 3))


def test_categories_have_a_limit_and_doubtful_ones_a_warning(load):
    assert load(table(a=[f"k{i}" for i in range(50)]), columns=("a",)).features.shape == (50, 50)
    with pytest.raises(InputError, match="51 categories, and the limit is 50"):
        load(table(a=[f"k{i}" for i in range(51)]), columns=("a",))
    assert "only in case" in told(load(table(a=["Red", "red"]), columns=("a",)))
    assert "or a stop" in told(load(table(a=["Inc", "Inc."]), columns=("a",)))
    assert "remove the unit" in told(load(table(a=["1 kg", "2 kg", "4 kg"]), columns=("a",)))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["4.5", "2.5-", "1.0-"], [4.5, -2.5, -1]),
        (["(2.5)", "( 3 )", "4"], [-2.5, -3, 4]),
        (["(120)", "(95)"], [-120, -95]),
        (["(2.5)", "(1,200.25)"], [-2.5, -1200.25]),
        (["1.200,5-", "7 -", "3"], [-1200.5, -7, 3]),
        (["$2.50-", "$(3.00)", "$4"], [-2.5, -3, 4]),
        (["2,5- €", "3 €-", "(4 €)"], [-2.5, -3, -4]),
        (["2.5\u2212", "1"], [-2.5, 1]),
    ],
)
def test_accountants_negatives(load, cells, values):
    assert load(table(margin=cells)).features[:, 0].tolist() == values


def test_a_first_and_a_last_record_of_losses_are_records(load):
    dataset = load("a,b\n(2.5),(3)\n4,5\n6,7\n(8),(1.5)\n")
    assert dataset.features.tolist() == [[-2.5, -3], [4, 5], [6, 7], [-8, -1.5]]
    assert "Read values like '(2.5)' in 'a' as negative" in told(dataset)


@pytest.mark.parametrize("mark", [",", "\t", " "])
def test_whole_losses_at_the_ends_are_records(load, mark):
    text = "shop,a,b\np,(5),(12)\nq,4,5\nr,6,7\ns,(8),(1)\n".replace(",", mark)
    assert load(text).features.tolist() == [[-5, -12], [4, 5], [6, 7], [-8, -1]]
    assert load("a\n(5)\n4\n(6)\n7\n(8)\n").features[:, 0].tolist() == [-5, 4, -6, 7, -8]
    assert load("a,shop\n4,p\n5,q\n(6),r\n").features.tolist() == [[4], [5], [-6]]
    assert load("a,b\n(5),1\n(7),2\n", columns=("a",)).features.tolist() == [[-5], [-7]]


@pytest.mark.parametrize(
    "cells",
    [
        ["(1)", "", "(2)"],
        ["(1995)", "(2004)"],
        ["2-", "1-", "2+"],
        ["12,-", "9,-"],
        ["(-2)", "-2-"],
    ],
)
def test_brackets_and_dashes_that_are_no_signs(load, cells):
    assert load(table(note=cells)).feature_names == ("x",)
