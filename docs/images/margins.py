"""Draws margins.png. The right panel is a simulated fit, read back from its journal."""

import io
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

from qkm_runtime import QKMeans
from qkm_runtime.data import builtin_dataset, standardize


def draw_the_idea(ax):
    a, b, x = np.array([3.4, 1.2]), np.array([0.6, 2.6]), np.array([2.3, 2.9])
    middle, along = (a + b) / 2, np.array([1.4, 2.8]) / 2
    ax.plot(*np.transpose([middle - 0.8 * along, middle + 1.2 * along]), "--", color="grey")
    for start, end, colour in (((0, 0), x, "C0"), (b, a, "C1"), ((0, 0), (a - b) / 2.2, "C1")):
        ax.annotate("", end, start, arrowprops={"arrowstyle": "->", "color": colour, "lw": 2})
    ax.scatter(*np.transpose([a, b]), marker="X", s=130, color="black", zorder=3)
    texts = {
        "centroid a": (3.1, 0.85),
        "centroid b": (0.0, 2.8),
        "record x": (1.5, 3.0),
        "Δ = a − b": (2.6, 1.7),
        "Δ's direction": (1.35, -0.7),
        "the circuit measures\nthis angle's cosine": (0.45, 0.02),
        "the median": (-1.1, -0.05),
        "boundary": (2.95, 3.4),
    }
    for text, place in texts.items():
        ax.text(*place, text)
    ax.set(xlim=(-1.2, 4.2), ylim=(-0.9, 3.8), aspect="equal", title="Which side is x on?")
    ax.set_axis_off()


def draw_the_shots(ax):
    records = standardize(builtin_dataset("blobs2").features)[0]
    shots = np.zeros(len(records))
    with tempfile.TemporaryDirectory() as folder:
        model = QKMeans(3, backend="fake_kingston", random_state=0, run_dir=folder).fit(records)
        with closing(sqlite3.connect(Path(folder, "journal.sqlite"))) as journal:
            for (stored,) in journal.execute("SELECT arrays FROM legends"):
                legend = np.load(io.BytesIO(stored))
                asked = legend["question"][legend["question"] >= 0]
                np.add.at(shots, legend["record"][asked], legend["shots"])
    order = np.argsort(shots)
    dots = ax.scatter(*records[order].T, c=shots[order], norm=LogNorm(), s=12, cmap="viridis_r")
    ax.scatter(*model.cluster_centers_.T, marker="X", s=130, color="black", edgecolor="white")
    ax.figure.colorbar(dots, label="shots in the whole fit")
    ax.set(aspect="equal", xticks=[], yticks=[], title="Shots go to the boundaries (simulated)")


figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
draw_the_idea(left)
draw_the_shots(right)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
