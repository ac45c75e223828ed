"""Write a report as one self-contained HTML page, which runs no script and fetches nothing."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from qkm_runtime.reports.style import png
from qkm_runtime.utils.escaping import escape_controls
from qkm_runtime.utils.files import write_atomically


@dataclass(frozen=True)
class Card:
    """One section of a page: a heading over any of a figure, a block of code and a table.

    Attributes:
        title: The heading.
        note: A sentence or two under it.
        figure: A plot, which is embedded as an image.
        header: The titles of the table's columns.
        rows: The table's cells, each shown by its `str`.
        text_columns: How many of the first columns hold text. The others hold numbers, and
            align right.
        wide: Whether the card takes the page's whole width.
        code: Text to show in a fixed-width font.
        fold: If it is given, the table is folded away under these words until they are clicked.
    """

    title: str
    note: str = ""
    figure: Figure | None = None
    header: Sequence[str] = ()
    rows: Sequence[Sequence[object]] = ()
    text_columns: int = 1
    wide: bool = False
    code: str = ""
    fold: str = ""


@dataclass(frozen=True)
class Page:
    """A report: a title, then a verdict, alerts, headline figures and cards.

    Each of the `headlines` is a large figure and the words under it.
    """

    title: str
    subtitle: str
    cards: Sequence[Card]
    headlines: Sequence[tuple[str, str]] = ()
    alerts: Sequence[str] = ()
    verdict: str = ""

    def write(self, path: Path) -> Path:
        """Write the page to an HTML file, and return its path."""
        templates = Environment(
            loader=PackageLoader("qkm_runtime.reports", "."),
            autoescape=True,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        templates.filters["png"] = lambda figure: base64.b64encode(png(figure)).decode()
        html = templates.get_template("page.html").render(page=self)
        write_atomically(path, escape_controls(html, keep="\n").encode(errors="replace"))
        return path
