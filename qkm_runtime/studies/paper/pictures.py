"""The paper's figures that need no table: its data sets, the projection and the elbow."""

from typing import Any

import numpy as np
from sklearn.datasets import make_blobs

from qkm_runtime.clustering.settings import PAPER_VARIANTS
from qkm_runtime.clustering.space import embed
from qkm_runtime.data import builtin_dataset, standardize
from qkm_runtime.reports import style
from qkm_runtime.reports.page import Card
from qkm_runtime.reports.study_plots import plot_study
from qkm_runtime.studies.cells import tidy_row
from qkm_runtime.studies.paper.exhibits import Experiment, Results, paper_spec
from qkm_runtime.studies.paper.quality import SYNTHETIC


def datasets() -> Card:
    figure = style.new_figure(12, 3)
    for name, ax in zip(SYNTHETIC, figure.subplots(1, len(SYNTHETIC)), strict=True):
        dataset = builtin_dataset(name)
        colours = [style.colour(int(label)) for label in dataset.truth or ()]
        x, y = standardize(dataset.features)[0].T
        style.axes(ax).scatter(x, y, s=4, c=colours, linewidths=0)
        ax.set_title(name)
    note = "Standardised, and coloured by true class."
    return Card("The synthetic data sets", note, figure=figure)


def projection() -> Card:
    centres = [(-2.0, -1.6), (-0.6, -0.5), (0.6, 0.5), (2.0, 1.6)]
    points, classes = make_blobs(400, centers=centres, cluster_std=0.14, random_state=0)
    dots = {"s": 6, "c": [style.colour(label) for label in classes], "linewidths": 0}
    figure = style.new_figure(12, 4)
    planes = {"The records": points, "Divided by their norms": embed(points, "l2")}
    for i, (title, plane) in enumerate(planes.items(), start=1):
        ax = style.axes(figure.add_subplot(1, 3, i))
        ax.scatter(*plane.T, **dots)  # type: ignore[arg-type]
        ax.set_title(title)
        ax.locator_params(nbins=5)
        ax.set_aspect("equal", adjustable="datalim")
    sphere: Any = figure.add_subplot(1, 3, 3, projection="3d")
    around, down = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(0, np.pi, 13))
    wires = (np.cos(around) * np.sin(down), np.sin(around) * np.sin(down), np.cos(down))
    sphere.plot_wireframe(*wires, color=style.FAINT, linewidth=0.5)
    sphere.scatter(*embed(points, "isp").T, depthshade=False, **dots)
    sphere.set_box_aspect((1, 1, 1), zoom=1.4)
    sphere.set_title("Projected onto the sphere")
    sphere.set_axis_off()
    note = "The norm merges clusters that lie along one ray. The projection keeps them apart."
    return Card("Inverse stereographic projection", note, figure=figure)


def elbow(seeds: int, quick: bool) -> Experiment:
    ks, variants = ((2, 3), PAPER_VARIANTS[:2]) if quick else (range(2, 9), PAPER_VARIANTS)
    spec = paper_spec(seeds, data="iris", k=ks, variant=variants, baselines=["kmeans"])

    def present(results: Results) -> Card:
        rows = [
            tidy_row(cell.key, cell.factors, {"status": "done", "summary": summary})
            for cell, summary in results.of(spec)
        ]
        figure = style.drawn(lambda ax: plot_study(rows, "sse", ax=ax), 4, width=8)
        note = "Medians and quartiles. The paper prints no values; its curves bend at k=3."
        return Card("The elbow on iris", note, figure=figure)

    return Experiment([spec], present)
