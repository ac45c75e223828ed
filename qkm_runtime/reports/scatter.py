"""Plot the records of a fit on a plane, coloured by cluster."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from scipy.sparse import issparse
from sklearn.decomposition import PCA

from qkm_runtime.errors import InputError
from qkm_runtime.reports import style
from qkm_runtime.reports.fit_plots import as_summary, is_model
from qkm_runtime.reports.reliability import measurement_failure
from qkm_runtime.runs.source import Source
from qkm_runtime.runs.stored import StoredRun
from qkm_runtime.runs.summary import Summary
from qkm_runtime.runs.wording import DOUBTFUL_BELOW, cluster_count, is_kernel
from qkm_runtime.utils.arrays import Bools, Floats

# With more clusters than colours, only the centroids' numbers tell them apart.
_MORE_COLOURS = (*colormaps["tab20b"](range(20)), *colormaps["tab20c"](range(13)))
_COLOURS = list(dict.fromkeys(map(to_hex, (*style.COLOURS, *_MORE_COLOURS))))
_KEY_ROWS = 16
# The width and height of one digit of a centroid's number, in points.
_DIGIT_SIZE = np.array([6.5, 11])
# At most this share of a column's values, at each end, can be outliers.
_MAX_OUTLIER_SHARE = 0.02


def plot_clusters(
    X: Any,
    summary: Any = None,
    *,
    feature_names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the records by cluster, with a colour key and a ring on labels under 90% confidence.

    More than two features are projected onto their principal axes. A few records that are far from
    all the others are drawn at the edge.

    Args:
        X: The records of the fit, with the shape (n_records, n_features). A model that has a run
            folder can be given here alone.
        summary: The fitted model, or its summary.
        feature_names: Names for the axes. The default is a data frame's columns.
        ax: The axes to draw on. The default is a new figure's.

    Example:
        >>> from matplotlib.figure import Figure
        >>> from qkm_runtime import QKMeans
        >>> X = [[0, 0], [0, 1], [5, 5], [5, 6]]
        >>> model = QKMeans(2, random_state=0).fit(X)
        >>> ax = plot_clusters(X, model, feature_names=["mass", "size"], ax=Figure().subplots())
        >>> ax.get_xlabel()
        'mass'
    """
    if is_model(X):
        X, summary = summary, X
    # A model loaded from a run of `qkm fit` clustered its records standardised.
    scaling = getattr(summary, "_scaling", None)
    summary = as_summary(summary, "labels")
    if X is None:
        X, stored_names = _stored_records(summary)
        feature_names = feature_names or stored_names
    ax = style.styled_axes(ax)
    records = np.asarray(X.toarray() if issparse(X) else X, dtype=float)
    n_features = summary["n_features"] if is_kernel(summary) else len(summary["centroids"][0])
    fit_shape = (len(summary["labels"]), n_features)
    if records.shape != fit_shape:
        raise InputError(f"X must be the records of that fit, {fit_shape}; got {records.shape}.")
    # A kernel fit's centres are in the feature space, so its landmarks are marked instead.
    marks = records[summary["landmarks"]] if is_kernel(summary) else np.array(summary["centroids"])
    if feature_names is None:
        feature_names = [str(name) for name in getattr(X, "columns", [])]
    names = feature_names or [f"feature {i}" for i in range(records.shape[1])]
    if scaling is not None and len(names) > 2:
        records = scaling.to_points(records)
        marks = scaling.to_points(marks)

    points, marks, (x_label, y_label) = _project(records, marks, names)
    low, high = _view_limits(points)
    is_beyond_axes = np.asarray(((points < low) | (points > high)).any(axis=1))
    marks = marks.clip(low, high)
    _draw_records(ax, points.clip(low, high), summary, is_beyond_axes)
    if is_kernel(summary):
        ax.scatter(
            marks[:, 0], marks[:, 1], s=28, marker="+", c=style.INK, lw=0.8, label="landmark"
        )
    else:
        _draw_centroids(ax, marks)
    ax.set(xlabel=style.plain_label(x_label), ylabel=style.plain_label(y_label))
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    style.plain_ticks(ax.xaxis, ax.yaxis)
    _add_colour_key(ax, cluster_count(summary))
    style.legend_above(ax, 3)
    if not is_kernel(summary):
        # This comes after the legends, since it needs the axes' final size.
        _number_centroids(ax, marks)
    style.stamp_failure(ax, measurement_failure(summary))
    return ax


def find_outliers(values: Floats) -> Bools:
    """Mark the few values that lie further from the bulk of their column than the bulk is wide.

    Those would take over a plot's axes or a table's averages. A column whose bulk is one value, as
    a rare category's is, has none. The result has the shape of `values`.
    """
    n_extreme = max(int(_MAX_OUTLIER_SHARE * len(values)), min(len(values) // 10, 3))
    low, high = np.sort(values, axis=0)[[n_extreme, -1 - n_extreme]]
    width = np.where(high > low, high - low, np.inf)
    return np.asarray((values < low - width) | (values > high + width))


def _stored_records(summary: Summary) -> tuple[Floats, Sequence[str]]:
    """Return the fit's records, in the user's units, and their features' names, from its folder."""
    fits = StoredRun(summary["run_dir"]).fits if summary.get("run_dir") else []
    for fit in fits:
        if fit.summary and fit.summary["labels"] == summary["labels"]:
            source = Source.from_notes(fit.problem, fit.notes)
            return source.to_table_units(fit.problem.records), source.feature_names
    raise InputError(
        "This model has no run folder with its records, so give them: plot_clusters(X, model)."
    )


def _project(
    records: Floats, centroids: Floats, names: Sequence[str]
) -> tuple[Floats, Floats, Sequence[str]]:
    """Return the records and the centroids in two dimensions, and the names of those."""
    if records.shape[1] == 1:
        rows = np.arange(len(records))
        middle = np.full(len(centroids), rows.mean())
        return np.c_[records, rows], np.c_[centroids, middle], (names[0], "record")
    # Outliers would turn the principal axes to themselves.
    radii = np.linalg.norm(records - np.median(records, axis=0), axis=1)
    inliers = records[~find_outliers(radii)]
    if records.shape[1] == 2 or len(inliers) < 2 or not np.ptp(inliers, axis=0).any():
        return records[:, :2], centroids[:, :2], names[:2]
    pca = PCA(2, random_state=0).fit(inliers)
    labels = [
        f"principal component {number} ({share:.0%} of variance)"
        for number, share in enumerate(pca.explained_variance_ratio_, start=1)
    ]
    return pca.transform(records), pca.transform(centroids), labels


def _view_limits(points: Floats) -> tuple[Floats, Floats]:
    """Return the lower and upper corners of a box around all points but the outliers."""
    inliers = points[~find_outliers(points).any(axis=1)]
    margin = 0.04 * np.ptp(inliers, axis=0)
    return inliers.min(axis=0) - margin, inliers.max(axis=0) + margin


def _draw_records(ax: Axes, points: Floats, summary: Summary, is_beyond_axes: Bools) -> None:
    labels = np.array(summary["labels"])
    size = float(np.clip(4000 / len(points), 4, 36))
    for label in range(cluster_count(summary)):
        x, y = points[labels == label].T
        ax.scatter(x, y, s=size, **_cluster_style(label), alpha=0.8, lw=0)

    def outline(chosen: Bools, meaning: str, marker: str, colour: str) -> None:
        if chosen.any():
            x, y = points[chosen].T
            entry = f"{meaning} ({chosen.sum():,})"
            ax.scatter(x, y, s=size * 3, marker=marker, fc="none", ec=colour, lw=0.7, label=entry)

    # A classical fit's summary has no confidence.
    confidence = np.array(summary.get("confidence", [1.0] * len(labels)))
    outline(confidence < DOUBTFUL_BELOW, f"under {DOUBTFUL_BELOW:.0%} confidence", "o", style.INK)
    outline(is_beyond_axes, "beyond the axes", "D", style.RED)


def _draw_centroids(ax: Axes, centroids: Floats) -> None:
    x, y = centroids.T
    size = 110 if len(centroids) <= 12 else 45
    ax.scatter(x, y, s=size, marker="X", c=style.INK, ec="white", lw=0.8, label="centroid")


def _cluster_style(label: int) -> dict[str, Any]:
    marker = style.MARKERS[label // len(style.COLOURS) % len(style.MARKERS)]
    return {"color": _COLOURS[label % len(_COLOURS)], "marker": marker}


def _add_colour_key(ax: Axes, n_clusters: int) -> None:
    if n_clusters > len(_COLOURS):
        return
    dots = [Line2D([], [], ls="", **_cluster_style(label)) for label in range(n_clusters)]
    key = ax.legend(
        dots,
        map(str, range(n_clusters)),
        title="cluster",
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=math.ceil(n_clusters / _KEY_ROWS),
        frameon=False,
        fontsize=9,
        title_fontsize=9,
        labelspacing=0.3,
        handlelength=0.8,
        handletextpad=0.4,
        columnspacing=0.8,
    )
    # As an artist it is not replaced by the next legend. Clipped, it would be given no room.
    ax.add_artist(key).set_clip_on(False)


def _number_centroids(ax: Axes, centroids: Floats) -> None:
    """Write each centroid's number at the nearest place inside the axes where it hides nothing.

    A number that finds no such place is left out. All lengths here are in points.
    """
    figure = ax.get_figure(root=True)
    assert figure is not None
    ax.autoscale_view()
    # Laying out the whole figure is slow, and a grid's later panels are sized like its first.
    if ax not in figure.axes[2:]:
        style.lay_out(figure)
    points_per_pixel = 72 / figure.dpi
    crosses = ax.transData.transform(centroids) * points_per_pixel
    n_digits = len(str(len(centroids) - 1))
    text_size = _DIGIT_SIZE * [n_digits, 1] + [2, 0]
    corners = ax.bbox.get_points() * points_per_pixel
    low = corners[0] + text_size / 2
    high = corners[1] - text_size / 2

    # The places to try lie on rings around a centroid, nearest ring first.
    directions = np.exp(1j * np.pi * (1 + np.arange(12)) / 6)
    rings = np.array([radius * turn for radius, turn in product(range(14, 90, 9), directions)])
    offsets = np.c_[rings.real, rings.imag]

    texts = np.empty((0, 2))
    leader_line = {"arrowstyle": "-", "lw": 0.6, "color": style.INK, "shrinkA": 0, "shrinkB": 3}
    for label, cross in enumerate(crosses):
        candidates = cross + offsets
        is_free = (
            ((candidates >= low) & (candidates <= high)).all(axis=1)
            & ~_is_near(candidates, texts, text_size)
            & ~_is_near(candidates, crosses, text_size / 2 + 3)
        )
        if not is_free.any():
            continue
        nearest = is_free.argmax()
        texts = np.vstack([texts, candidates[nearest]])
        is_on_first_ring = nearest < len(directions)
        ax.annotate(
            str(label),
            centroids[label],
            offsets[nearest],
            textcoords="offset points",
            arrowprops=None if is_on_first_ring else leader_line,
            ha="center",
            va="center",
            size=9,
            weight="bold",
            in_layout=False,
            path_effects=[withStroke(linewidth=2.5, foreground="white")],
        )


def _is_near(points: Floats, others: Floats, distance: Floats) -> Bools:
    """Mark the points that have one of `others` within `distance`, both across and up."""
    is_close = np.all(np.abs(points[:, None] - others) < distance, axis=2)
    return np.asarray(np.any(is_close, axis=1))
