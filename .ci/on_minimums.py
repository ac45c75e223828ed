"""Check that each dependency is at its minimum version, and run a fit and a Sampler call."""

from importlib.metadata import requires, version

from packaging.requirements import Requirement
from packaging.version import Version
from qiskit import QuantumCircuit
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

from qkm_runtime import QKMeans, Sampler

for requirement in map(Requirement, requires("qkm-runtime")):
    if requirement.marker is None:
        (minimum,) = (bound.version for bound in requirement.specifier if bound.operator == ">=")
        installed = version(requirement.name)
        assert Version(installed) == Version(minimum), f"{requirement} resolved to {installed}"

records, truth = make_blobs(90, centers=[[0, 0], [9, 0], [0, 9]], random_state=0)
model = QKMeans(3, backend="fake_quito", random_state=0).fit(records)
assert adjusted_rand_score(truth, model.labels_) == 1
assert adjusted_rand_score(truth, model.predict(records)) == 1

bell = QuantumCircuit(2)
bell.h(0)
bell.cx(0, 1)
bell.measure_all()
with Sampler("fake_quito", seed=0, mitigate=True) as sampler:
    counts = sampler.run([bell], shots=1000).result()[0].data.meas.get_counts()
assert min(counts["00"], counts["11"]) > 400, counts
