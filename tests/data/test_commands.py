"""The reader as the commands use it."""

import json

from qkm_runtime.utils.escaping import escape_controls
from tests.support import qkm, qkm_json

WITH_TOTAL = "shop,a,b\np,1,10\nq,2,12\nr,8,30\ns,9,33\nTotal,20,85\n"


def test_a_run_remembers_to_keep_totals(tmp_path):
    table, run = tmp_path / "shops.csv", tmp_path / "run"
    table.write_text(WITH_TOTAL)
    assert len(qkm_json("fit", table, "-k", 2, "--seed", 0)["labels"]) == 4
    fitted = qkm_json("fit", table, "-k", 2, "--seed", 0, "--keep-totals", "--run-dir", run)
    assert len(fitted["labels"]) == 5
    assert qkm_json("resume", run)["labels"] == fitted["labels"]
    predicted = qkm("predict", run, table, "--json")
    assert len(json.loads(predicted.stdout)["labels"]) == 5
    assert "the run's --keep-totals" in predicted.stderr


def test_control_characters_are_shown_as_text(tmp_path):
    table = tmp_path / "a\x1b[2J.csv"
    table.write_text("x\x1b[31m,kind\n1,p\x9b1m\n2,p\x9b1m\n8,q\x07\n9,q\x07\n")
    run, out = tmp_path / "run", tmp_path / "b\x1b[2J.csv"
    results = [
        qkm("fit", table, "-k", 2, "--seed", 0, "--columns", "1,2", "--run-dir", run, "--out", out),
        qkm("status", run),
        qkm("predict", run, table),
        qkm("fit", tmp_path / "c\x1b[2J.csv", "-k", 2, code=2),
    ]
    for result in results:
        assert set(result.output).isdisjoint("\x1b\x9b\x07")
    assert r"x\x1b[31m" in results[0].stdout


def test_only_control_characters_are_escaped():
    assert escape_controls("größe\u202e\t1\n", keep="\n") == "größe\\u202e\\t1\n"


def test_a_cell_that_is_cut_in_the_workbook_gets_a_warning(tmp_path):
    table = tmp_path / "notes.csv"
    table.write_text(f"note,x\n{'a' * 33_000},1.5\nb,2\nc,8\nd,9\n")
    result = qkm("fit", table, "-k", 2, "--seed", 0, "--out", tmp_path / "out.xlsx")
    assert "cut to 32,767 characters" in result.stderr
