"""`QKernelKMeans` on fake_kingston, beside the Sampler's forecast for the whole kernel."""

import logging
import math
from statistics import median

import numpy as np
from qiskit.circuit.library import zz_feature_map
from qiskit.quantum_info import Statevector
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits, make_circles
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import MinMaxScaler

from qkm_runtime import EngineOptions, QKernelKMeans, Sampler
from qkm_runtime.circuits.feature_map import fidelity_comparator
from tests.bench.speed import in_new_process
from tests.bench.targets import Figure
from tests.runs.kernel.maps import ring_map

SEEDS = (0, 1, 2)
ZZ = zz_feature_map(4, reps=2, entanglement="linear")
# The Sampler plans this many pairs, and its forecast is scaled up to all of them.
PLANNED_PAIRS = 200_000


def rings(n_records, seed):
    return make_circles(n_records, factor=0.3, noise=0.05, random_state=seed)


def digits():
    components = PCA(4, svd_solver="full").fit_transform(load_digits().data)
    return MinMaxScaler((0, 0.4)).fit_transform(components)


def fit(records, n_clusters, feature_map, seed, noise="calibrated"):
    """Return the labels, and the figures that every line of the table has."""
    options = EngineOptions(noise=noise)
    model = QKernelKMeans(
        n_clusters, feature_map, backend="fake_kingston", engine_options=options, random_state=seed
    )
    plan = model.plan(records)
    likely = plan["likely"]["qpu_seconds"]
    summary = model.fit(records).summary()
    seconds = summary["usage"]["qpu_seconds"]
    exact = summary["classical"]
    return model.labels_, {
        "landmarks": model.n_landmarks_,
        "seconds": seconds,
        "plan": max(likely / seconds, seconds / likely),
        "bound": plan["at_most"]["qpu_seconds"] / seconds,
        "inertia": abs(model.inertia_ / len(records) - exact["sse_of_labels"] / exact["records"]),
    }


def fit_rings(n_records, seed):
    records, truth = rings(n_records, seed)
    labels, figures = fit(records, 2, ring_map(), seed)
    return figures | {"ari": adjusted_rand_score(truth, labels)}


def exact_coordinates(records):
    """Return each record's density matrix as a real vector. Their inner products are the kernel."""
    states = np.array([Statevector(ZZ.assign_parameters(record)).data for record in records])
    matrices = states[:, :, None] * states[:, None].conj()
    return matrices.reshape(len(records), -1).view(np.float64)


def objective(coordinates, labels):
    clusters = (coordinates[labels == label] for label in set(labels))
    return sum(np.sum((members - members.mean(axis=0)) ** 2) for members in clusters)


def whole_kernel_seconds(records, feature_map):
    circuit = fidelity_comparator(feature_map, records.shape[1]).circuit
    pairs = np.random.default_rng(0).choice(records, (PLANNED_PAIRS, 2)).reshape(PLANNED_PAIRS, -1)
    with Sampler("fake_kingston") as sampler:
        seconds = sampler.plan([(circuit, pairs)])["qpu_seconds"]
    return seconds * math.comb(len(records), 2) / PLANNED_PAIRS


def medians(runs):
    return {name: median(run[name] for run in runs) for name in runs[0]}


def line(name, figures, quality, max_seconds, whole_kernel, memory=""):
    return [
        name,
        figures["landmarks"],
        quality,
        Figure(figures["seconds"], ".0f", most=max_seconds),
        f"{whole_kernel:,.0f}",
        Figure(figures["plan"], ".2f", most=1.5),
        f"{figures['bound']:.1f}",
        f"{figures['inertia']:.3f}",
        memory,
    ]


def targets():
    logging.getLogger("qkm_runtime").setLevel(logging.ERROR)
    small = medians([fit_rings(2000, seed) for seed in SEEDS])
    large_runs = [in_new_process(fit_rings, 20_000, seed) for seed in SEEDS]
    large = medians([figures for figures, _, _ in large_runs])
    memory = Figure(max(peak for _, _, peak in large_runs), ",.0f", most=1500)
    rows = []
    for n_records, figures, limit, peak in (
        (2000, small, 25, ""),
        (20_000, large, 6 * small["seconds"], memory),
    ):
        whole = whole_kernel_seconds(rings(n_records, 0)[0], ring_map())
        ari = Figure(figures["ari"], ".3f", least=0.99)
        rows.append(line(f"Rings, {n_records:,}: ARI", figures, ari, limit, whole, peak))

    records = digits()
    coordinates = exact_coordinates(records)
    best = KMeans(10, n_init=10, random_state=0).fit(coordinates).inertia_
    whole = whole_kernel_seconds(records, ZZ)
    for noise, max_excess, limit in (("calibrated", 0.01, 80), ("rough", 0.02, 120)):
        runs = []
        for seed in SEEDS:
            labels, figures = fit(records, 10, ZZ, seed, noise)
            runs.append(figures | {"excess": objective(coordinates, labels) / best - 1})
        figures = medians(runs)
        excess = Figure(figures["excess"], "+.2%", most=max_excess)
        rows.append(line(f"Digits, {noise}: excess", figures, excess, limit, whole))
    header = ["", "Landmarks", "Quality", "QPU s", "Whole kernel, s", "Plan off by"]
    header += ["Bound over taken", "Inertia's error a record", "Peak MB"]
    return "Kernel k-means from landmarks on fake_kingston", header, rows
