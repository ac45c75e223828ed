"""
A custom reading: the Bell-basis test
=====================================

This circuit measures the same overlap as the swap test, with no ancilla and fewer gates. Its result
is a parity of all four bits, so ``alike`` is a function that says whether a bit string is a match.
"""

from qiskit import QuantumCircuit
from sklearn.datasets import load_iris
from sklearn.preprocessing import scale

from qkm_runtime import Comparator, QKMeans
from qkm_runtime.reports import plot_clusters


def bell_test(record, centroid):
    """Build a circuit that measures each qubit of the record with that of the centroid."""
    circuit = QuantumCircuit(4)
    circuit.prepare_state([*record, 2], [0, 1], normalize=True)
    circuit.prepare_state([*centroid, 2], [2, 3], normalize=True)
    circuit.cx([0, 1], [2, 3])
    circuit.h([0, 1])
    circuit.measure_all()
    return circuit


def is_even(bits):
    """Return whether an even number of those pairs of qubits read 11."""
    return (int(bits[:2], 2) & int(bits[2:], 2)).bit_count() % 2 == 0


X = scale(load_iris().data[:, 1:])
comparator = Comparator(bell_test, alike=is_even)
model = QKMeans(3, comparator=comparator, backend="fake_kingston", random_state=0)

if __name__ == "__main__":
    summary = model.fit(X).summary()
    print(summary["verdict"])
    print(summary["comparator"], summary["usage"])
    plot_clusters(X, model).figure.savefig("bell_test.png")
