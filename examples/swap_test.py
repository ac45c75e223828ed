"""
A custom circuit: the swap test
===============================

A *comparator* is the circuit that tells how alike a record and a centroid are. This one is the
textbook swap test, written as a function that builds the circuit for one pair. Each record takes
the centroid with the highest *score*, which here is the share of shots that read 0.

The right panel plots the scores that ``measure`` returns against the true distances. A comparator
suits k-means if its score falls as the distance grows.
"""

import matplotlib.pyplot as plt
from qiskit import QuantumCircuit
from sklearn.datasets import load_iris
from sklearn.metrics import pairwise_distances
from sklearn.preprocessing import scale

from qkm_runtime import Comparator, QKMeans
from qkm_runtime.reports import plot_clusters


def swap_test(record, centroid):
    """Build a circuit that reads 0 with the probability (1 + overlap²) / 2."""
    circuit = QuantumCircuit(5, 1)
    # A squared overlap cannot tell a vector from its opposite, so both get a constant amplitude.
    circuit.initialize([*record, 2], [1, 2], normalize=True)
    circuit.initialize([*centroid, 2], [3, 4], normalize=True)
    circuit.h(0)
    circuit.cswap(0, 1, 3)
    circuit.cswap(0, 2, 4)
    circuit.h(0)
    circuit.measure(0, 0)
    return circuit


X = scale(load_iris().data[:, 1:])
model = QKMeans(3, comparator=Comparator(swap_test), backend="fake_kingston", random_state=0)

if __name__ == "__main__":
    summary = model.fit(X).summary()
    print(summary["verdict"])
    print(summary["comparator"], summary["usage"])

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
    plot_clusters(X, model, ax=left)
    scores, _ = model.measure(X)
    right.scatter(pairwise_distances(X, model.cluster_centers_), scores, s=8)
    right.set(xlabel="distance from a record to a centre", ylabel="measured score")
    figure.savefig("swap_test.png")
