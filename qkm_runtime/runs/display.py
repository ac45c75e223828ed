"""A summary and a plan that show as short tables in a notebook, and are dicts all the same."""

from collections.abc import Sequence
from html import escape
from typing import Any

from qkm_runtime.runs.wording import billing_lines, plan_rows, result_rows

Rows = Sequence[Sequence[str]]


class _Shown(dict[str, Any]):
    """A dict that IPython shows as some sentences and a table."""

    def parts(self) -> tuple[list[str], Rows]:
        raise NotImplementedError

    def _repr_html_(self) -> str | None:
        try:
            sentences, rows = self.parts()
        except KeyError:
            # The user has taken entries out, and IPython then shows the dict.
            return None
        cells = (
            "".join(f'<td style="text-align:left">{escape(cell)}</td>' for cell in row)
            for row in rows
        )
        body = "".join(f"<tr>{row}</tr>" for row in cells)
        return "".join(f"<p>{escape(text)}</p>" for text in sentences) + f"<table>{body}</table>"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        if self._repr_html_() is None:
            printer.pretty(dict(self))
            return
        sentences, rows = self.parts()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        printer.text("\n".join([*sentences, *lines]))

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickles hold a plain dict, which needs nothing of this package to load.
        return dict, (dict(self),)


class ShownSummary(_Shown):
    """What `QKMeans.summary` returns."""

    def parts(self) -> tuple[list[str], Rows]:
        opening = [self["verdict"]] if "verdict" in self else []
        return [*opening, *self["warnings"].values()], result_rows(self)


class ShownPlan(_Shown):
    """What `QKMeans.plan` returns."""

    def parts(self) -> tuple[list[str], Rows]:
        circuit = (
            f"Its {self['variant']} circuit has {self['qubits']} qubits and "
            f"{self['two_qubit_gates']:,} two-qubit gate(s), and runs on {self['tiles']} tile(s)."
        )
        sentences = [self["forecast"], *billing_lines(self.get("billing")), circuit]
        return sentences, [["", "Likely", "At most"], *plan_rows(self)]
