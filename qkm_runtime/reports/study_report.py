"""Plot a study's medians and quartiles, and build its HTML report, from its rows alone."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from qkm_runtime.errors import InputError
from qkm_runtime.reports import style
from qkm_runtime.reports.page import Card, Page
from qkm_runtime.reports.reliability import measurement_failure
from qkm_runtime.reports.study_rows import (
    FACTORS,
    MEASURES,
    Group,
    Row,
    count_measurement_failures,
    failure_messages,
    group_rows,
    median_table,
    varying_factors,
)
from qkm_runtime.utils.checks import check_choice

# The measures that the overview and the report plot, with their titles.
_MAIN_MEASURES = {
    "agreement": "agreement with the nearest centroid",
    "sse": "SSE",
    "qpu_seconds": "QPU seconds (forecast)",
}
_SHARES = ("agreement", "similarity", "nearest", "kept_share")
# The factors that can be a plot's x axis, in order of preference.
_NUMERIC_FACTORS = ("noise_scale", "k", "shots", "block_size", "n_records")
_MAX_LINES = 8
# The x axis is logarithmic if its largest value is more than this many times its smallest.
_MAX_LINEAR_RATIO = 12


def plot_study(
    rows: Sequence[Row],
    measure: str = "agreement",
    *,
    data: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one measure's medians and quartiles over seeds, on one data set.

    If a numeric factor varies, the plot has lines against it. Otherwise it has a dot for each
    combination of factors. A median that includes a failed measurement is outlined in red.

    Args:
        rows: What `run_study` or `load_study` returns.
        measure: A numeric column of the rows, such as "sse" or "qpu_seconds".
        data: The data set, if the study has several.
        ax: The axes to draw on. The default is a new figure's.
    """
    check_choice("measure", measure, MEASURES)
    rows = _rows_of_data_set(rows, data)
    ax = style.styled_axes(ax)
    x_factor = _x_factor(rows)
    if x_factor:
        _draw_lines(ax, rows, measure, x_factor)
    else:
        _draw_dots(ax, rows, measure)
    measure_axis = ax.yaxis if x_factor else ax.xaxis
    measure_axis.set_label_text(_MAIN_MEASURES.get(measure, measure))
    measure_axis.grid(True, color=style.FAINT)
    ax.set_axisbelow(True)
    if measure in _SHARES:
        measure_axis.set_major_formatter(PercentFormatter(1))
        # The axis ends just above 100%, so that it has no tick beyond that.
        low, high = measure_axis.get_view_interval()
        measure_axis.set_view_interval(low, min(high, 1 + (1 - low) / 30), ignore=True)
    return ax


def overview_figure(rows: Sequence[Row]) -> Figure:
    """Plot the main measures side by side, with a row of panels for each data set."""
    by_data_set = _split_by_data_set(rows)
    heights = [_plot_height(data_rows, margin=1.4) for data_rows in by_data_set.values()]
    figure = style.new_figure(16, min(sum(heights), 120))
    grid = figure.subplots(len(heights), len(_MAIN_MEASURES), squeeze=False, height_ratios=heights)
    for (name, data_rows), panels in zip(by_data_set.items(), grid, strict=True):
        for measure, ax in zip(_MAIN_MEASURES, panels, strict=True):
            plot_study(data_rows, measure, ax=ax)
            ax.set_title(style.plain_label(name), loc="right", weight="bold")
    return figure


def study_page(name: str, rows: Sequence[Row], versions: Sequence[str]) -> Page:
    """Build a study's report. `versions` has a line for each set of libraries that made runs."""
    cards = []
    for data, data_rows in _split_by_data_set(rows).items():
        if any(row["status"] == "done" for row in data_rows):
            for measure, title in _MAIN_MEASURES.items():
                cards.append(Card(f"{data}: {title}", figure=_card_figure(data_rows, measure)))
    header, body = median_table(rows)
    cards.append(Card("Medians", header=header, rows=body, wide=True))
    facts = [
        ("Held fixed", ", ".join(_fixed_factors(rows))),
        ("Seeds", ", ".join(map(str, sorted({row["seed"] for row in rows})))),
        *(("Versions", line) for line in versions),
    ]
    cards.append(Card("To repeat this study", rows=facts, text_columns=2, wide=True))
    states = Counter(map(_run_state, rows))
    return Page(
        title=f"Study: {name}",
        subtitle="Simulated: no quantum device was used, and QPU seconds are a forecast. Points "
        "are medians over seeds; bands and bars span the quartiles, and ± is half that span.",
        headlines=[(f"{count:,}", f"runs {state}") for state, count in states.items()],
        alerts=failure_messages(rows),
        cards=cards,
    )


def _run_state(row: Row) -> str:
    failure = measurement_failure(row)
    return f"with {failure}" if failure else str(row["status"])


def _fixed_factors(rows: Sequence[Row]) -> list[str]:
    """Return "name=value" for each factor that has one value wherever it applies."""
    fixed = []
    for factor in FACTORS:
        values = {row[factor] for row in rows} - {None}
        if factor not in ("data", "method") and len(values) == 1:
            fixed.append(f"{factor}={values.pop()}")
    return fixed


def _card_figure(rows: Sequence[Row], measure: str) -> Figure:
    height = min(_plot_height(rows, margin=1.2), 60)
    return style.single_plot(lambda ax: plot_study(rows, measure, ax=ax), height)


def _plot_height(rows: Sequence[Row], margin: float) -> float:
    """Return the height, in inches, of one data set's plot. A plot of dots grows with them."""
    return 4.2 if _x_factor(rows) else margin + 0.28 * len(group_rows(rows))


def _split_by_data_set(rows: Sequence[Row]) -> dict[str, list[Row]]:
    by_name = defaultdict(list)
    for row in rows:
        by_name[row["data"]].append(row)
    return by_name


def _rows_of_data_set(rows: Sequence[Row], data: str | None) -> list[Row]:
    """Return the rows of the named data set, or of the only one."""
    by_name = _split_by_data_set(rows)
    names = tuple(by_name)
    if not names:
        raise InputError("The study has no rows to plot.")
    if data is None and len(names) > 1:
        raise InputError(f"The study has the data sets {', '.join(names)}. Choose one with data=.")
    chosen = data or names[0]
    check_choice("data", chosen, names)
    return by_name[chosen]


def _x_factor(rows: Sequence[Row]) -> str | None:
    """Choose a varying numeric factor for the x axis, unless each would leave too many lines."""
    varying = varying_factors(rows)
    for factor in _NUMERIC_FACTORS:
        if factor not in varying or any(isinstance(row[factor], str) for row in rows):
            continue
        others = [name for name in varying if name != factor]
        if len({group.describe(others) for group in group_rows(rows)}) <= _MAX_LINES:
            return factor
    return None


def _group_label(group: Group, shown: Sequence[str]) -> str:
    # A comparator's or a backend's label is the user's text.
    return style.plain_label(group.describe(shown), max_length=200)


def _draw_lines(ax: Axes, rows: Sequence[Row], measure: str, x_factor: str) -> None:
    """Draw the measure against `x_factor`, with a line for each combination of the others."""
    others = [name for name in varying_factors(rows) if name != x_factor]
    groups = [group for group in group_rows(rows) if group.quartiles(measure)]
    lines: dict[str, list[Group]] = defaultdict(list)
    for group in groups:
        lines[_group_label(group, others)].append(group)
    for index, (label, members) in enumerate(lines.items()):
        # The factor may not apply, as noise does not to a classical baseline.
        if members[0].factors[x_factor] is None:
            _draw_level(ax, members[0], measure, label, style.colour(index))
        else:
            _draw_line(ax, members, measure, x_factor, label, style.colour(index))

    on_lines = [group for group in groups if group.factors[x_factor] is not None]
    failed_points = [
        (kind, group.factors[x_factor], group.median(measure) or 0.0)
        for group in on_lines
        for kind in count_measurement_failures(group.runs)
    ]
    style.mark_failures(ax, failed_points)

    ticks = sorted({group.factors[x_factor] for group in on_lines})
    if ticks and ticks[0] > 0 and ticks[-1] / ticks[0] > _MAX_LINEAR_RATIO:
        ax.set_xscale("log")
        ax.minorticks_off()
    if len(ticks) <= 10:
        ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_xlabel(x_factor.replace("_", " "))
    if lines:
        style.legend_above(ax, 2 if max(map(len, lines)) < 28 else 1)


def _draw_level(ax: Axes, group: Group, measure: str, label: str, colour: str) -> None:
    if kinds := count_measurement_failures(group.runs):
        label = f"{label} ({', '.join(kinds)})"
    ax.axhline(group.median(measure) or 0.0, color=colour, linestyle="--", linewidth=1, label=label)


def _draw_line(
    ax: Axes, groups: list[Group], measure: str, x_factor: str, label: str, colour: str
) -> None:
    groups = sorted(groups, key=lambda group: group.factors[x_factor])
    x = [group.factors[x_factor] for group in groups]
    low, middle, high = np.array([group.quartiles(measure) for group in groups]).T
    # Only a dotted line leads to a failed measurement, so that it does not read as a trend.
    has_failure = np.array([bool(count_measurement_failures(group.runs)) for group in groups])
    ax.plot(x, np.where(has_failure, np.nan, middle), "o-", color=colour, ms=4, label=label)
    if has_failure.any():
        ax.plot(x, middle, "o:", color=colour, ms=4, linewidth=1)
    ax.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)


def _draw_dots(ax: Axes, rows: Sequence[Row], measure: str) -> None:
    """Draw each group on a row of its own, as a dot with a bar that spans the quartiles."""
    groups = group_rows(rows)
    failed_points = []
    for y, group in enumerate(groups):
        quartiles = group.quartiles(measure)
        if quartiles is None:
            continue
        low, middle, high = quartiles
        colour = style.colour(0) if group.factors["method"] == "quantum" else style.GREY
        ax.errorbar(middle, y, xerr=[[middle - low], [high - middle]], fmt="o", color=colour)
        failed_points += [(kind, middle, y) for kind in count_measurement_failures(group.runs)]
    style.mark_failures(ax, failed_points)
    style.legend_above(ax, 2)
    shown = varying_factors(rows)
    ax.set_yticks(range(len(groups)), [_group_label(group, shown) for group in groups])
    ax.set_ylim(len(groups) - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=4)
