"""Plots of one fit, from a fitted model or its summary."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator
from scipy.sparse import issparse
from sklearn.decomposition import PCA

from qkm_runtime.errors import InputError
from qkm_runtime.reports import style
from qkm_runtime.reports.fitted import is_model, summary_of
from qkm_runtime.runs.source import Source
from qkm_runtime.runs.stored import StoredRun
from qkm_runtime.runs.summary import Summary
from qkm_runtime.runs.wording import DOUBTFUL_BELOW
from qkm_runtime.utils.arrays import Floats

_NAMED_CLUSTERS = 12
_LEDGER_COLOURS = {
    "kept": style.COLOURS[0],
    "probes": style.COLOURS[2],
    "register": style.GREY,
    "ancilla": style.COLOURS[1],
    "padding": style.COLOURS[3],
}


def plot_clusters(
    X: Any,
    summary: Any = None,
    *,
    feature_names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The records by cluster, with doubtful ones ringed; above two features, on principal axes.

    `summary` is a fitted model or its summary. A model that has a run folder needs no records.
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
    size = float(np.clip(4000 / len(points), 4, 36))
    for label in range(len(centroids)):
        marker = style.MARKERS[label // len(style.COLOURS) % len(style.MARKERS)]
        x, y = points[labels == label].T
        ax.scatter(x, y, s=size, c=style.colour(label), marker=marker, alpha=0.8, linewidths=0)
    doubtful = np.array(summary.get("confidence", [1.0] * len(labels))) < DOUBTFUL_BELOW
    if doubtful.any():
        note = f"under {DOUBTFUL_BELOW:.0%} confidence ({doubtful.sum():,})"
        x, y = points[doubtful].T
        ax.scatter(x, y, s=size * 3, fc="none", ec=style.INK, linewidths=0.7, label=note)
    x, y = centroids.T
    ax.scatter(x, y, s=110, marker="X", c=style.INK, ec="white", linewidths=0.8, label="centroid")
    for label in range(len(centroids) if len(centroids) <= _NAMED_CLUSTERS else 0):
        place = {"xytext": (7, 5), "textcoords": "offset points"}
        ax.annotate(str(label), (x[label], y[label]), weight="bold", **place)  # type: ignore[arg-type]
    ax.set(xlabel=style.literal(x_label), ylabel=style.literal(y_label))
    style.legend_above(ax, 2)
    return ax


def plot_convergence(summary: Any, *, ax: Axes | None = None) -> Axes:
    """The SSE after each iteration, and how many labels that iteration changed."""
    ax = style.axes(ax)
    steps = summary_of(summary, "iterations")["iterations"]
    numbers, sse = [step["iteration"] for step in steps], [step["sse"] for step in steps]
    ax.plot(numbers, sse, "o-", color=style.colour(0), label="SSE (numbers: labels changed)")
    for step in steps[1:]:
        place = (step["iteration"], step["sse"])
        ax.annotate(
            f"{step['changed']:,}", place, xytext=(3, 7), textcoords="offset points", size=9
        )
    ax.set(xlabel="iteration", ylabel="SSE")
    ax.margins(x=0.08, y=0.15)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    style.legend_above(ax, 1)
    return ax


def plot_ledger(summary: Any, *, ax: Axes | None = None) -> Axes:
    """Where each iteration's samples went."""
    ax = style.axes(ax)
    steps = summary_of(summary, "iterations")["iterations"]
    numbers, bottom = [step["iteration"] for step in steps], np.zeros(len(steps))
    for name, colour in _LEDGER_COLOURS.items():
        samples = np.array([step["ledger"][name] for step in steps])
        if samples.any():
            ax.bar(numbers, samples, 0.7, bottom=bottom, color=colour, label=name)
            bottom += samples
    ax.set(xlabel="iteration", ylabel="samples")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(EngFormatter(sep=""))
    style.legend_above(ax, 5)
    return ax


def draw_elbow(choice: Summary, ax: Axes) -> Axes:
    """The SSE and the silhouette of a sweep over k, with the k that was kept."""
    ax, fits = style.axes(ax), choice["fits"]
    ks, twin = [fit["k"] for fit in fits], style.axes(ax.twinx())
    for index, (own, key, name) in enumerate(
        ((ax, "sse", "SSE"), (twin, "silhouette", "silhouette"))
    ):
        own.plot(
            ks, np.array([fit[key] for fit in fits], dtype=float), "o-", color=style.colour(index)
        )
        own.set_ylabel(name, color=style.colour(index))
    ax.axvline(choice["kept"], color=style.GREY, linestyle="--", label=f"kept, k={choice['kept']}")
    ax.set(xlabel="clusters, k", ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.legend_above(ax, 1)
    return ax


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
    if records.shape[1] == 2 or len(records) < 2 or not np.ptp(records, axis=0).any():
        return records[:, :2], centroids[:, :2], names[:2]
    pca = PCA(2, random_state=0).fit(records)
    shares = enumerate(pca.explained_variance_ratio_, start=1)
    labels = [f"principal component {i} ({share:.0%} of variance)" for i, share in shares]
    return pca.transform(records), pca.transform(centroids), labels
