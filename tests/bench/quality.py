"""Medians over ten seeds, against scikit-learn's KMeans from the same start."""

import warnings
from functools import cache
from statistics import median

import numpy as np
from joblib import Parallel, delayed
from sklearn.cluster import KMeans, kmeans_plusplus
from sklearn.datasets import load_iris, make_blobs

from qkm_runtime import EngineOptions, QKMeans, QkmWarning
from qkm_runtime.clustering.metrics import count_correct_labels, squared_distances
from qkm_runtime.data import standardize
from tests.bench.targets import Figure
from tests.support import standardised

SEEDS = range(10)
DATA = ("aniso", "blobs", "blobs2", "moon", "iris", "wine")
VARIANTS = ("1:1", "1:k", "M:k")
DEVICES = ("kingston", "fez", "torino", "brisbane", "guadalupe", "manila")
HARDER = {
    "iris's two sepal features, k=2": (
        standardize(load_iris().data[:, :2])[0],
        np.arange(150) > 49,
    ),
    "25 crowded blobs of 12 records": make_blobs(300, centers=25, random_state=0),
}
PAPER = {"encoding": "ffqram", "rule": "paper", "shots": "paper", "probes": False, "tiling": False}


def measure(name, seed, tiling="auto", noise="calibrated", **params):
    records, truth = HARDER[name] if name in HARDER else standardised(name)
    k = len(set(truth))
    start = kmeans_plusplus(records, k, random_state=seed)[0]
    options = EngineOptions(tiling=tiling, noise=noise)
    with warnings.catch_warnings(action="ignore", category=QkmWarning):
        params = {"variant": "1:1"} | params
        model = QKMeans(k, init=start, random_state=seed, engine_options=options, **params)
        summary = model.fit(records).summary()
    reference = KMeans(k, init=start, max_iter=params.get("max_iter", 300)).fit(records)
    assigned_to = summary["iterations"][-2]["centroids"] if model.n_iter_ > 1 else start
    nearest = squared_distances(records, assigned_to).argmin(axis=1) == model.labels_
    sure = model.confidence_ >= 0.99
    return {
        "agreement": summary["agreement"],
        "excess": model.inertia_ / reference.inertia_ - 1,
        "fewer": len(records) * k * 1024 / (summary["ledger"]["total"] / model.n_iter_),
        "right": count_correct_labels(np.array(truth), model.labels_),
        "sure": sure.sum(),
        "sure and right": nearest[sure].sum(),
        "n_iter": model.n_iter_,
        **summary["usage"],
        "tiles": summary["circuit"]["tiles"],
    }


@cache
def runs(name, **params):
    return Parallel(-1)(delayed(measure)(name, seed, **params) for seed in SEEDS)


def medians(name, **params):
    found = runs(name, **params)
    return {key: median(run[key] for run in found) for key in found[0]}


def noisy(device, variant="1:1"):
    return {"backend": f"fake_{device}", "variant": variant, "max_iter": 5}


def without_noise():
    rows = []
    for name in DATA:
        for variant in VARIANTS:
            m = medians(name, variant=variant)
            rows.append(
                [
                    f"{name}, {variant}",
                    Figure(m["agreement"], ".1%", least=0.985),
                    Figure(m["excess"], "+z.2%", most=0.01),
                    Figure(m["fewer"], ".1f", **({"least": 10} if variant == "1:1" else {})),
                    f"{m['n_iter']:g}",
                ]
            )
    header = ["Data", "Agreement", "SSE over k-means'", "Times fewer shots", "Iterations"]
    return "The paper's variants with our settings, and no noise", header, rows


def on_kingston():
    iris, wine = (medians(name, **noisy("kingston")) for name in ("iris", "wine"))
    one_to_k, blobs3 = (
        medians("iris", **noisy("kingston", "1:k")),
        medians("blobs3", **noisy("kingston", "M:k")),
    )
    rows = [
        ["iris, 1:1: agreement", Figure(iris["agreement"], ".1%", least=0.98)],
        ["iris, 1:1: SSE over k-means'", Figure(iris["excess"], "+z.2%", most=0.02)],
        ["iris, 1:1: QPU seconds", Figure(iris["qpu_seconds"], ".1f", most=32.5)],
        ["wine, 1:1: agreement", Figure(wine["agreement"], ".1%", least=0.96)],
        ["iris, 1:k: agreement", Figure(one_to_k["agreement"], ".1%", least=0.93)],
        ["blobs3, M:k: records right", Figure(blobs3["right"], "g", least=16)],
    ]
    return "The paper's variants on fake_kingston, five iterations", ["", ""], rows


def confidence():
    cases = {
        "no noise": [run for name in DATA for v in VARIANTS for run in runs(name, variant=v)],
        "six fake devices, 1:1": [
            run for name in ("iris", "wine") for d in DEVICES for run in runs(name, **noisy(d))
        ],
        "kingston and manila, 1:k": [
            run for d in ("kingston", "manila") for run in runs("iris", **noisy(d, "1:k"))
        ],
    }
    rows = []
    for case, found in cases.items():
        sure, right = (sum(run[key] for run in found) for key in ("sure", "sure and right"))
        rows.append([case, f"{sure:,}", Figure(right / sure, ".2%", least=0.98)])
    return "Labels with 99% confidence or more", ["", "Labels", "Right"], rows


def cost_row(label, m):
    figures = (f"{m['agreement']:.1%}", f"{m['excess']:+z.1%}", f"{m['qpu_seconds']:.0f}")
    return [label, *figures, f"{m['jobs']:g}", f"{m['tiles']:g}"]


COST_HEADER = ["", "Agreement", "SSE over k-means'", "QPU seconds", "Jobs", "Tiles"]


def other_devices():
    cases = [(device, name) for device in DEVICES for name in ("iris", "wine")]
    cases += [("kingston", "aniso"), ("kingston", "blobs2")]
    rows = []
    for device, name in cases:
        rows.append(cost_row(f"fake_{device}, {name}", medians(name, **noisy(device))))
        if device in ("kingston", "brisbane"):
            rows.append(cost_row("  rough", medians(name, noise="rough", **noisy(device))))
    return "1:1, five iterations", COST_HEADER, rows


def harder_data():
    rows = [cost_row(name, medians(name)) for name in HARDER]
    return "Harder data, with no noise", COST_HEADER, rows


def each_method():
    ours = {"encoding": "direct", "rule": "euclidean", "shots": "auto", "probes": True}
    ours["tiling"] = "auto"
    cases = {
        "the paper's settings": PAPER,
        **{f"paper + {name}": PAPER | {name: value} for name, value in ours.items()},
        "all five (ours)": ours,
        **{f"ours − {name}": ours | {name: PAPER[name]} for name in ours},
    }
    rows = []
    for label, params in cases.items():
        m = medians("iris", **noisy("kingston"), **params)
        rows.append(cost_row(label, m))
    for label, probes in (("ours", True), ("ours − probes", False)):
        m = medians("iris", **noisy("quito"), probes=probes)
        rows.append(cost_row(f"on fake_quito: {label}", m))
    return "What each method adds: iris, 1:1, fake_kingston, five iterations", COST_HEADER, rows
