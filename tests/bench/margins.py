"""The defaults on real data, against scikit-learn's converged KMeans from the same start."""

import logging
import math
import warnings
from functools import cache, partial
from statistics import median

from joblib.externals.loky import ProcessPoolExecutor
from sklearn.cluster import KMeans, kmeans_plusplus

from qkm_runtime import EngineOptions, QKMeans, QkmWarning
from qkm_runtime.clustering.metrics import squared_distances
from qkm_runtime.studies.workers import ONE_THREAD_ENV
from tests.bench.data import PUBLIC, TUNED_ON, at_hand, records_and_k
from tests.bench.speed import peak_megabytes
from tests.bench.targets import Figure
from tests.devices.bad_starts import bad_starts

MOST_SECONDS = {
    **dict(zip(TUNED_ON, (10, 50, 30, 12, 25, 15, 60, 300, 180), strict=True)),
    **dict(zip(PUBLIC, (40, 80, 30, 90, 1000), strict=True)),
}
SMALL = list(TUNED_ON)[:6]
HELD_OUT_ON = {
    "heavy tails": "fake_fez",
    "uneven clusters": "fake_torino",
    "200 features": "fake_marrakesh",
    "pixel colours": "fake_fez",
    "many repeats": "fake_brisbane",
}
HEADER = ["", "Nearest", "SSE over k-means'", "QPU seconds", "Jobs"]
MOST_EXCESS = {"letter": 0.015, "25 clusters": 0.01}


def measure(name, seed, backend="fake_kingston", comparator="hadamard", bad=0, **options):
    records, k = records_and_k(name)
    start, events = kmeans_plusplus(records, k, random_state=seed)[0], []
    usual = (backend, comparator, bad, options) == ("fake_kingston", "hadamard", 0, {})
    options = EngineOptions(**options, on_event=lambda event: events.append(event["event"]))
    model = QKMeans(k, comparator=comparator, init=start, random_state=seed, backend=backend)
    logging.getLogger("qkm_runtime").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore", category=QkmWarning), bad_starts(bad):
        summary = model.set_params(engine_options=options).fit(records).summary()
    peak = peak_megabytes()
    nearest = squared_distances(records, model.cluster_centers_).argmin(axis=1) == model.labels_
    sure = model.confidence_ >= 0.99
    return {
        "nearest": nearest.mean(),
        "excess": model.inertia_ / KMeans(k, init=start).fit(records).inertia_ - 1,
        "sure": sure.sum(),
        "sure and right": nearest[sure].sum(),
        "fell back": "rep_delay" in events,
        "likely": model.plan(records)["likely"]["qpu_seconds"] if usual else 0,
        # Of a worker that has run other seeds too, so it can only overstate.
        "peak": peak,
        **{key: summary["circuit"][key] for key in ("qubits", "two_qubit_gates", "tiles")},
        **summary["usage"],
    }


@cache
def runs(name, seeds=None, **conditions):
    seeds = range(seeds or (10 if name in SMALL else 3))
    # A process's peak memory never falls, so each set gets new workers.
    with ProcessPoolExecutor(env=ONE_THREAD_ENV) as pool:
        return list(pool.map(partial(measure, name, **conditions), seeds))


def middle(found, key="qpu_seconds"):
    return median(run[key] for run in found)


def row(name, found, seconds=math.inf, label=None):
    """With no bound on its seconds, it has no target."""
    nearest, excess = (0.99, MOST_EXCESS.get(name, 0.005))
    if seconds == math.inf:
        nearest, excess = -math.inf, math.inf
    return [
        label or name,
        Figure(middle(found, "nearest"), ".1%", least=nearest),
        Figure(middle(found, "excess"), "+z.2%", most=excess),
        Figure(middle(found), ".1f", most=seconds),
        f"{middle(found, 'jobs'):g}",
    ]


def calibrated():
    rows = []
    for name in at_hand(MOST_SECONDS):
        found = runs(name)
        forecast = Figure(
            median(r["likely"] / r["qpu_seconds"] for r in found), ".2f", 1 / 1.5, 1.5
        )
        peak = Figure(max(run["peak"] for run in found), ".0f", most=1000)
        rows.append([*row(name, found, MOST_SECONDS[name]), forecast, peak])
    return "The defaults on fake_kingston", [*HEADER, "Likely over taken", "Peak MB"], rows


def harder(name, factor, **conditions):
    """The seconds may be `factor` times the target. The last cell has them over those measured."""
    found = runs(name, **conditions)
    return [
        *row(name, found, factor * MOST_SECONDS[name]),
        f"{middle(found) / middle(runs(name)):.2f}",
    ]


def rough():
    rows = [harder(name, 1.4, noise="rough") for name in at_hand(MOST_SECONDS)]
    return "The same with rough noise", [*HEADER, "Over calibrated"], rows


def with_bad_starts():
    rows = []
    for share, names in ((0.05, MOST_SECONDS), (0.3, ("iris", "wine", "digits", "S1"))):
        for name in at_hand(names):
            fell_back = middle(runs(name, bad=share), "fell back")
            wanted = Figure(fell_back, ".0f", *[int(share > 0.1)] * 2)
            rows.append([f"{share:.0%}", *harder(name, 2 if share < 0.1 else 5, bad=share), wanted])
    header = ["Bad starts", *HEADER, "Over calibrated", "Fell back"]
    return "Where the short delay starts shots wrongly", header, rows


def saving():
    rows = []
    for name in at_hand(("iris", "digits", "S1", "D31")):
        spaced = runs(name, rep_delay=250e-6, tile_gap=1)
        steps = (middle(spaced), middle(runs(name, tile_gap=1)), middle(runs(name)))
        rows.append([name, *(f"{seconds:.0f}" for seconds in steps)])
    header = ["", "Default delay, spaced", "Short delay", "And touching tiles"]
    return "QPU seconds, from the default delay and spaced tiles on", header, rows


def confidence():
    rows = []
    for noise in ({}, {"noise": "rough"}):
        found = [runs(name, **noise) for name in at_hand(MOST_SECONDS)]
        sure, right = (
            [sum(run[key] for run in each) for each in found] for key in ("sure", "sure and right")
        )
        worst = Figure(min(r / s for r, s in zip(right, sure, strict=True)), ".2%", least=0.985)
        name = noise.get("noise", "calibrated")
        rows.append([name, f"{sum(sure):,}", f"{sum(right) / sum(sure):.2%}", worst])
    header = ["Noise", "Labels", "Right", "On the worst set"]
    return "1:2 labels with 99% confidence or more", header, rows


def held_out():
    rows = [
        row(name, runs(name, noise=noise, backend=backend), label=f"{name}, {backend}, {noise}")
        for name, backend in HELD_OUT_ON.items()
        for noise in ("calibrated", "rough")
    ]
    return "The defaults on data and devices that were not used for tuning", HEADER, rows


def embeddings():
    found = runs("embeddings")
    label, nearest, _, *cost = row("embeddings", found, label="1,000 × 1,536, k=8")
    excess = Figure(middle(found, "excess"), "+z.2%", most=0.01)
    peak = Figure(max(run["peak"] for run in found), ".0f", most=1000)
    return "Made-up embeddings", [*HEADER, "Peak MB"], [[label, nearest, excess, *cost, peak]]
