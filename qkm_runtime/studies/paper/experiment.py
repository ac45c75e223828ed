"""Define what the paper's experiments share: their runs, and our figures beside the paper's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import median

from qkm_runtime.errors import QkmError
from qkm_runtime.reports.page import Card
from qkm_runtime.runs.summary import Summary
from qkm_runtime.studies.cells import Cell
from qkm_runtime.studies.paper.published import Scores
from qkm_runtime.studies.spec import expand_spec
from qkm_runtime.studies.store import Store
from qkm_runtime.studies.values import Spec

SYNTHETIC_SETS = ("aniso", "blobs", "blobs2", "moon")
SCORE_HEADER = ("Iterations", "Similarity %", "SSE", "Silhouette", "V-measure")


@dataclass(frozen=True)
class Comparison:
    """Our figure beside the paper's, as one entry of a table.

    Attributes:
        ours: Our figure, or None if there is none.
        paper: The paper's figure, or None if it gives none.
        format_spec: How both are formatted.
        relative: Whether the difference is in per cent of the paper's figure.
    """

    ours: float | None
    paper: float | None
    format_spec: str
    relative: bool = False

    @property
    def difference(self) -> float | None:
        """Return ours minus the paper's, or None if either is missing."""
        if self.ours is None or self.paper is None:
            return None
        return 100 * (self.ours / self.paper - 1) if self.relative else self.ours - self.paper

    def __str__(self) -> str:
        ours = "–" if self.ours is None else format(self.ours, self.format_spec)
        if self.difference is None:
            return ours
        if self.relative:
            difference = f"{self.difference:+z.1f}%"
        else:
            difference = f"{self.difference:+z{self.format_spec}}"
        return f"{ours} ({self.paper:{self.format_spec}}, {difference})"


@dataclass(frozen=True)
class Results:
    """The finished runs of the paper's experiments, which are looked up by a study's spec."""

    store: Store

    def runs(self, spec: Spec, **narrowed: object) -> list[tuple[Cell, Summary]]:
        """Return each cell of `spec` with its summary, after replacing the keys in `narrowed`.

        Raises:
            QkmError: One of those runs failed.
        """
        runs = []
        for cell in expand_spec({**spec, **narrowed}):
            result = self.store.result(cell.key) or {}
            if "summary" not in result:
                raise QkmError(f"A run failed, {cell.factors}: {result.get('reason')}")
            runs.append((cell, result["summary"]))
        return runs

    def summaries(self, spec: Spec, method: str = "quantum", **narrowed: object) -> list[Summary]:
        """Return the summaries of those `runs` that used one method."""
        runs = self.runs(spec, **narrowed)
        return [summary for cell, summary in runs if cell.factors["method"] == method]


@dataclass(frozen=True)
class Experiment:
    """One table or figure of the paper.

    Attributes:
        specs: The studies that it needs.
        make_card: Turns their results into its card on the page.
    """

    specs: Sequence[Spec]
    make_card: Callable[[Results], Card]


def paper_spec(seeds: int, **keys: object) -> dict[str, object]:
    """Return a study with the paper's settings and, unless `keys` names some, no baselines."""
    return {"paper": True, "seeds": seeds, "baselines": [], **keys}


def median_measure(summaries: Sequence[Summary], measure: str) -> float | None:
    """Return a measure's median over the summaries that have it, or None if none has."""
    values = [summary[measure] for summary in summaries if summary[measure] is not None]
    return float(median(values)) if values else None


def compare_scores(summaries: Sequence[Summary], paper: Scores) -> list[Comparison]:
    """Return our medians beside the paper's scores, in the order of `SCORE_HEADER`."""
    similarity = 100 * (median_measure(summaries, "similarity") or 0)
    return [
        Comparison(median_measure(summaries, "n_iter"), paper.n_iter, "g"),
        Comparison(similarity, paper.similarity, ".1f"),
        Comparison(median_measure(summaries, "sse"), paper.sse, ".2f", relative=True),
        Comparison(median_measure(summaries, "silhouette"), paper.silhouette, ".2f"),
        Comparison(median_measure(summaries, "v_measure"), paper.v_measure, ".2f"),
    ]
