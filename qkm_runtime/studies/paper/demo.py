"""The hardware experiment on one device: the paper's circuits, and our defaults beside them."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import partial
from itertools import product

import numpy as np
from matplotlib.figure import Figure

from qkm_runtime.clustering.metrics import rightly_labelled
from qkm_runtime.data import builtin_dataset, standardize
from qkm_runtime.engine import gather
from qkm_runtime.reports import style
from qkm_runtime.reports.page import Card
from qkm_runtime.reports.reliability import failure_notes
from qkm_runtime.reports.scatter import plot_clusters
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.estimator import QKMeans, problem_of
from qkm_runtime.runs.fit import fit_shared
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.summary import Summary
from qkm_runtime.runs.wording import figure as number
from qkm_runtime.studies.paper import published
from qkm_runtime.studies.paper.hardware import ENCODINGS, SSE_NOTE, VARIANTS

_DATA = "blobs3"
_CIRCUITS = {"ffqram-literal": "literal", "ffqram": "multiplexed", "direct": "defaults"}


@dataclass(frozen=True)
class DemoRun:
    """One fit of the demo, with its result."""

    problem: Problem
    summary: Summary

    @property
    def names(self) -> list[str]:
        settings = self.problem.settings
        return [f"{settings.variant} {_CIRCUITS[settings.encoding]}", self.summary["backend"]]

    @property
    def right(self) -> str:
        labels = np.array(self.summary["labels"])
        return f"{rightly_labelled(np.asarray(self.problem.truth), labels)}/{len(labels)}"


def demo_problems(seed: int) -> list[Problem]:
    dataset = builtin_dataset(_DATA)
    models = [
        QKMeans.paper(2, variant, encoding=encoding, embedding="l2", random_state=seed)
        for variant, encoding in product(VARIANTS, ENCODINGS)
    ]
    models += [QKMeans(2, variant=v, max_iter=5, random_state=seed) for v in ("1:1", "1:2")]
    records = standardize(dataset.features)[0]
    return [problem_of(model, records, dataset.truth) for model in models]


async def run_together(problems: list[Problem], config: RunConfig) -> tuple[list[DemoRun], Summary]:
    """The fits share an engine, and so its jobs. Also returns the usage of them all."""
    async with config.open(config.run_dir) as runtime:
        fits = [partial(fit_shared, problem, {"name": _DATA}, runtime) for problem in problems]
        summaries = [outcome.summary for outcome in await gather(fits)]
    return list(map(DemoRun, problems, summaries)), asdict(runtime.usage())


def demo_cards(runs: list[DemoRun]) -> list[Card]:
    """`runs` holds those of the ideal simulator, then those of the device."""
    runs = sorted(runs, key=lambda r: (r.problem.settings.rule != "paper", r.names[0]))
    quality = ("Circuit", "Backend", "2q", "Ite", "Sim %", "SSE", "Sil", "VM", "Right")
    legend = (
        "2q: two-qubit gates. Ite: iterations. Sim: similarity. Sil: silhouette. VM: V-measure."
    )
    ledger = ("Circuit", "Backend", "Samples", "Kept", "Theory", "Reg", "Anc", "Pad", "Probe")
    shares = (
        "In per cent: kept, beside its noiseless theory; lost to the register, the ancilla and "
        "padding; and, of all samples, spent on probes."
    )
    note = "\n".join(
        [legend, SSE_NOTE, *failure_notes((" on ".join(r.names), r.summary) for r in runs)]
    )
    return [
        Card("Blobs3, k=2", note, None, quality, list(_quality(runs)), left=2),
        Card("Where the samples went", shares, None, ledger, list(map(_ledger, runs)), left=2),
    ]


def _ledger(run: DemoRun) -> list[object]:
    ledger, rates = run.summary["ledger"], run.summary["post_selection"]
    lost = (rates["observed"][cause] for cause in ("register", "ancilla", "padding"))
    kept = (rates["observed"]["kept"], rates["theory"]["kept"])
    shares = (*kept, *lost, ledger["probes"] / ledger["total"])
    return [*run.names, f"{ledger['total']:,}", *(f"{100 * share:.1f}" for share in shares)]


def _quality(runs: list[DemoRun]) -> Iterator[list[object]]:
    def figures(scores: published.Scores) -> list[str]:
        forms = ("g", ".1f", ".2f", ".2f", ".2f")
        return [number(value, form) for value, form in zip(scores, forms, strict=False)]

    quoted = set()
    for run in runs:
        variant, s = run.problem.settings.variant, run.summary
        if variant in VARIANTS and variant not in quoted:
            quoted.add(variant)
            for real, where in ((False, "simulator"), (True, "hardware")):
                theirs = published.HARDWARE[variant, real]
                yield [f"{variant} the paper", where, "", *figures(theirs), ""]
        ours = published.Scores(
            s["n_iter"], 100 * s["similarity"], s["sse"], s["silhouette"], s["v_measure"]
        )
        yield [*run.names, s["circuit"]["two_qubit_gates"], *figures(ours), run.right]


def demo_figure(runs: list[DemoRun], columns: int) -> Figure:
    figure = style.new_figure(3.4 * columns, 3.5 * len(runs) / columns)
    panels = figure.subplots(len(runs) // columns, columns, squeeze=False).ravel()
    for run, ax in zip(runs, panels, strict=True):
        plot_clusters(run.problem.records, run.summary, feature_names=("x", "y"), ax=ax)
        circuit, backend = run.names
        ax.set_title(f"{circuit}\n{backend}: {run.right} right", pad=22, size=11)
    return figure
