"""The paper's hardware experiment, over several five-qubit noise models."""

from itertools import product

from qkm_runtime.devices.backends import IDEAL
from qkm_runtime.reports import style
from qkm_runtime.reports.page import Card
from qkm_runtime.reports.reliability import failure_notes
from qkm_runtime.reports.scatter import plot_clusters
from qkm_runtime.studies.paper import published
from qkm_runtime.studies.paper.exhibits import SCORE_HEADER, Experiment, Results, paper_spec, scores

VARIANTS = ("1:1", "1:k")
ENCODINGS = ("ffqram-literal", "ffqram")
_DEVICES = ("fake_quito", "fake_yorktown", "fake_lima", "fake_belem", "fake_manila")
SSE_NOTE = (
    "The paper's SSE and silhouette for blobs3 do not follow from its own recipe; its iterations, "
    "similarity and V-measure are the figures to compare."
)


def hardware(seeds: int, quick: bool) -> Experiment:
    backends = (IDEAL, *_DEVICES[: 1 if quick else None])
    spec = paper_spec(
        seeds, data="blobs3", embedding="l2", variant=VARIANTS, encoding=ENCODINGS, backend=backends
    )

    def present(results: Results) -> Card:
        rows, named_runs = [], []
        for variant, encoding, backend in product(VARIANTS, ENCODINGS, backends):
            runs = results.summaries(spec, variant=variant, encoding=encoding, backend=backend)
            figures = scores(runs, published.HARDWARE[variant, backend != IDEAL])
            named_runs += [(f"{variant} {encoding} on {backend}", run) for run in runs]
            gates = runs[0]["circuit"]["two_qubit_gates"]
            rows.append([variant, encoding, backend, gates, *figures])
        figure = style.new_figure(9, 6)
        panels = product(VARIANTS, (_DEVICES[0], IDEAL))
        for (variant, backend), ax in zip(panels, figure.subplots(2, 2).ravel(), strict=True):
            cell, summary = results.of(
                spec, variant=variant, encoding=ENCODINGS[0], backend=backend
            )[0]
            plot_clusters(cell.data.records, summary, feature_names=("x", "y"), ax=ax)
            ax.set_title(f"{variant}, literal, {backend}", pad=24)
        header = ("Variant", "Encoding", "Backend", "2q gates", *SCORE_HEADER)
        note = (
            f"Noise models stand beside the paper's real device. The plots are seed 0. {SSE_NOTE}"
        )
        note = " ".join([note, *failure_notes(named_runs)])
        return Card("Blobs3 under noise", note, figure, header, rows, left=3)

    return Experiment([spec], present)
