"""
A noise study: from an array to a paper's figure
================================================

This study clusters one array with three circuits, under readout errors alone and under gate errors
alone, at six strengths. It plots the adjusted Rand index (ARI), which is 1 when the clusters match
the true classes and about 0 for random labels. It writes that figure as a PDF, and a LaTeX table,
into the folder ``paper-study``.

It takes a minute or two, and goes on where it was stopped. An argument sets the number of seeds,
which is three by default. The manual runs it with one.
"""

import sys

import matplotlib.pyplot as plt
from sklearn.datasets import make_blobs

from qkm_runtime.reports import plot_study
from qkm_runtime.studies import run_study, write_table

X, y = make_blobs(60, cluster_std=0.8, random_state=2)
study = {
    "data": {"blobs": (X, y)},
    "k": 3,
    "comparator": ["hadamard", "inversion", "swap"],
    "variant": "1:1",
    "shots": 256,
    "backend": "fake_manila",
    "noise": ["readout", "gate"],
    "noise_scale": [0, 1, 2, 4, 8, 16],
    "seeds": int(sys.argv[1]) if len(sys.argv) > 1 else 3,
    "baselines": ["kmeans"],
}
rows = run_study(study, "paper-study")

write_table(rows, "paper-study/ari.tex", ["ari", "qpu_seconds"])
plt.rcParams["pdf.fonttype"] = 42  # Many journals refuse the default, Type 3.
ax = plot_study(rows, "ari", x="noise_scale", hue="comparator", col="noise")
ax.figure.savefig("paper-study/ari.pdf")
