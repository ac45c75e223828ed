"""A feature map that separates two rings, and a small fit on it."""

from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from sklearn.datasets import make_circles

from qkm_runtime import QKernelKMeans

RINGS, TRUTH = make_circles(60, factor=0.3, noise=0.03, random_state=0)


def ring_map(n_features=2, gain=2.2, copies=2):
    x = ParameterVector("x", n_features)
    circuit = QuantumCircuit(copies * n_features)
    for qubit in range(circuit.num_qubits):
        circuit.ry(gain * x[qubit % n_features], qubit)
    return circuit


def ring_model(**params):
    return QKernelKMeans(**{"n_clusters": 2, "feature_map": ring_map(), "random_state": 0} | params)
