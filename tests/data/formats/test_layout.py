"""Headers of numbers, row names, units and notes: only records become records."""

import pytest

from qkm_runtime.errors import InputError

VALUES = [[14, 3.5, 20], [12, 4.25, 26], [17, 3, 21], [55, 9.5, 70], [51, 8, 77], [58, 9, 72]]
ROWS = [[name, *row] for name, row in zip("pqrstu", VALUES, strict=True)]


def lines(rows, mark=","):
    return "".join(mark.join(map(str, row)) + "\n" for row in rows)


BODY, BARE = lines(ROWS), lines(VALUES)
PLAIN = "site,a,b,c\n" + BODY
FOOTNOTES = "\nFootnotes:\n" + "".join(f'{n},"An estimate, revised"\n' for n in range(1, 12))


@pytest.mark.parametrize(
    ("top", "names"),
    [
        ("land,2019,2020,2021\n", "2019 2020 2021"),
        ("land,2021,2020,2019\n", "2021 2020 2019"),
        (
            '"Source","Census",\n\n"Updated","2024-01-05",\n\nland,2000,2010,2020\n',
            "2000 2010 2020",
        ),
        ("Harvest,,,\nUnit,tonnes,,\nBase,2015,,\nland,2019,2020,2022\n", "2019 2020 2022"),
        ("Table 3,Harvest,All farms,Final\nland,2019,2020,2021\n", "2019 2020 2021"),
        ("land,Crop,Crop,Crop\n,2010,2015,2020\n", "2010 2015 2020"),
        ("Harvest\nland,2019,2020,Latest\n", "2019 2020 Latest"),
        ("land,2019,2020,2021\n,Tonnes,Tonnes,Tonnes\n", "2019 2020 2021"),
        (",1,2,3\n", "1 2 3"),
        ("land,25%,50%,75%\n", "25% 50% 75%"),
    ],
)
@pytest.mark.parametrize("bottom", ["", FOOTNOTES], ids=["", "footnotes"])
def test_evident_headers_of_numbers(load, top, names, bottom):
    dataset = load(top + BODY + bottom)
    assert dataset.features.tolist() == VALUES
    assert dataset.feature_names == tuple(names.split())


def test_an_office_export_with_gaps(load):
    text = (
        "Harvest;;;\nin tonnes;;;\n;2019;2020;2021\nA;..;:;\nB;1,5;2;3\nC;4;5;6\n____\n© Office\n"
    )
    with pytest.raises(InputError, match=r"line 4, column '2019'.*--drop-missing"):
        load(text)
    assert load(text, drop_missing=True).features.tolist() == [[1.5, 2, 3], [4, 5, 6]]


def test_one_and_two_above_a_column_of_fractions_may_be_names(load):
    with pytest.raises(InputError, match=r"line 1 counts 1, 2.*--header"):
        load("1,2\n1.1,2\n1.2,3\n7.1,8\n7.2,9\n")


def test_a_repeated_header_of_years_is_no_record(load):
    header = "land,2019,2020,2021\n"
    assert load(header + lines(ROWS[:3]) + header + lines(ROWS[3:])).features.tolist() == VALUES


@pytest.mark.parametrize(
    "text",
    [
        "pupil,1,2,3\n" + BODY,
        "Source,School\n\npupil,1,2,3\n" + BODY,
        "Source,Our,School\n\npupil,1,2,3\n" + BODY,
        "dose,10,20,30\n" + BODY,
        "month,202311,202312,202401\n" + BODY,
        "nm,400.5,401.7,402.8\n" + BODY,
        "land,2019,2020,2019\n" + BODY,
        "0,1,2\n" + BARE,
        "1,2,3\n" + BARE,
    ],
    ids=lambda text: text[:20],
)
def test_a_header_of_numbers_is_never_a_record_unasked(load, text):
    try:
        dataset = load(text)
    except InputError as error:
        assert "--header" in str(error)  # noqa: PT017
        dataset = load(text, header=True)
    assert dataset.features.tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("1,2\n1,4\n1,0\n10,2\n10,4\n10,0\n", [1, 2]),
        ("1,2,3\n4,5,6\n7,8,9\n", [1, 2, 3]),
        ("a,b,c\n1,2,3\n" + BARE, [1, 2, 3]),
        ("pay,rent,tax\n2000,2010,2020\n" + BARE, [2000, 2010, 2020]),
        ("who,from,to\np,2001,2002\nq,1995,2010\nr,1980,1999\n", [2001, 2002]),
    ],
)
def test_a_record_that_looks_like_names_is_kept(load, text, first):
    assert load(text).features[0].tolist() == first


@pytest.mark.parametrize("mark", [",", ";", "\t", " "])
@pytest.mark.parametrize(
    "row_names",
    [
        "p q r s t u",
        '"p" "q" "r" "s" "t" "u"',
        '"1" "2" "3" "4" "5" "6"',
        '"8" "3" "41" "5" "9" "2"',
    ],
)
@pytest.mark.parametrize("width", [2, 3])
def test_r_row_names(load, mark, row_names, width):
    values = [[first + 0.5, second + 0.0625, third][:width] for first, second, third in VALUES]
    rows = [[name, *row] for name, row in zip(row_names.split(), values, strict=True)]
    dataset = load(lines([['"a"', '"b"', '"c"'][:width], *rows], mark), decimal=".")
    assert dataset.features.tolist() == values
    assert dataset.feature_names == tuple("abc"[:width])


def test_r_with_one_column_or_years_for_names(load):
    assert load('"x"\n"1",2.5\n"2",7\n').features.tolist() == [[2.5], [7]]
    dataset = load('"2019" "2020" "2021"\n' + lines(ROWS, " "))
    assert dataset.features.tolist() == VALUES
    assert dataset.feature_names[0] == "2019"


def test_r_with_nothing_for_a_missing_value(load):
    dataset = load('"a","b"\n"p",1,\n"q",3,4\n', drop_missing=True)
    assert dataset.features.tolist() == [[3, 4]]
    assert dataset.feature_names == ("a", "b")


def test_a_row_name_or_a_number_split_at_its_comma(load):
    text = "a,b\np,1,200\nq,3,450\n"
    with pytest.raises(InputError, match="row name, give --delimiter"):
        load(text)
    assert load(text, delimiter=",").features.tolist() == [[1, 200], [3, 450]]


@pytest.mark.parametrize("header", ["", "a\tb\tc\n", "a\t\tb\tc\n"])
@pytest.mark.parametrize("doubled", [1, 3, 10])
def test_uneven_tabs(load, header, doubled):
    dataset = load(header + lines(VALUES, "\t").replace("\t", "\t\t", doubled))
    assert dataset.features.tolist() == VALUES
    assert dataset.feature_names[-1] == ("c" if header else "column 3")


@pytest.mark.parametrize("text", ["a\tb\tc\n1\t\t3\n4\t5\t6\n", "1\t\t3\n4\t5\t\n\t8\t9\n"])
def test_tabs_around_an_empty_cell_are_kept(load, text):
    with pytest.raises(InputError, match="missing"):
        load(text)


@pytest.mark.parametrize(
    "units",
    [",m,degC,kg", "-,(mm),[s],-", "string,int,float,int", ",%,m/s,", ",m,s,g\ntext,int,real,int"],
)
def test_units_or_types_under_the_header(load, units):
    dataset = load(f"site,a,b,c\n{units}\n{BODY}")
    assert dataset.features.tolist() == VALUES
    assert dataset.feature_names == ("a", "b", "c")
    assert "as units or types" in " ".join(dataset.notices)


def test_unknown_units_join_the_names_unless_the_flag_is_given(load):
    text = "site,a,b,c\n,cubits,spans,palms\n" + BODY
    assert load(text).feature_names == ("a cubits", "b spans", "c palms")
    dataset = load(text, header=True)
    assert dataset.features.tolist() == VALUES
    assert dataset.feature_names == ("a", "b", "c")


@pytest.mark.parametrize(
    ("top", "names"),
    [
        ("site,stem_,leaf_,age\n,length,width,\n", "stem_length,leaf_width,age"),
        ("site,stem,,age\n,length,width,\n", "stem length,stem width,age"),
        (",stem,,leaf\nsite,length,width,length\n", "stem length,stem width,leaf length"),
        ("Survey\n\nsite,a,b,dry\n,,,mass\n", "a,b,dry mass"),
        (",stem,stem,leaf\n,min,max,min\nsite,,,\n", "stem min,stem max,leaf min"),
        (",stem,,leaf\n,low,high,low\nsite,,,\n", "stem low,stem high,leaf low"),
        ("site,stem,leaf,dry\nname,size,area,mass\n,cm,mm,g\n", "stem size,leaf area,dry mass"),
    ],
)
def test_names_over_several_rows(load, top, names):
    dataset = load(top + BODY)
    assert dataset.features.tolist() == VALUES
    assert ",".join(dataset.feature_names) == names
    assert "into the columns' names" in " ".join(dataset.notices)


@pytest.mark.parametrize("first", ["p,low,high,low", "z,ND,ND,ND", "z,<0.1,<0.2,<1", "z,oops,,"])
def test_a_faulty_first_record_is_not_taken_for_names(load, first):
    with pytest.raises(InputError, match="line 2, column 'a'"):
        load(f"site,a,b,c\n{first}\n{BODY}")


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("# a,b,c\n" + BARE, "Took the comment in line 1 as the header"),
        ("land,25%,50%,75%\n" + BODY, "Took line 1 as the header"),
        ("a,b,c\n" + BODY, "first column holds row names"),
        ("Survey\n" + PLAIN, "Skipped line 1 as title"),
        ("site,a,b,c\n(1),(2),(3),(4)\n" + BODY, "Skipped line 2 as units"),
        ("a,b,c\n" + BARE + "(1),Our estimate,\n", "Skipped line 8 as notes"),
        ("a,b,c\n" + BARE + "(2024)\n", "Skipped line 8 as notes"),
        (BARE, "Found no header"),
    ],
    ids=lambda text: text[:20],
)
def test_every_guess_about_the_top_or_the_foot_is_told(load, text, notice):
    dataset = load(text)
    assert dataset.features.tolist() == VALUES
    assert notice in " ".join(dataset.notices)


@pytest.mark.parametrize(
    "footer",
    [
        "the end\n",
        "Provisional figures only,,,\n",
        "Source,Our survey,,\n",
        "\nSource: our survey\n",
        "Source: our survey,,,\n* provisional,,,\n",
        ",,,\nProvisional,,,\n",
        "Source: Office, 2024\nUpdated,2025\n",
        "Note: heights, widths, masses, and more\n",
        "Total,207,37.25,286\n\nSource: ours\n",
        FOOTNOTES,
    ],
)
def test_notes_under_the_table(load, footer):
    dataset = load(PLAIN + footer)
    assert dataset.features.tolist() == VALUES
    assert "as notes under the table" in " ".join(dataset.notices)


@pytest.mark.parametrize("mark", [" ", "\t", ";"])
def test_notes_under_other_delimiters(load, mark):
    text = lines(["abc", *VALUES], mark) + "Source: survey 2024\nAll rights reserved by us\n"
    assert load(text).features.tolist() == VALUES


@pytest.mark.parametrize("last", ["v,,,", "v,NA,NA,NA", "v,1,,", "v,1,oops,3", "v,one,two,six"])
def test_a_faulty_last_record_is_no_note(load, last):
    with pytest.raises(InputError, match="line 8"):
        load(PLAIN + last)
