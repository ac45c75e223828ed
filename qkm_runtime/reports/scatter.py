"""The records of a fit on a plane, by cluster."""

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
from qkm_runtime.reports.fitted import is_model, summary_of
from qkm_runtime.reports.outliers import outlying
from qkm_runtime.reports.reliability import measurement_failure
from qkm_runtime.runs.source import Source
from qkm_runtime.runs.stored import StoredRun
from qkm_runtime.runs.summary import Summary
from qkm_runtime.runs.wording import DOUBTFUL_BELOW
from qkm_runtime.utils.arrays import Floats

# With more clusters than colours, only the centroids' numbers tell them apart.
_MORE_COLOURS = (*colormaps["tab20b"](range(20)), *colormaps["tab20c"](range(13)))
_COLOURS = list(dict.fromkeys(map(to_hex, (*style.COLOURS, *_MORE_COLOURS))))
_LABEL_SIZE = np.array([6.5, 11])  # in points, of one digit


def plot_clusters(
    X: Any,
    summary: Any = None,
    *,
    feature_names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The records by cluster, with doubtful ones ringed; above two features, on principal axes.

    `summary` is a fitted model or its summary. A model that has a run folder needs no records.
    A few records far from all others are drawn at the edge.
    """
    if is_model(X):
        X, summary = summary, X
    # A model loaded from a run of `qkm fit` clustered its records standardised.
    scaling = getattr(summary, "_scaling", None)
    summary = summary_of(summary, "labels")
    if X is None:
        X, feature_names = _stored_records(summary, feature_names)
    ax = style.axes(ax)
    records = np.asarray(X.toarray() if issparse(X) else X, dtype=float)
    labels = np.array(summary["labels"])
    if records.shape != (wanted := (len(labels), len(summary["centroids"][0]))):
        raise InputError(f"X must be the records of that fit, {wanted}; got {records.shape}.")
    if feature_names is None:
        feature_names = [str(name) for name in getattr(X, "columns", [])]
    names = feature_names or [f"feature {i}" for i in range(records.shape[1])]
    centroids = np.array(summary["centroids"])
    if scaling is not None and len(names) > 2:
        records, centroids = scaling.into(records), scaling.into(centroids)
    points, centroids, (x_label, y_label) = _plane(records, centroids, names)
    inner = points[~outlying(points).any(axis=1)]
    low, high = inner.min(axis=0), inner.max(axis=0)
    low, high = low - 0.04 * (high - low), high + 0.04 * (high - low)
    beyond = ((points < low) | (points > high)).any(axis=1)
    points, centroids = points.clip(low, high), centroids.clip(low, high)

    size = float(np.clip(4000 / len(points), 4, 36))
    for label in range(len(centroids)):
        x, y = points[labels == label].T
        ax.scatter(x, y, s=size, **_look(label), alpha=0.8, lw=0)
    doubtful = np.array(summary.get("confidence", [1.0] * len(labels))) < DOUBTFUL_BELOW
    for marked, note, marker, edge in (
        (doubtful, f"under {DOUBTFUL_BELOW:.0%} confidence", "o", style.INK),
        (beyond, "beyond the axes", "D", style.RED),
    ):
        if marked.any():
            (x, y), note = points[marked].T, f"{note} ({marked.sum():,})"
            ax.scatter(x, y, s=size * 3, marker=marker, fc="none", ec=edge, lw=0.7, label=note)
    x, y = centroids.T
    cross = 110 if len(centroids) <= 12 else 45
    ax.scatter(x, y, s=cross, marker="X", c=style.INK, ec="white", lw=0.8, label="centroid")
    ax.set(xlabel=style.literal(x_label), ylabel=style.literal(y_label))
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    style.plain_ticks(ax.xaxis, ax.yaxis)
    _add_key(ax, len(centroids))
    style.legend_above(ax, 3)
    _number(ax, centroids)
    style.stamp_failure(ax, measurement_failure(summary))
    return ax


def _look(label: int) -> dict[str, Any]:
    marker = style.MARKERS[label // len(style.COLOURS) % len(style.MARKERS)]
    return {"color": _COLOURS[label % len(_COLOURS)], "marker": marker}


def _add_key(ax: Axes, count: int) -> None:
    if count > len(_COLOURS):
        return
    dots = [Line2D([], [], ls="", **_look(i)) for i in range(count)]
    key = ax.legend(
        dots,
        map(str, range(count)),
        title="cluster",
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=-(-count // 16),
        frameon=False,
        fontsize=9,
        title_fontsize=9,
        labelspacing=0.3,
        handlelength=0.8,
        handletextpad=0.4,
        columnspacing=0.8,
    )
    # As an artist it outlasts the next legend. Clipped, it would be given no room.
    ax.add_artist(key).set_clip_on(False)


def _number(ax: Axes, centroids: Floats) -> None:
    """Each centroid's number, at the nearest place inside the axes that hides no other."""
    figure = ax.get_figure(root=True)
    assert figure is not None
    ax.autoscale_view()
    # A layout takes the whole figure's time, and a grid's later panels are sized like its first.
    if ax not in figure.axes[2:]:
        style.lay_out(figure)
    to_points = 72 / figure.dpi
    places, (low, high) = ax.transData.transform(centroids) * to_points, ax.bbox.get_points()
    size = _LABEL_SIZE * [len(str(len(centroids) - 1)), 1] + [2, 0]
    low, high = low * to_points + size / 2, high * to_points - size / 2
    turns = np.exp(1j * np.pi * (1 + np.arange(12)) / 6)
    steps = np.array([radius * turn for radius, turn in product(range(14, 90, 9), turns)])
    offsets, taken = np.c_[steps.real, steps.imag], np.empty((0, 2))
    for label, place in enumerate(places):
        tried = place + offsets
        clashes = ((tried < low) | (tried > high)).any(axis=1).astype(int)
        for others, room in ((taken, size), (places, size / 2 + 3)):
            clashes += (np.abs(tried[:, None] - others) < room).all(axis=2).sum(axis=1)
        if clashes[best := clashes.argmin()]:
            continue
        taken = np.vstack([taken, tried[best]])
        line = {"arrowstyle": "-", "lw": 0.6, "color": style.INK, "shrinkA": 0, "shrinkB": 3}
        ax.annotate(
            str(label),
            centroids[label],
            offsets[best],
            textcoords="offset points",
            arrowprops=line if best >= len(turns) else None,
            ha="center",
            va="center",
            size=9,
            weight="bold",
            in_layout=False,
            path_effects=[withStroke(linewidth=2.5, foreground="white")],
        )


def _stored_records(summary: Summary, names: Sequence[str] | None) -> tuple[Floats, Sequence[str]]:
    fits = StoredRun(summary["run_dir"]).fits if summary.get("run_dir") else []
    for fit in fits:
        if fit.summary and fit.summary["labels"] == summary["labels"]:
            source = Source.of(fit.problem, fit.notes)
            return source.own_units(fit.problem.records), names or source.feature_names
    raise InputError(
        "This model has no run folder with its records, so give them: plot_clusters(X, model)."
    )


def _plane(
    records: Floats, centroids: Floats, names: Sequence[str]
) -> tuple[Floats, Floats, Sequence[str]]:
    if records.shape[1] == 1:
        rows = np.arange(len(records))
        middle = np.full(len(centroids), rows.mean())
        return np.c_[records, rows], np.c_[centroids, middle], (names[0], "record")
    # Outliers would turn the principal axes to themselves.
    radii = np.linalg.norm(records - np.median(records, axis=0), axis=1)
    inner = records[~outlying(radii)]
    if records.shape[1] == 2 or len(inner) < 2 or not np.ptp(inner, axis=0).any():
        return records[:, :2], centroids[:, :2], names[:2]
    pca = PCA(2, random_state=0).fit(inner)
    shares = enumerate(pca.explained_variance_ratio_, start=1)
    labels = [f"principal component {i} ({share:.0%} of variance)" for i, share in shares]
    return pca.transform(records), pca.transform(centroids), labels
