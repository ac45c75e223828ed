"""Researchers' own methods: the four examples, and anomaly detection at the LHC."""

import os
import runpy
from pathlib import Path

import numpy as np
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.metrics import adjusted_rand_score, roc_auc_score

from qkm_runtime import DeltaKMeans, QKMeans
from tests.bench.targets import Figure
from tests.support import ROOT

EXAMPLES = ("swap_test", "bell_test", "distance_estimate", "cosine_kmeans")
SEEDS = range(5)
# "As well as the noiseless version", in the mean adjusted Rand index against the true classes.
MAX_LOSS_TO_NOISE = 0.03


def examples():
    rows = []
    for name in EXAMPLES:
        script = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
        truth = script.get("topics", load_iris().target)
        fits = {
            backend: [
                clone(script["model"])
                .set_params(backend=backend, random_state=seed)
                .fit(script["X"])
                for seed in SEEDS
            ]
            for backend in ("aer", "fake_kingston")
        }
        noiseless, noisy = (
            np.mean([adjusted_rand_score(truth, model.labels_) for model in models])
            for models in fits.values()
        )
        summaries = [model.summary() for model in fits["fake_kingston"]]
        changed = np.mean([summary["comparator"]["changed_by_noise"] for summary in summaries])
        seconds = np.mean([summary["usage"]["qpu_seconds"] for summary in summaries])
        on_device = Figure(noisy, ".3f", least=noiseless - MAX_LOSS_TO_NOISE)
        rows.append([name, f"{noiseless:.3f}", on_device, f"{changed:.1%}", f"{seconds:.0f}"])
    header = ["Example", "ARI, no noise", "ARI, fake_kingston", "Changed by noise", "QPU seconds"]
    return f"The four examples, as means of {len(SEEDS)} seeds", header, rows


def area_under_curve(distances, is_signal):
    """Score each event by the lower of its two jets' sums of squared distances."""
    jet_scores = np.sum(distances**2, axis=1)
    return roc_auc_score(is_signal, jet_scores.reshape(-1, 2).min(axis=1))


def lhc():
    title = "Anomaly detection at the LHC, on fake_kingston"
    header = ["Seed", "Area, exact", "Area, measured", "Fit", "Distances", "QPU seconds in all"]
    folder = os.environ.get("QKM_BENCH_DATA")
    if not folder:
        return f"{title}: left out, since DATA= names no folder with lhc-jets.npz", header, []
    with np.load(Path(folder, "lhc-jets.npz")) as events:
        train = events["train"].reshape(-1, 8)
        jets = np.concatenate([events["background"], events["signal"]]).reshape(-1, 8)
        is_signal = np.repeat([False, True], [len(events["background"]), len(events["signal"])])

    rows = []
    for seed in SEEDS:
        classical = DeltaKMeans(2, update="median", max_iter=300, random_state=seed).fit(train)
        exact = np.linalg.norm(jets[:, None] - classical.cluster_centers_, axis=2)
        model = QKMeans(2, update="median", backend="fake_kingston", random_state=seed).fit(train)
        area = area_under_curve(model.transform(jets), is_signal)
        fit_seconds = model.summary()["usage"]["qpu_seconds"]
        distance_seconds = model.prediction_usage_["qpu_seconds"]
        rows.append(
            [
                str(seed),
                f"{area_under_curve(exact, is_signal):.2%}",
                Figure(area, ".2%", least=0.977),
                f"{fit_seconds:.1f}",
                f"{distance_seconds:.1f}",
                Figure(fit_seconds + distance_seconds, ".1f", most=60),
            ]
        )
    return title, header, rows
