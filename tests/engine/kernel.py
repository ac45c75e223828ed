"""qiskit-machine-learning's four-qubit fidelity kernel on iris."""

from qiskit.circuit.library import zz_feature_map
from qiskit_machine_learning.kernels import FidelityQuantumKernel, FidelityStatevectorKernel
from qiskit_machine_learning.state_fidelities import ComputeUncompute
from sklearn.datasets import load_iris
from sklearn.preprocessing import minmax_scale

IRIS = minmax_scale(load_iris().data)
FEATURE_MAP = zz_feature_map(4, reps=1, entanglement="linear")


def kernel_on(sampler, records):
    fidelity = ComputeUncompute(sampler)
    kernel = FidelityQuantumKernel(feature_map=FEATURE_MAP, fidelity=fidelity, enforce_psd=False)
    return kernel.evaluate(records)


def exact_kernel(records):
    return FidelityStatevectorKernel(feature_map=FEATURE_MAP).evaluate(records)
