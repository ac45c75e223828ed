"""What a study's plot draws for each choice of x, hue and col."""

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from matplotlib.figure import Figure

from qkm_runtime import QkmError
from qkm_runtime.reports import plot_study, style
from qkm_runtime.reports.study_report import overview_figure, study_page
from qkm_runtime.reports.study_tables import median_table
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


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        ([1, 6, 10, 12, 14, 16, 18], "linear"),
        ([0, 5, 10, 15], "linear"),
        ([0, 1], "linear"),
        ([1, 100], "linear"),
        ([1, 2, 4], "linear"),
        ([1, 2, 4, 8], "log"),
        ([64, 256, 1024], "log"),
        ([0, 1, 4, 10, 20], "symlog"),
    ],
)
def test_the_x_axis_spreads_its_values_and_names_a_log_scale(ax, values, scale):
    plot_study([row(noise_scale=value, ari=0.5) for value in values], "ari", ax=ax)
    assert ax.get_xscale() == scale
    assert ax.get_xlabel() == ("Noise scale" if scale == "linear" else "Noise scale (log scale)")


def two_variants():
    """Return a study in which 1:1 fails in both ways at the scale 2, and in one at the scale 3."""
    measures = {"ari": 0.9, "nearest": 0.98, "agreement": 0.8, "sse": 5.0, "qpu_seconds": 3.0}
    rows = [
        row(variant=variant, noise_scale=scale, seed=seed, **measures)
        for variant in ("1:2", "1:1")
        for scale in (1, 2, 3)
        for seed in (0, 1)
    ]
    rows[-4] |= {"reliable": False}
    rows[-3] |= {"reliable": False, "stopped": "signal lost"}
    rows[-1] |= {"reliable": False}
    rows.append(row(method="kmeans", split_merge=True, ari=1.0))
    rows.append(row(method="delta", delta=0.1, split_merge=True, ari=1.0))
    return rows


def test_a_legend_of_six_entries_is_low_and_within_the_figure():
    ax = plot_study(two_variants(), "ari")
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert len(ax.get_legend().texts) == 6
    assert box.height < 0.12 * ax.figure.bbox.height
    assert box.x1 <= ax.figure.bbox.x1


def test_a_point_with_both_failures_has_one_mark(ax):
    plot_study(two_variants(), "ari", ax=ax)
    marks = {each.get_label(): each.get_offsets().tolist() for each in ax.collections}
    assert marks["signal lost"] == [[2, 0.9]]
    assert marks["unreliable labels"] == [[3, 0.9]]


def test_the_overview_wraps_its_panels_and_has_one_legend():
    figure = overview_figure(two_variants())
    assert [panel.get_subplotspec().rowspan.start for panel in figure.axes] == [0, 0, 1, 1, 2]
    assert not any(panel.get_legend() for panel in figure.axes)
    assert len(figure.subfigs[0].legends) == 1


def test_the_overview_is_drawn_although_one_data_set_has_no_results():
    figure = overview_figure([*two_variants(), row(data="other", status="failed")])
    assert [len(part.axes) for part in figure.subfigs] == [5, 0]
    assert style.png(figure).startswith(b"\x89PNG")


def test_a_variant_that_does_not_vary_is_named(ax):
    rows = [row(variant="1:1", shots=shots, k=k, sse=1.0) for shots in ("auto", 8) for k in (2, 3)]
    plot_study(rows, "sse", ax=ax)
    assert list(series(ax)) == ["1:1, shots: auto", "1:1, shots: 8"]
    assert median_table(rows)[1][0][0] == "mine: k=2, 1:1, shots=auto"


@pytest.mark.parametrize(("variant", "is_shown"), [("1:2", True), ("1:1", False)])
def test_nearest_is_shown_for_one_to_two(variant, is_shown):
    rows = [each for each in two_variants() if each["variant"] == variant]
    labels = [panel.get_ylabel() for panel in overview_figure(rows).axes]
    assert ("Nearest" in median_table(rows)[0]) == is_shown
    assert ("Final labels that are nearest" in labels) == is_shown
