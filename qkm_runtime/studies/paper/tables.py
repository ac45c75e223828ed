"""Make the paper's tables: cluster quality, circuit sizes and the hardware experiment.

Each function takes the number of `seeds` where it needs runs, and `quick` for a small version.
"""

from collections.abc import Sequence
from itertools import product
from statistics import fmean, median

import numpy as np
from matplotlib.figure import Figure
from qiskit import transpile

from qkm_runtime.circuits.shape import Encoding, Shape
from qkm_runtime.circuits.templates import template
from qkm_runtime.clustering import centroids
from qkm_runtime.clustering.classical import delta_lloyd
from qkm_runtime.clustering.distances.shots import PAPER_SHOTS
from qkm_runtime.clustering.metrics import pair_confusion
from qkm_runtime.clustering.settings import PAPER_VARIANTS
from qkm_runtime.devices.backends import IDEAL
from qkm_runtime.reports import style
from qkm_runtime.reports.page import Card
from qkm_runtime.reports.reliability import failure_notes
from qkm_runtime.reports.scatter import plot_clusters
from qkm_runtime.runs.delta import DeltaKMeans
from qkm_runtime.runs.summary import Summary
from qkm_runtime.studies.cells import Cell
from qkm_runtime.studies.paper import published
from qkm_runtime.studies.paper.experiment import (
    SCORE_HEADER,
    SYNTHETIC_SETS,
    Comparison,
    Experiment,
    Results,
    compare_scores,
    median_measure,
    paper_spec,
)
from qkm_runtime.studies.values import Spec

HARDWARE_VARIANTS = ("1:1", "1:k")
HARDWARE_ENCODINGS = ("ffqram-literal", "ffqram")
HARDWARE_SSE_NOTE = (
    "The paper's SSE and silhouette for blobs3 do not follow from its own recipe; its iterations, "
    "similarity and V-measure are the figures to compare."
)
_FIVE_QUBIT_DEVICES = ("fake_quito", "fake_yorktown", "fake_lima", "fake_belem", "fake_manila")

# The paper runs M:k on this many records of a synthetic set.
_M_TO_K_RECORDS = 150
# The δ that matches a similarity is found by bisection, between 0 and this.
_MAX_DELTA = 16.0
_BISECTIONS = 12

_PAPER_BASIS_GATES = ["rx", "ry", "rz", "p", "cx"]
_ALL_ENCODINGS: tuple[Encoding, ...] = ("ffqram-literal", "ffqram", "direct")
_IRIS_DIMS = 4
# How many records and centroids one circuit of each variant loads, for iris with k=3.
_IRIS_LOADS = {"1:1": (1, 1), "1:k": (1, 3), "M:k": (150, 3)}


# Cluster quality


def synthetic_quality(seeds: int, quick: bool) -> Experiment:
    """Compare 1:1 and 1:k with the classical baselines, on the synthetic sets."""
    if quick:
        return _against_baselines("Blobs", ("blobs",), ("1:1", "1:k"), seeds)
    return _against_baselines("Synthetic data", SYNTHETIC_SETS, ("1:1", "1:k"), seeds)


def real_quality(seeds: int, quick: bool) -> Experiment:
    """Compare the paper's three variants with the classical baselines, on iris and wine."""
    if quick:
        return _against_baselines("Iris", ("iris",), PAPER_VARIANTS, seeds)
    return _against_baselines("Iris and wine", ("iris", "wine"), PAPER_VARIANTS, seeds)


def _against_baselines(
    title: str, data_names: Sequence[str], variants: Sequence[str], seeds: int
) -> Experiment:
    spec = paper_spec(seeds, data=data_names, variant=variants, baselines=["kmeans"])

    def make_card(results: Results) -> Card:
        rows = [row for name in data_names for row in _quality_rows(results, spec, name, variants)]
        note = "Each δ is the one whose median similarity matches that of the row above."
        return Card(
            title, note, header=("Data", "Method", "δ", *SCORE_HEADER), rows=rows, text_columns=2
        )

    return Experiment([spec], make_card)


def _quality_rows(
    results: Results, spec: Spec, data: str, variants: Sequence[str]
) -> list[list[object]]:
    """Return one data set's rows: k-means, then each variant and the δ-k-means that matches it."""
    no_delta = Comparison(None, None, "")
    kmeans = results.summaries(spec, "kmeans", data=data)
    rows: list[list[object]] = [
        [data, "k-means", no_delta, *compare_scores(kmeans, published.KMEANS[data])]
    ]
    for variant in variants:
        runs = results.runs(spec, data=data, variant=variant, baselines=[])
        quantum = [summary for _, summary in runs]
        quantum_scores = compare_scores(quantum, published.QUANTUM[data, variant])
        rows.append([data, variant, no_delta, *quantum_scores])

        cells = [cell for cell, _ in runs]
        delta = _matching_delta(cells, median_measure(quantum, "similarity") or 0.0)
        paper = published.DELTA[data, variant]
        delta_scores = compare_scores([_delta_summary(cell, delta) for cell in cells], paper)
        rows.append(
            [data, f"δ, as {variant}", Comparison(delta, paper.delta, ".2f"), *delta_scores]
        )
    return rows


def _matching_delta(cells: Sequence[Cell], similarity: float) -> float:
    """Find the largest δ at which δ-k-means, from the cells' starts, has this median similarity."""
    if similarity >= 1:
        return 0.0
    starts = [
        centroids.initial_centroids(
            cell.data.records, cell.factors["k"], "k-means++", cell.factors["seed"]
        )
        for cell in cells
    ]

    def similarity_at(delta: float) -> float:
        similarities = []
        for cell, start in zip(cells, starts, strict=True):
            settings = {name: cell.factors[name] for name in ("max_iter", "tol", "seed")}
            _, _, agreements = delta_lloyd(cell.data.records, start, delta=delta, **settings)
            similarities.append(fmean(agreements))
        return median(similarities)

    low, high = 0.0, _MAX_DELTA
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if similarity_at(middle) >= similarity:
            low = middle
        else:
            high = middle
    return low


def _delta_summary(cell: Cell, delta: float) -> Summary:
    """Fit δ-k-means with a quantum cell's data, start and limits."""
    model = DeltaKMeans(
        cell.factors["k"],
        delta=delta,
        max_iter=cell.factors["max_iter"],
        tol=cell.factors["tol"],
        random_state=cell.factors["seed"],
    )
    return model.fit(cell.data.records, cell.data.truth).summary()


def block_size_sweep(seeds: int, quick: bool) -> Experiment:
    """Compare M:k's quality for each number of records in a circuit, the paper's M1."""
    names = ("blobs",) if quick else SYNTHETIC_SETS
    sizes = (4, 16) if quick else published.BLOCK_SIZES
    spec = paper_spec(seeds, data=names, n_records=_M_TO_K_RECORDS, variant="M:k", block_size=sizes)

    def make_card(results: Results) -> Card:
        rows = []
        for name, size in product(names, sizes):
            summaries = results.summaries(spec, data=name, block_size=size)
            rows.append([name, size, *compare_scores(summaries, published.SWEEP[name, size])])
        title = f"M:k on {_M_TO_K_RECORDS} records, by the records in a circuit"
        return Card(title, header=("Data", "M1", *SCORE_HEADER), rows=rows, text_columns=2)

    return Experiment([spec], make_card)


def confusion(seeds: int, quick: bool) -> Experiment:
    """Count the pairs of records that each variant and k-means put together or keep apart."""
    specs = {
        variant: paper_spec(seeds, data="blobs", variant=variant, baselines=["kmeans"])
        for variant in PAPER_VARIANTS
    }
    specs["M:k"] |= {"n_records": _M_TO_K_RECORDS, "block_size": 16 if quick else _M_TO_K_RECORDS}

    def make_card(results: Results) -> Card:
        rows = [_confusion_row(results, spec, variant) for variant, spec in specs.items()]
        header = ("Variant", "Apart in both, TP", "Split, FP", "Joined, FN", "Together, TN")
        note = "Per cent of all pairs, against k-means from the same start."
        return Card("Pairs of records on blobs", note, header=header, rows=rows)

    return Experiment(list(specs.values()), make_card)


def _confusion_row(results: Results, spec: Spec, variant: str) -> list[object]:
    same_seed = zip(results.summaries(spec, "kmeans"), results.summaries(spec), strict=True)
    confusions = [
        pair_confusion(np.array(kmeans["labels"]), np.array(quantum["labels"]))
        for kmeans, quantum in same_seed
    ]
    row: list[object] = [variant]
    for kind, paper in zip(published.CONFUSION_COLUMNS, published.CONFUSION[variant], strict=True):
        ours = 100 * median(shares[kind] for shares in confusions)
        row.append(Comparison(ours, paper, ".2f"))
    return row


# Circuit sizes


def circuit_sizes(quick: bool) -> Card:
    """Count the qubits, gates and depth of each variant's circuit for iris."""
    variants = ("1:1", "1:k") if quick else tuple(_IRIS_LOADS)
    rows = [_size_row(variant, encoding) for variant, encoding in product(variants, _ALL_ENCODINGS)]
    sizes = ("Qubits", "Gates", "Transpiled", "Depth", "Transpiled depth", "Shots", "CX")
    header = ("Variant", "Encoding", *sizes)
    note = (
        "Transpiled to RX, RY, RZ, P and CX, with no routing. The paper's multi-controlled "
        "rotations use work qubits and count as one gate each; ours use none, and Qiskit "
        "expands them as it builds them."
    )
    return Card("Circuit sizes for iris, k=3", note, header=header, rows=rows, text_columns=2)


def _size_row(variant: str, encoding: Encoding) -> list[object]:
    n_records, n_centroids = _IRIS_LOADS[variant]
    circuit = template(Shape(encoding, _IRIS_DIMS, n_records, n_centroids))
    transpiled = transpile(
        circuit, basis_gates=_PAPER_BASIS_GATES, optimization_level=1, seed_transpiler=0
    )
    sizes = (
        circuit.num_qubits,
        circuit.size(),
        transpiled.size(),
        circuit.depth(),
        transpiled.depth(),
        PAPER_SHOTS * n_records * n_centroids,
    )
    comparisons = [
        Comparison(ours, paper, ",.0f")
        for ours, paper in zip(sizes, published.CIRCUITS[variant], strict=True)
    ]
    return [variant, encoding, *comparisons, f"{transpiled.count_ops()['cx']:,}"]


# The hardware experiment


def hardware(seeds: int, quick: bool) -> Experiment:
    """Run the paper's hardware experiment on the ideal simulator and five-qubit noise models."""
    devices = _FIVE_QUBIT_DEVICES[:1] if quick else _FIVE_QUBIT_DEVICES
    backends = (IDEAL, *devices)
    spec = paper_spec(
        seeds,
        data="blobs3",
        embedding="l2",
        variant=HARDWARE_VARIANTS,
        encoding=HARDWARE_ENCODINGS,
        backend=backends,
    )

    def make_card(results: Results) -> Card:
        rows = []
        named_runs = []
        for variant, encoding, backend in product(HARDWARE_VARIANTS, HARDWARE_ENCODINGS, backends):
            runs = results.summaries(spec, variant=variant, encoding=encoding, backend=backend)
            scores = compare_scores(runs, published.HARDWARE[variant, backend != IDEAL])
            rows.append(
                [variant, encoding, backend, runs[0]["circuit"]["two_qubit_gates"], *scores]
            )
            named_runs += [(f"{variant} {encoding} on {backend}", run) for run in runs]
        header = ("Variant", "Encoding", "Backend", "2q gates", *SCORE_HEADER)
        notes = [
            "Noise models stand beside the paper's real device. The plots are seed 0.",
            HARDWARE_SSE_NOTE,
            *failure_notes(named_runs),
        ]
        figure = _hardware_figure(results, spec)
        return Card("Blobs3 under noise", " ".join(notes), figure, header, rows, text_columns=3)

    return Experiment([spec], make_card)


def _hardware_figure(results: Results, spec: Spec) -> Figure:
    """Plot the first seed's clusters for each variant's literal circuit, noisy and ideal."""
    figure = style.new_figure(9, 6)
    panels = product(HARDWARE_VARIANTS, (_FIVE_QUBIT_DEVICES[0], IDEAL))
    for (variant, backend), ax in zip(panels, figure.subplots(2, 2).ravel(), strict=True):
        runs = results.runs(spec, variant=variant, encoding="ffqram-literal", backend=backend)
        cell, summary = runs[0]
        plot_clusters(cell.data.records, summary, feature_names=("x", "y"), ax=ax)
        ax.set_title(f"{variant}, literal, {backend}", pad=24)
    return figure
