"""Plots of one fit, from a fitted model or its summary."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator

from qkm_runtime.reports import style
from qkm_runtime.reports.fitted import summary_of
from qkm_runtime.reports.reliability import measurement_failure
from qkm_runtime.runs.summary import Summary

_LEDGER_COLOURS = {
    "kept": style.COLOURS[0],
    "probes": style.COLOURS[2],
    "register": style.GREY,
    "ancilla": style.COLOURS[1],
    "padding": style.COLOURS[3],
}


def plot_convergence(summary: Any, *, ax: Axes | None = None) -> Axes:
    """The SSE after each iteration, and how many labels that iteration changed."""
    ax = style.axes(ax)
    summary = summary_of(summary, "iterations")
    steps = summary["iterations"]
    style.stamp_failure(ax, measurement_failure(summary))
    numbers, sse = [step["iteration"] for step in steps], [step["sse"] for step in steps]
    ax.plot(numbers, sse, "o-", color=style.colour(0), label="SSE (numbers: labels changed)")
    for step in steps[1:]:
        place = (step["iteration"], step["sse"])
        ax.annotate(
            f"{step['changed']:,}", place, xytext=(3, 7), textcoords="offset points", size=9
        )
    ax.set(xlabel="iteration", ylabel="SSE")
    ax.margins(x=0.08, y=0.15)
    style.plain_ticks(ax.yaxis)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    style.legend_above(ax, 1)
    return ax


def plot_ledger(summary: Any, *, ax: Axes | None = None) -> Axes:
    """Where each iteration's samples went."""
    ax = style.axes(ax)
    summary = summary_of(summary, "iterations")
    steps = summary["iterations"]
    style.stamp_failure(ax, measurement_failure(summary))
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
    style.mark_failures(ax, [(measurement_failure(fit), fit["k"], fit["sse"]) for fit in fits])
    ax.axvline(choice["kept"], color=style.GREY, linestyle="--", label=f"kept, k={choice['kept']}")
    ax.set(xlabel="clusters, k", ylim=(0, None))
    style.plain_ticks(ax.yaxis)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.legend_above(ax, 3)
    return ax
