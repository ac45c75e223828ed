"""The data sets of the 1:2 benchmarks, each with its number of clusters."""

import os
from functools import cache
from pathlib import Path

import numpy as np
from sklearn import datasets

from qkm_runtime.data import ReadOptions, load_dataset, standardize
from tests.support import standardised


def outlier():
    records, _ = datasets.make_blobs(300, 3, centers=3, random_state=2)
    records[0] *= 300
    return records


def blobs(*size, **options):
    return datasets.make_blobs(*size, **options)[0]


def heavy_tails():
    rng = np.random.default_rng(5)
    return rng.normal(0, 6, (4, 6))[rng.integers(4, size=2000)] + rng.standard_t(2, (2000, 6))


def pixels():
    return datasets.load_sample_image("china.jpg")[::4, ::4].reshape(-1, 3).astype(float)


def survey_answers():
    rng = np.random.default_rng(7)
    leanings = rng.uniform(1, 5, (4, 4))[rng.integers(4, size=20_000)]
    return np.clip(np.rint(leanings + rng.normal(0, 0.7, leanings.shape)), 1, 5)


def embeddings():
    """Unit vectors of 1,536 features, about eight topics that share one direction."""
    rng = np.random.default_rng(9)
    topics = rng.normal(size=1536) + 0.6 * rng.normal(size=(8, 1536))
    records = topics[rng.integers(8, size=1000)] + rng.normal(size=(1000, 1536))
    return records / np.linalg.norm(records, axis=1, keepdims=True)


GRID_CENTRES = np.array([(i, j) for i in range(10) for j in range(10)], dtype=float)


def grid():
    """100,000 points about a 10 × 10 grid. Their standard deviation is a quarter of its step."""
    return np.random.default_rng(11).normal(GRID_CENTRES, 0.25, (1000, 100, 2)).reshape(-1, 2)


TUNED_ON = {
    "iris": (lambda: standardised("iris")[0], 3),
    "aniso": (lambda: standardised("aniso")[0], 3),
    "blobs2": (lambda: standardised("blobs2")[0], 3),
    "wine": (lambda: standardize(datasets.load_wine().data)[0], 3),
    "breast cancer": (lambda: standardize(datasets.load_breast_cancer().data)[0], 2),
    "an outlier": (outlier, 4),
    "digits": (lambda: datasets.load_digits().data, 10),
    "25 clusters": (lambda: blobs(1000, 2, centers=25, cluster_std=0.4, random_state=1), 25),
    "100,000 records": (lambda: blobs(100_000, 3, centers=5, cluster_std=2, random_state=1), 5),
}
OTHERS = {
    "grid": (grid, 100),
    "300 of blobs2": (lambda: standardised("blobs2", 300)[0], 3),
    "embeddings": (embeddings, 8),
}
HELD_OUT = {
    "heavy tails": (heavy_tails, 4),
    "uneven clusters": (lambda: blobs([3000, 300, 30, 10], 5, cluster_std=2, random_state=3), 4),
    "200 features": (lambda: blobs(600, 200, centers=4, cluster_std=20, random_state=4), 4),
    "pixel colours": (pixels, 8),
    "many repeats": (survey_answers, 4),
}


# Other people's data: each one's file, its column of classes, k, and whether it is standardised.
PUBLIC = {
    "S1": ("s-set1.arff", "CLASS", 15, False),
    "D31": ("D31.arff", "class", 31, False),
    "segment": ("segment.arff", "class", 7, True),
    "yeast": ("yeast.arff", "class", 10, True),
    "letter": ("letter.arff", "class", 26, False),
}
# Two more, which only the search for better optima uses: each one's file of numbers, and k.
PUBLIC_TEXT = {"S2": ("s2.data.gz", 15), "A3": ("a3.data.gz", 50)}


def at_hand(names):
    """Without the public sets, unless `make bench DATA=folder` says where they are."""
    has_folder = os.environ.get("QKM_BENCH_DATA")
    return [name for name in names if has_folder or name not in PUBLIC | PUBLIC_TEXT]


@cache
def records_and_k(name):
    if name in PUBLIC:
        file, classes, k, scaled = PUBLIC[name]
        path = Path(os.environ["QKM_BENCH_DATA"], file)
        records = load_dataset(str(path), ReadOptions(label_column=classes)).features
        return standardize(records)[0] if scaled else records, k
    if name in PUBLIC_TEXT:
        file, k = PUBLIC_TEXT[name]
        return np.loadtxt(Path(os.environ["QKM_BENCH_DATA"], file)), k
    make, k = (TUNED_ON | HELD_OUT | OTHERS)[name]
    return make(), k
