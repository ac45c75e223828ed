"""The defaults on real data, against scikit-learn's converged KMeans from the same start."""

import warnings
from functools import cache
from statistics import median

from joblib import Parallel, delayed
from sklearn.cluster import KMeans, kmeans_plusplus

from qkm_runtime import EngineOptions, QKMeans, QkmWarning
from qkm_runtime.clustering.metrics import squared_distances
from tests.bench.data import TUNED_ON, records_and_k
from tests.bench.speed import peak_megabytes
from tests.bench.targets import Figure

MOST_SECONDS = dict(zip(TUNED_ON, (18, 50, 30, 20, 25, 15, 300, 300, 800), strict=True))
LARGE = list(TUNED_ON)[-3:]
HELD_OUT_ON = {
    "heavy tails": "fake_fez",
    "uneven clusters": "fake_torino",
    "200 features": "fake_marrakesh",
    "pixel colours": "fake_fez",
    "many repeats": "fake_brisbane",
}
HEADER = ["", "Nearest", "SSE over k-means'", "QPU seconds", "Jobs"]


def measure(name, seed, backend, noise):
    records, k = records_and_k(name)
    start = kmeans_plusplus(records, k, random_state=seed)[0]
    options = EngineOptions(noise=noise)
    model = QKMeans(k, init=start, random_state=seed, backend=backend, engine_options=options)
    with warnings.catch_warnings(action="ignore", category=QkmWarning):
        usage = model.fit(records).summary()["usage"]
    nearest = squared_distances(records, model.cluster_centers_).argmin(axis=1) == model.labels_
    sure, forecast = model.confidence_ >= 0.99, (backend, noise) == ("fake_kingston", "calibrated")
    return {
        "nearest": nearest.mean(),
        "excess": model.inertia_ / KMeans(k, init=start).fit(records).inertia_ - 1,
        "sure": sure.sum(),
        "sure and right": nearest[sure].sum(),
        "likely": model.plan(records)["likely"]["qpu_seconds"] if forecast else 0,
        # Of a worker that has run other fits too, so it can only overstate.
        "peak": peak_megabytes(),
        **usage,
    }


@cache
def runs(name, noise="calibrated", backend="fake_kingston"):
    seeds = range(3 if name in LARGE or name not in TUNED_ON else 10)
    return Parallel(-1)(delayed(measure)(name, seed, backend, noise) for seed in seeds)


def row(label, found, nearest=-float("inf"), excess=float("inf"), seconds=float("inf")):
    m = {key: median(run[key] for run in found) for key in found[0]}
    return [
        label,
        Figure(m["nearest"], ".1%", least=nearest),
        Figure(m["excess"], "+z.2%", most=excess),
        Figure(m["qpu_seconds"], ".0f", most=seconds),
        f"{m['jobs']:g}",
    ]


def calibrated():
    rows = []
    for name, seconds in MOST_SECONDS.items():
        found, excess = runs(name), 0.01 if name == "25 clusters" else 0.005
        forecast = median(run["likely"] / run["qpu_seconds"] for run in found)
        peak = Figure(max(run["peak"] for run in found), ".0f", most=1000)
        rows.append(
            [*row(name, found, 0.99, excess, seconds), Figure(forecast, ".2f", 0.5, 2), peak]
        )
    return "The defaults on fake_kingston", [*HEADER, "Likely over taken", "Peak MB"], rows


def rough():
    sets = list(MOST_SECONDS.items())[:-1]
    rows = [row(name, runs(name, "rough"), 0.985, 0.015, 2 * seconds) for name, seconds in sets]
    return "The defaults on fake_kingston, with rough noise", HEADER, rows


def confidence():
    rows = []
    for noise, names in (("calibrated", TUNED_ON), ("rough", list(TUNED_ON)[:-1])):
        found = {name: runs(name, noise) if noise == "rough" else runs(name) for name in names}
        sure, right = (
            [sum(run[key] for run in each) for each in found.values()]
            for key in ("sure", "sure and right")
        )
        worst = Figure(min(r / s for r, s in zip(right, sure, strict=True)), ".2%", least=0.985)
        rows.append([noise, f"{sum(sure):,}", f"{sum(right) / sum(sure):.2%}", worst])
    header = ["Noise", "Labels", "Right", "On the worst set"]
    return "1:2 labels with 99% confidence or more", header, rows


def held_out():
    rows = [
        row(f"{name}, {backend}, {noise}", runs(name, noise, backend))
        for name, backend in HELD_OUT_ON.items()
        for noise in ("calibrated", "rough")
    ]
    return "The defaults on data and devices that were not used for tuning", HEADER, rows
