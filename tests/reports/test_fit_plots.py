"""The plots of a fit's iterations, tiles and jobs."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from qkm_runtime import reports
from qkm_runtime.devices.backends import simulated_device
from qkm_runtime.reports.fit_plots import qubit_positions


def test_the_plots_draw_the_runs_own_figures(model):
    summary = model.summary()
    axes = Figure().subplots(3)
    line = reports.plot_convergence(summary, ax=axes[0]).lines[0]
    assert line.get_ydata()[-1] == model.inertia_
    bars = reports.plot_ledger(summary, ax=axes[1]).patches
    assert sum(bar.get_height() for bar in bars) == summary["ledger"]["total"]
    spans = reports.plot_timeline(model.run_dir_, ax=axes[2]).patches
    assert len(spans) == 2 * summary["usage"]["jobs"]


def test_the_map_shows_each_tile(model, ax):
    drawn = reports.plot_tiles(model.run_dir_, ax=ax).collections
    assert len(drawn) == 2 + 2 * model.summary()["circuit"]["tiles"]


@pytest.mark.parametrize("name", ["fake_kingston", "fake_torino", "fake_brisbane", "fake_miami"])
def test_large_devices_are_drawn_on_their_grid(name):
    calibration = simulated_device(name, 0).calibration()
    places = qubit_positions(calibration.target.num_qubits, calibration.couplers)
    assert {np.abs(places[a] - places[b]).sum() for a, b in calibration.couplers} == {1}
