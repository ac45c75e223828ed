import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from qkm_runtime import QKMeans, reports
from qkm_runtime.devices.backends import simulated_device
from qkm_runtime.reports.device_map import qubit_places
from qkm_runtime.reports.style import png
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
        "Convergence",
        "Where",
        "Tiles",
        "Jobs",
    ]
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="(.{5})', page))
    for fact in (
        "Simulated",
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
    qkm(*fit, "--max-qpu-seconds", 5, code=3)
    page = report(tmp_path)
    assert "unfinished" in page
    assert re.findall(r'<img alt="(\w+)', page) == ["Convergence", "Where", "Jobs"]


def test_doubtful_records_are_ringed_on_principal_axes(model, ax):
    summary = model.summary() | {"confidence": [0.89] * 7 + [0.9] * 143}
    assert reports.plot_clusters(IRIS, summary, ax=ax) is ax
    assert len(ax.collections[3].get_offsets()) == 7
    assert ax.get_xlabel().startswith("principal component 1")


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
