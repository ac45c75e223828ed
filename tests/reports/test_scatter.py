"""The plot of a fit's clusters."""

from itertools import combinations

import numpy as np
import pytest
from matplotlib.legend import Legend
from matplotlib.text import Text

from qkm_runtime import QKMeans, reports
from qkm_runtime.reports.style import new_figure, png
from tests.support import standardised

IRIS, _ = standardised("iris")


def test_doubtful_records_are_ringed_on_principal_axes(model, ax):
    summary = model.summary() | {"confidence": [0.89] * 7 + [0.9] * 143}
    assert reports.plot_clusters(IRIS, summary, ax=ax) is ax
    assert len(ax.collections[3].get_offsets()) == 7
    assert ax.get_xlabel().startswith("principal component 1")


def summary_for(records, labels):
    centroids = [records[labels == label].mean(axis=0) for label in range(labels.max() + 1)]
    return {"labels": labels.tolist(), "centroids": centroids}


def test_crowded_clusters_have_a_colour_each_and_numbers_that_do_not_overprint():
    records = np.vstack([np.random.default_rng(0).normal(0, 1, (18, 2)), [[9, 9], [-9, -9]] * 4])
    summary = summary_for(records, np.arange(26))
    ax = new_figure(5.6, 4.2).subplots()
    reports.plot_clusters(records, summary, ax=ax).figure.draw_without_rendering()
    (key,) = (artist for artist in ax.artists if isinstance(artist, Legend))
    numbers = list(map(str, range(26)))
    assert [text.get_text() for text in key.texts] == numbers
    assert [text.get_text() for text in ax.texts] == numbers
    assert len({tuple(dots.get_facecolor()[0]) for dots in ax.collections[:26]}) == 26
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


@pytest.mark.parametrize("width", [2, 3])
def test_an_outlier_is_drawn_at_the_edge(ax, width):
    records = np.vstack([IRIS, [9999, 0, 9999]])[:, :width]
    reports.plot_clusters(records, summary_for(records, np.arange(151) // 150), ax=ax)
    assert 3 < np.ptp(ax.get_xlim()) < 10
    assert 1 < np.ptp(ax.get_ylim()) < 10
    assert "beyond the axes (1)" in [text.get_text() for text in ax.get_legend().texts]


def test_one_feature_can_be_plotted(ax):
    summary = QKMeans(2, random_state=0).fit(IRIS[:, 1:2]).summary()
    png(reports.plot_clusters(IRIS[:, 1:2], summary, feature_names=["x"], ax=ax).figure)
    assert sum(len(dots.get_offsets()) for dots in ax.collections[:2]) == 150
