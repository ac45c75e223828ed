"""One self-contained HTML page: no script, and nothing fetched."""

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
    """A heading with any of a figure, a table and `code`. The first `left` columns hold words."""

    title: str
    note: str = ""
    figure: Figure | None = None
    header: Sequence[str] = ()
    rows: Sequence[Sequence[object]] = ()
    left: int = 1
    wide: bool = False
    code: str = ""


@dataclass(frozen=True)
class Page:
    """A report as one HTML file: alerts, headline figures, then cards."""

    title: str
    subtitle: str
    cards: Sequence[Card]
    headlines: Sequence[tuple[str, str]] = ()
    alerts: Sequence[str] = ()
    verdict: str = ""

    def write(self, path: Path) -> Path:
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
