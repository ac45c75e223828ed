"""JSON and JSON Lines."""

import json

import pandas as pd
import pytest

from qkm_runtime.data import limits, write_labelled
from qkm_runtime.errors import InputError

VALUES = [[11.5, 52], [9.8, -4], [10, 51]]
FRAME = pd.DataFrame(VALUES, columns=["stem", "leaf"]).assign(kind=["a", "b\u2028c", "[d]"])
RECORDS = FRAME.to_dict("records")
LAYOUTS = {
    **{
        kind: FRAME.to_json(orient=kind)
        for kind in ("records", "columns", "index", "split", "table")
    },
    "lines": FRAME.to_json(orient="records", lines=True, force_ascii=False),
    "blank lines": "\r\n\r\n".join(map(json.dumps, RECORDS)),
    "indented": json.dumps(RECORDS, indent=2),
    "indented, one after another": "\n".join(json.dumps(each, indent=1) for each in RECORDS),
    "wrapped": json.dumps({"count": 3, "notes": ["new"], "results": RECORDS}),
    "lists": json.dumps(FRAME.to_dict("list")),
    "arrays": json.dumps([["stem", "leaf"], *VALUES]),
    "lines of arrays": "\n".join(map(json.dumps, [["stem", "leaf"], *VALUES])),
    "keys in any order": json.dumps(
        [RECORDS[0], *(dict(reversed(r.items())) for r in RECORDS[1:])]
    ),
    "a comment": "// plants\n" + "\n".join(map(json.dumps, RECORDS)),
    "a fence": f"```json\n{json.dumps(RECORDS, indent=2)}\n```\n",
    "utf-16": json.dumps(RECORDS).encode("utf-16"),
    "one long line": json.dumps(RECORDS) + " " * limits.MAX_LINE_LENGTH,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(load, layout):
    dataset = load(LAYOUTS[layout])
    assert dataset.features.tolist() == VALUES
    assert dataset.feature_names == ("stem", "leaf")


def test_nested_objects_and_vectors_become_columns(load, tmp_path):
    dataset = load('{"size": {"w": 2}, "v": [0.5, "0"], "u": [3, 4], "note": "\\ud83d"}')
    assert dataset.feature_names == ("size.w", "u.0", "u.1")
    assert dataset.features.tolist() == [[2, 3, 4]]
    write_labelled(tmp_path / "out.csv", dataset, [0], [1])


def test_null_nan_and_an_absent_key_are_gaps(load):
    text = '{"x": 1, "y": 2}\n\n{"y": null, "x": NaN}\n{"x": 3}\n{"x": 4, "y": 8}'
    with pytest.raises(InputError, match="line 3, column 'x': the value is missing"):
        load(text)
    assert load(text, fill_missing=True).features.tolist() == [[1, 2], [3, 5], [3, 5], [4, 8]]


@pytest.mark.parametrize(
    "top", ["[mm],[kg]", "[1],[2]", "{a},{b}", '{"by": "us"}\nx,y', "[24]\nx,y"]
)
def test_a_table_of_text_may_begin_with_a_bracket(load, top):
    assert load(f"{top}\n1.5,2\n3,4\n").features.tolist() == [[1.5, 2], [3, 4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LAYOUTS["indented"][:-20], "JSON cannot be read.*line 14"),
        (LAYOUTS["indented"] + "\nthe end", "JSON cannot be read"),
        ('{"x": 1}\n{"x": 2}\n{"x": \n', "JSON cannot be read.*line 3"),
        ('{"x": 1},\n{"x": 2}', "line 1 holds more than a JSON value"),
        ("[{'x': 1}]", "double quotes"),
        ("[" * 9999, "JSON cannot be read"),
        ('[{"x": 1, "x": 2}]', "the key 'x' twice"),
        ('[{"x": 1}, {"x": "oops"}, {"x": 2}]', "record 2, column 'x': 'oops'"),
        ('[{"x": 1}, 2]', "record 2 is no JSON object"),
        ("[[1, 2], [3]]", "record 2 is not as long"),
        ('{"a": [{"x": 1}], "b": [{"x": 2}]}', "'a', 'b' are not one table"),
        ('{"x": [1, 2], "y": [3]}', "'x', 'y' are not one table"),
        ("[]", "no records"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize("text", ["[" + "1," * 12, json.dumps([{key: 1} for key in "abcd"])])
def test_cells_are_counted(load, monkeypatch, text):
    monkeypatch.setattr(limits, "MAX_CELLS", 10)
    with pytest.raises(InputError, match="limit of 10 cells"):
        load(text)


NAMED = pd.DataFrame(VALUES, index=list("uvw"), columns=["stem", "leaf"])


@pytest.mark.parametrize(
    ("frame", "orients", "columns"),
    [
        (pd.DataFrame(VALUES), ["columns"], None),
        (pd.DataFrame(VALUES[:1]), ["columns"], None),
        (pd.DataFrame(VALUES, index=list("uvw")), ["columns"], None),
        (NAMED, ["columns", "index"], None),
        (FRAME.set_axis(list("uvw"))[:2], ["columns", "index"], None),
        (NAMED[:1], ["columns", "index"], ("stem", "leaf")),
    ],
)
def test_objects_of_objects_are_read_the_right_way_round(load, frame, orients, columns):
    for orient in orients:
        dataset = load(frame.to_json(orient=orient), columns=columns)
        assert dataset.features.tolist() == VALUES[: len(frame)]
        assert f"{len(frame)} record(s) of" in dataset.notices[0]
