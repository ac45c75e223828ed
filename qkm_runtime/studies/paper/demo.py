"""Run the paper's hardware experiment on one device, with our default circuits beside its own."""

from dataclasses import asdict, dataclass
from functools import partial
from itertools import product

import numpy as np
from matplotlib.figure import Figure

from qkm_runtime.clustering.metrics import count_correct_labels
from qkm_runtime.data import builtin_dataset, standardize
from qkm_runtime.engine import gather
from qkm_runtime.reports import style
from qkm_runtime.reports.page import Card
from qkm_runtime.reports.reliability import failure_notes
from qkm_runtime.reports.scatter import plot_clusters
from qkm_runtime.runs import wording
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.estimator import QKMeans, problem_for_estimator
from qkm_runtime.runs.fit import fit_shared
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.summary import Summary
from qkm_runtime.studies.paper import published
from qkm_runtime.studies.paper.tables import (
    HARDWARE_ENCODINGS,
    HARDWARE_SSE_NOTE,
    HARDWARE_VARIANTS,
)

_DATA = "blobs3"
_CIRCUIT_NAMES = {"ffqram-literal": "literal", "ffqram": "multiplexed", "direct": "defaults"}


@dataclass(frozen=True)
class DemoRun:
    """One fit of the demo, with its result."""

    problem: Problem
    summary: Summary

    @property
    def names(self) -> list[str]:
        """Return the names of the fit's circuit and of its backend."""
        settings = self.problem.settings
        return [f"{settings.variant} {_CIRCUIT_NAMES[settings.encoding]}", self.summary["backend"]]

    @property
    def correct_labels(self) -> str:
        """Return how many of the records are in their true class, as text such as "15/16"."""
        labels = np.array(self.summary["labels"])
        return f"{count_correct_labels(np.asarray(self.problem.truth), labels)}/{len(labels)}"


def demo_problems(seed: int) -> list[Problem]:
    """Return the demo's six fits: the paper's four circuits, then our 1:1 and 1:2."""
    dataset = builtin_dataset(_DATA)
    models = [
        QKMeans.paper(2, variant, encoding=encoding, embedding="l2", random_state=seed)
        for variant, encoding in product(HARDWARE_VARIANTS, HARDWARE_ENCODINGS)
    ]
    for variant in ("1:1", "1:2"):
        models.append(QKMeans(2, variant=variant, max_iter=5, random_state=seed))
    records = standardize(dataset.features)[0]
    return [problem_for_estimator(model, records, dataset.truth) for model in models]


async def run_demo_fits(
    problems: list[Problem], config: RunConfig
) -> tuple[list[DemoRun], Summary]:
    """Run the fits on one engine, so that they share jobs; return them and their total usage."""
    async with config.open(config.run_dir) as runtime:
        fits = [partial(fit_shared, problem, {"name": _DATA}, runtime) for problem in problems]
        summaries = [outcome.summary for outcome in await gather(fits)]
    return list(map(DemoRun, problems, summaries)), asdict(runtime.usage())


def demo_cards(runs: list[DemoRun]) -> list[Card]:
    """Return the tables of quality and of samples, with the paper's circuits first.

    `runs` holds the fits on the ideal simulator, and then those on the device.
    """
    runs = sorted(runs, key=lambda run: (run.problem.settings.rule != "paper", run.names[0]))
    quality_notes = [
        "2q: two-qubit gates. Ite: iterations. Sim: similarity. Sil: silhouette. VM: V-measure.",
        HARDWARE_SSE_NOTE,
        *failure_notes((" on ".join(run.names), run.summary) for run in runs),
    ]
    quality = Card(
        "Blobs3, k=2",
        "\n".join(quality_notes),
        header=("Circuit", "Backend", "2q", "Ite", "Sim %", "SSE", "Sil", "VM", "Right"),
        rows=_quality_rows(runs),
        text_columns=2,
    )
    samples = Card(
        "Where the samples went",
        "In per cent: kept, beside its noiseless theory; lost to the register, the ancilla and "
        "padding; and, of all samples, spent on probes.",
        header=("Circuit", "Backend", "Samples", "Kept", "Theory", "Reg", "Anc", "Pad", "Probe"),
        rows=[_samples_row(run) for run in runs],
        text_columns=2,
    )
    return [quality, samples]


def demo_figure(runs: list[DemoRun], n_columns: int) -> Figure:
    """Plot each run's clusters, in rows of `n_columns` panels."""
    figure = style.new_figure(3.4 * n_columns, 3.5 * len(runs) / n_columns)
    panels = figure.subplots(len(runs) // n_columns, n_columns, squeeze=False).ravel()
    for run, ax in zip(runs, panels, strict=True):
        plot_clusters(run.problem.records, run.summary, feature_names=("x", "y"), ax=ax)
        circuit, backend = run.names
        ax.set_title(f"{circuit}\n{backend}: {run.correct_labels} right", pad=22, size=11)
    return figure


def _quality_rows(runs: list[DemoRun]) -> list[list[object]]:
    """Return a row for each run, with the paper's two rows above the first run of a variant."""
    rows: list[list[object]] = []
    variants_to_quote = set(HARDWARE_VARIANTS)
    for run in runs:
        variant = run.problem.settings.variant
        if variant in variants_to_quote:
            variants_to_quote.remove(variant)
            for is_real, backend in ((False, "simulator"), (True, "hardware")):
                paper = published.HARDWARE[variant, is_real]
                rows.append([f"{variant} the paper", backend, "", *_format_scores(paper), ""])
        summary = run.summary
        ours = published.Scores(
            n_iter=summary["n_iter"],
            similarity=100 * summary["similarity"],
            sse=summary["sse"],
            silhouette=summary["silhouette"],
            v_measure=summary["v_measure"],
        )
        gates = summary["circuit"]["two_qubit_gates"]
        rows.append([*run.names, gates, *_format_scores(ours), run.correct_labels])
    return rows


def _format_scores(scores: published.Scores) -> list[str]:
    return [
        wording.format_optional(scores.n_iter, "g"),
        wording.format_optional(scores.similarity, ".1f"),
        wording.format_optional(scores.sse, ".2f"),
        wording.format_optional(scores.silhouette, ".2f"),
        wording.format_optional(scores.v_measure, ".2f"),
    ]


def _samples_row(run: DemoRun) -> list[object]:
    ledger = run.summary["ledger"]
    observed = run.summary["post_selection"]["observed"]
    shares = (
        observed["kept"],
        run.summary["post_selection"]["theory"]["kept"],
        observed["register"],
        observed["ancilla"],
        observed["padding"],
        ledger["probes"] / ledger["total"],
    )
    return [*run.names, f"{ledger['total']:,}", *(f"{100 * share:.1f}" for share in shares)]
