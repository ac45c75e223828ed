"""What the paper's circuits cost: their size, and the shots that post-selection loses."""

from qiskit import transpile

from qkm_runtime.circuits.shape import Encoding, Shape
from qkm_runtime.circuits.templates import template
from qkm_runtime.clustering.distances.shots import PAPER_SHOTS
from qkm_runtime.reports import style
from qkm_runtime.reports.page import Card
from qkm_runtime.studies.paper import published
from qkm_runtime.studies.paper.exhibits import Compared, Experiment, Results, paper_spec

_PAPER_BASIS = ["rx", "ry", "rz", "p", "cx"]
_ENCODINGS: tuple[Encoding, ...] = ("ffqram-literal", "ffqram", "direct")
_IRIS_DIMS = 4
_IRIS_LOADS = {"1:1": (1, 1), "1:k": (1, 3), "M:k": (150, 3)}


def sizes(quick: bool) -> Card:
    variants = list(_IRIS_LOADS)[: 2 if quick else 3]
    rows = [_size_row(variant, encoding) for variant in variants for encoding in _ENCODINGS]
    figures = ("Qubits", "Gates", "Transpiled", "Depth", "Transpiled depth", "Shots", "CX")
    header = ("Variant", "Encoding", *figures)
    note = (
        "Transpiled to RX, RY, RZ, P and CX, with no routing. The paper's multi-controlled "
        "rotations use work qubits and count as one gate each; ours use none, and Qiskit "
        "expands them as it builds them."
    )
    return Card("Circuit sizes for iris, k=3", note, header=header, rows=rows, left=2)


def _size_row(variant: str, encoding: Encoding) -> list[object]:
    records, centroids = _IRIS_LOADS[variant]
    circuit = template(Shape(encoding, _IRIS_DIMS, records, centroids))
    basic = transpile(circuit, basis_gates=_PAPER_BASIS, optimization_level=1, seed_transpiler=0)
    ours = (
        *(circuit.num_qubits, circuit.size(), basic.size(), circuit.depth(), basic.depth()),
        PAPER_SHOTS * records * centroids,
    )
    pairs = zip(ours, published.CIRCUITS[variant], strict=True)
    compared = (Compared(mine, theirs, ",.0f") for mine, theirs in pairs)
    return [variant, encoding, *compared, f"{basic.count_ops()['cx']:,}"]


def post_selection(quick: bool) -> Experiment:
    counts = range(3, 9 if quick else 65)
    spec = paper_spec(1, data="blobs", n_records=counts, k=[2, 3], variant="M:k", max_iter=1)

    def present(results: Results) -> Card:
        figure = style.new_figure(8, 4)
        ax = style.axes(figure.subplots())
        for i, k in enumerate((2, 3)):
            rates = [summary["post_selection"] for summary in results.summaries(spec, k=k)]
            measured, theory = ([1 - r[kind]["register"] for r in rates] for kind in rates[0])
            ax.plot(counts, theory, color=style.colour(i), linewidth=1, label=f"closed form, k={k}")
            ax.scatter(counts, measured, s=12, color=style.colour(i), label=f"measured, k={k}")
        bound = 0.5 ** Shape("ffqram", n_dims=3).feature_bits
        ax.axhline(bound, color=style.GREY, linestyle="--", linewidth=1, label="1/2ⁿ")
        ax.set(xlabel="records in the circuit, M", ylabel="P(r = 1)")
        style.legend_above(ax, 5)
        note = "The closed form is (M/2^m + k/2^κ) / 2^(n+1). It meets 1/2^n when no slot is empty."
        return Card("Post-selection on r in QC3", note, figure=figure)

    return Experiment([spec], present)
