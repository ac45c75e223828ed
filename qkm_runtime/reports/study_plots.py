"""A study's medians and quartiles."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from qkm_runtime.errors import InputError
from qkm_runtime.reports import style
from qkm_runtime.reports.study_rows import (
    MEASURES,
    TITLES,
    Group,
    Row,
    describe,
    grouped,
    varying,
)
from qkm_runtime.utils.checks import check_choice

_NUMERIC = ("noise_scale", "k", "shots", "block_size", "n_records")
_MOST_LINES = 8
_LOG_ABOVE_RATIO = 12


def plot_study(
    rows: Sequence[Row],
    measure: str = "agreement",
    *,
    data: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One measure on one data set: lines against a numeric factor if one varies, else dots."""
    check_choice("measure", measure, MEASURES)
    names = list(dict.fromkeys(row["data"] for row in rows))
    if not names:
        raise InputError("The study has no rows to plot.")
    if data is None and len(names) != 1:
        raise InputError(f"The study has the data sets {', '.join(names)}. Choose one with data=.")
    check_choice("data", data or names[0], tuple(names))
    ax = style.axes(ax)
    rows = [row for row in rows if row["data"] == (data or names[0])]
    groups = [group for group in grouped(rows) if group.quartiles(measure)]
    shown, across = varying(rows), _numeric_factor(rows)
    if across:
        _lines(ax, groups, measure, across, [name for name in shown if name != across])
    else:
        _dots(ax, grouped(rows), measure, shown)
    values = ax.yaxis if across else ax.xaxis
    values.set_label_text(TITLES.get(measure, measure))
    values.grid(True, color=style.FAINT)
    ax.set_axisbelow(True)
    if measure in ("agreement", "similarity", "nearest", "kept_share"):
        values.set_major_formatter(PercentFormatter(1))
        low, high = values.get_view_interval()
        values.set_view_interval(low, min(high, 1 + (1 - low) / 30), ignore=True)
    return ax


def study_figure(rows: Sequence[Row], data: str, measure: str) -> Figure:
    own = [row for row in rows if row["data"] == data]
    height = 4.2 if _numeric_factor(own) else min(1.2 + 0.28 * len(grouped(own)), 60)
    return style.drawn(lambda ax: plot_study(own, measure, ax=ax), height)


def overview_figure(rows: Sequence[Row]) -> Figure:
    """A row of panels for each data set."""
    names = list(dict.fromkeys(row["data"] for row in rows))
    by_data = [[row for row in rows if row["data"] == name] for name in names]
    heights = [4.2 if _numeric_factor(r) else 1.4 + 0.28 * len(grouped(r)) for r in by_data]
    figure = style.new_figure(16, min(sum(heights), 120))
    panels = figure.subplots(len(names), len(TITLES), squeeze=False, height_ratios=heights)
    for name, own, row in zip(names, by_data, panels, strict=True):
        for measure, ax in zip(TITLES, row, strict=True):
            plot_study(own, measure, ax=ax).set_title(
                style.literal(name), loc="right", weight="bold"
            )
    return figure


def _numeric_factor(rows: Sequence[Row]) -> str | None:
    shown = varying(rows)
    for factor in (name for name in _NUMERIC if name in shown):
        rest = [name for name in shown if name != factor]
        lines = {describe(group.factors, rest) for group in grouped(rows)}
        if len(lines) <= _MOST_LINES and not any(isinstance(row[factor], str) for row in rows):
            return factor
    return None


def _label(group: Group, shown: list[str]) -> str:
    # A comparator's or a backend's label is the user's text.
    return style.literal(describe(group.factors, shown), max_length=200)


def _lines(ax: Axes, groups: list[Group], measure: str, across: str, shown: list[str]) -> None:
    lines: dict[str, list[Group]] = defaultdict(list)
    for group in groups:
        lines[_label(group, shown)].append(group)
    for i, (label, members) in enumerate(lines.items()):
        if members[0].factors[across] is None:
            # The factor does not apply, as noise does not to a classical baseline.
            level = members[0].median(measure) or 0.0
            failures = ", ".join(members[0].measurement_failures())
            label = f"{label} ({failures})" if failures else label
            ax.axhline(level, color=style.colour(i), linestyle="--", linewidth=1, label=label)
            continue
        members.sort(key=lambda group: group.factors[across])
        x = [group.factors[across] for group in members]
        low, middle, high = np.array([group.quartiles(measure) for group in members]).T
        # A dotted line leads to a failed measurement, so that it does not read as a trend.
        failed = np.array([bool(group.measurement_failures()) for group in members])
        ax.plot(x, np.where(failed, np.nan, middle), "o-", color=style.colour(i), ms=4, label=label)
        if failed.any():
            ax.plot(x, middle, "o:", color=style.colour(i), ms=4, linewidth=1)
        ax.fill_between(x, low, high, color=style.colour(i), alpha=0.15, linewidth=0)
    style.mark_failures(
        ax,
        [
            (kind, group.factors[across], group.median(measure) or 0.0)
            for group in groups
            for kind in group.measurement_failures()
            if group.factors[across] is not None
        ],
    )
    ticks = sorted({g.factors[across] for g in groups if g.factors[across] is not None})
    if ticks and ticks[0] > 0 and ticks[-1] / ticks[0] > _LOG_ABOVE_RATIO:
        ax.set_xscale("log")
        ax.minorticks_off()
    if len(ticks) <= 10:
        ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_xlabel(across.replace("_", " "))
    if lines:
        style.legend_above(ax, 2 if max(map(len, lines)) < 28 else 1)


def _dots(ax: Axes, groups: list[Group], measure: str, shown: list[str]) -> None:
    failures = []
    for i, group in enumerate(groups):
        if (quartiles := group.quartiles(measure)) is None:
            continue
        low, middle, high = quartiles
        ink = style.colour(0) if group.factors["method"] == "quantum" else style.GREY
        ax.errorbar(middle, i, xerr=[[middle - low], [high - middle]], fmt="o", color=ink)
        failures += [(kind, middle, i) for kind in group.measurement_failures()]
    style.mark_failures(ax, failures)
    style.legend_above(ax, 2)
    ax.set_yticks(range(len(groups)), [_label(group, shown) for group in groups])
    ax.set_ylim(len(groups) - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=4)
