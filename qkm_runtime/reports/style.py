"""Give all plots one look, without changing matplotlib's global settings."""

import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from qkm_runtime.reports.reliability import SIGNAL_LOST, UNRELIABLE
from qkm_runtime.runs.wording import format_number
from qkm_runtime.utils.escaping import escape_controls
from qkm_runtime.utils.files import write_atomically

# Okabe and Ito's colours, which most colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#7A68A6", "#8C6D31")
MARKERS = ("o", "s", "^", "D", "v")
INK = "#1c2430"
GREY = "#8a94a3"
FAINT = "#dde2e9"
RED = "#C0392B"
_FAILURE_MARKERS = {SIGNAL_LOST: "X", UNRELIABLE: "s"}
_DPI = 150
# For each file format, the metadata that would differ between two files of the same figure.
_NO_STAMPS = {"png": {"Software": None}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}


def colour(index: int) -> str:
    """Return the colour of a series. The colours repeat after the last one."""
    return COLOURS[index % len(COLOURS)]


def plain_label(text: str, max_length: int = 48) -> str:
    """Make a user's text fit to draw: not too long, with no control characters and no formula."""
    text = escape_controls(text)
    if len(text) > max_length:
        text = text[: max_length - 1] + "…"
    # matplotlib reads what stands between dollar signs as a formula.
    return text.replace("$", r"\$")


def styled_axes(ax: Axes | None) -> Axes:
    """Apply our style to the axes, or to those of a new pyplot figure, and return them."""
    if ax is None:
        # pyplot is imported only here, so that reports never start a window system.
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(color=GREY, labelsize=9)
    return ax


def legend_above(ax: Axes, n_columns: int) -> None:
    """Put a legend above the axes, if anything on them has a label."""
    if not ax.get_legend_handles_labels()[0]:
        return
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=n_columns,
        frameon=False,
        fontsize=9,
        borderaxespad=0.2,
        handlelength=1.2,
        handletextpad=0.4,
        columnspacing=1.0,
    )


def mark_failures(ax: Axes, points: Iterable[tuple[str | None, float, float]]) -> None:
    """Outline in red the points whose measurement failed, with a legend entry for each kind.

    Each point is (the kind of failure or None, x, y).
    """
    points = list(points)
    for kind, marker in _FAILURE_MARKERS.items():
        marked = [(x, y) for failure, x, y in points if failure == kind]
        if marked:
            x, y = zip(*marked, strict=True)
            marks = ax.scatter(x, y, s=150, marker=marker, fc="none", ec=RED, label=kind)
            marks.set(zorder=4, clip_on=False)


def stamp_failure(ax: Axes, failure: str | None) -> None:
    """Write across the top of a fit's plot that its measurement failed, if it did."""
    if failure is not None:
        box = {"facecolor": "white", "edgecolor": RED, "alpha": 0.9}
        text = ax.text(0.5, 0.97, failure, transform=ax.transAxes, ha="center", va="top")
        text.set(color=RED, weight="bold", bbox=box, zorder=6)


def plain_ticks(*axes: Axis) -> None:
    """Write these axes' ticks in full, with no offset or power of ten in the corner."""
    for axis in axes:
        axis.set_major_formatter(lambda value, _: format_number(value, 12))


def lay_out(figure: Figure) -> None:
    """Give the axes the sizes that they will be drawn with."""
    if engine := figure.get_layout_engine():
        with _ignore_missing_glyphs():
            engine.execute(figure)


def new_figure(width: float, height: float) -> Figure:
    """Make a figure of this size in inches, which pyplot does not know of."""
    return Figure(figsize=(width, height), layout="constrained")


def single_plot(draw: Callable[[Axes], object], height: float, width: float = 5.6) -> Figure:
    """Make a figure of one plot, and call `draw` with its axes. The default width is a card's."""
    figure = new_figure(width, height)
    draw(figure.subplots())
    return figure


def png(figure: Figure) -> bytes:
    """Render a figure as a PNG image."""
    return _render(figure, "png")


def save_figure(figure: Figure, path: Path) -> Path:
    """Write a figure to a PNG, PDF or SVG file, making its folder, and return the path."""
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, _render(figure, path.suffix.removeprefix(".").lower()))
    return path


def _render(figure: Figure, file_format: str) -> bytes:
    image = io.BytesIO()
    # Many journals refuse the Type 3 fonts that matplotlib embeds by default.
    with _ignore_missing_glyphs(), rc_context({"pdf.fonttype": 42}):
        figure.savefig(image, format=file_format, dpi=_DPI, metadata=_NO_STAMPS[file_format])
    return image.getvalue()


@contextmanager
def _ignore_missing_glyphs() -> Iterator[None]:
    """Draw letters that the font lacks as boxes, with no warning. The tables show them whole."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield
