"""qiskit-machine-learning's four-qubit fidelity kernel on iris."""

from qiskit import QuantumCircuit
from qiskit.circuit.library import zz_feature_map
from qiskit_machine_learning.algorithms import QSVC
from qiskit_machine_learning.kernels import FidelityQuantumKernel, FidelityStatevectorKernel
from qiskit_machine_learning.state_fidelities import ComputeUncompute
from sklearn.datasets import load_iris
from sklearn.preprocessing import minmax_scale

IRIS = minmax_scale(load_iris().data)
SPECIES = load_iris().target
FEATURE_MAP = zz_feature_map(4, reps=1, entanglement="linear")


def kernel_on(sampler, records, feature_map=FEATURE_MAP, passes=None):
    fidelity = ComputeUncompute(sampler, pass_manager=passes)
    kernel = FidelityQuantumKernel(feature_map=feature_map, fidelity=fidelity, enforce_psd=False)
    return kernel.evaluate(records)


def exact_kernel(records, feature_map=FEATURE_MAP):
    return FidelityStatevectorKernel(feature_map=feature_map).evaluate(records)


def classifier_on(sampler, passes=None):
    fidelity = ComputeUncompute(sampler, pass_manager=passes)
    return QSVC(quantum_kernel=FidelityQuantumKernel(feature_map=FEATURE_MAP, fidelity=fidelity))


def swap_test(first, second):
    """Return a swap test of four amplitudes, which reads 0 with probability (1 + cosine²) / 2."""
    circuit = QuantumCircuit(5, 1)
    circuit.prepare_state(first, [1, 2], normalize=True)
    circuit.initialize(second, [3, 4], normalize=True)
    circuit.h(0)
    circuit.cswap(0, 1, 3)
    circuit.cswap(0, 2, 4)
    circuit.h(0)
    circuit.measure(0, 0)
    return circuit
