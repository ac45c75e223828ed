"""
A custom distance: the estimate 2Z(2P − 1)
==========================================

Many papers estimate a squared distance as ‖x − c‖² = 2Z(2P − 1). Here P is the probability that a
swap test reads 0, and Z = ‖x‖² + ‖c‖². The argument ``distance`` turns a measured P into that
estimate, and each record takes the centroid for which it is least.
"""

import numpy as np
from numpy.linalg import norm
from qiskit import QuantumCircuit
from sklearn.datasets import load_iris
from sklearn.preprocessing import scale

from qkm_runtime import Comparator, QKMeans
from qkm_runtime.reports import plot_clusters


def norm_test(x, c):
    """Build a swap test of the two norms against the qubit that chooses between the vectors."""
    circuit = QuantumCircuit(5, 1)
    circuit.initialize([norm(x), -norm(c)], 1, normalize=True)
    circuit.initialize([*x / norm(x), *c / norm(c)], [2, 3, 4], normalize=True)
    circuit.h(0)
    circuit.cswap(0, 1, 4)
    circuit.h(0)
    circuit.measure(0, 0)
    return circuit


def squared_distance(p, x, c):
    """Turn the share of zeros into a squared distance, for many pairs at once."""
    return 2 * np.sum(x**2 + c**2, axis=1) * (2 * p - 1)


# The estimate's error grows with Z, so the data is centred.
X = scale(load_iris().data)
comparator = Comparator(norm_test, distance=squared_distance)
model = QKMeans(3, comparator=comparator, backend="fake_kingston", random_state=0)

if __name__ == "__main__":
    summary = model.fit(X).summary()
    print(summary["verdict"])
    print(summary["comparator"], summary["usage"])
    plot_clusters(X, model).figure.savefig("distance_estimate.png")
