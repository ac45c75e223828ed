"""Build a study's overview figure and its HTML report, from its rows alone."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from matplotlib.figure import Figure

from qkm_runtime.reports import style
from qkm_runtime.reports.page import Card, Page
from qkm_runtime.reports.reliability import measurement_failure
from qkm_runtime.reports.study_plots import add_figure_legend, default_x_factor, plot_study
from qkm_runtime.reports.study_rows import (
    FACTORS,
    MEASURES,
    Row,
    failure_messages,
    group_rows,
    main_measures,
    varying_factors,
)
from qkm_runtime.reports.study_tables import median_table

_PANEL_WIDTH = 5.4
_PANELS_IN_A_ROW = 2
_MEASURE_NOTES = {
    "ari": "Against the true classes: 1 is a perfect match, and 0 is chance.",
    "nearest": "Judge 1:2 by this, since it measures its early iterations roughly on purpose.",
}


def overview_figure(rows: Sequence[Row]) -> Figure:
    """Plot the main measures in rows of two, with a title and a legend for each data set."""
    by_data_set = _split_by_data_set(rows)
    n_columns = min(max(len(main_measures(rows)), 1), _PANELS_IN_A_ROW)
    heights = [_overview_height(data_rows, n_columns) for data_rows in by_data_set.values()]
    figure = style.new_figure(_PANEL_WIDTH * n_columns, min(sum(heights), 120))
    parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)
    for (name, data_rows), part in zip(by_data_set.items(), parts.flat, strict=True):
        part.suptitle(style.plain_label(name), weight="bold")
        # If every run failed, there are no measures, and the part is left blank.
        measures = main_measures(data_rows)
        grid = part.add_gridspec(_count_panel_rows(data_rows, n_columns), n_columns)
        for number, measure in enumerate(measures):
            plot_study(data_rows, measure, ax=part.add_subplot(grid[number]))
        add_figure_legend(part, "outside lower center")
    return figure


def _count_panel_rows(rows: Sequence[Row], n_columns: int) -> int:
    return max(-(-len(main_measures(rows)) // n_columns), 1)


def _overview_height(rows: Sequence[Row], n_columns: int) -> float:
    """Return the height, in inches, of one data set's panels, with their title and legend."""
    panel_height = 3.0 if default_x_factor(rows) else _plot_height(rows, margin=0.8)
    return 0.9 + panel_height * _count_panel_rows(rows, n_columns)


def study_page(name: str, rows: Sequence[Row], versions: Sequence[str]) -> Page:
    """Build a study's report. `versions` has a line for each set of libraries that made runs."""
    cards = []
    for data, data_rows in _split_by_data_set(rows).items():
        if any(row["status"] == "done" for row in data_rows):
            for measure in main_measures(data_rows):
                cards.append(
                    Card(
                        f"{data}: {MEASURES[measure]}",
                        _MEASURE_NOTES.get(measure, ""),
                        figure=_card_figure(data_rows, measure),
                    )
                )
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
    left_out = ("data", "method", *varying_factors(rows))
    fixed = []
    for factor in FACTORS:
        values = {row[factor] for row in rows} - {None}
        if factor not in left_out and len(values) == 1:
            fixed.append(f"{factor}={values.pop()}")
    return fixed


def _card_figure(rows: Sequence[Row], measure: str) -> Figure:
    height = min(_plot_height(rows, margin=1.2), 60)
    return style.single_plot(lambda ax: plot_study(rows, measure, ax=ax), height)


def _plot_height(rows: Sequence[Row], margin: float) -> float:
    """Return the height, in inches, of one data set's plot. A plot of dots grows with them."""
    return 4.2 if default_x_factor(rows) else margin + 0.28 * len(group_rows(rows))


def _split_by_data_set(rows: Sequence[Row]) -> dict[str, list[Row]]:
    by_name = defaultdict(list)
    for row in rows:
        by_name[row["data"]].append(row)
    return by_name
