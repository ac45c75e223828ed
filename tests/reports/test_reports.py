import html
import re
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Text

from qkm_runtime import QKMeans, reports
from qkm_runtime.devices.backends import simulated_device
from qkm_runtime.reports.device_map import qubit_places
from qkm_runtime.reports.profiles import Profiles
from qkm_runtime.reports.style import new_figure, png
from qkm_runtime.reports.tables import amounts
from qkm_runtime.runs.preprocessing import Preprocessing
from qkm_runtime.runs.source import Source
from tests.support import qkm, standardised

IRIS, _ = standardised("iris")


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return QKMeans(backend="fake_guadalupe", run_dir=folder, random_state=0).fit(IRIS)


@pytest.fixture
def ax():
    return Figure().subplots()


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


def test_doubtful_records_are_ringed_on_principal_axes(model, ax):
    summary = model.summary() | {"confidence": [0.89] * 7 + [0.9] * 143}
    assert reports.plot_clusters(IRIS, summary, ax=ax) is ax
    assert len(ax.collections[3].get_offsets()) == 7
    assert ax.get_xlabel().startswith("principal component 1")


def made_up(records, labels):
    centroids = [records[labels == label].mean(axis=0) for label in range(labels.max() + 1)]
    return {"labels": labels.tolist(), "centroids": centroids}


def test_crowded_clusters_have_a_colour_each_and_numbers_that_do_not_overprint():
    records = np.vstack([np.random.default_rng(0).normal(0, 1, (18, 2)), [[9, 9], [-9, -9]] * 4])
    summary, ax = made_up(records, np.arange(26)), new_figure(5.6, 4.2).subplots()
    reports.plot_clusters(records, summary, ax=ax).figure.draw_without_rendering()
    (key,) = (artist for artist in ax.artists if isinstance(artist, Legend))
    numbers = list(map(str, range(26)))
    assert [text.get_text() for text in key.texts] == [t.get_text() for t in ax.texts] == numbers
    assert len({tuple(dots.get_facecolor()[0]) for dots in ax.collections[:26]}) == 26
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


@pytest.mark.parametrize("width", [2, 3])
def test_an_outlier_is_drawn_at_the_edge(ax, width):
    records = np.vstack([IRIS, [9999, 0, 9999]])[:, :width]
    reports.plot_clusters(records, made_up(records, np.arange(151) // 150), ax=ax)
    assert 3 < np.ptp(ax.get_xlim()) < 10
    assert 1 < np.ptp(ax.get_ylim()) < 10
    assert "beyond the axes (1)" in [text.get_text() for text in ax.get_legend().texts]


def test_an_outlier_hides_no_other_clusters_traits():
    records = np.array([[9.0], [11]] * 5 + [[19], [21]] * 5 + [[1e9]])
    source = Source("data", ["mass"], np.zeros(1), np.ones(1), Preprocessing(["mass"]), [])
    assert [row[2] for row in Profiles(source, records, np.arange(21) // 10, None).rows()] == [
        "low mass (10 against 15)",
        "high mass (20 against 15)",
        "high mass (1,000,000,000 against 15)",
    ]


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


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        ([44_630.2, -1_234_567.8, 0.5], "44,630 -1,234,568 0.5"),
        ([0.000_012_345_6, 0.001], "0.00001235 0.001"),
        ([51.501_23, 51.503_45], "51.50123 51.50345"),
        ([1, -1e-17, -0.0], "1 0 0"),
        ([3e30, 1e30], "3e+30 1e+30"),
    ],
)
def test_amounts_print_as_people_write_them(values, shown):
    assert " ".join(amounts(values)) == shown


def test_one_feature_can_be_plotted(ax):
    summary = QKMeans(2, random_state=0).fit(IRIS[:, 1:2]).summary()
    png(reports.plot_clusters(IRIS[:, 1:2], summary, feature_names=["x"], ax=ax).figure)
    assert sum(len(dots.get_offsets()) for dots in ax.collections[:2]) == 150


def test_the_plots_draw_the_runs_own_figures(model):
    summary, axes = model.summary(), Figure().subplots(3)
    line = reports.plot_convergence(summary, ax=axes[0]).lines[0]
    assert line.get_ydata()[-1] == model.inertia_
    bars = reports.plot_ledger(summary, ax=axes[1]).patches
    assert sum(bar.get_height() for bar in bars) == summary["ledger"]["total"]
    assert (
        len(reports.plot_timeline(model.run_dir_, ax=axes[2]).patches)
        == 2 * summary["usage"]["jobs"]
    )


def test_the_map_shows_each_tile(model, ax):
    drawn = reports.plot_tiles(model.run_dir_, ax=ax).collections
    assert len(drawn) == 2 + 2 * model.summary()["circuit"]["tiles"]


@pytest.mark.parametrize("name", ["fake_kingston", "fake_torino", "fake_brisbane", "fake_miami"])
def test_large_devices_are_drawn_on_their_grid(name):
    calibration = simulated_device(name, 0).calibration()
    places = qubit_places(calibration.target.num_qubits, calibration.couplers)
    assert {np.abs(places[a] - places[b]).sum() for a, b in calibration.couplers} == {1}
