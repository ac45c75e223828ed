"""Weka's ARFF."""

import pytest

from qkm_runtime.errors import InputError

HEAD = r"""% Made up, 2 sites

@RELATION 'two sites'
@ATTRIBUTE 'leaf length'	REAL % in cm
@attribute "mass, dry" integer [0, 99]
@attribute note string
@attribute day date "yyyy-MM-dd HH:mm"
@attribute grade{1, 2}
@data
"""
ARFF = (
    HEAD
    + r"""1.5, 20, 'it\'s 5%, or so', "2024-01-05 10:00", 2
% between records
-3,7,?,?,1 % after one
{1 4, 2 sparse}
"""
)


def test_numeric_attributes_are_the_features(load):
    dataset = load(ARFF)
    assert dataset.feature_names == ("leaf length", "mass, dry")
    assert dataset.features.tolist() == [[1.5, 20], [-3, 7], [0, 4]]
    assert dataset.origin.rows[0][2] == "it's 5%, or so"


def test_a_nominal_attribute_is_used_when_named(load):
    assert load(ARFF, label_column="grade").truth == ("2", "1", "1")
    assert load(ARFF, columns=("grade",)).features.tolist() == [[2], [1], [1]]


def test_a_question_mark_is_missing(load):
    text = HEAD + "?,1,a,?,1\n2,3,b,?,2\n"
    with pytest.raises(InputError, match=r"line 10, column 'leaf length'.*--drop-missing"):
        load(text)
    assert load(text, drop_missing=True).features.tolist() == [[2, 3]]


@pytest.mark.parametrize("row", ["1,2", "1,2,a,?,1,{5}", "{9 1}", "{1}"])
def test_a_row_that_does_not_fit(load, row):
    with pytest.raises(InputError, match="line 10 does not fit the 5 attributes"):
        load(HEAD + row)
