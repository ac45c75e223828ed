"""The default against the best known SSE, with split-and-merge moves, targets and many clusters."""

import logging
import math
import tempfile
import time
import warnings
from functools import cache, partial
from statistics import fmean

from joblib.externals.loky import ProcessPoolExecutor
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

from qkm_runtime import EngineOptions, QKMeans, QkmWarning
from qkm_runtime.studies.workers import ONE_THREAD_ENV
from tests.bench.data import GRID_CENTRES, at_hand, records_and_k
from tests.bench.margins import HELD_OUT_ON
from tests.bench.speed import peak_megabytes
from tests.bench.targets import Figure

# The lowest SSE that restarts and breathing k-means have found, and how far above it a fit may end.
BEST_AND_EXCESS = {
    "S1": (8.91762e12, 0.003),
    "S2": (1.32791e13, 0.003),
    "D31": (3393.26, 0.003),
    "A3": (2.89374e10, 0.003),
    "digits": (1.16512e6, 0.005),
    "yeast": (4043.22, 0.005),
    "segment": (12925, 0.01),
    "letter": (610953, 0.01),
}
WITH_A_TARGET = ("digits", "D31", "yeast", "letter")
SEEDS = {"A3": 3, "letter": 3, "grid": 1}


def fit(name, seed, backend="fake_kingston", noise="calibrated", **params):
    records, k = records_and_k(name)
    options = EngineOptions(noise=noise)
    model = QKMeans(k, random_state=seed, backend=backend, engine_options=options, **params)
    logging.getLogger("qkm_runtime").setLevel(logging.ERROR)
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=QkmWarning):
        summary = model.fit(records).summary()
    return {
        "sse": summary["sse"],
        "classical": summary["classical"]["sse"],
        "nearest": summary["nearest"],
        "confidence": model.confidence_.mean(),
        "seconds": summary["usage"]["qpu_seconds"],
        "cpu": time.process_time() - began,
        "peak": peak_megabytes(),
    }


def fit_and_refine(name, seed, target):
    with tempfile.TemporaryDirectory() as folder:
        rough = fit(name, seed, target_qpu_seconds=target, run_dir=folder)
        return rough | {"refined": fit(name, seed, run_dir=folder)}


@cache
def runs(name, function=fit, **conditions):
    # A process's peak memory never falls, so each set gets new workers.
    with ProcessPoolExecutor(env=ONE_THREAD_ENV) as pool:
        return list(pool.map(partial(function, name, **conditions), range(SEEDS.get(name, 10))))


def mean(found, key):
    return fmean(run[key] for run in found)


def excess(name, sse, most=math.inf):
    return Figure(sse / BEST_AND_EXCESS[name][0] - 1, "+z.2%", most=most)


def scikit_learn_sse(name, n_init):
    records, k = records_and_k(name)
    models = [KMeans(k, n_init=n_init, random_state=seed) for seed in range(SEEDS.get(name, 10))]
    # Its threads wait on each other, which is slow on a busy machine.
    with threadpool_limits(1):
        return fmean(model.fit(records).inertia_ for model in models)


def quality(name, found):
    return [
        excess(name, mean(found, "sse"), BEST_AND_EXCESS[name][1]),
        Figure(mean(found, "nearest"), ".1%", least=0.99),
        f"{mean(found, 'seconds'):.0f}",
    ]


def calibrated():
    names = at_hand(BEST_AND_EXCESS)
    rows = []
    for name in names:
        plain = runs(name, split_merge=False)
        without = [excess(name, mean(plain, "sse")), f"{mean(plain, 'seconds'):.0f}"]
        classical = [mean(runs(name), "classical"), *(scikit_learn_sse(name, n) for n in (1, 10))]
        classical = [excess(name, sse) for sse in classical]
        rows.append([name, *quality(name, runs(name)), *without, *classical])
    with_moves = sum(mean(runs(name), "seconds") for name in names)
    without_moves = sum(mean(runs(name, split_merge=False), "seconds") for name in names)
    # The ratio is a target for all the sets together.
    most = 1.15 if len(names) == len(BEST_AND_EXCESS) else math.inf
    rows.append(
        ["Seconds over those without", "", "", Figure(with_moves / without_moves, ".2f", most=most)]
    )
    rows[-1] += [""] * 5
    header = ["", "SSE", "Nearest", "QPU seconds", "No moves: SSE", "Seconds"]
    header += ["Classical with moves", "KMeans", "n_init=10"]
    return "The default's SSE over the best known, on fake_kingston", header, rows


def rough():
    rows = [[name, *quality(name, runs(name, noise="rough"))] for name in at_hand(BEST_AND_EXCESS)]
    return "The same with rough noise", ["", "SSE", "Nearest", "QPU seconds"], rows


def held_out():
    rows = []
    for name in HELD_OUT_ON:
        found = runs(name)
        plain = runs(name, split_merge=False)
        base = mean(plain, "sse")
        rows.append(
            [
                name,
                Figure(mean(found, "sse") / base - 1, "+z.2%", most=0.002),
                f"{mean(found, 'seconds'):.0f}",
                f"{mean(plain, 'seconds'):.0f}",
                *(f"{scikit_learn_sse(name, n) / base - 1:+z.2%}" for n in (1, 10)),
            ]
        )
    header = ["", "SSE", "QPU seconds", "No moves: seconds", "KMeans", "n_init=10"]
    return "SSE over that of split_merge=False, on data not used for tuning", header, rows


def half_the_time():
    rows = []
    for name in at_hand(WITH_A_TARGET):
        direct = mean(runs(name), "seconds")
        found = runs(name, fit_and_refine, target=direct / 2)
        refined = [run["refined"] for run in found]
        gap = mean(found, "confidence") - mean(found, "nearest")
        rows.append(
            [
                name,
                Figure(max(run["seconds"] for run in found), ".1f", most=direct / 2),
                excess(name, mean(found, "sse"), 0.03),
                f"{mean(found, 'nearest'):.1%}",
                Figure(gap, "+.1%", -0.02, 0.02),
                excess(name, mean(refined, "sse")),
                Figure(mean(refined, "seconds") / direct, ".2f", most=1.3),
            ]
        )
    header = ["", "Most seconds", "SSE", "Nearest", "Confidence − nearest"]
    header += ["Refined: SSE", "Seconds over a direct fit's"]
    return "With a target of half the default's seconds", header, rows


def small_label_error():
    rows = []
    for name in at_hand(WITH_A_TARGET):
        found = runs(name, label_error=0.001)
        nearest = Figure(mean(found, "nearest"), ".2%", least=0.9985)
        seconds = f"{mean(found, 'seconds'):.0f}"
        rows.append([name, nearest, excess(name, mean(found, "sse")), seconds])
    return "With label_error=0.001", ["", "Nearest", "SSE", "QPU seconds"], rows


def many_clusters():
    (found,) = runs("grid")
    records, k = records_and_k("grid")
    best = KMeans(k, init=GRID_CENTRES).fit(records).inertia_
    cpu = "–"
    if at_hand(["letter"]):
        cpu = Figure(found["cpu"] / mean(runs("letter"), "cpu"), ".1f", most=5)
    row = [
        Figure(found["sse"] / best - 1, "+z.2%", most=0.01),
        f"{found['nearest']:.1%}",
        Figure(found["seconds"], ",.0f", most=3000),
        Figure(found["peak"], ",.0f", most=2000),
        cpu,
    ]
    header = ["SSE", "Nearest", "QPU seconds", "Peak MB", "CPU time over letter's"]
    return "100,000 points in a 10 × 10 grid of clusters", header, [row]
