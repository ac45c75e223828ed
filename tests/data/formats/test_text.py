"""Text files as people save them: the right values, or a message that names the cause."""

import codecs

import pytest

from qkm_runtime.errors import InputError

CLEAN = "größe,y\n1.5,2000\n-3,4500.25\n0.25,7\n"
VALUES = [[1.5, 2000], [-3, 4500.25], [0.25, 7]]
TABS = CLEAN.replace(",", "\t")
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
BODY = CLEAN.partition("\n")[2]

FORMS = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": TABS.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 without mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows code page": CLEAN.encode("cp1252"),
    "tabs": TABS,
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " "),
    "aligned": "  größe        y\n    1.5     2000\n     -3  4500.25 \n   0.25 \t 7\n",
    "spaces and decimal commas": EUROPEAN.replace(";", " "),
    "semicolons": CLEAN.replace(",", ";"),
    "semicolons and decimal commas": EUROPEAN,
    "tabs and decimal commas": TABS.replace(".", ","),
    "quoted decimal commas": 'größe,y\n"1,5",2000\n-3,"4500,25"\n"0,25",7\n',
    "excel's hint": "sep=;\n" + EUROPEAN,
    "thousands commas": CLEAN.replace("2000", '"2,000"').replace("4500.25", '"4,500.25"'),
    "thousands points": EUROPEAN.replace("2000", "2.000").replace("4500", "4.500"),
    "thousands spaces": EUROPEAN.replace("2000", "2 000").replace("4500", "4\u202f500"),
    "thousands spaces and tabs": TABS.replace("2000", "2 000").replace("4500", "4 500"),
    "thousands apostrophes": CLEAN.replace("2000", "2'000").replace("4500", "4\u2019500"),
    "quoted": '"größe","y"\n"1.5","2000"\n"-3","4500.25"\n"0.25","7"\n',
    "padded": ' größe , y\n 1.5 , "2000" \n-3,\u00a04500.25\n" 0.25",\t7\n',
    "other spellings": "größe,y\n+1.5,2E+03\n\u22123.,4500.250\n.25,\uff17\n",
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n") + " \n,\n",
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "trailing separators below the header": "größe,y\n" + BODY.replace("\n", ",\n"),
    "leading separators": "".join("," + line for line in CLEAN.splitlines(keepends=True)),
    "comments": "# made by hand, today\n# 3 rows\n" + CLEAN + "# end\n",
    "title": "Survey 2024\n" + CLEAN,
    "padded title": "Survey;\n;\n" + EUROPEAN,
    "title with a comma": "Survey, spring\n\n" + CLEAN,
    "title above spaces": "Survey of all the plots\n" + CLEAN.replace(",", " "),
    "metadata": "Operator,Ann,Lab 2\nSamples,3\n" + CLEAN,
    "commented header": "# " + CLEAN,
    "commented header with spaces": "# " + CLEAN.replace(",", " "),
    "r row names": '"größe" "y"\n"1" 1.5 2000\n"2" -3 4500.25\n"3" 0.25 7\n',
    "text across lines": 'note,größe,y\n"a,\nb",1.5,2000\n5" nail,-3,4500.25\nc;d,0.25,7\n',
    "numbers in text": "at,größe,y\nPlot 123456 a,1.5,2000\nPlot 654321 b,-3,4500.25\nc,0.25,7\n",
    "totals": "name,größe,y\na,1.5,2000\nb,-3,4500.25\nc,0.25,7\nTotal,-1.25,6507.25\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_equal_the_clean_file(load, form):
    dataset = load(FORMS[form])
    assert dataset.features.tolist() == VALUES
    assert dataset.feature_names == ("größe", "y")


@pytest.mark.parametrize(
    "text",
    [
        BODY,
        BODY.replace(",", " "),
        BODY.replace(",", ", "),
        EUROPEAN.partition("\n")[2],
        EUROPEAN.partition("\n")[2].replace(";", " "),
        "Survey\n" + BODY,
        "# no names here\n" + BODY,
        "#ff0000,1.5,2000\n#00ff00,-3,4500.25\n#0000ff,0.25,7\n",
    ],
)
def test_without_a_header_the_first_record_is_kept(load, text):
    dataset = load(text)
    assert dataset.features.tolist() == VALUES
    assert "Found no header" in " ".join(dataset.notices)


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("x\n1,5\n2,25\n", {}, [[1.5], [2.25]]),
        ('Survey,2024\n"1,5"\n"7,4"\n"6,8"\n', {"header": True}, [[1.5], [7.4], [6.8]]),
        ("petal length\n1.5\n2\n", {}, [[1.5], [2]]),
        ("Survey\nx,y\n1,5\n2,25\n", {}, [[1, 5], [2, 25]]),
        ("x,y\n1.234,2.345\n", {}, [[1.234, 2.345]]),
        ("x;y\n1,234;0,5\n", {}, [[1.234, 0.5]]),
        ("x;y\n1.234;0,5\n", {}, [[1234, 0.5]]),
        ('x,y\n"1,234",0.5\n', {}, [[1234, 0.5]]),
        ('x\n"12,34,567"\n', {}, [[1234567]]),
        ("x;y\n1,234;5\n", {"decimal": ","}, [[1.234, 5]]),
        ("x;y\n1,234;5\n", {"decimal": "."}, [[1234, 5]]),
        ("1,05\n2,25\n", {"decimal": ","}, [[1.05], [2.25]]),
        ("weight, kg\n1,5\n", {"decimal": ","}, [[1.5]]),
        ("1,05\n2,25\n", {"delimiter": ","}, [[1, 5], [2, 25]]),
        ("x:y\n1:2\n", {"delimiter": ":"}, [[1, 2]]),
        ("x\ty\n1\t2\n", {"delimiter": "tab"}, [[1, 2]]),
        (",0\n0,5\n1,7\n", {}, [[5], [7]]),
        ("x,y\n1,5\n2,25\n\nSource: survey 2020\n", {}, [[1, 5], [2, 25]]),
        (",0,1\n0,5,6\n1,7,8\n", {}, [[5, 6], [7, 8]]),
        ("0,1\n5.5,6\n", {"header": True}, [[5.5, 6]]),
        ("0,1\n5.5,6\n", {"header": False}, [[0, 1], [5.5, 6]]),
        ("Sales\nland,2019,2020\na,5,6\n", {"header": True}, [[5, 6]]),
        ("Survey,spring\nx,y\n1,2\n", {"skip_rows": 1}, [[1, 2]]),
    ],
)
def test_what_the_file_or_a_flag_settles(load, text, options, values):
    assert load(text, **options).features.tolist() == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('x,y\n5,1\n"1,234",2\n', r"line 3, column 'x': '1,234' is ambiguous.*--decimal"),
        ("x;y\n1,234;5\n", "'1,234' is ambiguous.*as 1234.*as 1.234"),
        ("x;y\n1.234;5\n", "'1.234' is ambiguous.*--decimal"),
        ("x;y\n1,5;1\n2.5;2\n", "line 3, column 'x': '2.5'.*--decimal"),
        ("1,05\n2,25\n", "line 1 is '1,05'.*--decimal"),
        ("0,1,2\n5.5,6,7\n", "line 1 counts.*--header"),
        ("land,2019,2020\na,5,6\nb,7,8\n", "line 1 counts 2019.*--header"),
        ("400,410,420\n5,6,7\n", "line 1 counts 400.*--header"),
        ("1,oops,3\n4,5,6\n7,8,9\n", "line 1 has 'oops'.*--no-header"),
        ("x,y\noops,2\n3,4\n5,6\n", "line 2, column 'x': 'oops'"),
        ("x\noops\n3\n5\n", "line 2, column 'x': 'oops'"),
        ("name,x\na,oops\nb,3\nc,5\n", "line 2, column 'x': 'oops'"),
        ("x,y\n1,2\n3,oops\n", "line 3, column 'y': 'oops'"),
        ("x,y\n1,2\nthe end\n3,4\n", "line 3, column 'x': 'the end'"),
        ("x,y\nlow,low\n1,2\n3,4\n", "line 2.*--skip-rows"),
        ("x,y\n1,2\n3,4\nx,y\n5,6\n", "line 4, column 'x'"),
        ('a,x\n"b\nc",1\n\nd,1_0\ne,2\n', "line 5, column 'x': '1_0'"),
        ("x,y\n1,2\n3,4\n5\n", "line 4, column 'y': the value is missing"),
        ("1,2\n3,4\n5\n", "line 3.*missing"),
        ("5\n1,2\n3,4\n", "line 1.*missing"),
        ("x y z\n1 2 3\n4 6\n7 8 9\n", "line 3 has 2 cells"),
        ("x,y\n1,2\n1,234,5\n3,4\n", "line 3 has 3 cells"),
        ("x,y\n1,5,2\n2,5,4\n", "line 2 has 3 cells"),
        ("1,2\n3,4\n5,6,7\n8,9\n", "line 3 has 3 cells"),
        ('x,note\n1,"open\n2,b\n3,c\n', "line 2 has a quote that is not closed"),
        ("x,y\n1,inf\n2,3\n", "line 2, column 'y': 'inf' is not finite"),
        ("x,y\n1,1e999\n2,3\n", "not finite"),
        ("", "no records"),
        ("x,y\n", "no records"),
        ("a,b\nc,d\n", "no column holds features"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
    ],
)
def test_faults_and_ambiguities_stop_with_their_place(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        (FORMS["title"], "Skipped line 1 as title or comment, beginning 'Survey 2024'"),
        (FORMS["windows code page"], "--text-encoding"),
        (FORMS["totals"], "Left out line 5"),
        (EUROPEAN, "decimal commas"),
        ("1,5\n2,25\n", "--decimal"),
        ("weight, kg\n1,5\n2,25\n", "--decimal"),
        ("x\ty\n1.234\t5\n", "--decimal"),
        ("x,note\n1,a\n2\n", "Too few cells in line 3"),
    ],
)
def test_assumptions_are_told(load, text, notice):
    assert notice in " ".join(load(text).notices)


def test_another_code_page(load):
    content = "вес\n1\n".encode("cp1251")
    assert load(content, text_encoding="cp1251").feature_names == ("вес",)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"text_encoding": "klingon"}, "--text-encoding 'klingon' is unknown"),
        ({"text_encoding": "ascii"}, "not valid ascii"),
        ({"delimiter": "::"}, "--delimiter must be"),
        ({"decimal": ";"}, "--decimal must be"),
        ({"decimal": ","}, "line 2.*'1.5' is not a number when"),
        ({"skip_rows": -1}, "--skip-rows must be"),
        ({"skip_rows": 9}, "no records after --skip-rows"),
        ({"header": False}, "line 1.*not a number"),
        ({"sheet": "a"}, "--sheet does not apply"),
    ],
)
def test_bad_options(load, options, message):
    with pytest.raises(InputError, match=message):
        load(CLEAN, **options)
