"""A new file is read as the run's own was, unless it plainly cannot be."""

from dataclasses import replace
from io import BytesIO

import pytest
from openpyxl import Workbook

from qkm_runtime.data import ReadOptions, load_dataset
from qkm_runtime.data.inheritance import RunInput
from qkm_runtime.errors import InputError

THOUSANDS = "a\tb\n1.200\t5\n3.400\t7\n"
WARM_UP = "9.5,9\n1.5,5\n3.5,7\n"
CITIES = "a,b\nŁódź,5\nŻory,7\n"
IN_POLISH = {"text_encoding": "cp1250", "columns": ("a", "b")}


def book(**sheets):
    workbook, file = Workbook(), BytesIO()
    for title, first in sheets.items():
        sheet = workbook.create_sheet(title)
        for row in (["a", "b"], [8, 5], [first, 7], [2, 3]):
            sheet.append(row)
    workbook.save(file)
    return file.getvalue()


@pytest.fixture
def load_after(load, tmp_path):
    def both(old, flags, new, **given):
        run, path = load(old, **flags), tmp_path / "new"
        path.write_bytes(new.encode() if isinstance(new, str) else new)
        options = replace(ReadOptions(columns=run.columns), **given)
        run_input = RunInput(ReadOptions(**flags), run.origin)
        return load_dataset(str(path), options, run.preprocessing, run_input)

    return both


@pytest.mark.parametrize(
    ("old", "flags", "new", "first", "notice"),
    [
        (THOUSANDS, {"decimal": ","}, THOUSANDS, [1200, 5], "with the run's --decimal ','"),
        (THOUSANDS, {"decimal": ","}, "a,b\n1.200,0.5\n", [1.2, 0.5], "without"),
        (THOUSANDS + "2,5\t1\n", {}, THOUSANDS, [1200, 5], "as in the run"),
        (THOUSANDS + "2,5\t1\n", {}, "a,b\n1.200,5\n", [1.2, 5], ""),
        (THOUSANDS, {"decimal": ",", "delimiter": "tab"}, "a;b\n1.200;5", [1200, 5], "without"),
        (WARM_UP, {"skip_rows": 1}, WARM_UP, [1.5, 5], "with the run's --skip-rows"),
        (WARM_UP, {"skip_rows": 1}, "2.5,4\n6.5,1\n", [2.5, 4], "without"),
        ("a,b\nc,d\n1,5.5\n", {"skip_rows": 1}, "a,b\nc,d\n2,4.5\n", [2, 4.5], "with the"),
        ("10,20\n1.5,5\n", {"header": True}, "10,20\n2.5,4\n", [2.5, 4], "with the"),
        (WARM_UP, {"header": False}, "column 1,column 2\n2.5,4\n", [2.5, 4], "without"),
        (CITIES.encode("cp1250"), IN_POLISH, CITIES.encode("cp1250"), [1, 0, 5], "with the"),
        (CITIES.encode("cp1250"), IN_POLISH, CITIES, [1, 0, 5], "without"),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_the_runs_flags_hold_where_they_fit(load_after, old, flags, new, first, notice):
    dataset = load_after(old, flags, new)
    assert dataset.features[0].tolist() == first
    assert notice in " ".join(dataset.notices)


def test_a_flag_that_is_given_wins(load_after):
    assert load_after(THOUSANDS, {"decimal": ","}, THOUSANDS, decimal=".").features[0, 0] == 1.2


def test_the_runs_sheet_is_read_if_it_is_there_even_with_a_fault(load_after):
    old, flags = book(old=1, now=4), {"sheet": "now"}
    assert load_after(old, flags, old).features[1, 0] == 4
    assert load_after(old, flags, book(other=6)).features[1, 0] == 6
    assert load_after(old, flags, "a,b\n3.5,4\n").features[0, 0] == 3.5
    with pytest.raises(InputError, match=r"'oops' is not a number\. Correct it\.$"):
        load_after(old, flags, book(old=1, now="oops"))
