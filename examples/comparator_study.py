"""
Your comparator beside the built-in ones
========================================

This study sets a custom circuit with parameters beside the four built-in comparators, at three
levels of noise. It plots the share of labels that name the nearest centre against the cost.

It takes several minutes, and goes on where it was stopped. An argument sets the number of seeds.
It is not run when the manual is built, so the figure is from an earlier run.

.. image:: /images/comparators.png
   :alt: Labels that name the nearest centre, against QPU seconds, for five comparators
"""

# sphinx_gallery_thumbnail_path = "images/comparators.png"
import sys
from statistics import median

import matplotlib.pyplot as plt
import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from qkm_runtime import Comparator
from qkm_runtime.studies import run_study

# Each qubit turns forward by a feature of the record, and back by that of the centroid.
circuit = QuantumCircuit(3, name="turn back")
record, centroid = ParameterVector("a", 3), ParameterVector("b", 3)
for qubit in range(3):
    circuit.ry(record[qubit], qubit)
    circuit.ry(-centroid[qubit], qubit)
circuit.measure_all()
turn_back = Comparator(circuit, lambda x, c: 0.6 * np.hstack([x, c]), alike={"000"})

if __name__ == "__main__":
    study = {
        "data": "iris",
        "comparator": ["hadamard", "one-qubit", "inversion", "swap", turn_back],
        "backend": "fake_kingston",
        "noise_scale": [0, 1, 3],
        "seeds": int(sys.argv[1]) if len(sys.argv) > 1 else 3,
        "baselines": [],
    }
    rows = run_study(study, "comparator-study")

    figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
    for name in dict.fromkeys(row["comparator"] for row in rows):
        points = []
        for scale in study["noise_scale"]:
            runs = [r for r in rows if (r["comparator"], r["noise_scale"]) == (name, scale)]
            points.append([median(r[key] for r in runs) for key in ("qpu_seconds", "nearest")])
            print(f"{name}, noise × {scale}: {points[-1][1]:.1%} in {points[-1][0]:.0f} s")
        seconds, nearest = zip(*points, strict=True)
        (line,) = ax.plot(seconds, nearest, linewidth=1, label=name)
        ax.scatter(seconds, nearest, s=[15, 45, 110], color=line.get_color(), alpha=0.7)
    ax.set(
        xscale="log", xlabel="QPU seconds (simulated)", ylabel="labels that name the nearest centre"
    )
    ax.set_title("Iris on fake_kingston. Larger dots are more noise: × 0, 1 and 3")
    ax.set_xticks([10, 20, 50, 100], ["10", "20", "50", "100"])
    ax.yaxis.set_major_formatter("{x:.1%}")
    ax.legend()
    figure.savefig("comparator-study/quality-and-cost.png", dpi=130)
