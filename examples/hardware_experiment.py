"""
The paper's hardware experiment
===============================

Poggiali et al. clustered 16 points on a five-qubit device. Their 1:1 circuit, which compares a
record with one centroid, found the two clusters. Their 1:k circuit, which compares it with all
centroids at once, failed.

This script repeats the experiment on the noise model of such a device. The *literal* circuits load
the data gate by gate, as the paper does. The *multiplexed* circuit gives the same outcomes from far
fewer gates, so less of its signal is lost to noise. The last panel is this package's default
method. ``qkm hw-demo`` runs a longer version, and prints the paper's figures beside ours.
"""

import warnings

import matplotlib.pyplot as plt
from sklearn.datasets import make_blobs
from sklearn.preprocessing import scale

from qkm_runtime import QKMeans, QkmWarning
from qkm_runtime.reports import plot_clusters

X, classes = make_blobs(16, centers=2, random_state=9)
X = scale(X)

common = {"backend": "fake_quito", "random_state": 0}
models = {
    "1:1, literal": QKMeans.paper(2, "1:1", encoding="ffqram-literal", embedding="l2", **common),
    "1:k, literal": QKMeans.paper(2, "1:k", encoding="ffqram-literal", embedding="l2", **common),
    "1:k, multiplexed": QKMeans.paper(2, "1:k", encoding="ffqram", embedding="l2", **common),
    "1:2, the default": QKMeans(2, **common),
}

figure, panels = plt.subplots(2, 2, figsize=(8, 8), layout="constrained")
for ax, (name, model) in zip(panels.flat, models.items(), strict=True):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", QkmWarning)
        summary = model.fit(X, classes).summary()
    gates = summary["circuit"]["two_qubit_gates"]
    print(f"{name}: {gates} two-qubit gates, V-measure {summary['v_measure']:.2f}")
    for warning in caught:
        print(f"  Warning: {warning.message}")
    plot_clusters(X, model, feature_names=["x", "y"], ax=ax)
    ax.set_title(name, pad=22)
figure.savefig("hardware_experiment.png")
