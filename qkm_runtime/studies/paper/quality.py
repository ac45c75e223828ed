"""The paper's tables of cluster quality."""

from collections.abc import Sequence
from statistics import fmean, median

import numpy as np

from qkm_runtime.clustering import centroids
from qkm_runtime.clustering.classical import delta_lloyd
from qkm_runtime.clustering.metrics import pair_confusion
from qkm_runtime.clustering.settings import PAPER_VARIANTS
from qkm_runtime.reports.page import Card
from qkm_runtime.runs.delta import DeltaKMeans
from qkm_runtime.runs.summary import Summary
from qkm_runtime.studies.cells import Cell
from qkm_runtime.studies.paper import published
from qkm_runtime.studies.paper.exhibits import (
    SCORE_HEADER,
    Compared,
    Experiment,
    Results,
    median_of,
    paper_spec,
    scores,
)
from qkm_runtime.studies.spec import Spec

SYNTHETIC = ("aniso", "blobs", "blobs2", "moon")
_SWEEP_RECORDS = 150
_LARGEST_DELTA = 16.0
_BISECTIONS = 12


def synthetic(seeds: int, quick: bool) -> Experiment:
    title, data = ("Blobs", ("blobs",)) if quick else ("Synthetic data", SYNTHETIC)
    return _against_baselines(title, data, ("1:1", "1:k"), seeds)


def real(seeds: int, quick: bool) -> Experiment:
    title, data = ("Iris", ("iris",)) if quick else ("Iris and wine", ("iris", "wine"))
    return _against_baselines(title, data, PAPER_VARIANTS, seeds)


def _against_baselines(
    title: str, data: Sequence[str], variants: Sequence[str], seeds: int
) -> Experiment:
    spec = paper_spec(seeds, data=data, variant=variants, baselines=["kmeans"])

    def present(results: Results) -> Card:
        rows = [row for one in data for row in _rows_for(results, spec, one, variants)]
        note = "Each δ is the one whose median similarity matches that of the row above."
        return Card(title, note, header=("Data", "Method", "δ", *SCORE_HEADER), rows=rows, left=2)

    return Experiment([spec], present)


def _rows_for(
    results: Results, spec: Spec, data: str, variants: Sequence[str]
) -> list[list[object]]:
    no_delta = Compared(None, None, "")
    kmeans = results.summaries(spec, "kmeans", data=data)
    rows: list[list[object]] = [
        [data, "k-means", no_delta, *scores(kmeans, published.KMEANS[data])]
    ]
    for variant in variants:
        runs = results.of(spec, data=data, variant=variant, baselines=[])
        quantum = [summary for _, summary in runs]
        cells = [cell for cell, _ in runs]
        delta = matching_delta(cells, median_of(quantum, "similarity") or 0.0)
        paper = published.DELTA[data, variant]
        imitations = [_delta_summary(cell, delta) for cell in cells]
        shown = Compared(delta, paper.delta, ".2f")
        rows.append([data, variant, no_delta, *scores(quantum, published.QUANTUM[data, variant])])
        rows.append([data, f"δ, as {variant}", shown, *scores(imitations, paper)])
    return rows


def matching_delta(cells: Sequence[Cell], similarity: float) -> float:
    """The largest δ at which δ-k-means, from the cells' starts, keeps this median similarity."""
    starts = [
        centroids.start(c.data.records, c.factors["k"], "k-means++", c.factors["seed"])
        for c in cells
    ]

    def similarity_at(delta: float) -> float:
        runs = (
            delta_lloyd(c.data.records, start, delta=delta, **_loop(c), seed=c.factors["seed"])
            for c, start in zip(cells, starts, strict=True)
        )
        return median(fmean(agreements) for _, _, agreements in runs)

    low, high = 0.0, _LARGEST_DELTA if similarity < 1 else 0.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if similarity_at(middle) >= similarity else (low, middle)
    return low


def _loop(cell: Cell) -> Summary:
    return {name: cell.factors[name] for name in ("max_iter", "tol")}


def _delta_summary(cell: Cell, delta: float) -> Summary:
    factors = cell.factors
    model = DeltaKMeans(factors["k"], delta=delta, random_state=factors["seed"], **_loop(cell))
    return model.fit(cell.data.records, cell.data.truth).summary()


def block_sweep(seeds: int, quick: bool) -> Experiment:
    names, blocks = (("blobs",), (4, 16)) if quick else (SYNTHETIC, published.BLOCK_SIZES)
    spec = paper_spec(seeds, data=names, n_records=_SWEEP_RECORDS, variant="M:k", block_size=blocks)

    def present(results: Results) -> Card:
        rows = [
            [name, block, *scores(runs, published.SWEEP[name, block])]
            for name in names
            for block in blocks
            for runs in [results.summaries(spec, data=name, block_size=block)]
        ]
        title = f"M:k on {_SWEEP_RECORDS} records, by the records in a circuit"
        return Card(title, header=("Data", "M1", *SCORE_HEADER), rows=rows, left=2)

    return Experiment([spec], present)


def confusion(seeds: int, quick: bool) -> Experiment:
    specs = {
        variant: paper_spec(seeds, data="blobs", variant=variant, baselines=["kmeans"])
        for variant in PAPER_VARIANTS
    }
    specs["M:k"] |= {"n_records": _SWEEP_RECORDS, "block_size": 16 if quick else _SWEEP_RECORDS}

    def present(results: Results) -> Card:
        rows = []
        for variant, spec in specs.items():
            runs = zip(results.summaries(spec, "kmeans"), results.summaries(spec), strict=True)
            shares = [pair_confusion(np.array(a["labels"]), np.array(b["labels"])) for a, b in runs]
            columns = zip(published.CONFUSION_COLUMNS, published.CONFUSION[variant], strict=True)
            figures = (Compared(100 * median(s[c] for s in shares), p, ".2f") for c, p in columns)
            rows.append([variant, *figures])
        header = ("Variant", "Apart in both, TP", "Split, FP", "Joined, FN", "Together, TN")
        note = "Per cent of all pairs, against k-means from the same start."
        return Card("Pairs of records on blobs", note, header=header, rows=rows)

    return Experiment(list(specs.values()), present)
