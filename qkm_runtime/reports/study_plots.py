"""Plot a study's medians and quartiles over seeds.

A *series* is the groups of runs that differ only in the factor on the x axis. Runs that differ in
anything but their seed are never pooled: each combination of the other factors is its own series.
"""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import PercentFormatter

from qkm_runtime.errors import InputError
from qkm_runtime.reports import style
from qkm_runtime.reports.reliability import SIGNAL_LOST
from qkm_runtime.reports.study_rows import (
    FACTORS,
    MEASURES,
    SHARES,
    Group,
    Row,
    checked_rows,
    count_measurement_failures,
    describe_value,
    format_value,
    group_rows,
    naming_factors,
    varying_factors,
)
from qkm_runtime.utils.checks import check_choice

# The factors that can be the x axis without being asked for, in order of preference.
_NUMERIC_FACTORS = (
    "noise_scale",
    "k",
    "shots",
    "block_size",
    "n_records",
    "n_init",
    "label_error",
    "target_qpu_seconds",
    "n_landmarks",
)
_MAX_DEFAULT_LINES = 8
_MAX_PANELS = 24
# The measures that end at 1, and so compare between data sets.
_BOUNDED_MEASURES = (*SHARES, "ari", "v_measure", "silhouette")
_MAX_PANELS_IN_A_ROW = 4
# A linear axis is easier to read, so a logarithmic one must cut the unevenness to this share of it.
# Tuned so that 1, 2, 4 is linear, and 1, 2, 4, 8 is not.
_MAX_LOG_UNEVENNESS = 0.85
# On a logarithmic axis that has 0, the distance from 0 to the next value, in decades.
_DECADES_FROM_ZERO = 0.4
_LEGEND_STYLE: dict[str, Any] = {
    "frameon": False,
    "fontsize": 9,
    "handlelength": 2.6,
    "columnspacing": 1.2,
}
# The inches of a panel that its y axis takes, and so its legend cannot.
_Y_AXIS_WIDTH = 0.7
# Seven markers against eight colours, so that a pair repeats only after 56 series.
_MARKERS = ("o", "s", "^", "D", "v", "P", "<")
# A dotted line is kept for failed measurements.
_DASHES = ("-", (0, (5, 2)), (0, (5, 1.5, 1, 1.5)), (0, (2.5, 2.5)))
_BASELINE_COLOURS = (style.INK, style.GREY)
_BASELINE_MARKERS = ("x", "+", "1", "2")


class _Look(NamedTuple):
    """How a series is drawn."""

    colour: str
    marker: str
    dashes: Any


@dataclass(frozen=True)
class _Plan:
    """What all the panels of one figure share.

    Attributes:
        measure: The measure that is plotted.
        x: The factor on the x axis, or None for a plot of dots.
        ticks: That factor's values, in order.
        shown: The factors that name a series.
        looks: Each series' look, by its name.
    """

    measure: str
    x: str | None
    ticks: list[Any]
    shown: list[str]
    looks: dict[str, _Look]

    @property
    def x_is_numeric(self) -> bool:
        """Return whether the x axis is a scale, and not a list of categories."""
        return all(map(_is_number, self.ticks))


def plot_study(
    rows: Sequence[Row],
    measure: str = "agreement",
    *,
    data: str | None = None,
    x: str | None = None,
    hue: str | None = None,
    col: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
) -> Axes:
    """Plot one measure's medians and quartiles over seeds.

    A baseline to which `x` or `col` does not apply is a level line, or is in every panel. A median
    that includes a failed measurement is outlined in red. A numeric x axis is logarithmic if that
    spreads its values clearly more evenly, and its label then says so.

    Args:
        rows: What `run_study` or `load_study` returns, a part of that, or a data frame of it.
        measure: A numeric column of the rows, such as "ari" or "qpu_seconds".
        data: The data set, if the study has several and they are not `x`, `hue` or `col`.
        x: The factor on the x axis. The default is a numeric one that varies. If there is none,
            the plot has a dot for each combination of factors.
        hue: The factor that chooses the colour. Series of one colour differ in marker and dashes.
            By default each series has its own colour and marker.
        col: The factor that has a panel for each of its values.
        ax: The axes to draw on, or with `col` one for each panel. The default is a new figure's.

    Returns:
        The first panel's axes. Their `figure` holds the others, and saves as PNG, PDF or SVG.
    """
    check_choice("measure", measure, tuple(MEASURES))
    rows = checked_rows(rows)
    roles = {"x": x, "hue": hue, "col": col}
    if data is not None or "data" not in roles.values():
        rows = _rows_of_data_set(rows, data)
    _check_roles(rows, roles)
    groups = group_rows(rows)
    if measure in ("ari", "accuracy") and not any(group.quartiles(measure) for group in groups):
        raise InputError(
            f"No run has the measure {measure!r}, which needs a finished run and the true classes. "
            "Give those as data=(X, y), or name them with label_column."
        )

    plan = _make_plan(rows, measure, x or default_x_factor(rows, hue, col), hue, col)
    panel_values = _values_in_order(groups, col) if col else [None]
    panels = _panels(ax, len(panel_values), plan)
    for panel, value in zip(panels, panel_values, strict=True):
        in_panel = [group for group in groups if not col or group.factors[col] in (value, None)]
        if plan.x:
            _draw_series(panel, in_panel, plan)
        else:
            _draw_dots(panel, in_panel, plan, coloured=hue is not None)
        if col:
            title = describe_value(col, value, titled=True)
            panel.set_title(_wrapped(title, 32), fontsize=10)
        _label_measure_axis(panel, plan)
    if col != "data" or measure in _BOUNDED_MEASURES:
        _share_measure_range(panels, plan, owns_figure=ax is None)
    _add_legend(panels, owns_figure=ax is None)
    return panels[0]


def default_x_factor(
    rows: Sequence[Row], hue: str | None = None, col: str | None = None
) -> str | None:
    """Choose a varying numeric factor for the x axis, unless each would leave too many lines."""
    varying = varying_factors(rows)
    groups = group_rows(rows)
    for factor in _NUMERIC_FACTORS:
        if factor not in varying or factor in (hue, col):
            continue
        if not all(map(_is_number, _values_in_order(groups, factor))):
            continue
        others = [name for name in varying if name not in (factor, col)]
        if len({group.describe(others) for group in groups}) <= _MAX_DEFAULT_LINES:
            return factor
    return None


# Deciding what to draw


def _rows_of_data_set(rows: list[Row], data: str | None) -> list[Row]:
    """Return the rows of the named data set, or of the only one."""
    names = tuple(dict.fromkeys(row["data"] for row in rows))
    if data is None:
        if len(names) > 1:
            raise InputError(
                f"The study has the data sets {', '.join(names)}. Choose one with data=, or give "
                "each a panel with col='data'."
            )
        return rows
    check_choice("data", data, names)
    return [row for row in rows if row["data"] == data]


def _check_roles(rows: list[Row], roles: dict[str, str | None]) -> None:
    """Check that `x`, `hue` and `col` name different factors, each of which applies to some run."""
    factors = [factor for factor in roles.values() if factor is not None]
    for role, factor in roles.items():
        if factor is None:
            continue
        check_choice(role, factor, tuple(FACTORS))
        if all(row[factor] is None for row in rows):
            raise InputError(f"{role}={factor!r} names a factor that applies to none of the runs.")
        if factors.count(factor) > 1:
            raise InputError(f"x, hue and col must name different factors; {factor!r} is repeated.")


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _values_in_order(groups: Sequence[Group], factor: str) -> list[Any]:
    """Return a factor's values: any numbers in rising order, and then the rest in the study's."""
    values = dict.fromkeys(group.factors[factor] for group in groups)
    numbers = sorted(filter(_is_number, values))
    return numbers + [value for value in values if value is not None and not _is_number(value)]


def _make_plan(
    rows: list[Row], measure: str, x: str | None, hue: str | None, col: str | None
) -> _Plan:
    groups = group_rows(rows)
    shown = [name for name in naming_factors(rows) if name not in (x, hue, col)]
    if hue is not None and hue not in ("method", "delta"):
        shown.insert(0, hue)
    series = {_series_name(group, shown, x): group for group in groups}
    ticks = _values_in_order(groups, x) if x else []
    return _Plan(measure, x, ticks, shown, _choose_looks(series, shown, hue))


def _series_name(group: Group, shown: Sequence[str], x: str | None) -> str:
    name = group.describe(shown, titled=True)
    # δ is a part of its baseline's name, so as the x axis it must be taken out of that.
    return name.replace(f", δ={group.factors['delta']}", "", 1) if x == "delta" else name


def _choose_looks(series: dict[str, Group], shown: list[str], hue: str | None) -> dict[str, _Look]:
    """Give each series a look. Baselines are grey, unless the `hue` applies to them."""
    looks = {}
    colour_keys: dict[object, int] = {}
    dash_keys: dict[str, int] = {}
    n_grey = 0
    for name, group in series.items():
        if group.is_baseline and (hue is None or group.factors[hue] is None):
            colour = _BASELINE_COLOURS[n_grey % len(_BASELINE_COLOURS)]
            marker = _BASELINE_MARKERS[n_grey % len(_BASELINE_MARKERS)]
            looks[name] = _Look(colour, marker, _DASHES[1 + n_grey % (len(_DASHES) - 1)])
            n_grey += 1
            continue
        colour_key = group.factors[hue] if hue else name
        dash_key = group.describe([factor for factor in shown if factor != hue]) if hue else ""
        colour = style.colour(colour_keys.setdefault(colour_key, len(colour_keys)))
        dashes = _DASHES[dash_keys.setdefault(dash_key, len(dash_keys)) % len(_DASHES)]
        looks[name] = _Look(colour, _MARKERS[(len(looks) - n_grey) % len(_MARKERS)], dashes)
    return looks


def _panels(ax: Axes | Sequence[Axes] | None, n_panels: int, plan: _Plan) -> list[Axes]:
    """Return the user's axes, or those of a new figure, in our style."""
    if ax is not None:
        given = list(np.ravel(np.array(ax, dtype=object)))
        if len(given) != n_panels:
            raise InputError(
                f"The plot has {n_panels} panel(s), and ax has {len(given)} axes. Give one for "
                "each panel, or leave ax out."
            )
        return [style.styled_axes(panel) for panel in given]
    if n_panels > _MAX_PANELS:
        raise InputError(f"col would make {n_panels} panels, and the limit is {_MAX_PANELS}.")

    # pyplot is imported only here, so that reports never start a window system.
    import matplotlib.pyplot as plt

    n_columns = min(n_panels, _MAX_PANELS_IN_A_ROW)
    n_rows = -(-n_panels // n_columns)
    width = 0.8 + 3.1 * n_columns
    height = 0.7 + 2.9 * n_rows
    if n_panels == 1:
        width, height = plt.rcParams["figure.figsize"]
    if plan.x is None:
        # A plot of dots needs a line for each group, and room for its name.
        height = min(max(height, n_rows * (1 + 0.25 * len(plan.looks))), 60)
        width = max(width, 3.1 * n_columns + 0.07 * min(max(map(len, plan.looks)), 200))
    figure = plt.figure(figsize=(width, height), layout="constrained")
    return [
        style.styled_axes(figure.add_subplot(n_rows, n_columns, number + 1))
        for number in range(n_panels)
    ]


# Drawing


def _draw_series(ax: Axes, groups: list[Group], plan: _Plan) -> None:
    """Draw each series of one panel against the x factor."""
    x = str(plan.x)
    lines: dict[str, list[Group]] = {}
    levels = {}
    for group in groups:
        if not group.quartiles(plan.measure):
            continue
        name = _series_name(group, plan.shown, plan.x)
        if group.factors[x] is None:
            # The factor does not apply, as noise does not to a classical baseline.
            levels[name] = group
        else:
            lines.setdefault(name, []).append(group)

    failed_points = []
    for number, (name, members) in enumerate(lines.items()):
        members.sort(key=lambda group: plan.ticks.index(group.factors[x]))
        values = [group.factors[x] for group in members]
        if plan.x_is_numeric:
            positions = values
            _draw_line(ax, positions, members, plan, name)
        else:
            # The series stand side by side, so that their bars do not hide each other.
            offset = 0.6 * ((number + 0.5) / len(lines) - 0.5)
            positions = [plan.ticks.index(value) + offset for value in values]
            _draw_points(ax, positions, members, plan, name)
        for position, group in zip(positions, members, strict=True):
            median = group.median(plan.measure) or 0.0
            for kind in count_measurement_failures(group.runs):
                failed_points.append((kind, position, median))
    for name, group in levels.items():
        _draw_level(ax, group, plan, name)
    _mark_failures(ax, failed_points)
    _label_x_axis(ax, plan)


def _mark_failures(ax: Axes, points: Sequence[tuple[str, float, float]]) -> None:
    """Give each (kind of failure, x, y) one mark. Where both kinds meet, a lost signal is shown."""
    kinds: dict[tuple[float, float], str] = {}
    for kind, x, y in points:
        if kind == SIGNAL_LOST or (x, y) not in kinds:
            kinds[x, y] = kind
    style.mark_failures(ax, [(kind, x, y) for (x, y), kind in kinds.items()])


def _marker_style(look: _Look) -> dict[str, Any]:
    # Hollow markers stay visible where series coincide.
    return {"color": look.colour, "marker": look.marker, "ms": 6, "mfc": "none", "mew": 1.2}


def _label(name: str) -> str:
    # A comparator's or a backend's label is the user's text. A legend skips one that starts with _.
    label = style.plain_label(name, max_length=200)
    return f" {label}" if label.startswith("_") else label


def _draw_level(ax: Axes, group: Group, plan: _Plan, name: str) -> None:
    look = plan.looks[name]
    if kinds := count_measurement_failures(group.runs):
        name = f"{name} ({', '.join(kinds)})"
    dashes = _DASHES[1] if look.dashes == "-" else look.dashes
    median = group.median(plan.measure) or 0.0
    line = ax.axhline(median, color=look.colour, linestyle=dashes, linewidth=1, label=_label(name))
    if not group.is_baseline:
        line.set(**_marker_style(look), clip_on=False)


def _draw_line(ax: Axes, x: list[float], groups: list[Group], plan: _Plan, name: str) -> None:
    look = plan.looks[name]
    low, middle, high = np.array([group.quartiles(plan.measure) for group in groups]).T
    # Only a dotted line leads to a failed measurement, so that it does not read as a trend.
    has_failure = np.array([bool(count_measurement_failures(group.runs)) for group in groups])
    sound = np.where(has_failure, np.nan, middle)
    ax.plot(x, sound, linestyle=look.dashes, label=_label(name), **_marker_style(look))
    if has_failure.any():
        ax.plot(x, middle, linestyle=":", linewidth=1, **_marker_style(look))
    ax.fill_between(x, low, high, color=look.colour, alpha=0.15, linewidth=0)


def _draw_points(ax: Axes, x: list[float], groups: list[Group], plan: _Plan, name: str) -> None:
    look = plan.looks[name]
    low, middle, high = np.array([group.quartiles(plan.measure) for group in groups]).T
    ax.plot(x, middle, linestyle="none", label=_label(name), **_marker_style(look))
    ax.vlines(x, low, high, color=look.colour)


def _draw_dots(ax: Axes, groups: list[Group], plan: _Plan, *, coloured: bool) -> None:
    """Draw each group on a row of its own, as a dot with a bar that spans the quartiles."""
    names = [_series_name(group, plan.shown, None) for group in groups]
    # Every panel has the same rows, so that they can be read across.
    all_names = list(plan.looks)
    failed_points = []
    for name, group in zip(names, groups, strict=True):
        quartiles = group.quartiles(plan.measure)
        if quartiles is None:
            continue
        low, middle, high = quartiles
        y = all_names.index(name)
        look = _Look(style.GREY, "s", "") if group.is_baseline else _Look(style.colour(0), "o", "")
        if coloured:
            look = plan.looks[name]
        span = [[middle - low], [high - middle]]
        ax.errorbar(middle, y, xerr=span, marker=look.marker, color=look.colour)
        failed_points += [(kind, middle, y) for kind in count_measurement_failures(group.runs)]
    _mark_failures(ax, failed_points)
    ax.set_yticks(range(len(all_names)), map(_label, all_names))
    ax.set_ylim(len(all_names) - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=4)


# Axes and the legend


def _wrapped(text: str, width: int) -> str:
    """Make a user's text fit to draw, in lines of about `width` letters."""
    return textwrap.fill(style.plain_label(text), width, break_long_words=False)


def _label_x_axis(ax: Axes, plan: _Plan) -> None:
    ax.set_xlabel(FACTORS[str(plan.x)])
    labels = [_wrapped(format_value(tick), 16) for tick in plan.ticks]
    if not plan.x_is_numeric:
        ax.set_xticks(range(len(labels)), labels)
        ax.set_xlim(-0.5, len(labels) - 0.5)
        return
    if _suits_log_scale(plan.ticks):
        if plan.ticks[0] > 0:
            ax.set_xscale("log")
        else:
            # This scale is linear up to the first value above 0.
            ax.set_xscale("symlog", linthresh=plan.ticks[1], linscale=_DECADES_FROM_ZERO)
        ax.minorticks_off()
        ax.set_xlabel(f"{ax.get_xlabel()} (log scale)")
    if len(labels) <= 10:
        ax.set_xticks(plan.ticks, labels)


def _suits_log_scale(values: Sequence[float]) -> bool:
    """Return whether a log scale spreads these rising values clearly more evenly than a linear."""
    positive = [value for value in values if value > 0]
    if len(positive) < 2 or values[0] < 0:
        return False
    decades = np.log10(positive).tolist()
    if values[0] == 0:
        decades.insert(0, decades[0] - _DECADES_FROM_ZERO)
    return _unevenness(decades) < _MAX_LOG_UNEVENNESS * _unevenness(values)


def _unevenness(positions: Sequence[float]) -> float:
    """Return the sum of the gaps' squared shares of the axis, which is smallest for equal gaps."""
    gaps = np.diff(positions)
    return float(np.sum((gaps / gaps.sum()) ** 2))


def _measure_axis(ax: Axes, plan: _Plan) -> Axis:
    return ax.yaxis if plan.x else ax.xaxis


def _label_measure_axis(ax: Axes, plan: _Plan) -> None:
    axis = _measure_axis(ax, plan)
    axis.set_label_text(MEASURES[plan.measure])
    axis.grid(True, color=style.FAINT)
    ax.set_axisbelow(True)
    if plan.measure in SHARES:
        axis.set_major_formatter(PercentFormatter(1))


def _share_measure_range(panels: list[Axes], plan: _Plan, *, owns_figure: bool) -> None:
    """Give the measure the same range in every panel, and label it once in each of our rows."""
    drawn = [panel for panel in panels if panel.has_data()] or panels
    low = min(_measure_axis(panel, plan).get_view_interval()[0] for panel in drawn)
    high = max(_measure_axis(panel, plan).get_view_interval()[1] for panel in drawn)
    if plan.measure in _BOUNDED_MEASURES:
        # The axis ends just above 1, so that it has no tick beyond that.
        high = min(high, 1 + (1 - low) / 30)
    for number, panel in enumerate(panels):
        if plan.x:
            panel.set_ylim(low, high)
        else:
            panel.set_xlim(low, high)
        if owns_figure and number % _MAX_PANELS_IN_A_ROW:
            panel.set_ylabel("")
            panel.tick_params(labelleft=False)


def _add_legend(panels: list[Axes], *, owns_figure: bool) -> None:
    """Add one legend for all the panels: above the figure if we made it, or else above the axes."""
    handles = _legend_entries(panels)
    if not handles:
        return
    if len(panels) == 1:
        panels[0].legend(
            handles.values(),
            handles,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            borderaxespad=0.2,
            ncols=_count_legend_columns(list(handles), _panel_width(panels[0])),
            **_LEGEND_STYLE,
        )
    elif owns_figure:
        add_figure_legend(panels[0].figure, "outside upper center")
    else:
        panels[-1].legend(handles.values(), handles, **_LEGEND_STYLE)


def add_figure_legend(
    figure: Figure | SubFigure, location: Literal["outside upper center", "outside lower center"]
) -> None:
    """Give a figure one legend, at matplotlib's `location`, in place of those of its panels."""
    for panel in figure.axes:
        if legend := panel.get_legend():
            legend.remove()
    if handles := _legend_entries(figure.axes):
        n_columns = _count_legend_columns(list(handles), figure.bbox.width / figure.dpi)
        figure.legend(handles.values(), handles, loc=location, ncols=n_columns, **_LEGEND_STYLE)


def _legend_entries(panels: Sequence[Axes]) -> dict[str, Any]:
    """Return the first artist that has each label, by that label."""
    handles: dict[str, Any] = {}
    for panel in panels:
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True):
            handles.setdefault(label, handle)
    return handles


def _panel_width(ax: Axes) -> float:
    """Estimate the inches that the axes will be wide, once their figure is laid out."""
    figure_width = ax.figure.bbox.width / ax.figure.dpi
    place = ax.get_subplotspec()
    if place is None or ax.figure.get_layout_engine() is None:
        return float(ax.get_position().width * figure_width)
    return float(figure_width * len(place.colspan) / place.get_gridspec().ncols - _Y_AXIS_WIDTH)


def _count_legend_columns(labels: list[str], width: float) -> int:
    """Return the number of columns that fits a legend into `width` inches, in the fewest rows."""
    # An entry takes about 0.07 inches for each letter, and 0.6 for its line and spaces.
    widths = [0.07 * len(label) + 0.6 for label in labels]
    for n_rows in range(1, len(labels)):
        n_columns = -(-len(labels) // n_rows)
        # matplotlib fills the columns in this way too.
        if sum(column.max() for column in np.array_split(widths, n_columns)) <= width:
            return n_columns
    return 1
