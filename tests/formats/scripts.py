"""The scripts that made the stored folders of samples. They use released names only."""

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

from qkm_runtime import Engine, Sampler


def entangled(angle):
    circuit = QuantumCircuit(2)
    circuit.ry(angle, 0)
    circuit.crx(0.7, 0, 1)
    circuit.measure_all()
    return circuit


def own_simulator():
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), "cx")
    return AerSimulator(noise_model=noise)


def sampler_script(folder, budget, backend="fake_guadalupe"):
    """The counts of each PUB of four calls, and the jobs that the folder holds in the end."""
    mixed = QuantumCircuit(2)
    # Format 2 names a matrix by its every digit, so this one is the same on any machine.
    mixed.unitary([[0, 1j], [1, 0]], [0])
    mixed.ch(0, 1)
    mixed.delay(2, 0, unit="us")
    mixed.measure_all()
    sweep = (entangled(Parameter("t")), np.linspace(0, 3, 6).reshape(2, 3, 1))
    calls = [[entangled(0.3), mixed, sweep, entangled(2.0)], [entangled(1.0)], [entangled(1.0)]]
    if backend == "fake_guadalupe":
        calls.append([transpile(entangled(0.5), FakeGuadalupeV2(), seed_transpiler=0)])
    with Sampler(backend, run_dir=folder, seed=0, max_qpu_seconds=budget) as sampler:
        results = [result for pubs in calls for result in sampler.run(pubs, shots=200).result()]
    return [result.data.meas.get_counts() for result in results], sampler.usage["jobs"]


async def engine_script(folder, budget):
    async with Engine("fake_guadalupe", run_dir=folder, max_qpu_seconds=budget) as engine:
        circuit, rows = entangled(Parameter("t")), [0.0, 1.0, 2.0]
        found = [await engine.sample(circuit, rows, shots=200, groups=[1, 0, 1]) for _ in "12"]
    return [samples.get_counts(row) for samples in found for row in range(3)], engine.usage["jobs"]
