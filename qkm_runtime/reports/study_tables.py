"""Format a study's medians over seeds, and tabulate them for the terminal and the report."""

import math
from collections.abc import Sequence

from qkm_runtime.reports.study_rows import (
    MEASURES,
    SHARES,
    Group,
    Row,
    group_rows,
    main_measures,
    naming_factors,
)

_SHORT_TITLES = {
    "ari": "ARI",
    "agreement": "Agreement",
    "similarity": "Similarity",
    "nearest": "Nearest",
    "qpu_seconds": "QPU s",
    "kernel_sse": "Kernel SSE",
    "changed_by_noise": "Changed by noise",
    "unlike_kmeans": "Unlike k-means",
}
_FORMATS = {
    **dict.fromkeys(MEASURES, ",.1f"),
    **dict.fromkeys(SHARES, ".1%"),
    **dict.fromkeys(("ari", "v_measure", "silhouette"), "z.3f"),
}
NO_VALUE = "–"


def median_table(rows: Sequence[Row], *, narrow: bool = False) -> tuple[list[str], list[list[str]]]:
    """Return the header and the rows of a table with each group's medians over its seeds.

    Remarks on missing or failed runs follow a group's name, or get rows of their own if `narrow`.
    """
    shown = naming_factors(rows)
    measures = main_measures(rows)
    body = []
    for group in group_rows(rows):
        label = f"{group.factors['data']}: {group.describe(shown)}"
        remarks = group.remarks()
        if remarks and not narrow:
            label += f" ({'; '.join(remarks)})"
        body.append([label, *(_short_entry(group, measure) for measure in measures)])
        if narrow:
            body += [[f"  ({remark})", *("" for _ in measures)] for remark in remarks]
    return ["Runs", *map(short_title, measures)], body


def short_title(measure: str) -> str:
    """Return a measure's title for a narrow column."""
    return _SHORT_TITLES.get(measure, MEASURES[measure])


def median_and_spread(group: Group, measure: str) -> tuple[str, str] | None:
    """Format a median and half the distance between the quartiles, if any run has the measure."""
    quartiles = group.quartiles(measure)
    if quartiles is None:
        return None
    low, middle, high = quartiles
    # The size of the SSE depends on the data's units.
    format_spec = _five_digit_format(middle) if measure.endswith("sse") else _FORMATS[measure]
    return format(middle, format_spec), format((high - low) / 2, format_spec)


def _five_digit_format(size: float) -> str:
    """Return a format that shows five significant digits of a number of this size."""
    if not 1e-4 <= size < 1e9:
        return ".5g"
    return f",.{max(4 - math.floor(math.log10(size)), 0)}f"


def _short_entry(group: Group, measure: str) -> str:
    """Format a median ± its spread, unless that rounds to zero."""
    figures = median_and_spread(group, measure)
    if figures is None:
        return NO_VALUE
    median, spread = figures
    spread = spread.removesuffix("%")
    return f"{median}\N{NO-BREAK SPACE}±{spread}" if spread.strip("0.") else median
