"""The replication of the paper."""

import csv

import pytest

from tests.support import qkm


@pytest.mark.slow
def test_the_small_version_of_the_paper(tmp_path):
    output = qkm("paper", "all", "--quick", "--workers", 1, "--out", tmp_path).stdout
    assert "…" not in output
    assert "63.48 (63.48, +0.0%)" in output
    figures = {"datasets", "projection", "post-selection", "elbow", "hardware"}
    assert {path.stem for path in tmp_path.glob("*.png")} == figures
    tables = {"synthetic", "m1", "confusion", "real", "circuits", "hardware"}
    assert {path.stem for path in tmp_path.glob("*.csv")} == tables
    with (tmp_path / "confusion.csv").open() as file:
        row = next(csv.DictReader(file))
    assert float(row["Apart in both, TP"]) == pytest.approx(66.71, abs=0.01)
    assert row["Apart in both, TP, paper"] == "66.71"
