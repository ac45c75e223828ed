"""The HTML report of a run."""

import html
import re

import numpy as np
import pandas as pd
import pytest

from qkm_runtime import QKMeans
from tests.support import qkm, standardised

IRIS, _ = standardised("iris")


def report(folder):
    qkm("report", folder)
    return (folder / "report.html").read_text()


def test_a_runs_report_is_whole_and_self_contained(model, tmp_path):
    qkm("report", model.run_dir_, "--out", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert re.findall(r'<img alt="(\w+)', page) == [
        "Clusters",
        "What",
        "Convergence",
        "Where",
        "Tiles",
        "Jobs",
    ]
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="(.{5})', page))
    for fact in (
        "On fake_guadalupe, with calibrated noise. Simulated",
        "qiskit-aer 0.",
        "random_state=0",
        "2021-04-20",
        f"{model.inertia_:.5g}",
    ):
        assert fact in page


def test_users_names_stay_text(tmp_path):
    frame = pd.DataFrame(IRIS[:, :2], columns=["<script>alert(1)</script>", r"$\oops{$ 重さ"])
    QKMeans(run_dir=tmp_path, random_state=0, max_iter=1).fit(frame)
    page = report(tmp_path)
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert "重さ" in page


def test_an_unfinished_run_has_a_report_too(tmp_path):
    fit = ("fit", "blobs3", "--variant", "1:1", "--seed", 0, "--run-dir", tmp_path)
    qkm(*fit, "--max-qpu-seconds", 7, code=3)
    page = report(tmp_path)
    assert "unfinished" in page
    assert re.findall(r'<img alt="(\w+)', page) == ["Convergence", "Where", "Jobs"]


def test_the_report_tells_the_table_and_what_sets_clusters_apart(tmp_path):
    rows = ["1,44000,basic", "2,45260,basic", "3,,basic", "4,91000,gold", "5,93000,gold"]
    (tmp_path / "pay.csv").write_text("\n".join(["id,pay,plan", *rows, "6,45000,basic"]))
    flags = ("--columns", "pay,plan", "--fill-missing", "--backend", "fake_quito", "--seed", 0)
    noise = ("--noise", "rough", "--noise-scale", 0.5)
    qkm("fit", tmp_path / "pay.csv", "-k", 2, *flags, *noise, "--run-dir", tmp_path / "run")
    page = html.unescape(re.sub(r'src="[^"]*"', "", report(tmp_path / "run")))
    for fact in (
        "On fake_quito, with rough noise, scaled by 0.5.",
        "Left out: 'id'",
        "1 of 6 rows, line 4: 1 in 'pay' with 45,260",
        "high pay (92,000 against 60,587)",
        "more plan=gold (100% against 33%)",
        ">44,880<",
    ):
        assert fact in page
    assert "e+0" not in page


@pytest.mark.parametrize(("n_features", "is_folded"), [(3, False), (20, True)])
def test_only_a_long_table_of_centroids_is_folded_away(tmp_path, n_features, is_folded):
    records = np.random.default_rng(0).normal(size=(12, n_features))
    QKMeans(2, run_dir=tmp_path, random_state=0, max_iter=1).fit(records)
    qkm("report", tmp_path)
    page = (tmp_path / "report.html").read_text()
    centroids = page.split("<h2>Centroids")[1].split("</section>")[0]
    assert ("<details>" in centroids) == is_folded
    assert f"feature {n_features - 1}" in centroids
