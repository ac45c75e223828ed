"""Cluster iris with a circuit of your own."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from sklearn.datasets import load_iris

from qkm_runtime import Comparator, QKMeans

# Each qubit turns forward by a feature of the record, and back by that of the centroid.
circuit = QuantumCircuit(4, name="turn back")
record, centroid = ParameterVector("a", 4), ParameterVector("b", 4)
for qubit in range(4):
    circuit.ry(record[qubit], qubit)
    circuit.ry(-centroid[qubit], qubit)
circuit.measure_all()
turn_back = Comparator(circuit, lambda x, c: 0.6 * np.hstack([x, c]), alike={"0000"})

if __name__ == "__main__":
    model = QKMeans(3, comparator=turn_back, backend="fake_kingston", random_state=0)
    summary = model.fit(load_iris().data).summary()
    print(summary["verdict"])
    print(summary["comparator"], summary["usage"])
