"""Cluster iris with the textbook swap test, written as a function of a record and a centroid."""

from qiskit import QuantumCircuit
from sklearn.datasets import load_iris
from sklearn.preprocessing import scale

from qkm_runtime import Comparator, QKMeans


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
