"""The scripts that made the stored folders. They use released names only."""

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter, ParameterVector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

from qkm_runtime import Comparator, Engine, QKMeans, Sampler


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
    """Return the counts of each PUB of four calls, and the jobs in the folder."""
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
        circuit = entangled(Parameter("t"))
        rows = [0.0, 1.0, 2.0]
        calls = [await engine.sample(circuit, rows, shots=200, groups=[1, 0, 1]) for _ in range(2)]
    return [samples.get_counts(row) for samples in calls for row in range(3)], engine.usage["jobs"]


def scaled_angles(records, centroids):
    return 0.6 * np.hstack([records, centroids])


def custom_comparator(angles=scaled_angles):
    circuit = QuantumCircuit(2)
    record, centroid = ParameterVector("a", 2), ParameterVector("b", 2)
    for qubit in range(2):
        circuit.ry(record[qubit], qubit)
        circuit.ry(-centroid[qubit], qubit)
    circuit.measure_all()
    return Comparator(circuit, angles, alike={"00"})


def overlapping_clusters(n_records, n_features):
    """Return records that take several iterations. They are rounded, to be alike on any machine."""
    random = np.random.RandomState(0)
    centres = random.uniform(-1.5, 1.5, size=(6, n_features))
    noise = random.normal(scale=0.5, size=(n_records, n_features))
    return np.round(centres[np.arange(n_records) % 6] + noise, 3)


def fit_script(method, **params):
    """Return an unfitted model and its records, for "margins" (1:2), "paper" (1:1) or "custom"."""
    if method == "margins":
        model = QKMeans(6, backend="fake_kingston", random_state=2, **params)
        return model, overlapping_clusters(150, 5)
    choice = {"variant": "1:1"} if method == "paper" else {"comparator": custom_comparator()}
    model = QKMeans(3, backend="fake_guadalupe", random_state=2, **choice, **params)
    return model, overlapping_clusters(30, 2)


def corrected_sampler_script(folder, budget):
    """Return the corrected counts of each PUB of three calls, and the jobs in the folder."""
    placed = transpile(entangled(0.5), FakeGuadalupeV2(), seed_transpiler=0)
    sweep = (entangled(Parameter("t")), np.linspace(0, 3, 6).reshape(6, 1))
    calls = [[entangled(0.3), sweep], [placed], [entangled(1.0), placed]]
    with Sampler(
        "fake_guadalupe",
        run_dir=folder,
        seed=0,
        max_qpu_seconds=budget,
        mitigate=True,
        relocate=True,
    ) as sampler:
        results = [result for pubs in calls for result in sampler.run(pubs, shots=200).result()]
    return [result.data.meas.get_counts() for result in results], sampler.usage["jobs"]


def plants_csv():
    """Return a table with an id, a gap and a column of categories."""
    lines = ["id,height,width,soil"]
    for number, (height, width) in enumerate(overlapping_clusters(48, 2)):
        width_cell = "" if number == 7 else f"{20 + 3 * width:.2f}"
        soil = "clay" if height > 0.3 else "sand"
        lines.append(f"p{number},{100 + 10 * height:.1f},{width_cell},{soil}")
    return "\n".join(lines) + "\n"


PLANTS_FLAGS = [
    *("-k", "4", "--seed", "1", "--backend", "fake_guadalupe"),
    *("--columns", "height,width,soil", "--fill-missing"),
]
STUDY = {
    "data": "blobs3",
    "backend": "fake_manila",
    "variant": ["1:2", "1:1"],
    "seeds": 1,
    "baselines": ["kmeans"],
}
