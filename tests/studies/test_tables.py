"""A study's medians as CSV and as LaTeX."""

import csv

import pytest

from qkm_runtime import QkmError
from qkm_runtime.studies import write_table
from qkm_runtime.studies.latex import escape_latex
from tests.reports.study_grid import grid, median_ari, row

TROUBLED = [
    row(ari=0.5),
    row(ari=0.1, seed=1, reliable=False, stopped="signal lost"),
    row(seed=2, status="failed", reliable=None),
]


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_the_csv_has_each_groups_seeds_and_quartiles(tmp_path):
    *lines, baseline = read_csv(write_table(grid(), tmp_path / "table.csv"))
    assert len(lines) == 12
    for line in lines:
        median = median_ari(line["comparator"], line["noise"], float(line["noise_scale"]))
        figures = [float(line[f"ari_{part}"]) for part in ("q1", "median", "q3")]
        assert figures == pytest.approx([median - 0.01, median, median + 0.02])
        assert line["n_seeds"] == "3"
    assert baseline["method"] == "kmeans"


def test_the_latex_has_the_seeds_and_says_what_its_spread_is(tmp_path):
    lines = write_table(grid(), tmp_path / "table.tex").read_text().splitlines()
    assert lines[0] == r"\begin{tabular}{llllrr}"
    assert lines[2] == r"Method & Comparator & Noise & Noise scale & Seeds & ARI \\"
    assert lines[4] == r"quantum & hadamard & readout & 1 & 3 & $0.850 \pm 0.015$ \\"
    assert lines[-4].endswith(r"& 1 & $0.950$ \\")
    assert "half the interquartile range" in lines[-2]


def test_failed_runs_and_measurements_are_counted_in_both(tmp_path):
    (line,) = read_csv(write_table(TROUBLED, tmp_path / "table.csv"))
    assert [line[name] for name in ("n_seeds", "n_unfinished", "n_unreliable")] == ["2", "1", "1"]
    latex = write_table(TROUBLED, tmp_path / "table.tex").read_text()
    assert r"2 of 3${}^{\dagger 1}$" in latex
    assert "with signal lost" in latex


@pytest.mark.parametrize(
    ("sse", "entry"),
    [(1234.56, "$1{,}234.6$"), (2.5e-12, r"$2.5 \times 10^{-12}$"), (0.0, "$0$")],
)
def test_an_sse_of_any_size_is_a_formula(tmp_path, sse, entry):
    assert entry in write_table([row(sse=sse)], tmp_path / "table.tex").read_text()


def test_a_users_label_stays_text_in_both(tmp_path):
    rows = [row(data=name, ari=1.0) for name in ("=1+1", r"a & \b")]
    lines = read_csv(write_table(rows, tmp_path / "table.csv"))
    assert [line["data"] for line in lines] == ["'=1+1", r"a & \b"]
    assert r"a \& \textbackslash{}b &" in write_table(rows, tmp_path / "table.tex").read_text()


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("#1_{$5%}", r"\#1\_\{\$5\%\}"),
        ("[a]*", "{[}a]{*}"),
        ("~^<", r"\textasciitilde{}\textasciicircum{}\textless{}"),
        ("a---b", "a-{}-{}-b"),
        ("a\n\nb", r"a\textbackslash{}n\textbackslash{}nb"),
        ("e\N{COMBINING ACUTE ACCENT}²", r"{\'e}²"),
        ("東", r"{\ifdefined\Umathchar 東\else[U+6771]\fi}"),
    ],
)
def test_each_kind_of_character_is_escaped(text, latex):
    assert escape_latex(text) == latex


@pytest.mark.parametrize(
    ("rows", "name", "measures", "message"),
    [
        (TROUBLED, "table.xlsx", None, "a .csv or a .tex"),
        (TROUBLED, "table.tex", ["rand"], "measures must be one of"),
        ([], "table.tex", None, "no rows"),
        ("my-study", "table.tex", None, "what run_study or load_study returns"),
    ],
)
def test_a_mistake_is_named(tmp_path, rows, name, measures, message):
    with pytest.raises(QkmError, match=message):
        write_table(rows, tmp_path / name, measures)
