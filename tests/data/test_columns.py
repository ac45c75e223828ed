"""Which columns and rows become features, and what the user is told."""

import pytest

from qkm_runtime.errors import InputError

PLANTS = "ID,Name,Height,Width,Kind\n7,fir,1.5,2,tree\n9,oak,2.5,NA,tree\n4,rye,0.5,1,grass\n"


def with_first_column(name, values):
    return f"{name},x\n" + "".join(f"{value},{i}.5\n" for i, value in enumerate(values))


def test_notices_name_every_column_and_dropped_row(load):
    dataset = load(PLANTS, label_column="KIND", drop_missing=True)
    assert dataset.features.tolist() == [[1.5, 2], [0.5, 1]]
    assert dataset.truth == ("tree", "grass")
    assert dataset.notices == (
        "Columns used: 'Height', 'Width'.",
        "Left out: 'ID' (row numbers, ids or codes; --columns can include it), "
        "'Name' (text, such as 'fir').",
        "True labels: 'Kind'.",
        "Dropped 1 of 3 rows for missing values: line 3.",
    )


def test_columns_are_chosen_by_name_or_position(load):
    dataset = load(PLANTS, columns=("height", "1"))
    assert dataset.feature_names == ("Height", "ID")
    assert dataset.features.tolist() == [[1.5, 7], [2.5, 9], [0.5, 4]]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("", [0, 1, 2]),
        ("", [41, 7, 19]),
        ("Unnamed: 0", [0, 1, 0]),
        ("index", [5, 2, 9]),
        ("customerID", [1007, 1003, 1003]),
        ("sample_id", [3, 1, 2]),
        ("No.", [1, 2, 3]),
        ("#", [1, 2, 3]),
    ],
)
def test_row_numbers_and_ids_are_left_out(load, name, values):
    assert load(with_first_column(name, values)).feature_names == ("x",)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("age", [21, 22, 23]),
        ("rooms", [1, 2, 3]),
        ("acid", [4, 9, 2]),
        ("NO", [4, 9, 2]),
        ("index", [1.33, 1.52, 1.47]),
        ("row", [1, 1, 2]),
        ("uv index", [4, 9, 2]),
        ("constant", [1, 1, 1]),
    ],
)
def test_real_features_are_kept(load, name, values):
    assert load(with_first_column(name, values)).features[:, 0].tolist() == values


@pytest.mark.parametrize(("n_rows", "n_features"), [(3, 2), (12, 1)])
def test_a_nameless_count_needs_many_rows_to_be_row_numbers(load, n_rows, n_features):
    text = with_first_column("", range(1, n_rows + 1)).partition("\n")[2]
    assert load(text).features.shape == (n_rows, n_features)


@pytest.mark.parametrize(
    ("name", "values", "notice"),
    [
        ("rooms", [1, 2, 3], "'rooms' counts up by one"),
        ("Class", [1, 1, 2], "give --label-column"),
        ("date", [45306, 45342, 45376], "'date' is used as a number"),
        ("blank", ["", "", ""], "'blank' (empty)"),
    ],
)
def test_doubtful_columns_get_a_notice(load, name, values, notice):
    assert notice in " ".join(load(with_first_column(name, values)).notices)


@pytest.mark.parametrize("marker", ["", "NaN", "n/a", "NULL", "?", "-", "#N/A", "#DIV/0!"])
def test_missing_values(load, marker):
    text = f"x,y\n{marker},2\n3,4\n"
    with pytest.raises(InputError, match=r"line 2, column 'x'.*missing.*--drop-missing"):
        load(text)
    assert load(text, drop_missing=True).features.tolist() == [[3, 4]]


def test_a_stray_word_is_never_dropped(load):
    with pytest.raises(InputError, match="line 3, column 'y': 'oops'"):
        load("x,y\n1,2\n3,oops\n5,6\n", drop_missing=True)


def test_dropping_every_row_is_an_error(load):
    with pytest.raises(InputError, match="every row has a missing value"):
        load("x,y\n1,\n,2\n", drop_missing=True)


def test_a_label_may_be_called_na_but_not_be_empty(load):
    text = "x,region\n1,EU\n2,NA\n3,\n"
    assert load(text, label_column="region", drop_missing=True).truth == ("EU", "NA")
    with pytest.raises(InputError, match=r"line 4, column 'region'.*missing"):
        load(text, label_column="region")


def test_names_that_are_alike(load):
    text = "ab,AB,ab\n1,2,3\n"
    assert load(text).feature_names == ("ab", "AB", "ab (3)")
    assert load(text, columns=("AB",)).features.tolist() == [[2]]
    with pytest.raises(InputError, match="exact letter case"):
        load(text, columns=("Ab",))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ("hieght",)}, "no column 'hieght'. Did you mean 'height'"),
        ({"label_column": "colour"}, "--label-column names no column.*'Kind'"),
        (
            {"columns": ("height",), "exclude": ("3",)},
            r"no column holds features.*\(in --exclude\)",
        ),
        ({"exclude": ("wdth",)}, "--exclude names no column 'wdth'. Did you mean 'width'"),
        ({"fill_missing": True, "drop_missing": True}, "not both"),
        ({"columns": ("height", "HEIGHT")}, "twice"),
        ({"columns": ("id",), "label_column": "ID"}, "in both"),
        ({"columns": ()}, "at least one"),
    ],
)
def test_bad_choices(load, options, message):
    with pytest.raises(InputError, match=message):
        load(PLANTS, **options)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["12.5%", "-3 %", "0"], [12.5, -3, 0]),
        (["12,5\u00a0%", "7 %"], [12.5, 7]),
        (["$1,200.50", "-$5", "$-6", "($7.25)", "8"], [1200.5, -5, -6, -7.25, 8]),
        (["$1,200", "$950"], [1200, 950]),
        (["1.200,50 €", "-3 €"], [1200.5, -3]),
        (["£ 4.5", "£6"], [4.5, 6]),
        (["R$ 1.200,50", "R$ 3,00"], [1200.5, 3]),
        (["₹12,34,567", "₹5"], [1234567, 5]),
        (["CHF 1'200.50", "CHF 3"], [1200.5, 3]),
        (["12 kr", "7,5 kr"], [12, 7.5]),
    ],
)
def test_money_and_percentages(load, cells, values):
    dataset = load("shop,x\n" + "".join(f'a,"{cell}"\n' for cell in cells))
    assert dataset.features[:, 0].tolist() == values
    assert "Read 'x' as numbers, without the" in " ".join(dataset.notices)


@pytest.mark.parametrize("cells", [["$5", "€6"], ["EUR001", "EUR002"], ["CAD-12", "CAD-13"]])
def test_mixed_currencies_and_codes_are_left_out(load, cells):
    assert load(with_first_column("a", cells)).feature_names == ("x",)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["12%", "0.5"], "line 3.*not in %"),
        (["$5", "€6"], r"line 3.*not in \$"),
        (["1.200 €", "950 €"], "ambiguous.*--decimal"),
    ],
)
def test_doubtful_amounts_stop(load, cells, message):
    with pytest.raises(InputError, match=message):
        load(with_first_column("a", cells), columns=("a",))


def test_true_and_false_are_features_when_named(load):
    text = with_first_column("member", ["True", "FALSE", "", "true"])
    assert load(text).feature_names == ("x",)
    assert load(text, columns=("member",), drop_missing=True).features.tolist() == [[1], [0], [1]]
