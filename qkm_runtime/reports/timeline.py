"""A run's jobs against the clock."""

from bisect import bisect
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from qkm_runtime.engine import Job
from qkm_runtime.reports import style
from qkm_runtime.reports.fitted import history_of

_UNITS = (("hours", 3600.0), ("minutes", 60.0), ("seconds", 1.0))


def plot_timeline(run_dir: Any, *, ax: Axes | None = None) -> Axes:
    """Each job's wait and run, as our polls saw them, for a fitted model or a run's folder."""
    return draw_timeline(history_of(run_dir)[0], ax)


def draw_timeline(history: dict[str, Any], ax: Axes | None) -> Axes:
    ax, jobs = style.axes(ax), [Job(**job) for job in history["jobs"]]
    if not jobs:
        return ax
    begin = min(job.created for job in jobs)
    end = max(job.ended or job.started or job.created for job in jobs)
    name, unit = next((u for u in _UNITS if end - begin >= 3 * u[1]), _UNITS[-1])
    numbered = list(enumerate(jobs, start=1))

    def bars(spans: list[tuple[int, float, float]], colour: str, label: str) -> None:
        if spans:
            rows = [row for row, _, _ in spans]
            lefts = [(start - begin) / unit for _, start, _ in spans]
            widths = [(stop - start) / unit for _, start, stop in spans]
            ax.barh(rows, widths, 0.65, lefts, color=colour, edgecolor=colour, label=label)

    def marks(points: list[tuple[int, float]], marker: str, colour: str, label: str) -> None:
        if points:
            moments = [(moment - begin) / unit for _, moment in points]
            rows = [row for row, _ in points]
            ax.scatter(moments, rows, marker=marker, c=colour, label=label, zorder=3)

    bars([(i, j.created, j.started or j.ended or end) for i, j in numbered], style.FAINT, "queued")
    bars([(i, j.started, j.ended or end) for i, j in numbered if j.started], style.colour(0), "ran")
    lost = [(i, j.ended) for i, j in numbered if j.ended and (j.state != "done" or j.copy_of)]
    marks(lost, "x", style.RED, "no counts")
    marks(
        [(i, j.sent) for i, j in numbered if j.sent and j.tries > 1],
        "o",
        style.colour(1),
        "re-sent",
    )
    # A call's retry is drawn on the job that was made last before it.
    created = [job.created for job in jobs]
    retried = [
        (bisect(created, moment), moment) for moment in history["retries"] if moment >= begin
    ]
    marks(retried, "|", style.INK, "call retried")
    ax.set(xlabel=f"{name} since the first job", ylabel="job", ylim=(len(jobs) + 0.6, 0.4))
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    style.legend_above(ax, 5)
    return ax
