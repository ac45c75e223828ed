"""Two rings, which k-means cannot separate, clustered with a quantum kernel.

    python examples/two_rings.py
    python examples/two_rings.py --backend ibm_kingston --run-dir runs/rings --budget 60

The kernel is the overlap of two records' states, and spectral clustering does the rest.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from sklearn.cluster import KMeans, SpectralClustering
from sklearn.datasets import make_circles
from sklearn.metrics import adjusted_rand_score

from qkm_runtime import Sampler

parser = argparse.ArgumentParser(description="Cluster two rings with a quantum kernel.")
parser.add_argument("--backend", default="fake_kingston")
parser.add_argument("--run-dir", help="the journal's folder; the same command then resumes")
parser.add_argument("--budget", type=float, help="QPU seconds")
parser.add_argument("--out", type=Path, default=Path("two_rings.png"))
arguments = parser.parse_args()

points, rings = make_circles(80, factor=0.3, noise=0.04, random_state=0)

# Each coordinate turns two qubits by the first record's value, and back by the second's. They all
# read 0 with a chance that falls as the records move apart.
first, second = ParameterVector("x", 2), ParameterVector("y", 2)
overlap = QuantumCircuit(4)
for qubit in range(4):
    overlap.ry(2 * first[qubit % 2], qubit)
    overlap.ry(-2 * second[qubit % 2], qubit)
overlap.measure_all()

i, j = np.triu_indices(len(points), 1)
pub = (overlap, np.hstack([points[i], points[j]]))
with Sampler(
    arguments.backend, run_dir=arguments.run_dir, seed=0, max_qpu_seconds=arguments.budget
) as sampler:
    bits = sampler.run([pub], shots=256).result()[0].data.meas
kernel = np.eye(len(points))
kernel[i, j] = kernel[j, i] = np.mean(bits.bitcount() == 0, axis=1)

# The power keeps only close neighbours alike, so that a ring is a chain of them.
spectral = SpectralClustering(2, affinity="precomputed", random_state=0)
found = {
    "k-means": KMeans(2, random_state=0).fit_predict(points),
    "quantum kernel": spectral.fit_predict(kernel**6),
}
figure, panels = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
for ax, (name, labels) in zip(panels, found.items(), strict=True):
    ax.scatter(*points.T, c=[f"C{label}" for label in labels])
    ax.set(title=name, aspect="equal", xticks=[], yticks=[])
    print(f"{name}: adjusted Rand index {adjusted_rand_score(rings, labels):.2f}")
figure.savefig(arguments.out)
basis = "billed" if sampler.usage["billed"] else "forecast"
print(f"{sampler.usage['qpu_seconds']:.0f} QPU seconds ({basis}). Wrote {arguments.out}")
