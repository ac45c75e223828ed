"""What a study's plot draws for each choice of x, hue and col."""

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from matplotlib.figure import Figure

from qkm_runtime import QkmError
from qkm_runtime.reports import plot_study
from qkm_runtime.reports.study_report import study_page
from tests.reports.study_grid import COMPARATORS, SCALES, SOURCES, grid, median_ari, row


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def series(ax):
    return {line.get_label(): line for line in ax.lines}


@pytest.mark.parametrize("container", [list, pd.DataFrame])
def test_each_panel_has_its_own_medians_and_the_baseline(container):
    ax = plot_study(container(grid()), "ari", x="noise_scale", hue="comparator", col="noise")
    panels = ax.figure.axes
    assert [panel.get_title() for panel in panels] == ["readout noise", "gate noise"]
    for panel, noise in zip(panels, SOURCES, strict=True):
        lines = series(panel)
        assert list(lines.pop("k-means").get_ydata()) == [0.95, 0.95]
        assert tuple(lines) == COMPARATORS
        for name, line in lines.items():
            assert tuple(line.get_xdata()) == SCALES
            assert line.get_ydata() == pytest.approx([median_ari(name, noise, s) for s in SCALES])
    assert ax.get_xlabel() == "Noise scale"
    assert ax.get_ylabel() == "Adjusted Rand index"
    assert panels[0].get_ylim() == panels[1].get_ylim()


@pytest.mark.parametrize(("hue", "n_colours"), [(None, 4), ("comparator", 2)])
def test_a_factor_with_no_role_is_not_pooled(ax, hue, n_colours):
    plot_study(grid(), "ari", hue=hue, ax=ax)
    lines = [line for name, line in series(ax).items() if name != "k-means"]
    assert len(lines) == 4
    assert len({line.get_marker() for line in lines}) == 4
    assert len({line.get_color() for line in lines}) == n_colours


def test_a_series_keeps_its_look_in_a_panel_that_lacks_another():
    rows = [each for each in grid() if (each["comparator"], each["noise"]) != ("hadamard", "gate")]
    panels = Figure().subplots(1, 2)
    plot_study(rows, "ari", hue="comparator", col="noise", ax=panels)
    first, second = (series(panel)["swap"] for panel in panels)
    assert first.get_color() == second.get_color()
    assert first.get_marker() == second.get_marker()


def test_words_on_the_x_axis_are_categories(ax):
    plot_study([row(shots="auto", ari=0.5), row(shots=64, ari=0.25)], "ari", x="shots", ax=ax)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["64", "auto"]
    assert ax.lines[0].get_xydata().tolist() == [[0, 0.25], [1, 0.5]]


def test_a_default_beside_a_value_is_a_series_of_its_own(ax):
    rows = [row(block_size=size, k=k, sse=1.0) for size in (None, 4) for k in (2, 3)]
    plot_study(rows, "sse", x="k", ax=ax)
    assert list(series(ax)) == ["quantum k-means", "block size: 4"]


def test_a_default_beside_a_value_is_not_reported_as_held_fixed():
    rows = [row(label_error=error, k=2, sse=1.0) for error in (None, 0.05)]
    facts = study_page("mine", rows, []).cards[-1].rows
    assert facts[0] == ("Held fixed", "k=2")


def test_data_sets_share_a_range_only_for_a_measure_that_compares():
    rows = [row(data="a", k=k, sse=k, ari=0.1 * k) for k in (2, 3)]
    rows += [row(data="b", k=k, sse=1e3 * k, ari=0.2 * k) for k in (2, 3)]
    for measure, n_ranges in (("sse", 2), ("ari", 1)):
        panels = plot_study(rows, measure, col="data").figure.axes
        assert len({panel.get_ylim() for panel in panels}) == n_ranges


@pytest.mark.parametrize(("suffix", "start"), [("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_a_figure_with_awkward_labels_is_saved(tmp_path, suffix, start):
    rows = [row(comparator=name, k=k, sse=1.0) for name in (r"$\oops$", "_b") for k in (2, 3)]
    ax = plot_study(rows, "sse")
    assert len(ax.get_legend().texts) == 2
    ax.figure.savefig(tmp_path / f"figure.{suffix}")
    assert (tmp_path / f"figure.{suffix}").read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": "noise_level"}, "x must be one of"),
        ({"hue": "shots"}, "applies to none of the runs"),
        ({"hue": "noise", "col": "noise"}, "different factors"),
        ({"col": "noise", "ax": Figure().subplots()}, "2 panel"),
        ({"measure": "accuracy"}, "true classes"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    with pytest.raises(QkmError, match=message):
        plot_study(grid(), **{"measure": "ari"} | arguments)
