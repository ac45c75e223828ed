"""Make the paper's figures: its data sets, the projection, post-selection and the elbow."""

from typing import Any

import numpy as np
from sklearn.datasets import make_blobs

from qkm_runtime.circuits.shape import Shape
from qkm_runtime.clustering.settings import PAPER_VARIANTS
from qkm_runtime.clustering.space import embed
from qkm_runtime.data import builtin_dataset, standardize
from qkm_runtime.reports import style
from qkm_runtime.reports.page import Card
from qkm_runtime.reports.study_plots import plot_study
from qkm_runtime.studies.cells import tidy_row
from qkm_runtime.studies.paper.experiment import SYNTHETIC_SETS, Experiment, Results, paper_spec


def datasets() -> Card:
    """Plot each synthetic data set, coloured by its true classes."""
    figure = style.new_figure(12, 3)
    for name, ax in zip(SYNTHETIC_SETS, figure.subplots(1, len(SYNTHETIC_SETS)), strict=True):
        dataset = builtin_dataset(name)
        colours = [style.colour(int(label)) for label in dataset.truth or ()]
        x, y = standardize(dataset.features)[0].T
        style.styled_axes(ax).scatter(x, y, s=4, c=colours, linewidths=0)
        ax.set_title(name)
    note = "Standardised, and coloured by true class."
    return Card("The synthetic data sets", note, figure=figure)


def projection() -> Card:
    """Plot four clusters as they are, divided by their norms, and projected onto the sphere."""
    centres = [(-2.0, -1.6), (-0.6, -0.5), (0.6, 0.5), (2.0, 1.6)]
    points, classes = make_blobs(400, centers=centres, cluster_std=0.14, random_state=0)
    dots = {"s": 6, "c": [style.colour(label) for label in classes], "linewidths": 0}
    figure = style.new_figure(12, 4)

    planes = {"The records": points, "Divided by their norms": embed(points, "l2")}
    for position, (title, plane) in enumerate(planes.items(), start=1):
        ax = style.styled_axes(figure.add_subplot(1, 3, position))
        ax.scatter(*plane.T, **dots)  # type: ignore[arg-type]
        ax.set_title(title)
        ax.locator_params(nbins=5)
        ax.set_aspect("equal", adjustable="datalim")

    sphere: Any = figure.add_subplot(1, 3, 3, projection="3d")
    azimuth, polar = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(0, np.pi, 13))
    wires = (np.cos(azimuth) * np.sin(polar), np.sin(azimuth) * np.sin(polar), np.cos(polar))
    sphere.plot_wireframe(*wires, color=style.FAINT, linewidth=0.5)
    sphere.scatter(*embed(points, "isp").T, depthshade=False, **dots)
    sphere.set_box_aspect((1, 1, 1), zoom=1.4)
    sphere.set_title("Projected onto the sphere")
    sphere.set_axis_off()
    note = "The norm merges clusters that lie along one ray. The projection keeps them apart."
    return Card("Inverse stereographic projection", note, figure=figure)


def post_selection(quick: bool) -> Experiment:
    """Plot the share of M:k's shots that pass post-selection on the register qubit, r."""
    sizes = range(3, 9 if quick else 65)
    ks = [2, 3]
    spec = paper_spec(1, data="blobs", n_records=sizes, k=ks, variant="M:k", max_iter=1)

    def make_card(results: Results) -> Card:
        figure = style.new_figure(8, 4)
        ax = style.styled_axes(figure.subplots())
        for index, k in enumerate(ks):
            rates = [summary["post_selection"] for summary in results.summaries(spec, k=k)]
            measured = [1 - rate["observed"]["register"] for rate in rates]
            theory = [1 - rate["theory"]["register"] for rate in rates]
            colour = style.colour(index)
            ax.plot(sizes, theory, color=colour, linewidth=1, label=f"closed form, k={k}")
            ax.scatter(sizes, measured, s=12, color=colour, label=f"measured, k={k}")
        bound = 0.5 ** Shape("ffqram", n_dims=3).feature_bits
        ax.axhline(bound, color=style.GREY, linestyle="--", linewidth=1, label="1/2ⁿ")
        ax.set(xlabel="records in the circuit, M", ylabel="P(r = 1)")
        style.legend_above(ax, 5)
        note = "The closed form is (M/2^m + k/2^κ) / 2^(n+1). It meets 1/2^n when no slot is empty."
        return Card("Post-selection on r in QC3", note, figure=figure)

    return Experiment([spec], make_card)


def elbow(seeds: int, quick: bool) -> Experiment:
    """Plot the SSE on iris against k, for each variant and for k-means."""
    ks = (2, 3) if quick else range(2, 9)
    variants = PAPER_VARIANTS[:2] if quick else PAPER_VARIANTS
    spec = paper_spec(seeds, data="iris", k=ks, variant=variants, baselines=["kmeans"])

    def make_card(results: Results) -> Card:
        rows = [
            tidy_row(cell.key, cell.factors, {"status": "done", "summary": summary})
            for cell, summary in results.runs(spec)
        ]
        figure = style.single_plot(lambda ax: plot_study(rows, "sse", ax=ax), 4, width=8)
        note = "Medians and quartiles. The paper prints no values; its curves bend at k=3."
        return Card("The elbow on iris", note, figure=figure)

    return Experiment([spec], make_card)
