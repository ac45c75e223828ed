"""
Two rings, in a quantum feature space
=====================================

K-means cannot separate two rings, because its clusters have straight boundaries. ``QKernelKMeans``
turns each record into a quantum state with a *feature map*, and clusters those states. It compares
each record with only a few *landmark* records, by measuring the fidelity of their states. A
classical computer can simulate a map as small as this one.

The script uses a simulated device, unless you name another backend::

    python examples/two_rings.py --backend ibm_kingston --run-dir runs/rings --budget 60
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from sklearn.cluster import KMeans
from sklearn.datasets import make_circles
from sklearn.metrics import adjusted_rand_score

from qkm_runtime import QKernelKMeans

parser = argparse.ArgumentParser(description="Cluster two rings with a quantum kernel.")
parser.add_argument("--backend", default="fake_kingston")
parser.add_argument("--run-dir", help="the journal's folder; the same command then resumes")
parser.add_argument("--budget", type=float, help="QPU seconds")
parser.add_argument("--out", type=Path, default=Path("two_rings.png"))
arguments = parser.parse_args()

points, rings = make_circles(500, factor=0.3, noise=0.05, random_state=0)

# Each coordinate turns two qubits, so the fidelity of two records falls quickly as they move apart.
x = ParameterVector("x", 2)
feature_map = QuantumCircuit(4)
for qubit in range(4):
    feature_map.ry(2.2 * x[qubit % 2], qubit)

model = QKernelKMeans(
    2,
    feature_map,
    random_state=0,
    backend=arguments.backend,
    run_dir=arguments.run_dir,
    max_qpu_seconds=arguments.budget,
)
labels_by_method = {
    "k-means": KMeans(2, random_state=0).fit_predict(points),
    "quantum kernel": model.fit_predict(points),
}

figure, panels = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
for ax, (name, labels) in zip(panels, labels_by_method.items(), strict=True):
    ax.scatter(*points.T, s=12, c=[f"C{label}" for label in labels])
    ax.set(title=name, aspect="equal", xticks=[], yticks=[])
    print(f"{name}: adjusted Rand index {adjusted_rand_score(rings, labels):.2f}")
panels[1].scatter(*model.landmarks_.T, marker="+", c="black", label="landmark")
panels[1].legend(loc="upper right")
figure.savefig(arguments.out)

summary = model.summary()
basis = "billed" if summary["usage"]["billed"] else "forecast"
print(summary["verdict"])
print(f"{summary['usage']['qpu_seconds']:.0f} QPU seconds ({basis}). Wrote {arguments.out}")
