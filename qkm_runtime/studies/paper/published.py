"""List the figures that the paper prints, to set beside ours."""

from typing import NamedTuple


class Scores(NamedTuple):
    """A row of one of the paper's tables. None is a figure that it does not give."""

    n_iter: float | None
    similarity: float | None  # in per cent
    sse: float | None
    silhouette: float | None
    v_measure: float | None
    delta: float | None = None


# Classical k-means, by data set.
KMEANS = {
    "aniso": Scores(5, None, 714.75, 0.48, 0.54),
    "blobs": Scores(2, None, 63.47, 0.81, 1.00),
    "blobs2": Scores(5, None, 435.50, 0.63, 0.79),
    "moon": Scores(3, None, 1250.69, 0.50, 0.38),
    "iris": Scores(5, None, 63.56, 0.54, 0.64),
    "wine": Scores(5, None, 1085.17, 0.25, 0.79),
}

# Quantum k-means, by data set and variant.
QUANTUM = {
    ("aniso", "1:1"): Scores(5, 95.8, 552.52, 0.48, 0.62),
    ("blobs", "1:1"): Scores(2, 100, 63.48, 0.81, 1.00),
    ("blobs2", "1:1"): Scores(5, 98.5, 477.43, 0.61, 0.70),
    ("moon", "1:1"): Scores(1, 99.6, 1251.40, 0.50, 0.38),
    ("aniso", "1:k"): Scores(5, 94.3, 558.00, 0.48, 0.61),
    ("blobs", "1:k"): Scores(5, 99.3, 70.19, 0.80, 0.97),
    ("blobs2", "1:k"): Scores(5, 97.2, 494.43, 0.59, 0.70),
    ("moon", "1:k"): Scores(1, 99.4, 1252.09, 0.50, 0.37),
    ("iris", "1:1"): Scores(5, 98.93, 75.84, 0.46, 0.67),
    ("iris", "1:k"): Scores(5, 97.07, 77.09, 0.46, 0.63),
    ("iris", "M:k"): Scores(5, 96.04, 79.73, 0.44, 0.68),
    ("wine", "1:1"): Scores(5, 86.74, 707.31, 0.29, 0.59),
    ("wine", "1:k"): Scores(5, 73.03, 886.10, 0.15, 0.32),
    ("wine", "M:k"): Scores(5, 78.96, 859.76, 0.18, 0.38),
}

# δ-k-means, matched to the quantum variant of the same key.
DELTA = {
    ("aniso", "1:1"): Scores(5, 95.8, 725.55, 0.47, 0.52, 0.3),
    ("blobs", "1:1"): Scores(2, 100, 63.47, 0.81, 1.00, 0),
    ("blobs2", "1:1"): Scores(5, 98.1, 436.32, 0.62, 0.78, 0.1),
    ("moon", "1:1"): Scores(5, 99.4, 1250.98, 0.50, 0.39, 0.1),
    ("aniso", "1:k"): Scores(5, 94.36, 744.63, 0.45, 0.51, 0.5),
    ("blobs", "1:k"): Scores(5, 99.37, 63.87, 0.81, 0.99, 0.4),
    ("blobs2", "1:k"): Scores(5, 97.3, 438.08, 0.62, 0.79, 0.3),
    ("moon", "1:k"): Scores(5, 99.4, 1250.98, 0.50, 0.39, 0.1),
    ("iris", "1:1"): Scores(5, 98.73, 63.66, 0.54, 0.65, 0.1),
    ("iris", "1:k"): Scores(5, 97.33, 63.53, 0.54, 0.65, 0.2),
    ("iris", "M:k"): Scores(5, 96.00, 64.86, 0.52, 0.65, 0.4),
    ("wine", "1:1"): Scores(5, 86.07, 707.53, 0.27, 0.51, 5.1),
    ("wine", "1:k"): Scores(5, 73.37, 928.11, 0.08, 0.28, 6.3),
    ("wine", "M:k"): Scores(5, 78.43, 752.79, 0.24, 0.44, 6.0),
}

# The numbers of records in an M:k circuit, M1, that the paper tries.
BLOCK_SIZES = (2, 4, 8, 16, 32, 64, 128, 150)
# For each data set: its iterations, then its similarity, SSE, silhouette and V-measure, each with
# one value for each block size.
_SWEEP = {
    "aniso": (
        5,
        (98.40, 97.47, 98.40, 98.00, 98.40, 98.27, 98.53, 97.47),
        (54.39, 54.75, 55.19, 54.31, 54.37, 54.97, 53.93, 55.05),
        (0.49, 0.49, 0.49, 0.50, 0.50, 0.49, 0.50, 0.50),
        (0.64, 0.64, 0.64, 0.64, 0.63, 0.62, 0.63, 0.64),
    ),
    "blobs": (
        5,
        (98.93, 99.20, 98.67, 99.20, 99.33, 98.53, 99.07, 97.73),
        (8.12, 7.96, 8.82, 7.03, 7.52, 7.03, 7.50, 8.98),
        (0.77, 0.78, 0.79, 0.77, 0.80, 0.79, 0.79, 0.77),
        (0.86, 0.95, 0.97, 0.94, 1.00, 0.97, 1.00, 0.97),
    ),
    "blobs2": (
        5,
        (94.53, 94.13, 93.87, 92.53, 94.93, 94.00, 93.87, 94.00),
        (47.29, 47.78, 46.66, 54.41, 46.75, 46.42, 47.17, 47.89),
        (0.62, 0.61, 0.61, 0.60, 0.62, 0.61, 0.62, 0.61),
        (0.67, 0.69, 0.70, 0.65, 0.69, 0.69, 0.67, 0.68),
    ),
    "moon": (
        1,
        (99.33, 100.00, 98.67, 99.33, 100.00, 99.33, 98.67, 99.33),
        (126.29, 126.38, 126.60, 126.54, 126.39, 126.55, 126.60, 126.54),
        (0.49, 0.49, 0.49, 0.49, 0.49, 0.49, 0.49, 0.49),
        (0.38, 0.37, 0.37, 0.35, 0.37, 0.35, 0.36, 0.35),
    ),
}
# The same figures, by data set and block size.
SWEEP = {
    (name, block): Scores(n_iter, *values)
    for name, (n_iter, *columns) in _SWEEP.items()
    for block, *values in zip(BLOCK_SIZES, *columns, strict=True)
}

# The paper's TP, FP, FN and TN, in per cent of pairs. Its TP counts pairs that are kept apart.
CONFUSION_COLUMNS = ("apart_in_both", "split", "joined", "together_in_both")
CONFUSION = {
    "1:1": (66.71, 0, 0, 33.29),
    "1:k": (66.36, 0.35, 0.35, 32.94),
    "M:k": (65.77, 1.26, 1.34, 31.62),
}

# Iris with k=3: qubits, gates, transpiled gates, depth, transpiled depth, shots.
CIRCUITS = {
    "1:1": (5, 53, 405, 41, 307, 1024),
    "1:k": (9, 111, 1249, 83, 951, 3072),
    "M:k": (23, 5065, 118819, 3064, 90949, 460800),
}

# Blobs3, by variant and by whether it ran on a real device.
HARDWARE = {
    ("1:1", True): Scores(2, 100, 89.66, 0.79, 1),
    ("1:1", False): Scores(2, 100, 89.66, 0.79, 1),
    ("1:k", True): Scores(5, 62.5, 193.72, 0.01, 0.07),
    ("1:k", False): Scores(2, 100, 89.66, 0.79, 1),
}
