"""
A noise study: what probes are worth
====================================

A *probe* is a circuit whose answer is known. It runs beside the others, and its counts correct
theirs for noise. This study clusters iris with the 1:1 variant, with and without probes, while the
errors of a simulated device are multiplied by 1, 4 and 16.

The left panel shows the share of measured labels that name the nearest centroid, and the right one
shows the cost. The script takes the study's folder, and goes on there if it was stopped. The manual
runs it with two seeds, and the default is ten::

    python examples/noise_study.py noise-study --seeds 2
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

from qkm_runtime.reports import plot_study
from qkm_runtime.studies import run_study

parser = argparse.ArgumentParser(description="Cluster iris under noise, with and without probes.")
parser.add_argument("out", type=Path, help="the study's folder; finished runs in it are kept")
parser.add_argument("--seeds", type=int, default=10)
arguments = parser.parse_args()

study = {
    "data": "iris",
    "backend": "fake_kingston",
    "noise_scale": [1, 4, 16],
    "probes": [True, False],
    "max_iter": 5,
    "seeds": arguments.seeds,
}
rows = run_study(study, arguments.out)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
plot_study(rows, "agreement", ax=left)
plot_study(rows, "qpu_seconds", ax=right)
figure.savefig(arguments.out / "noise_study.png")
print(f"Wrote {arguments.out / 'noise_study.png'}")
