"""
Choose k with fits that share jobs
==================================

Each job on a device has a fixed cost, so several fits are cheaper together than apart. This script
runs the fits for k = 2 to 8 at once on one ``Engine``, which packs their circuits into shared jobs.
The sum of squared distances (SSE) stops falling quickly at the right k, which is the curve's elbow.

It uses the ideal simulator, unless you name a backend::

    python examples/elbow_sweep.py --backend ibm_kingston --run-dir runs/elbow --budget 120
"""

import argparse
import asyncio
import sys

import matplotlib.pyplot as plt
from sklearn.datasets import make_blobs

from qkm_runtime import Engine, QKMeans, QkmError

CLUSTER_COUNTS = range(2, 9)
CORNERS = [[0, 0], [0, 8], [8, 0], [8, 8]]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Fit k = 2 to 8 on one shared engine.")
    parser.add_argument("--backend", default="aer", help="aer, fake_NAME or ibm_NAME")
    parser.add_argument("--run-dir", help="the journal's folder; the same command then resumes")
    parser.add_argument("--budget", type=float, help="QPU seconds for the whole sweep")
    return parser.parse_args()


async def sweep(arguments: argparse.Namespace) -> None:
    points, _ = make_blobs(60, centers=CORNERS, cluster_std=0.6, random_state=0)
    models = [QKMeans(k, max_iter=5, random_state=0) for k in CLUSTER_COUNTS]
    engine = Engine(
        arguments.backend, run_dir=arguments.run_dir, seed=0, max_qpu_seconds=arguments.budget
    )
    async with engine, asyncio.TaskGroup() as fits:
        for model in models:
            fits.create_task(model.afit(points, engine=engine))

    print(" k       SSE  silhouette")
    for model in models:
        silhouette = model.summary()["silhouette"]
        print(f"{model.n_clusters:2} {model.inertia_:9.1f} {silhouette:11.3f}")
    alone = sum(model.summary()["usage"]["jobs"] for model in models)
    print(f"{engine.usage['jobs']} shared jobs in place of {alone}")

    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    ax.plot(CLUSTER_COUNTS, [model.inertia_ for model in models], marker="o")
    ax.set(xlabel="number of clusters, k", ylabel="SSE")
    figure.savefig("elbow.png")


if __name__ == "__main__":
    try:
        asyncio.run(sweep(parse_arguments()))
    except* QkmError as stopped:
        sys.exit(str(stopped.exceptions[0]))
