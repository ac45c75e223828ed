"""Categories, and accountants' negatives."""

import pytest

from qkm_runtime.errors import InputError
from tests.data.tables import notices, table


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
    assert ("Warning: 'NA' in 'a'" in notices(dataset)) == ("NA" in cells)
    assert ("its numbers are categories" in notices(dataset)) == (2 in cells)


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
    assert "only in case" in notices(load(table(a=["Red", "red"]), columns=("a",)))
    assert "or a stop" in notices(load(table(a=["Inc", "Inc."]), columns=("a",)))
    assert "remove the unit" in notices(load(table(a=["1 kg", "2 kg", "4 kg"]), columns=("a",)))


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
    assert "Read values like '(2.5)' in 'a' as negative" in notices(dataset)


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
