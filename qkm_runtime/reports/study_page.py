"""The report of a study, from its stored rows alone."""

from collections import Counter
from collections.abc import Sequence

from qkm_runtime.reports.page import Card, Page
from qkm_runtime.reports.reliability import measurement_failure
from qkm_runtime.reports.study_plots import study_figure
from qkm_runtime.reports.study_rows import FACTORS, TITLES, Row, failures, median_table, varying


def study_page(name: str, rows: Sequence[Row], versions: Sequence[str]) -> Page:
    states = Counter(map(_state, rows))
    header, body = median_table(rows)
    cards = [
        Card(f"{data}: {title}", figure=study_figure(rows, data, measure))
        for data in dict.fromkeys(row["data"] for row in rows if row["status"] == "done")
        for measure, title in TITLES.items()
    ]
    changing = ["data", "method", *varying(rows)]
    fixed = [
        f"{factor}={values.pop()}"
        for factor in FACTORS
        if factor not in changing and len(values := {row[factor] for row in rows} - {None}) == 1
    ]
    repeat = [
        ("Held fixed", ", ".join(fixed)),
        ("Seeds", ", ".join(map(str, sorted({row["seed"] for row in rows})))),
        *(("Versions", each) for each in versions),
    ]
    return Page(
        title=f"Study: {name}",
        subtitle="Simulated: no quantum device was used, and QPU seconds are a forecast. Points "
        "are medians over seeds; bands and bars span the quartiles, and ± is half that span.",
        headlines=[(f"{n:,}", f"runs {state}") for state, n in states.items()],
        alerts=failures(rows),
        cards=[
            *cards,
            Card("Medians", header=header, rows=body, wide=True),
            Card("To repeat this study", rows=repeat, left=2, wide=True),
        ],
    )


def _state(row: Row) -> str:
    failure = measurement_failure(row)
    return f"with {failure}" if failure else str(row["status"])
