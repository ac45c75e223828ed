"""No record or measurement is dropped on a guess: it is kept with a warning, or the read stops."""

from io import BytesIO
from zipfile import ZipFile

import pytest
from openpyxl import Workbook, load_workbook

from qkm_runtime.data import write_labelled
from qkm_runtime.errors import InputError
from tests.data.tables import notices

FARMS = "farm,year,cows,milk\np,2023,12,80.5\nq,2023,40,310.0\nr,2023,25,170.5\ns,2023,31,215.0\n"
FEVERS = "who,morning,night\np,36.6,37.0\nq,36.9,37.3\nr,36.5,36.8\n"


def with_column(name, values):
    return f"{name},x\n" + "".join(f"{value},{i * 7 % 11}.5\n" for i, value in enumerate(values))


@pytest.mark.parametrize(
    "text",
    [
        FARMS + "Total Dairy,2023,9,61.0\n",
        FARMS + "Mean Creek,2023,27,194.0\n",
        FARMS + "Sum Valley,2023,108,61.0\n",
        FARMS + "Total,2023,9,61.0\n",
        FEVERS + "Average,36.8,37.2\n",
        "a,b,grade\n1,10,low\n5,50,high\n3,31,high\n3,30.3,average\n",
        "grade,a,b\naverage,1,10\ngood,5,50\npoor,3,30\naverage,3,30\n",
        "a,b\n0,0\n1,0\n0,0\n0,1\n0,0\n0,0\n1,1\n",
    ],
    ids=lambda text: text.splitlines()[-1],
)
def test_a_last_record_that_resembles_a_total_is_kept(load, text):
    assert len(load(text).features) == text.count("\n") - 1


@pytest.mark.parametrize(
    "footer",
    [
        "Total,2023,108,776.0\n",
        "Total of all farms,,108,776\n",
        "Average:,2023,27,194.0\n",
        "TOTAL,,108,194\n",
        "Sum,8092,108,776\nMean,2023,27,194\n",
    ],
)
def test_a_true_total_is_left_out_unless_the_flag_is_given(load, footer):
    dataset = load(FARMS + footer)
    assert len(dataset.features) == 4
    assert "--keep-totals" in notices(dataset)
    dataset = load(FARMS + footer, keep_totals=True, columns=("cows", "milk"))
    assert len(dataset.features) == 4 + footer.count("\n")


def test_a_kept_row_that_is_named_like_a_total_gets_a_warning(load):
    text = FARMS.replace("r,2023", "Subtotal,2023,52,390.5\nr,2023")
    assert "Warning: kept line 4" in notices(load(text))
    assert "Warning" not in notices(load(text, keep_totals=True))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("colony_number", [31200, 28750, 90400, 87100]),
        ("Rayleigh number", [40 * 2**n for n in range(12)]),
        ("carbon number", range(1, 25)),
        ("spore_no", [31200, 28750, 90400, 87100]),
        ("employee_number", [31200, 28750, 90400, 87100]),
        ("transaction", [31200, 28750, 90400, 87100]),
        ("ID (mm)", [15, 20, 25, 20]),
    ],
)
def test_a_measurement_with_a_name_like_a_key_is_a_feature(load, name, values):
    assert load(with_column(name, values)).features[:, 0].tolist() == list(values)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("seat_number", [50, 72, 100, 120, 150, 180, 220, 290, 350, 410]),
        ("room_number", [12, 140, 35, 80]),
        ("transaction_number", [18400, 21250, 19900, 86300, 91750]),
        ("order_number", [1200 + n * 3571 % 8000 for n in range(15)]),
        ("index", [104, 98, 121, 87, 93]),
        ("Index", [100, 102, 105, 111, 118]),
        ("line", [486, 656, 434, 410]),
    ],
)
def test_a_name_alone_keeps_the_column_with_a_warning(load, name, values):
    dataset = load(with_column(name, values))
    assert dataset.features[:, 0].tolist() == values
    assert f"Warning: {name!r} may be a key or a code" in notices(dataset)


def test_an_inner_diameter_beside_the_outer_one_is_a_feature(load):
    assert load("OD,ID\n25,21\n32,27\n50,44\n").feature_names == ("OD", "ID")


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("index", [2, 0, 3, 1]),
        ("index", [0, 2, 3, 9]),
        ("row", [41, 42, 43, 44]),
        ("seat_number", range(11, 31)),
        ("transaction_number", [40018400, 73021250, 11019900]),
    ],
)
def test_counters_and_long_codes_are_still_left_out(load, name, values):
    assert load(with_column(name, values)).feature_names == ("x",)


@pytest.mark.parametrize("name", ["ward_code", "postcode", "plot_id", "invoice_no"])
def test_a_code_with_a_point_gets_a_warning(load, name):
    dataset = load(with_column(name, [21, 22, 22.1, 64]))
    assert f"Warning: {name!r} may be a key or a code" in notices(dataset)


@pytest.mark.parametrize(
    "text",
    [
        "town,people\np,204.500\nq,730\nr,18.020\n",
        "town\tpeople\np\t204.500\nq\t18.020\n",
        "town,people,rate\np,204.500,0.5\nq,730,1.25\n",
        "town;people;rate\np;204,500;0,5\nq;730;1,25\n",
    ],
)
def test_a_mark_that_may_separate_thousands_gets_a_warning(load, text):
    assert "Warning: read values like '204" in notices(load(text))
    assert "give --decimal" in notices(load(text))


@pytest.mark.parametrize("text", ["x,y\n1.234,2.345\n5.678,6.789\n", "n,y\n1,20.500\n7,113.250\n"])
def test_three_decimals_between_commas_get_no_warning(load, text):
    assert "Warning" not in notices(load(text))


def test_the_decimal_flag_settles_thousands(load):
    text = "town,people\np,204.500\nq,730\n"
    assert load(text, decimal=",").features.tolist() == [[204_500], [730]]
    assert "Warning" not in notices(load(text, decimal="."))
    assert "Warning" not in notices(load(text + "r,1.5\n"))


@pytest.mark.parametrize("gap", ["*", "***", "*****", "---", "----", "....", "??", "-.-"])
def test_runs_of_symbols_are_gaps(load, gap):
    text = f"site,a,b\np,{gap},{gap}\nq,1,2\nr,3,6\ns,{gap},{gap}\n"
    assert load(text, fill_missing=True).features.tolist() == [[2, 4], [1, 2], [3, 6], [2, 4]]


def test_stars_without_numbers_are_categories(load):
    text = with_column("rating", ["*", "***", "**", "*"])
    assert "'rating' (text" in notices(load(text))
    names = load(text, columns=("rating",)).feature_names
    assert names == ("rating=*", "rating=**", "rating=***")


@pytest.mark.parametrize("rule", ["*****", "-----"])
def test_a_rule_around_the_table_is_not_filled_into_a_record(load, rule):
    dataset = load(f"{rule}\na,b\n1,2\n3,5\n{rule}\n", fill_missing=True)
    assert dataset.features.tolist() == [[1, 2], [3, 5]]


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_a_trailing_remark_and_marks_are_named(load, delimiter):
    text = "day wind rain\n1 4.5 0.2\n2 6.5* 1.4\n3 5.5 0.8\n4 3.5 2.6# Estimated\n"
    with pytest.raises(InputError, match=r"line 5.*remark 'Estimated'.*marks.*'6.5\*', '2.6#'"):
        load(text.replace(" ", delimiter))


def test_a_column_in_which_most_numbers_have_marks_is_not_dropped_as_text(load):
    with pytest.raises(InputError, match=r"line 3, column 'sun': '7.5#'.*mark.*--exclude"):
        load(with_column("sun", [6.5, "7.5#", "8.5#", "9.5*"]))


def test_numbers_in_a_column_that_is_left_out_as_text_get_a_warning(load):
    dataset = load(with_column("lead", [0.4, "<0.1", "<0.1", 0.7, "<0.1"]))
    assert "Warning: 'lead' is left out as text, but 2 of" in notices(dataset)


@pytest.mark.parametrize(
    "last",
    ["\nt,2023,oops,90.5", "\nt,7,,", "The farm by the mill,NA,NA,NA", "#5,NA,NA,NA", "# 5,7,NA,1"],
)
def test_an_incomplete_last_record_is_no_note_or_comment(load, last):
    with pytest.raises(InputError, match=r"line [67], column"):
        load(FARMS + last)


def test_a_complete_record_that_begins_like_a_note_is_kept_with_a_warning(load):
    dataset = load(FARMS + "Source: spring,2023,9,61.0\n")
    assert len(dataset.features) == 5
    assert "Warning: kept line 6" in notices(dataset)


def test_categories_that_begin_with_a_hash_are_no_comments(load):
    dataset = load("colour,size\n#f00,S\nblue,M\n#0f0,S\n", columns=("colour", "size"))
    assert len(dataset.features) == 3


@pytest.mark.parametrize("first", ["p,<0.1,<0.2", "p,1.5*,2.5*"])
def test_qualified_measurements_under_the_header_are_no_units(load, first):
    with pytest.raises(InputError, match="line 2, column 'a'"):
        load(f"site,a,b\n{first}\nq,1,2\nr,3,4\ns,5,7\n", header=True)


def strict_workbook(cells):
    book, usual, strict = Workbook(), BytesIO(), BytesIO()
    for place, value in cells.items():
        book.active[place] = value
    book.save(usual)
    with ZipFile(usual) as source, ZipFile(strict, "w") as target:
        for name in source.namelist():
            content = source.read(name)
            for part in (b"spreadsheetml", b"officeDocument"):
                old = b"schemas.openxmlformats.org/" + part + b"/2006"
                content = content.replace(old, b"purl.oclc.org/ooxml/" + part)
            target.writestr(name, content)
    return strict.getvalue()


def test_strict_open_xml_is_read(load):
    dataset = load(strict_workbook({"A1": "x", "B1": "y", "A2": 1.5, "B2": 2, "A3": 3, "B3": 7}))
    assert dataset.feature_names == ("x", "y")
    assert dataset.features.tolist() == [[1.5, 2], [3, 7]]


def test_a_far_cell_in_strict_open_xml_is_refused_before_the_sheet_is_laid_out(load):
    with pytest.raises(InputError, match="limit of 5,000,000 cells"):
        load(strict_workbook({"A1": 1, "ZZ9000": 2}))


@pytest.mark.parametrize(
    ("note", "warning"),
    [("a" * 40_000, "cut to 32,767 characters"), ("a\x07b", "control characters are replaced")],
    ids=["long", "control"],
)
def test_text_that_a_workbook_cannot_hold_gets_a_warning(load, tmp_path, note, warning):
    dataset = load(f"note,x\nfine,1.5\n{note},2.5\n")
    (message,) = write_labelled(tmp_path / "out.xlsx", dataset, [0, 1], [1, 1])
    assert warning in message
    assert "row(s) 3" in message
    assert load_workbook(tmp_path / "out.xlsx").active["A3"].value != note
    assert write_labelled(tmp_path / "out.csv", dataset, [0, 1], [1, 1]) == []
