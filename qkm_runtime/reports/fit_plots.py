"""Plot how a fit went: its convergence, its samples, its tiles, its jobs, and a sweep over k."""

from bisect import bisect
from collections.abc import Sequence
from typing import Any

import numpy as np
import rustworkx as rx
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import EngFormatter, MaxNLocator

from qkm_runtime.engine import Job
from qkm_runtime.errors import InputError
from qkm_runtime.reports import style
from qkm_runtime.reports.reliability import measurement_failure
from qkm_runtime.runs.stored import StoredRun
from qkm_runtime.runs.summary import Summary
from qkm_runtime.utils.arrays import Floats

# Tiles or couplers, each as the numbers of its qubits.
QubitGroups = Sequence[Sequence[int]]

_LEDGER_COLOURS = {
    "kept": style.COLOURS[0],
    "probes": style.COLOURS[2],
    "register": style.GREY,
    "ancilla": style.COLOURS[1],
    "padding": style.COLOURS[3],
}
# The area, in square points, above which a qubit's dot has room for its number.
_MIN_NUMBERED_DOT = 200


# What a plot is given


def is_model(given: object) -> bool:
    """Return whether this is one of our estimators, fitted or not."""
    return hasattr(given, "__sklearn_is_fitted__") and hasattr(given, "summary")


def as_summary(given: Any, required_key: str) -> Summary:
    """Return a fitted model's summary, or the summary that was given.

    Raises:
        InputError: It is neither, or it lacks the key that the plot needs.
    """
    summary = given.summary() if is_model(given) else given
    if not isinstance(summary, dict) or required_key not in summary:
        raise InputError(f"This plot needs a fitted QKMeans, or a summary with {required_key!r}.")
    return summary


def _load_history(given: Any) -> tuple[dict[str, Any], Summary | None]:
    """Return a model's or a folder's `Runtime.history`, and its first finished fit's summary."""
    if is_model(given):
        summary = as_summary(given, "circuit")
        history = getattr(given, "_history", None) or StoredRun(summary["run_dir"]).history
        return history, summary
    run = StoredRun(given)
    return run.history, next((task.result for task, _ in run.tasks if task.result), None)


# Iterations


def plot_convergence(summary: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the SSE after each iteration, with the number of labels that the iteration changed.

    Args:
        summary: A fitted `QKMeans`, or its summary.
        ax: The axes to draw on. The default is a new figure's.
    """
    ax = style.styled_axes(ax)
    summary = as_summary(summary, "iterations")
    iterations = summary["iterations"]
    style.stamp_failure(ax, measurement_failure(summary))
    numbers = [iteration["iteration"] for iteration in iterations]
    sse = [iteration["sse"] for iteration in iterations]
    ax.plot(numbers, sse, "o-", color=style.colour(0), label="SSE (numbers: labels changed)")
    for iteration in iterations[1:]:
        point = (iteration["iteration"], iteration["sse"])
        changed = f"{iteration['changed']:,}"
        ax.annotate(changed, point, xytext=(3, 7), textcoords="offset points", size=9)
    ax.set(xlabel="iteration", ylabel="SSE")
    ax.margins(x=0.08, y=0.15)
    style.plain_ticks(ax.yaxis)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    style.legend_above(ax, 1)
    return ax


def plot_ledger(summary: Any, *, ax: Axes | None = None) -> Axes:
    """Plot each iteration's samples: those kept, those spent on probes, and those discarded.

    A sample is one shot on one tile.

    Args:
        summary: A fitted `QKMeans`, or its summary.
        ax: The axes to draw on. The default is a new figure's.
    """
    ax = style.styled_axes(ax)
    summary = as_summary(summary, "iterations")
    iterations = summary["iterations"]
    style.stamp_failure(ax, measurement_failure(summary))
    numbers = [iteration["iteration"] for iteration in iterations]
    bottom = np.zeros(len(iterations))
    for name, colour in _LEDGER_COLOURS.items():
        samples = np.array([iteration["ledger"][name] for iteration in iterations])
        if samples.any():
            ax.bar(numbers, samples, 0.7, bottom=bottom, color=colour, label=name)
            bottom += samples
    ax.set(xlabel="iteration", ylabel="samples")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(EngFormatter(sep=""))
    style.legend_above(ax, 5)
    return ax


def draw_elbow(choice: Summary, ax: Axes) -> Axes:
    """Draw the SSE and the silhouette of each fit in a sweep's `choice`, and the k that it kept."""
    fits = choice["fits"]
    ks = [fit["k"] for fit in fits]

    def draw_measure(axes: Axes, key: str, label: str, colour: str) -> None:
        # As floats, so that a silhouette of None leaves a gap.
        axes.plot(ks, np.array([fit[key] for fit in fits], dtype=float), "o-", color=colour)
        axes.set_ylabel(label, color=colour)

    ax = style.styled_axes(ax)
    right_ax = style.styled_axes(ax.twinx())
    draw_measure(ax, "sse", "SSE", style.colour(0))
    draw_measure(right_ax, "silhouette", "silhouette", style.colour(1))
    style.mark_failures(ax, [(measurement_failure(fit), fit["k"], fit["sse"]) for fit in fits])
    ax.axvline(choice["kept"], color=style.GREY, linestyle="--", label=f"kept, k={choice['kept']}")
    ax.set(xlabel="clusters, k", ylim=(0, None))
    style.plain_ticks(ax.yaxis)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.legend_above(ax, 3)
    return ax


# Tiles


def plot_tiles(run_dir: Any, *, ax: Axes | None = None) -> Axes:
    """Plot a fit's tiles on the map of its device.

    A tile is a patch of qubits that runs one copy of the circuit, beside the other tiles.

    Args:
        run_dir: A fitted `QKMeans`, or a run's folder, whose first finished fit is shown.
        ax: The axes to draw on. The default is a new figure's.
    """
    history, summary = _load_history(run_dir)
    if not (summary and history["provenance"] and history["provenance"]["couplers"]):
        raise InputError("This plot needs a finished fit on a device with a map of couplers.")
    return draw_tiles(history["provenance"], summary["circuit"]["layout"], ax)


def draw_tiles(provenance: dict[str, Any], tiles: QubitGroups, ax: Axes | None) -> Axes:
    """Draw the device that a run's `provenance` describes, with each tile in its own colour."""
    ax = style.styled_axes(ax)
    couplers = provenance["couplers"]
    positions = qubit_positions(provenance["qubits"], couplers)
    dot_size = float(np.clip(7000 / provenance["qubits"], 40, 420))
    ax.add_collection(LineCollection(list(positions[couplers]), colors=style.FAINT, zorder=1))
    ax.scatter(positions[:, 0], positions[:, 1], s=dot_size / 2, c=style.FAINT, zorder=2)
    for index, tile in enumerate(tiles):
        colour = style.colour(index)
        segments = [positions[list(pair)] for pair in couplers if set(pair) <= set(tile)]
        ax.add_collection(LineCollection(segments, colors=colour, linewidths=3, zorder=3))
        ax.scatter(positions[tile, 0], positions[tile, 1], s=dot_size, c=colour, zorder=4)
    if dot_size > _MIN_NUMBERED_DOT:
        used = {qubit for tile in tiles for qubit in tile}
        for qubit, (x, y) in enumerate(positions):
            colour = "white" if qubit in used else style.INK
            ax.text(x, y, str(qubit), color=colour, size=8, ha="center", va="center", zorder=5)
        ax.margins(0.15)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    return ax


def qubit_positions(n_qubits: int, couplers: QubitGroups) -> Floats:
    """Return each qubit's position in a drawing of the device, with the shape (n_qubits, 2).

    IBM numbers its large devices row by row, which gives a grid. Others get a spring layout.
    """
    graph: rx.PyGraph[int, None] = rx.PyGraph()
    graph.add_nodes_from(range(n_qubits))
    graph.add_edges_from_no_data([(a, b) for a, b in couplers])

    # Coupled qubits with consecutive numbers are side by side, and others are one above the other.
    positions = np.full((n_qubits, 2), np.nan)
    positions[0] = 0
    for parent, child in rx.graph_dfs_edges(graph, 0):
        direction = np.sign(child - parent)
        step = (direction, 0) if abs(child - parent) == 1 else (0, -direction)
        positions[child] = positions[parent] + step

    # A snapshot may lack every coupler of a dead qubit, which leaves it with no position.
    placed = positions[~np.isnan(positions[:, 0])]
    is_grid = (
        len(placed) > 0.9 * n_qubits
        and len(np.unique(placed, axis=0)) == len(placed)
        and all(np.abs(positions[a] - positions[b]).sum() == 1 for a, b in couplers)
    )
    if is_grid:
        return positions
    spring = rx.spring_layout(graph, seed=0, num_iter=500)
    return np.array([spring[qubit] for qubit in range(n_qubits)])


# Jobs


def plot_timeline(run_dir: Any, *, ax: Axes | None = None) -> Axes:
    """Plot how long each job queued and ran, as our polls saw it, and any retries.

    Args:
        run_dir: A fitted `QKMeans`, or a run's folder.
        ax: The axes to draw on. The default is a new figure's.
    """
    history, _ = _load_history(run_dir)
    return draw_timeline(history, ax)


def draw_timeline(history: dict[str, Any], ax: Axes | None) -> Axes:
    """Draw the jobs of a `Runtime.history` against the clock, one on each row."""
    ax = style.styled_axes(ax)
    jobs = [Job(**job) for job in history["jobs"]]
    if not jobs:
        return ax
    begin = min(job.created for job in jobs)
    end = max(job.ended or job.started or job.created for job in jobs)
    unit_name, unit_seconds = _time_unit(end - begin)

    def draw_bars(spans: list[tuple[int, float, float]], colour: str, label: str) -> None:
        if spans:
            rows = [row for row, _, _ in spans]
            lefts = [(start - begin) / unit_seconds for _, start, _ in spans]
            widths = [(stop - start) / unit_seconds for _, start, stop in spans]
            ax.barh(rows, widths, 0.65, lefts, color=colour, edgecolor=colour, label=label)

    def draw_marks(events: list[tuple[int, float]], marker: str, colour: str, label: str) -> None:
        if events:
            times = [(time - begin) / unit_seconds for _, time in events]
            rows = [row for row, _ in events]
            ax.scatter(times, rows, marker=marker, c=colour, label=label, zorder=3)

    queued, ran, without_counts, sent_again = [], [], [], []
    for row, job in enumerate(jobs, start=1):
        queued.append((row, job.created, job.started or job.ended or end))
        if job.started:
            ran.append((row, job.started, job.ended or end))
        if job.ended and (job.state != "done" or job.copy_of):
            without_counts.append((row, job.ended))
        if job.sent and job.tries > 1:
            sent_again.append((row, job.sent))
    # A call's retry is drawn on the row of the last job that was made before it.
    created = [job.created for job in jobs]
    retries = [(bisect(created, time), time) for time in history["retries"] if time >= begin]

    draw_bars(queued, style.FAINT, "queued")
    draw_bars(ran, style.colour(0), "ran")
    draw_marks(without_counts, "x", style.RED, "no counts")
    draw_marks(sent_again, "o", style.colour(1), "re-sent")
    draw_marks(retries, "|", style.INK, "call retried")
    ax.set(xlabel=f"{unit_name} since the first job", ylabel="job", ylim=(len(jobs) + 0.6, 0.4))
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    style.legend_above(ax, 5)
    return ax


def _time_unit(duration: float) -> tuple[str, float]:
    """Return the name and seconds of the largest unit that fits three times into a duration."""
    for name, seconds in (("hours", 3600.0), ("minutes", 60.0)):
        if duration >= 3 * seconds:
            return name, seconds
    return "seconds", 1.0
