"""An experiment's runs, and the tables and figures that it sets beside the paper's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import median

from qkm_runtime.errors import QkmError
from qkm_runtime.reports.page import Card
from qkm_runtime.runs.summary import Summary
from qkm_runtime.studies.cells import Cell
from qkm_runtime.studies.paper.published import Scores
from qkm_runtime.studies.spec import Spec, cells_of
from qkm_runtime.studies.store import Store

SCORE_HEADER = ("Iterations", "Similarity %", "SSE", "Silhouette", "V-measure")


@dataclass(frozen=True)
class Compared:
    """Our figure and the paper's. A `relative` difference is shown in per cent."""

    ours: float | None
    paper: float | None
    form: str
    relative: bool = False

    @property
    def difference(self) -> float | None:
        if self.ours is None or self.paper is None:
            return None
        return 100 * (self.ours / self.paper - 1) if self.relative else self.ours - self.paper

    def __str__(self) -> str:
        ours = "–" if self.ours is None else format(self.ours, self.form)
        if self.difference is None:
            return ours
        difference = (
            f"{self.difference:+z.1f}%" if self.relative else f"{self.difference:+z{self.form}}"
        )
        return f"{ours} ({self.paper:{self.form}}, {difference})"


@dataclass(frozen=True)
class Results:
    """The finished runs of the paper's experiments, looked up by study."""

    store: Store

    def of(self, spec: Spec, **changes: object) -> list[tuple[Cell, Summary]]:
        """The finished runs of `spec`, narrowed by `changes`."""
        found = []
        for cell in cells_of({**spec, **changes}):
            outcome = self.store.outcome(cell.key) or {}
            if "summary" not in outcome:
                raise QkmError(f"A run failed, {cell.factors}: {outcome.get('reason')}")
            found.append((cell, outcome["summary"]))
        return found

    def summaries(self, spec: Spec, method: str = "quantum", **changes: object) -> list[Summary]:
        return [s for cell, s in self.of(spec, **changes) if cell.factors["method"] == method]


@dataclass(frozen=True)
class Experiment:
    """The studies that an experiment needs, and how their results become its card."""

    specs: Sequence[Spec]
    present: Callable[[Results], Card]


def paper_spec(seeds: int, **keys: object) -> dict[str, object]:
    return {"paper": True, "seeds": seeds, "baselines": [], **keys}


def median_of(summaries: Sequence[Summary], measure: str) -> float | None:
    values = [summary[measure] for summary in summaries if summary[measure] is not None]
    return float(median(values)) if values else None


def scores(summaries: Sequence[Summary], paper: Scores | None) -> list[Compared]:
    """Medians, in the order of `SCORE_HEADER`."""
    paper = paper or Scores(None, None, None, None, None)
    similarity = 100 * (median_of(summaries, "similarity") or 0)
    return [
        Compared(median_of(summaries, "n_iter"), paper.n_iter, "g"),
        Compared(similarity, paper.similarity, ".1f"),
        Compared(median_of(summaries, "sse"), paper.sse, ".2f", relative=True),
        Compared(median_of(summaries, "silhouette"), paper.silhouette, ".2f"),
        Compared(median_of(summaries, "v_measure"), paper.v_measure, ".2f"),
    ]
